"""Brief events in trials: they stay in the maps, and in the rows that are labelled with their time."""

import numpy as np
import pytest
import quantities as pq
from scipy.signal import windows

from helpers import analyse, assert_close
from simulations import gamma_trials

SLIDING = {"window_size": 0.256 * pq.s, "overlap": 0.75, "max_frequency": 80}


@pytest.mark.parametrize("seed", range(2000, 2004))
def test_an_event_that_its_own_windows_show_is_not_pooled_away(seed):
    result = analyse(gamma_trials(seed, n_trials=60, depth=0.5, on=(0, 0.4)).block(), **SLIDING)
    times, at_40_hz = result.times.magnitude, np.abs(result.frequencies.magnitude - 40).argmin()
    inside, before = (times > 0.1) & (times < 0.3), times < -0.4
    coherence = result.coherence(0, 1).magnitude[:, at_40_hz]
    p = result.p_values(0, 1, pooled=True).magnitude[:, at_40_hz]
    assert p[inside].min() < 1e-4 < p[before].min()
    assert coherence[inside].mean() > 2 * coherence[before].mean()
    assert result.pooled_time(0, 1)[inside, at_40_hz].max() < 1 * pq.s


def test_classical_coherence_is_the_plain_multitaper_one_in_each_window():
    trials = gamma_trials(2000, depth=0.5, on=(0, 0.4))
    result = analyse(trials.block(), bin_size=4 * pq.ms, **SLIDING)
    segments = np.lib.stride_tricks.sliding_window_view(
        [trials.counts[:, 0], trials.lfp], 64, axis=-1
    )
    segments = segments[:, :, ::16, None]
    tapered = (segments - segments.mean(axis=-1, keepdims=True)) * windows.dpss(64, 2, 3)
    x, y = np.fft.rfft(tapered)[..., 1:21]
    cross, first, second = (np.mean(a.conj() * b, axis=(0, 2)) for a, b in ((x, y), (x, x), (y, y)))
    assert_close(
        result.classical_coherence(0, 1).magnitude, np.abs(cross**2 / first / second), atol=2e-3
    )
