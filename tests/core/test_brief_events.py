"""Brief events in trials stay in the maps, and in the rows that are labelled with their time."""

import neo
import numpy as np
import pytest
import quantities as pq
from scipy.signal import windows

from elephant_ppmt_adapters.diagnostics import collecting
from helpers import analyse, assert_close, epoch, segment_of, signal, train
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
    assert result.pooled_time(0, 1).magnitude[inside, at_40_hz].max() < 1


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


@pytest.mark.parametrize("by", [0.4 * pq.s, epoch((-0.4, 0), (0, 0.4))], ids=["duration", "Epoch"])
def test_the_row_before_an_onset_holds_nothing_from_after_it(by):
    block = gamma_trials(2000, rates=[20] * 5, on=(0, 9)).block()
    result = analyse(block, window_size=0.4 * pq.s, overlap=0.8, max_frequency=80)
    before = result.average(-0.4 * pq.s, 0 * pq.s).band(32, 48)
    if isinstance(by, neo.Epoch):
        by.labels = ["-0.4 to 0 s", "after"]
    with collecting():
        row = result.band(32, 48, by=by).set_index("group").loc["-0.4 to 0 s"]
    assert row["p"] == pytest.approx(before["p"].item(), rel=1e-3)
    assert row["seconds"] == pytest.approx(40 * 0.4)


@pytest.mark.parametrize("overlap", [0, 0.5, 0.8])
@pytest.mark.parametrize("duration", [0.4, 0.5, 0.7])
def test_each_row_counts_the_spikes_that_lie_within_its_label(overlap, duration):
    trials = gamma_trials(2000, n_trials=20)
    result = analyse(trials.block(), window_size=0.4 * pq.s, overlap=overlap, max_frequency=80)
    with collecting():
        table = result.band(32, 48, by=duration * pq.s)
    assert (table["seconds"] <= 20 * (table["group_high"] - table["group_low"]) + 1e-9).all()
    rate = trials.counts.sum() / 40
    assert_close(table["n_spikes"], rate * table["seconds"], rtol=0.25)


def test_pooled_trials_of_unequal_length_count_their_own_time():
    rng, block = np.random.default_rng(2000), neo.Block()
    for length in (20, 4, 4, 4, 4):
        spikes = [train(np.sort(rng.uniform(0, length, 10 * length)), length) for _ in range(3)]
        block.segments.append(segment_of(spikes, signal(rng.normal(size=250 * length), 250)))
    with collecting():
        result = analyse(block, window_size=1 * pq.s, pool_trials=True)
        (row,) = result.band(6, 10, by=20 * pq.s).itertuples()
    assert (row.seconds, row.n_spikes, row.firing_rate) == pytest.approx((36, 1080, 10))
