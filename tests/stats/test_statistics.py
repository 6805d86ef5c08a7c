import numpy as np
import pytest
import quantities as pq
from elephant.spectral import multitaper_psd
from scipy import stats

from elephant_ppmt import Calibrated, simulate
from elephant_ppmt.core.multitaper import fourier, synthesise
from helpers import analyse, epoch, signal
from rates import assert_at_least, assert_at_most, assert_rate


def white_pair(seed, coherence, seconds):
    a, b = np.random.default_rng(seed).standard_normal((2, 250 * seconds))
    return signal(np.column_stack([a, np.sqrt(coherence) * a + np.sqrt(1 - coherence) * b]), 250)


def test_direct_estimate_matches_elephant():
    values = np.random.default_rng(0).standard_normal(4001)
    values[1:] -= values[1:].mean()
    ours = analyse(None, signal(values, 1000, -0.0005), t_start=0 * pq.s, bin_size=1 * pq.ms)
    _, theirs = multitaper_psd(values[None, 1:], fs=1000, nw=2, num_tapers=3)
    np.testing.assert_allclose(ours.psd(0).magnitude[0], np.ravel(theirs)[1:101], rtol=0.04)
    assert np.median(np.abs(ours.psd(0).magnitude[0] / np.ravel(theirs)[1:101] - 1)) < 0.005


def test_power_sums_to_the_variance_and_a_lag_is_a_negative_phase():
    times = np.arange(25_000) / 1250
    result = analyse(None, signal(3 * np.sin(2 * np.pi * 10 * (times[:, None] - [0, 0.01]))))
    np.testing.assert_allclose(result.psd(0).magnitude.sum(axis=1) / 4, 4.5, rtol=0.005)
    np.testing.assert_allclose(result.phase(0, 1).magnitude[:, 39], -0.2 * np.pi, atol=1e-3)


def test_one_window_has_the_beta_law():
    result = analyse(None, white_pair(0, 0.3, 4), nw=3)
    expected = stats.beta.sf(result.coherence(0, 1).magnitude, 1, 4)
    np.testing.assert_allclose(result.p_values(0, 1).magnitude, expected, rtol=1e-9)


@pytest.mark.parametrize("coherence", [0.1, 0.5, 0.9])
@pytest.mark.parametrize("level", [0.8, 0.95])
@pytest.mark.rate
def test_intervals_cover_at_their_level(coherence, level):
    covered = []
    for seed in range(10):
        pooled = analyse(None, white_pair(seed, coherence, 80), max_frequency=50).average()
        low, high = (limit.magnitude for limit in pooled.coherence_interval(0, 1, level))
        covered.append((low <= coherence) & (coherence <= high))
    assert_at_least(np.mean(covered), level, n=np.size(covered) // 2)
    assert_at_most(np.mean(covered), level + 0.02, n=np.size(covered) // 2)


@pytest.mark.rate
def test_power_interval_covers():
    pooled = analyse(None, white_pair(0, 0, 200), max_frequency=100).average()
    low, high = (limit.magnitude for limit in pooled.psd_interval(0))
    assert_rate(np.mean((low <= 2 / 250) & (high >= 2 / 250)), 0.95, n=low.size // 2)


@pytest.mark.parametrize("step", [1 / 50, 1 / 17, 1 / 128, 0.0137])
def test_fourier_sums_on_any_grid(step):
    values = np.random.default_rng(0).standard_normal(50)
    waves = np.exp(-2j * np.pi * step * np.outer(np.arange(12), np.arange(50)))
    np.testing.assert_allclose(fourier(values, step, 12), waves @ values, atol=1e-9)
    coefficients = values[:12] + 1j * values[12:24]
    expected = (coefficients @ waves.conj()).real
    np.testing.assert_allclose(synthesise(coefficients, step, 50), expected, atol=1e-9)


def test_pooled_time_is_the_span_behind_each_cell(simulation):
    given = simulation.estimate(method=Calibrated(time_smoothing=1), overlap=0.5)
    for channels in ([0], [0, 1], ["lfp", 0]):
        seconds = given.pooled_time(*channels).rescale(pq.s).magnitude
        np.testing.assert_allclose(seconds[:4, 7], [8, 10, 12, 12])
    assert (given.pooled_time("lfp") == 4 * pq.s).all()
    assert (given.average(t_stop=20 * pq.s).pooled_time(0, 1) == 20 * pq.s).all()


def test_pooled_time_stops_at_an_onset_and_is_missing_without_data():
    run = simulate.coupling(seed=2000, onset=100 * pq.s, firing_rate=5)
    seconds = run.estimate(exclude=epoch((201, 202))).pooled_time(0, 1).magnitude
    assert seconds[5, 31] == pytest.approx(100, abs=12)
    assert seconds[5, 90] == 300
    assert np.isnan(seconds[50]).all()
