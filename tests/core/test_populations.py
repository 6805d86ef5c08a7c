"""What holds for any population, on simulated ones and on real recordings."""

import numpy as np
import pandas as pd
import pytest
import quantities as pq
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal as dsp

import populations as study
import real_recordings
from elephant_ppmt import compare
from helpers import epoch, mean_scores, train
from rates import assert_at_most, assert_rate
from real_recordings import merged
from simulations import Draws, analyse, mixed_gains, pink_drive, place_cells, up_states

pytestmark = pytest.mark.filterwarnings("ignore:.*(phases of the|has dropouts|was lost|is NaN)")


def theta(*inputs, **options):
    return analyse(*inputs, **options).band(6, 10).iloc[0]


def by_scipy(units, lfp):
    """Return the coupled power, coherence and phase of the summed spikes from 6 to 10 Hz."""
    rate, samples = float(lfp.sampling_rate), lfp.magnitude[:, 0].astype(float)
    places = np.rint(merged(units).magnitude * rate).astype(int).clip(0, len(samples) - 1)
    counts = np.bincount(places, minlength=len(samples))
    options = {"fs": rate, "nperseg": round(4 * rate)}
    f, cross = dsp.csd(counts / counts.mean(), samples, **options)
    of_spikes, power = (dsp.welch(x, **options)[1] for x in (counts / counts.mean(), samples))
    band = (f >= 6) & (f <= 10)
    coupled = np.sum(np.abs(cross[band]) ** 2 / power[band])
    return coupled / 4, coupled / of_spikes[band].sum(), np.angle(cross[band].sum())


def assert_model_free_properties(units, lfp, seed):
    whole, summed = theta(units, lfp), theta(merged(units), lfp)
    singles = analyse([[unit] for unit in units if len(unit)], lfp, pairs="spike-lfp").band(6, 10)
    mean = np.average(singles.coupled_power, weights=singles.n_spikes)
    assert 0.9 * summed.coupled_power < whole.coupled_power == pytest.approx(mean, rel=0.05)
    assert whole.classical_coherence == pytest.approx(summed.classical_coherence, rel=1e-3)
    assert whole.phase == pytest.approx(summed.phase, abs=0.02)
    assert not whole.coherence < whole.classical_coherence
    assert whole.coherence_high >= whole.classical_coherence

    at, stop = np.random.default_rng(seed).uniform(5, 200), float(units[0].t_stop)
    strayed = theta([*units, train([at], stop), train([at + 0.03], stop)], lfp)
    assert strayed.coupled_power == pytest.approx(whole.coupled_power, rel=0.03)
    assert strayed.coherence == pytest.approx(whole.coherence, abs=0.02, nan_ok=True)
    return whole


def thinned(units, lfp, seeds):
    """Return the mean row over some draws of a quarter of the spikes."""
    rows = real_recordings.thinned_rows(units, lfp, seeds, kept=0.25)
    return pd.DataFrame(rows)[["coupled_power", "coherence"]].mean()


@settings(max_examples=5)
@given(st.integers(2000, 3000))
def test_properties_of_any_mixed_population(seed):
    units, lfp = mixed_gains(seed, count=24)
    whole = assert_model_free_properties(units, lfp, seed)
    _, classical, phase = by_scipy(units, lfp)
    assert whole.classical_coherence == pytest.approx(classical, rel=0.2)
    assert whole.phase == pytest.approx(phase, abs=0.15)
    fewer = thinned(units, lfp, range(3))
    assert fewer["coupled_power"] == pytest.approx(whole.coupled_power, rel=0.25)
    assert fewer["coherence"] == pytest.approx(whole.coherence, abs=0.15)


def test_precessing_place_cells_keep_their_coupled_power():
    (units, lfp), truth = place_cells(2000)
    whole = assert_model_free_properties(units, lfp, 2000)
    assert whole.coupled_power == pytest.approx(truth, rel=0.15)


def test_properties_of_the_tetrode_recording(data):
    units, lfp = real_recordings.load(data)
    whole = assert_model_free_properties(units, lfp, 2000)
    power, classical, phase = by_scipy(units, lfp)
    assert theta(merged(units), lfp).coupled_power == pytest.approx(power, rel=0.1)
    assert (whole.classical_coherence, whole.phase) == pytest.approx((classical, phase), abs=0.03)
    fewer = thinned(units, lfp, range(2000, 2003))
    assert fewer["coupled_power"] == pytest.approx(whole.coupled_power, rel=0.25)
    assert fewer["coherence"] == pytest.approx(whole.coherence, abs=0.15)


