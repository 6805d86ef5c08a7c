"""The simulators and the paper's comparison estimators."""

import numpy as np
import pytest
import quantities as pq
from elephant.trials import TrialsFromLists
from scipy import optimize, signal

from elephant_ppmt import simulate
from elephant_ppmt.paper import state_space
from elephant_ppmt_adapters import ensemble_means
from helpers import analyse, segment_of
from simulations import near


@pytest.mark.parametrize(
    ("make", "rate"),
    [(simulate.case_1, 0.28), (simulate.case_2, None), (simulate.anaesthesia, 0.17)],
)
def test_truth_agrees_with_the_direct_estimate_of_the_latent_processes(make, rate):
    runs = [make(seed=seed) for seed in range(4)]
    true, seen = (
        np.mean([f(run).matrix() for run in runs], axis=(0, 1))
        for f in (lambda r: r.truth, lambda r: r.oracle())
    )
    np.testing.assert_allclose(seen.sum(axis=0).diagonal(), true.sum(axis=0).diagonal(), rtol=0.15)
    peak = np.abs(true[:, 0, 1]).argmax()
    assert abs(np.angle(seen[peak, 0, 1] / true[peak, 0, 1])) < 0.05
    if rate:
        units = runs[0].spiketrains["x1"]
        assert np.mean([len(u) / float(u.t_stop) for u in units]) == pytest.approx(rate, rel=0.1)


def test_coupling_truth_agrees_with_scipy():
    run = simulate.coupling(
        seed=0, duration=2000 * pq.s, sampling_rate=100, phase=1.1, coherence=0.5
    )
    x, y = run.latent.magnitude[:, 0], run.signals[0].magnitude[:, 0]
    band = near(run.truth, 8, 2)
    for (i, a), (j, b) in (((0, x), (0, x)), ((0, x), (1, y)), ((1, y), (1, y))):
        expected = signal.csd(a, b, 100, nperseg=400)[1][1:101][band].sum()
        assert run.truth.csd(i, j).magnitude[0, band].sum() == pytest.approx(expected, rel=0.06)
    assert run.truth.coherence(0, 1).magnitude[0, 31] == pytest.approx(0.5)


def test_psth_is_the_direct_estimate_of_the_ensemble_mean(units):
    means, _ = ensemble_means(units, bin_size=10 * pq.ms)
    windows = means.reshape(15, 1, 400)
    tapered = signal.windows.dpss(400, 2, 3) * (windows - windows.mean(axis=2, keepdims=True))
    expected = 2 * 0.01 * np.mean(np.abs(np.fft.rfft(tapered)[..., 1:101]) ** 2, axis=1)
    psth = analyse(units, method="psth", bin_size=10 * pq.ms)
    np.testing.assert_allclose(psth.psd(0).magnitude, expected, rtol=2e-6)  # single precision


def test_psth_of_pooled_trials_is_that_of_all_their_units_at_once(units):
    halves = [list(segment_of(half).spiketrains) for half in (units[:3], units[3:])]
    pooled = analyse(TrialsFromLists(halves), method="psth", pool_trials=True)
    at_once = analyse(units, method="psth")
    np.testing.assert_allclose(pooled.psd(0).magnitude, at_once.psd(0).magnitude, rtol=1e-6)


def test_state_space_steps_match_dense_algebra():
    rng, a, n = np.random.default_rng(0), state_space.AR_COEFFICIENT, 30
    counts, variance = rng.binomial(10, 0.2, (1, n)), np.array([[0.1]])
    precision = np.linalg.inv(
        0.1 / (1 - a**2) * a ** np.abs(np.subtract.outer(*[np.arange(n)] * 2))
    )
    path, diagonal = state_space._map_path(np.zeros((1, n)), counts, np.array([[10]]), variance)
    mode = optimize.root(lambda x: counts[0] - 10 / (1 + np.exp(-x)) - precision @ x, np.zeros(n)).x
    np.testing.assert_allclose(path[0], mode, atol=1e-6)
    p = 1 / (1 + np.exp(-mode))
    moments = np.linalg.inv(precision + np.diag(10 * p * (1 - p))) + np.outer(mode, mode)
    steps = np.eye(n)[1:] - a * np.eye(n)[:-1]
    expected = np.trace(steps @ moments @ steps.T) / (n - 1)
    assert state_space._innovation_variance(path, diagonal, variance).item() == pytest.approx(
        expected, rel=1e-4
    )


def test_state_space_meets_table_1():
    run = simulate.case_1(seed=2000)
    result = run.estimate(method="state-space")
    assert simulate.table_error(result, run.truth) == pytest.approx(0.3911, rel=0.15)
    with pytest.raises(ValueError, match="gives no p-values"):
        result.p_values(0, 1)
