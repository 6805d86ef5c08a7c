"""The fast estimator against the plain transcription of docs/theory.md."""

from functools import partial

import numpy as np
import pytest
import quantities as pq

from elephant_ppmt.core.link import invert_link
from elephant_ppmt.core.noise_floor import smooth_floor
from elephant_ppmt.core.windows import WindowGrid
from elephant_ppmt.io.packing import analysis_of
from elephant_ppmt.stats.band import CONSTANT, Band, band_of
from elephant_ppmt.stats.estimate import interval_of_square
from elephant_ppmt_adapters import aligned_signals, ensemble_means
from helpers import analyse, assert_close, signal, simulated
from plain import Plain, PlainUnit, mean_coupled_power, through_link, turned_power

pytestmark = pytest.mark.filterwarnings("ignore:.*phases of the units")

DESIGNS = {
    "equal gains": {},
    "any gain and phase": {"gain_range": (0.4, 1.3), "phase_spread": 1.5, "bursts": 0.4},
    "phases that cancel": {"phase_spread": np.pi, "fields": 0.5, "n_units": 12},
}
PAIR = [(0, 1)]


@pytest.fixture(scope="module", params=DESIGNS)
def both(request):
    """Return the recording, and its plain estimate."""
    design = {"n_units": 6, "firing_rate": 8, "sampling_rate": 250} | DESIGNS[request.param]
    units, lfp = simulated(2000, 100, **design)
    counts, grid = ensemble_means([[unit] for unit in units], bin_size=10 * pq.ms)
    samples = aligned_signals(lfp, grid)[:, 0]  # at the bins' centres, where they need no filter
    return (units, signal(np.append(0, samples), 100, -0.005)), Plain(
        counts.T, samples, 0.01, 200, 50
    )


@pytest.mark.parametrize("average", [False, True])
def test_the_fast_code_gives_what_the_equations_give(both, average):
    recording, plain = both
    result = analyse(
        *recording, window_size=2 * pq.s, bin_size=10 * pq.ms, t_stop=100 * pq.s, average=average
    )
    spectra, pooled = analysis_of(result).spectra[0, 1], result.average()
    fast, (cross, of_rate, signal_power) = spectra.coupling(PAIR), plain.spectra()
    assert_close(fast.cross[0], cross, atol=1e-4 * np.abs(cross).max())
    assert_close(fast.first.of_rate[0], of_rate, atol=1e-4 * of_rate.max())
    assert_close(fast.second.value[0], signal_power, rtol=1e-4)
    assert_close(
        pooled.classical_coherence(0, 1).magnitude[0], plain.classical_coherence(), atol=1e-3
    )
    assert_close(
        np.log(pooled.p_values(0, 1).magnitude[0]), np.log(plain.p(plain.cross)), atol=1e-3
    )

    widths = 0.5 * ((plain.frequencies > 5.9) & (plain.frequencies < 10.1))
    explained = Band(spectra.grid, (5.75, 10.25), partial(spectra.coupling, PAIR)).explained_by(
        CONSTANT
    )
    limits = interval_of_square(explained.coupled_power, 0.95)
    found = np.ravel([explained.coupled_power.value, *limits])
    assert_close(found, plain.coupled_power(widths), rtol=1e-3)


def pooled_of(*recording):
    options = {"window_size": 2 * pq.s, "bin_size": 10 * pq.ms, "t_stop": 100 * pq.s}
    return analysis_of(analyse(*recording, average=True, **options)).spectra[0]


def test_a_populations_own_power_is_that_of_the_equations(both):
    (units, _), plain = both
    expected, is_turned = turned_power(plain)
    assert_close(pooled_of(units).power([0]).of_rate[0], expected, atol=1e-3 * expected.max())
    assert is_turned[15] or expected[15] == pytest.approx(plain.spectra()[1][15], rel=0.05)
    assert is_turned.mean() < 0.5


def test_coupled_power_is_the_mean_of_the_equations(both):
    recording, plain = both
    widths = 0.5 * ((plain.frequencies > 5.9) & (plain.frequencies < 10.1))
    none = np.zeros(50, dtype=bool)
    units = [PlainUnit(c[None], plain.signal, 0.01, 200, 50, peaks=none) for c in plain.counts]
    band = band_of(pooled_of(*recording), [(0, 1)], (5.75, 10.25))
    found = band.coupled_power_by(np.array([[CONSTANT]])).value
    assert found.item() == pytest.approx(mean_coupled_power(units, widths), rel=1e-4)


@pytest.mark.parametrize("design", [{}, {"bursts": 0.55}, {"regularity": 4}], ids=str)
def test_a_lone_unit_is_that_of_the_equations(design, monkeypatch):
    units, lfp = simulated(2000, 100, n_units=1, firing_rate=[20], sampling_rate=250, **design)
    counts, grid = ensemble_means(units, bin_size=10 * pq.ms)
    samples, floors = aligned_signals(lfp, grid)[:, 0], []
    monkeypatch.setattr(
        "elephant_ppmt.core.channels.smooth_floor",
        lambda *a: floors.append(smooth_floor(*a)) or floors[0],
    )
    fast = pooled_of(units, signal(np.append(0, samples), 100, -0.005)).coupling(PAIR)
    peaks = ~floors[0].analysis.any(axis=1)
    assert peaks[15] and peaks.mean() < 0.6
    cross, of_rate, _ = PlainUnit(counts.T, samples, 0.01, 200, 50, peaks=peaks).spectra()
    assert_close(fast.cross[0], cross, atol=1e-4 * np.abs(cross).max())
    assert_close(fast.first.of_rate[0], of_rate, atol=0.01 * fast.first.noise.mean())


def test_jackknife_terms_are_those_of_deleting_one_block(both):
    recording, plain = both
    result = analyse(
        *recording, window_size=2 * pq.s, bin_size=10 * pq.ms, t_stop=100 * pq.s, average=True
    )
    jackknife_terms = analysis_of(result).spectra[0, 1].coupling(PAIR).jackknife_terms.cross[:, 0]
    rest = 1 - plain.rate / plain.rate.sum()
    without = np.array([plain.spectra(np.arange(20) != block)[0] for block in range(20)])
    expected = (plain.spectra()[0] - without) * rest[:, None]
    assert_close(jackknife_terms, expected, atol=1e-4 * np.abs(expected).max())


@pytest.mark.parametrize("variance", [0.1, 0.5, 2.0])
def test_the_link_is_undone(variance):
    grid = WindowGrid(0.005, 800, 800, 0.25, 200, 2.0, 3, np.arange(1))
    latent = variance * np.exp(-0.5 * ((grid.frequencies - 8) / 0.8) ** 2) / (0.8 * 2.5066)
    rate = through_link(latent, 0.25)
    error = np.full((1, 200), 1e-4)
    link = invert_link(rate[None, None], np.ones((1, 1, 1)), error, 0 * error, grid, 60)
    assert link.converged.all()
    is_rhythm = latent > 0.1 * latent.max()
    assert_close((rate * link.latent_share[0])[is_rhythm], latent[is_rhythm], rtol=0.1)
    assert (link.latent_share[0, [0, 63]] < 0.5).all()  # the harmonics at 0 and 16 Hz
    assert rate.sum() > (1 + variance / 3) * latent.sum()
