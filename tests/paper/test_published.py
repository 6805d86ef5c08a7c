import numpy as np
import pytest
import quantities as pq
from elephant.conversion import BinnedSpikeTrain

import dense
from elephant_ppmt import Published, ppmt_evolutionary_spectrum, simulate
from elephant_ppmt.core.windows import WindowGrid
from elephant_ppmt.paper import em
from elephant_ppmt.paper.em import Basis, Gaussian
from elephant_ppmt.paper.published import held_out_likelihood
from elephant_ppmt_adapters import TimeGrid
from elephant_ppmt_adapters.resampling import Samples, resampled
from helpers import analyse, assert_close, assert_matrices_close, signal, train
from simulations import near

FS = 32


def ensembles_of(counts, n_units):
    centres = (np.arange(len(counts)) + 0.5) / FS
    return [[train(centres[c > u], len(counts) / FS) for u in range(n_units)] for c in counts.T]


def published(ensembles, signals, n_bins, n, n_max, method):
    return ppmt_evolutionary_spectrum(
        ensembles,
        signals,
        window_size=n_bins / FS * pq.s,
        bin_size=pq.s / FS,
        frequency_resolution=FS / (2 * n),
        max_frequency=(n_max - 1) * FS / (2 * n),
        method=method,
    )


@pytest.mark.parametrize(
    ("name", "n_units", "shape"),
    [
        ("small", 12, (400, 150, 30)),
        pytest.param("case-1", 20, (3200, 800, 100), marks=pytest.mark.slow),
    ],
)
def test_matches_the_authors_code(data, name, n_units, shape):
    reference = np.load(data / "reference" / f"{name}.npz")
    ensembles = ensembles_of(reference["counts"], n_units)
    result = published(ensembles, None, *shape, Published(taper_gain=20))
    assert_matrices_close(result.matrix(), 2 * reference["esd"].conj(), 1e-5)


@pytest.mark.parametrize(("n_bins", "n", "gain"), [(96, 20, 1), (64, 50, 20), (80, 23.3, 20)])
def test_matches_the_dense_transcription_on_a_mixed_problem(n_bins, n, gain):
    rng, n_windows, n_max, n_units = np.random.default_rng(1), 4, 9, 10
    rhythm = np.sin(2 * np.pi * 1.4 * np.arange(n_windows * n_bins) / FS)
    counts = rng.binomial(n_units, 0.2 + 0.15 * np.column_stack([rhythm, -rhythm]))
    lfp = signal(np.append(0, rhythm + rng.standard_normal(len(rhythm))), FS, -0.5 / FS)
    method = Published(n_iterations=5, taper_gain=gain, noise_variance=0.3)
    grid = WindowGrid(1 / FS, n_bins, n_bins, FS / (2 * n), n_max - 1, 2.0, 3, np.arange(n_windows))
    ours = published(ensembles_of(counts, n_units), lfp, n_bins, n, n_max, method).matrix()
    passband = grid.frequencies[-1] + 2 / grid.window_size
    rows = resampled(
        Samples(lfp, [0]), 0, TimeGrid(0, 1 / FS, len(rhythm)), np.empty((0, 2)), passband
    )
    rows = rows.reshape(n_windows, n_bins)
    rows -= rows.mean(axis=1, keepdims=True)
    stacked = np.dstack([counts.reshape(n_windows, n_bins, 2) / n_units, rows / rows.std()])
    esd = dense.algorithm_2(stacked, n_units, [None, None, 0.3], FS, n, n_max, gain, iterations=5)
    scale = np.array([1, 1, np.sqrt(ours[..., 2, 2].sum().real / 2 / esd[..., 2, 2].sum().real)])
    assert_matrices_close(ours, 2 * esd.conj() * np.outer(scale, scale), 1e-6)


@pytest.mark.slow
def test_case_1_error():
    simulation = simulate.case_1(seed=2001)
    assert simulate.table_error(simulation.estimate(method="published"), simulation.truth) < 0.21