@pytest.mark.parametrize("half", [0, 1])
def test_properties_of_the_linear_track(data, half):
    units, stand_in = real_recordings.track_halves(data, half)
    whole = assert_model_free_properties(units, stand_in, 2000)
    fewer = thinned(units, stand_in, range(2000, 2016))
    assert fewer["coupled_power"] == pytest.approx(whole.coupled_power, rel=0.25)


@pytest.mark.rate
def test_random_halves_of_a_real_recording_seldom_differ(data):
    units, lfp = real_recordings.load(data)
    result = analyse(units, lfp, average=False)
    p = np.array([real_recordings.halves_p(result, seed) for seed in range(2000, 2040)])
    assert_at_most(np.mean(p < 0.05, axis=0).max(), 0.05, n=len(p))
    first, second = (
        analyse(units, lfp, exclude=epoch(*half)) for half in real_recordings.random_halves(2400, 0)
    )
    assert compare(first, second, 6, 10).coupled_power_p[0] > 0.01


@pytest.mark.parametrize("kind", ["beta bursts", "wandering every 4 s"])
@pytest.mark.rate
@pytest.mark.filterwarnings("ignore:.*a stronger coupling beside it")  # by chance, in a rare run
def test_tests_hold_their_level_where_power_or_coupling_swings(kind):
    scores = mean_scores(study.STUDIES["null"][kind], 25)
    assert_rate(scores["p by frequency"], 0.05, n=25 * 8)
    false = [scores[key] for key in ("p", "coupled_power", "phase")]
    assert_at_most(np.mean(false), 0.05, n=25 * len(false))


def test_sparse_units_are_found_as_often_as_by_rayleighs_test():
    scores = mean_scores(study.beside_rayleigh, 8, even=False, strength=0.2)
    assert scores["found"] > scores["by Rayleigh"] - 0.05 > 0.6
    assert scores["scatter (x 1000)"] < 1.1 * scores["its scatter"]


def test_a_delay_across_gamma_is_found_and_measured():
    scores = mean_scores(study.gamma_delay, 2, count=1, rate=3)
    assert scores["found"] == 1
    assert scores["delay (ms)"] == pytest.approx(20, abs=1.5)


@pytest.mark.rate
def test_the_interval_holds_for_integrate_and_fire_units():
    scores = mean_scores(study.leaky, 4, drive=0.15)
    assert scores["covers coherence"] == 1


@pytest.mark.parametrize(
    ("process", "band", "options"),
    [(pink_drive, (2, 10), {}), (up_states, (30, 50), {"window": 1, "top": 60})],
)
def test_a_coherence_that_rests_on_the_link_is_undetermined_and_held(process, band, options):
    for seed in range(2000, 2003):
        row = analyse(*process(seed), **options).band(*band).iloc[0]
        assert np.isnan(row.coherence)
        assert row.coherence_low < 0.64 < row.coherence_high


def test_units_of_one_spike_claim_nothing():
    _, lfp = Draws(2000, 300).coupled(0.64)
    row = theta(train([100.3], 300), lfp)
    assert (row.coupled_power_low, row.coupled_power_high) == (-np.inf, np.inf)
    assert row.p > 0.3 and np.isnan(row.coherence)


def test_a_band_that_the_tapers_cannot_resolve_gets_a_warning():
    result = analyse(*Draws(2000, 300).coupled(0.64, rate=5), window=1)
    with pytest.warns(UserWarning, match="from 2 to 5 Hz cannot be told from zero"):
        result.band(2, 5)
    with pytest.warns(UserWarning, match="stronger coupling beside it, for 'ensemble 0'"):
        result.band(10.5, 16)
    with pytest.warns(UserWarning, match="from 7 to 9 Hz is narrower than their bandwidth"):
        result.band(7, 9)
    assert result.band(5, 11).p[0] < 1e-6


def test_results_of_different_bandwidths_are_compared_with_a_warning():
    first, second = (analyse(*Draws(n, 120).coupled(0.64), window=n) for n in (1, 4))
    with pytest.warns(UserWarning, match="different half-bandwidths, 2 and 0.5 Hz"):
        compare(first, second, 5, 11)


def test_a_pair_takes_the_signals_power_from_the_time_that_both_have():
    draws = Draws(2000, 400)
    units, lfp = draws.coupled(0.64, rate=5)
    is_observed = draws.times % 8 < 4
    for unit in units:
        unit.annotate(obs_intervals=[[start, start + 4] for start in range(0, 400, 8)] * pq.s)
    louder = draws.signal(lfp.magnitude[:, 0] * np.where(is_observed, 1, 3))
    for average in (False, True):
        rows = [theta(units, channel, average=average) for channel in (lfp, louder)]
        assert rows[1].coupled_power == pytest.approx(rows[0].coupled_power, rel=0.01)
