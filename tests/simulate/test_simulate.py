"""The simulated neurons against closed forms."""

import numpy as np
import pytest
import quantities as pq
from scipy.signal import hilbert

from elephant_ppmt import simulate


def one_unit(**options):
    study = {"n_units": 1, "firing_rate": 20, "modulation": 0, "sampling_rate": 100} | options
    return simulate.coupling(seed=2000, **study).spiketrains["units"][0].magnitude


def test_bursts_add_a_geometric_series_of_spikes():
    assert len(one_unit(bursts=0.55)) == pytest.approx(6000 * (1 - 0.55**5) / 0.45, rel=0.04)


def test_regular_intervals_are_gamma():
    intervals = np.diff(one_unit(regularity=4))
    assert (intervals.mean(), intervals.std()) == pytest.approx((0.05, 0.025), rel=0.04)


def test_a_dead_time_lengthens_each_interval():
    intervals = np.diff(one_unit(dead_time=10 * pq.ms))
    assert (intervals.min(), intervals.mean()) == pytest.approx((0.01, 0.06), rel=0.04)


def test_own_terms_keep_the_rate_and_fields_spread_the_counts():
    times = one_unit(fields=0.5, private=0.5, duration=3000 * pq.s)
    counts = np.bincount((times * 2).astype(int))
    assert counts.mean() == pytest.approx(10, rel=0.06)
    assert (counts.var() - counts.mean()) / 100 == pytest.approx(np.expm1(0.25), rel=0.2)


def test_units_have_their_own_rates_gains_and_phases():
    rates = np.linspace(20, 40, 20)
    run = simulate.coupling(
        seed=2000, firing_rate=rates, gain_range=(0.4, 1.3), phase_spread=1.5, sampling_rate=500
    )
    analytic, trains = hilbert(run.latent.magnitude[:, 0]), run.spiketrains["units"]
    gains = (
        np.array([analytic[(t.magnitude * 500 + 0.5).astype(int)].mean() for t in trains]) / 0.49
    )
    np.testing.assert_allclose([len(t) / 300 for t in trains], rates, rtol=0.06)
    assert 0.35 < np.abs(gains).min() < 0.6 < 1.1 < np.abs(gains).max() < 1.4
    assert 1 < np.abs(np.angle(gains)).max() < 1.6


@pytest.mark.parametrize(
    "options", [{"bursts": 2}, {"regularity": 0}, {"gain_range": (2, 1)}, {"firing_rate": [1, 2]}]
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        simulate.coupling(**options)