@pytest.mark.slow
def test_case_2_power_units_and_phase():
    simulation = simulate.case_2(seed=2002, duration=600 * pq.s)
    result, (lfp,) = simulation.estimate(method="published"), simulation.signals
    direct = simulation.oracle().psd(1).magnitude
    for frequency in (0.65, 0.95, 1.5, 1.85):
        band = near(result, frequency, 0.1)
        ratio = result.psd(1).magnitude[:, band].sum(axis=1) / direct[:, band].sum(axis=1)
        assert np.abs(10 * np.log10(ratio)).max() < 2
    in_volts = ppmt_evolutionary_spectrum(
        simulation.spiketrains, lfp.rescale("V"), method="published", **simulation.settings
    )
    assert_close(in_volts.psd(1).rescale("mV**2/Hz"), result.psd(1), rtol=1e-6)
    cross = result.average().csd(0, 1).magnitude[0]
    assert result.frequencies[np.abs(cross).argmax()] == pytest.approx(1.5, abs=0.021)
    assert np.angle(cross[np.abs(cross).argmax()]) == pytest.approx(
        -2 * np.pi * 1.5 * 6 / FS, abs=0.15
    )


@pytest.mark.parametrize("alpha", [0.1, 0.8])
def test_em_recovers_alpha(alpha):
    rng, grid = np.random.default_rng(3), WindowGrid(1.0, 64, 64, 1 / 64, 20, 2.0, 3, np.arange(60))
    state, likelihoods = np.zeros(41), []
    for window in range(60):
        state = alpha * state + rng.standard_normal(41)
        values = Basis(grid, window).apply(state) + 0.1 * rng.standard_normal(64)
        likelihoods.append(Gaussian(values, 0.01))
    assert em.fit(likelihoods, grid, None, 50.0, 12).alpha == pytest.approx(alpha, abs=0.06)


@pytest.mark.filterwarnings("ignore:.*clipped")
def test_cross_validation_takes_the_best_held_out_score(units, monkeypatch):
    scores, score = {}, held_out_likelihood

    def spy(fitted, held_out, grid, options):
        assert fitted.n_units[0, 0] == held_out.n_units[0, 0] == 3
        assert not np.array_equal(fitted.counts, held_out.counts)
        value = score(fitted, held_out, grid, options)
        scores[options.alpha, options.rho] = scores.get((options.alpha, options.rho), 0) + value
        return value

    monkeypatch.setattr("elephant_ppmt.paper.published.held_out_likelihood", spy)
    options = {"max_frequency": 10, "frequency_resolution": 1, "t_stop": 16 * pq.s, "n_jobs": 1}
    chosen = analyse(units, method=Published("cv", "cv", n_iterations=4), **options)
    best = max(scores, key=scores.get)
    assert len(set(scores.values())) == 9
    assert (chosen.annotations["fitted_alpha"], chosen.annotations["fitted_rho"]) == (
        [best[0]],
        [best[1]],
    )
    fixed = analyse(units, method=Published(*best, n_iterations=4), **options)
    np.testing.assert_array_equal(chosen.matrix(), fixed.matrix())


def test_clips_and_reports_the_share_lost():
    single = np.arange(0.105, 8, 0.1)
    options = {"method": Published(n_iterations=2), "max_frequency": 5}
    doubled = train(np.sort(np.append(single, single[:21] + 0.001)), 8)
    with pytest.warns(UserWarning, match="clipped up to 21.00%"):
        clipped = analyse(doubled, bin_size=10 * pq.ms, **options)
    assert clipped.annotations["clipped_share"] == [0.21]
    binned = BinnedSpikeTrain([train(single, 8)], bin_size=10 * pq.ms)
    np.testing.assert_array_equal(clipped.matrix(), analyse(binned, **options).matrix())


@pytest.mark.filterwarnings("ignore:.*clipped")
def test_skips_missing_windows_and_gives_no_statistics(units, lfp):
    holed = lfp.copy()
    holed[6000] = np.nan * pq.uV
    result = analyse(units, holed, max_frequency=10, method=Published(n_iterations=2))
    assert np.flatnonzero(np.isnan(result.coherence(0, 1).magnitude).any(axis=1)).tolist() == [1]
    assert np.isfinite(result.psd(0).magnitude).all()
    expected = np.nanmean(result.psd(1).magnitude, axis=0)
    assert_close(result.average().psd(1).magnitude[0], expected)
    for statistic in (result.p_values, result.coherence_interval):
        with pytest.raises(ValueError, match="'published' gives no p-values"):
            statistic(0, 1)
