"""Clocks that disagree, and signals that mislead."""

import neo
import numpy as np
import pytest
import quantities as pq
from scipy import signal as dsp

from elephant_ppmt import compare, compare_groups, find_artifacts, remove_spike_leakage
from helpers import analyse, signal, simulated, train

GAMMA = {"window_size": 0.5 * pq.s, "max_frequency": 100, "average": True}


@pytest.fixture(scope="module")
def gamma():
    """Units that follow a broad 60 Hz rhythm, on the samples of an LFP that holds it."""
    rng = np.random.default_rng(2000)
    rhythm = dsp.filtfilt(*dsp.butter(2, [45, 75], "band", fs=1000), rng.normal(size=100_000))
    rhythm /= rhythm.std()
    counts = rng.poisson(0.008 * np.exp(0.5 * rhythm), (10, len(rhythm)))
    times = [np.repeat(np.arange(len(rhythm)) / 1000, of_unit) for of_unit in counts]
    units = [neo.SpikeTrain(of_unit, 100, "s") for of_unit in times]
    return units, counts.sum(axis=0), 30 * rhythm + 60 * rng.normal(size=len(rhythm))


def test_rounded_spike_times_keep_the_phase_that_scipy_gives(gamma):
    units, counts, values = gamma
    frequencies, cross = dsp.csd(counts, values, 1000, nperseg=500)
    expected = np.angle(cross[(frequencies >= 50) & (frequencies <= 70)].sum())
    table = analyse(units, signal(values, 1000), **GAMMA).band(50, 70)
    assert table.phase[0] == pytest.approx(expected, abs=0.04)  # half a tick is 0.19 rad


def test_a_rounded_ensemble_does_not_shift_an_exact_one(gamma):
    units, _, values = gamma
    rng = np.random.default_rng(2001)
    exact = [train(np.abs(u.magnitude + rng.uniform(-5e-4, 5e-4, len(u))), 100) for u in units]
    lfp = signal(values, 1000)
    with pytest.warns(UserWarning, match="two ensembles"):
        both = analyse([units, exact], lfp, **GAMMA).band(50, 70, pairs="spike-lfp")
    alone = [analyse(trains, lfp, **GAMMA).band(50, 70).phase[0] for trains in (units, exact)]
    np.testing.assert_allclose(both.phase, alone, atol=0.01)  # a shared offset is 0.09 rad off


@pytest.mark.filterwarnings("ignore:spike times lie on a clock")
@pytest.mark.parametrize("start", [0, 5000, 10_000])
def test_single_precision_spike_times_keep_their_phase(gamma, start):
    units, _, values = gamma
    rng = np.random.default_rng(2001)
    times = [start + np.abs(u.magnitude + rng.uniform(-5e-4, 5e-4, len(u))) for u in units]
    phases = []
    for dtype in (np.float64, np.float32):
        trains = [
            neo.SpikeTrain(of_unit.astype(dtype), start + 100, "s", t_start=start)
            for of_unit in times
        ]
        phases.append(analyse(trains, signal(values, 1000, start), **GAMMA).band(50, 70).phase[0])
    assert phases[1] == pytest.approx(phases[0], abs=0.02)  # half a step is up to 0.18 rad


def test_an_lfp_without_waveforms_loses_nothing(gamma):
    units, _, values = gamma
    cleaned = remove_spike_leakage(signal(values, 1000), units)
    np.testing.assert_array_equal(cleaned.magnitude[:, 0], values)


def test_waveforms_under_broad_gamma_get_a_word(gamma):
    units, counts, values = gamma
    leak = np.convolve(counts, -100 * np.exp(-np.arange(12) / 3))[: len(values)]
    with pytest.warns(UserWarning, match="cannot be told"):
        cleaned = remove_spike_leakage(signal(values + leak, 1000), units)
    assert np.std(cleaned.magnitude[:, 0] - values) < 0.2 * leak.std()


def test_mains_hum_is_named_only_in_its_band(gamma):
    units, _, values = gamma
    hum = 100 * np.sin(2 * np.pi * 60 * np.arange(len(values)) / 1000)
    result = analyse(units, signal(values + hum, 1000), **GAMMA)
    with pytest.warns(UserWarning, match="60 Hz, like mains hum"):
        result.band(50, 70)
    assert result.band(40, 52).p[0] < 0.01
    middle = result.annotations["t_stop"] / 2
    with pytest.warns(UserWarning, match="60 Hz, like mains hum"):
        compare(result.average(t_stop=middle), result.average(t_start=middle), 50, 70)
    with pytest.warns(UserWarning, match="60 Hz, like mains hum"):
        compare_groups(result, 50, 70, by=middle)


def test_clipping_is_named_with_its_share(units, lfp):
    rail = np.quantile(np.abs(lfp.magnitude), 0.7)
    with pytest.warns(UserWarning, match=r"clipped in about (2\d|30)%"):
        analyse(units, signal(lfp.magnitude[:, 0].clip(-rail, rail)))


def test_a_stimulus_line_is_a_signal_without_flaws():
    light = (np.arange(60_000) // 100 % 2).astype(float)
    fired = np.random.default_rng(2000).random((5, len(light))) < 0.002 + 0.02 * light
    units = [neo.SpikeTrain(np.flatnonzero(of_unit) / 1000, 60, "s") for of_unit in fired]
    assert not len(find_artifacts(signal(light, 1000)))
    assert analyse(units, signal(light, 1000), average=True).band(4, 6).p[0] < 1e-6


def test_a_drifting_clock_is_named_with_its_turn():
    units, lfp = simulated(2000, 300, firing_rate=5)
    faster = [neo.SpikeTrain(unit.magnitude * (1 + 0.06 / 300), 300.06, "s") for unit in units]
    with pytest.warns(UserWarning, match=r"turns by up to (2\.[89]|3\.[0-2]) rad"):
        analyse(faster, lfp, average=True).band(6, 10)  # 60 ms is 3.0 rad at 8 Hz


def test_equal_spans_that_are_shifted_are_named(units, lfp):
    with pytest.warns(UserWarning, match="clocks are offset by (11.9|12)"):
        analyse(units, lfp.time_shift(12 * pq.s))


def test_a_pause_that_only_one_clock_kept_is_named():
    units, lfp = simulated(2000, 200, firing_rate=5)
    paused = [train(u.magnitude + 30 * (u.magnitude > 80), 230) for u in units]
    with_gap = signal(np.insert(lfp.magnitude[:, 0], 80 * 1250, np.full(30 * 1250, np.nan)))
    with pytest.warns(UserWarning, match="only the spikes' clock has kept a pause of 30"):
        analyse(paused, lfp, average=True)
    with pytest.warns(UserWarning, match="only the signal's clock has kept a pause of 30"):
        analyse(units, with_gap, average=True)
    assert analyse(paused, with_gap, average=True).band(6, 10).coherence[0] > 0.55


@pytest.mark.parametrize("shape", ["sine", "ramp and hold"])
def test_a_gated_stimulus_has_no_dropouts_but_a_zero_filled_lfp_has(shape):
    since = np.arange(60_000) / 1000 % 5
    wave = np.sin(2 * np.pi * 7.3 * since) if shape == "sine" else since.clip(0, 0.77)
    stimulus = signal(wave * (since < 2), 1000)
    assert not len(find_artifacts(stimulus))
    assert analyse(None, stimulus).annotations["seconds_used"] == 60
    noise = np.random.default_rng(2000).normal(size=len(since))
    assert len(find_artifacts(signal(noise * (since < 2), 1000))) == 12
