"""Flaws of a recording cost only what they touch, and are never silent."""

from contextlib import nullcontext

import neo
import numpy as np
import pytest
import quantities as pq

from elephant_ppmt import find_artifacts, read_nwb, remove_spike_leakage
from helpers import (
    add_units,
    analyse,
    missing_windows,
    new_nwb,
    plain_nwb,
    segment_of,
    series,
    signal,
    simulated,
    theta,
    train,
)
from rates import assert_at_most


@pytest.mark.parametrize(
    ("span", "value", "word"), [((50, 50.05), 3e4, "artefacts"), ((50, 58), 0, "dropouts")]
)
def test_a_flaw_is_named_with_its_time_and_can_be_left_out(span, value, word):
    units, lfp = simulated(2000, 200)
    values = lfp.magnitude.copy()
    values[round(span[0] * 1250) : round(span[1] * 1250)] = value
    with pytest.warns(UserWarning, match=rf"{word}.* at (49\.\d+|50) to"):
        analyse(units, signal(values))
    cleaned = analyse(units, signal(values), exclude=find_artifacts(signal(values)))
    assert theta(cleaned) == pytest.approx(theta(analyse(units, lfp)), abs=0.03)
    assert cleaned.annotations["seconds_used"] >= 188


def test_clean_signals_have_no_artefacts(lfp):
    heavy = signal(np.random.default_rng(2000).standard_t(5, 75_000))
    assert len(find_artifacts(lfp)) == 0
    assert find_artifacts(heavy).durations.sum() < 0.02 * 60 * pq.s


@pytest.mark.filterwarnings("ignore:.*clipped")
@pytest.mark.parametrize("average", [False, True])
@pytest.mark.parametrize("method", ["calibrated", "psth", "state-space"])
def test_dead_channels_are_nan_and_spare_the_others(units, lfp, method, average):
    options = {"method": method, "average": average, "max_frequency": 10}
    flat = signal(np.full(len(lfp), 3.0), name="flat")
    with pytest.warns(UserWarning, match="'silent' has no spikes.*'flat' is constant"):
        result = analyse({"live": units, "silent": train([])}, [lfp, flat], **options)
    for pair in (("silent", "lfp"), ("live", "flat")):
        assert np.isnan(result.coherence(*pair).magnitude).all()
    np.testing.assert_allclose(
        result.psd("live").magnitude, analyse(units, lfp, **options).psd(0).magnitude, rtol=1e-4
    )


def test_stray_spike_times_are_no_clock_reset(units, lfp):
    times = [unit.magnitude.copy() for unit in units]
    close = np.diff(times[0]).argmin() + np.arange(2)
    times[0][close] = times[0][close[::-1]]
    times[1] = np.insert(times[1], 5, -1.0)
    with pytest.warns(UserWarning, match="spike"):
        block = read_nwb(plain_nwb(times, lfp))
    for read, unit in zip(block.segments[0].spiketrains, units, strict=True):
        np.testing.assert_array_equal(read.magnitude, unit.magnitude)


@pytest.mark.parametrize("flaw", ["step back", "nan"])
def test_a_flaw_in_timestamps_costs_only_its_window(units, lfp, flaw):
    stamps = np.arange(len(lfp)) / 1250
    if flaw == "nan":
        stamps[41 * 1250] = np.nan
    else:
        stamps[41 * 1250 :] -= 0.003
    nwbfile = add_units(new_nwb(), units)
    nwbfile.add_acquisition(series(nwbfile, lfp.magnitude, timestamps=stamps))
    assert missing_windows(analyse(read_nwb(nwbfile, t_stop=40 * pq.s)), 1) == []
    with pytest.warns(UserWarning, match="timestamps") if flaw == "step back" else nullcontext():
        assert missing_windows(analyse(read_nwb(nwbfile)), 1) == [40]


def test_counts_called_volts_get_a_word(units, lfp):
    nwbfile = add_units(new_nwb(), units)
    nwbfile.add_acquisition(series(nwbfile, lfp.magnitude.astype(np.int16), conversion=1.0))
    with pytest.warns(UserWarning, match="conversion"):
        read_nwb(nwbfile)


@pytest.fixture(scope="module")
def leaky():
    """Units that are coupled at 40 Hz, the LFP, and the LFP with their waveforms in it."""
    design = {"n_units": 5, "firing_rate": 10, "frequency": 40}
    units, lfp = simulated(2000, 200, **design)
    lags = np.arange(12) / 1250
    waveform = -150 * np.exp(-lags / 0.001) + 40 * np.exp(-lags / 0.004)
    counts = np.bincount(
        np.rint(np.hstack([u.magnitude for u in units]) * 1250).astype(int), minlength=len(lfp)
    )
    return units, lfp, signal(lfp.magnitude[:, 0] + np.convolve(counts, waveform)[: len(lfp)])


@pytest.mark.rate
def test_leakage_is_noticed_and_removed_and_the_rhythm_is_kept(leaky):
    units, lfp, dirty = leaky
    options, before = {"window_size": 1 * pq.s, "max_frequency": 200, "average": True}, dirty.copy()
    with pytest.warns(UserWarning, match="remove_spike_leakage"):
        assert (
            np.mean(analyse(units, dirty, **options).p_values(0, 1).magnitude[0, 70:] < 0.05) > 0.9
        )
    cleaned = analyse(units, remove_spike_leakage(dirty, units), **options)
    p = cleaned.p_values(0, 1).magnitude[0, 70:]
    assert_at_most(np.mean(p < 0.05), 0.05, n=len(p) // 2)
    assert cleaned.band(34, 46).coherence[0] == pytest.approx(
        analyse(units, lfp, **options).band(34, 46).coherence[0], abs=0.05
    )
    np.testing.assert_array_equal(dirty.magnitude, before.magnitude)


@pytest.mark.parametrize("as_block", [True, False])
def test_leakage_is_removed_from_trials_with_one_waveform_for_all(as_block):
    rng, block, clean = np.random.default_rng(2000), neo.Block(), []
    waveform = -30 * np.exp(-np.arange(8) / 2) * np.cos(np.arange(8))
    for _ in range(40):
        counts = rng.poisson(0.02, 1000)
        clean.append(np.cumsum(rng.normal(size=1000)) + rng.normal(0, 20))
        leaky = signal(clean[-1] + np.convolve(counts, waveform)[:1000], 1000)
        block.segments.append(
            segment_of([train(np.repeat(np.arange(1000) / 1000, counts), 1)], leaky)
        )
    before = [trial.analogsignals[0] for trial in block.segments]
    if as_block:
        after = [trial.analogsignals[0] for trial in remove_spike_leakage(block).segments]
    else:
        after = remove_spike_leakage(before, block)
    leaked, left = (np.var(np.squeeze(signals) - clean) for signals in (before, after))
    assert leaked > 10 and left < 0.05 * leaked
