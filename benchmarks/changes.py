"""The studies of change in time and of groups of windows, for the validation pages.

python benchmarks/changes.py [STUDY ...] [--seeds 40] [--first-seed 1000]
"""

from __future__ import annotations

from functools import partial
from typing import Any

import neo
import numpy as np
import quantities as pq

from elephant_ppmt import compare_groups, cut_trials, simulate
from elephant_ppmt.core.multitaper import spectral_window
from elephant_ppmt.io.packing import grid_of
from simulations import RATE, Draws, analyse, full_rhythm, near
from studies import Scores, Studies, main

THETA = (6, 10)
COMPARED = ("coupled_power", "coherence", "phase")
COURSES = {
    "4 s episodes": lambda draws: 1.0 * draws.episodes(4),
    "10 s episodes": lambda draws: 1.0 * draws.episodes(10),
    "30 s episodes": lambda draws: 1.0 * draws.episodes(30),
    "one onset": lambda draws: 1.0 * (draws.times >= 300),
    "a ramp": lambda draws: draws.times / draws.seconds,
    "steady": lambda draws: np.full(len(draws.times), 0.8),
}
"""Each runs from 0 to 1."""


def at_8_hz(values: Any) -> np.ndarray:
    """Return that column of a result with windows of 2 s."""
    return np.asarray(values)[:, 15]


def by_window(values: np.ndarray) -> np.ndarray:
    """Return the mean in each of 300 windows."""
    return values.reshape(300, -1).mean(axis=1)


def _coverage(course: str, truth: np.ndarray, limits: Any, slack: float) -> float:
    low, high = map(at_8_hz, limits)
    counted = truth > 0 if "episodes" in course else truth >= 0
    return float(np.mean(((low - slack <= truth) & (truth <= high + slack))[counted]))


def coherence_course(seed: int, course: str, rate: float, bursts: float = 0.0) -> Scores:
    """Score the coherogram at 8 Hz, for 20 units of `rate` spikes/s in all."""
    draws = Draws(seed, 600)
    coherence = 0.8 * COURSES[course](draws)
    recording = draws.coupled(coherence, rate=rate / 20, bursts=bursts)
    result, truth = analyse(*recording, window=2, average=False), by_window(coherence)
    return {
        "error": np.sqrt(np.mean((at_8_hz(result.coherence(0, 1)) - truth) ** 2)),
        "coverage": _coverage(course, truth, result.coherence_interval(0, 1), 0),
    }


def power_over_time(seed: int, course: str, rate: float, bursts: float = 0.0) -> Scores:
    """Score the latent power at 8 Hz, relative to the highest that it reaches."""
    draws = Draws(seed, 600)
    level = COURSES[course](draws)
    units, _ = draws.coupled(0.0, 0.7 * np.sqrt(level), rate=rate / 20, bursts=bursts)
    result = analyse(units, window=2, average=False)
    top, truth = at_8_hz(full_rhythm().psd(0))[0], by_window(level)
    limits = [limit.magnitude / top for limit in result.psd_interval(0)]
    return {
        "error": np.sqrt(np.mean((at_8_hz(result.psd(0)) / top - truth) ** 2)),
        "error if pooled": truth.std(),
        "coverage": _coverage(course, truth, limits, 0),
    }


def drifting_phase(seed: int, turns: float, rate: float) -> Scores:
    """Score a coherence of 0.64 whose phase turns steadily."""
    draws = Draws(seed, 600)
    phase = 2 * np.pi * turns * draws.times / 600
    result = analyse(*draws.coupled(0.64, phase=phase, rate=rate / 20), window=2, average=False)
    error = np.angle(at_8_hz(result.csd(0, 1)) * np.exp(-1j * by_window(phase)))
    return {
        "phase error (rad)": np.sqrt(np.mean(error**2)),
        "coherence": at_8_hz(result.coherence(0, 1)).mean(),
        "coverage": _coverage("", np.full(300, 0.64), result.coherence_interval(0, 1), 0),
    }


def wandering_peak(seed: int, rate: float) -> Scores:
    """Score where the latent spectrum peaks, for a rhythm that swings from 7.5 to 8.5 Hz."""
    draws = Draws(seed, 600)
    peak = 8 + 0.5 * np.sin(2 * np.pi * draws.times / 200)
    theta = draws.cycle(peak, jitter=0.2)
    result = analyse(draws.units(np.exp(np.cos(theta)), 20, rate / 20), average=False)
    inside = near(result, 8, 2)
    power = result.psd(0).magnitude[:, inside]
    centre = power @ result.frequencies.magnitude[inside] / power.sum(axis=1)
    truth = peak.reshape(150, -1).mean(axis=1)
    return {"error (Hz)": np.sqrt(np.mean((centre - truth) ** 2)), "error if pooled": truth.std()}


def alternating(seed: int, rate: float, low: float = 0.1, seconds: float = 300) -> Scores:
    """Score a coherence that is 0.8 and `low` by turns, in windows of 4 s."""
    draws = Draws(seed, seconds)
    coherence = np.where(draws.times // 4 % 2, low, 0.8)
    result = analyse(*draws.coupled(coherence, 0.6, rate=rate / 20), top=16, average=False)
    truth, at = coherence[:: 4 * RATE], near(result, 8, 0.1)
    low_limit, high_limit = (
        limit.magnitude[:, at][:, 0] for limit in result.coherence_interval(0, 1)
    )
    return {
        "coverage": np.mean((low_limit <= truth) & (truth <= high_limit)),
        "width": np.mean(high_limit - low_limit),
        "determined": result.determined(0, 1)[:, at].mean(),
    }


def _within_rhythms(result: Any, truth: Any) -> Scores:
    """Score the first channel's power where the truth is over a tenth of its highest."""
    low, high = (limit.magnitude for limit in result.psd_interval(0))
    is_covered = (low <= truth) & (truth <= high)
    return {"coverage": is_covered[truth > 0.1 * truth.max()].mean()}


def paper_rhythms(seed: int, name: str) -> Scores:
    """Score the windows' power in one of the paper's simulations, as the tapers blur it and not."""
    run = getattr(simulate, name)(seed=seed)
    result, truth = run.estimate(pairs=[(0, 0)]), run.truth.psd(0).magnitude
    frequencies = result.frequencies.magnitude
    blur = spectral_window(grid_of(result), frequencies[:, None] - frequencies)
    scores = _within_rhythms(result, truth @ (blur / blur.sum(axis=0)))
    return scores | {"without the blur": _within_rhythms(result, truth)["coverage"]}


def chirp(seed: int, rate: float) -> Scores:
    """Score it for a rhythm that rises from 5 to 15 Hz, against the drive's direct estimate."""
    draws = Draws(seed, 600)
    drive = 0.7 * np.cos(2 * np.pi * np.cumsum(5 + draws.times / 60) / RATE)
    truth = analyse(None, draws.signal(drive), average=False).psd(0).magnitude
    result = analyse(draws.units(np.exp(drive), 20, rate / 20), average=False)
    return _within_rhythms(result, truth) | {"without the blur": np.nan}


def shows_episode(result: Any) -> bool:
    """Tell whether the coherence of any frequency moves by over 0.1."""
    return bool(np.nanmax(np.ptp(result.coherence(0, 1).magnitude, axis=0)) > 0.1)


def false_episodes(seed: int, window: float = 2, swing: float = 0.0, **design: Any) -> Scores:
    """Score steady coupling, at a rate that may swing."""
    draws = Draws(seed, 600)
    gain = np.exp(swing * np.sin(2 * np.pi * draws.times / 150))
    result = analyse(*draws.coupled(gain=gain, **design), window=window, average=False)
    power = result.psd(0).magnitude
    return {
        "of coherence": shows_episode(result),
        "of power": (power.max(axis=0) > 1.5 * power.min(axis=0)).any(),
    }


def _rejections(table: Any) -> Scores:
    p = {name: table[f"{name}_p"][0] for name in COMPARED}
    return {name: np.nan if np.isnan(p_value) else p_value < 0.05 for name, p_value in p.items()}


def no_difference(seed: int, bins: Any, wander: float = 0.0, period: float = 100) -> Scores:
    """Score `compare_groups` by a slow covariate that drives the rate fivefold, and no more."""
    draws = Draws(seed, 600)
    covariate = np.tanh(draws.rhythm(0, 1 / period))
    coherence = draws.steps(wander, 0.2, 0.8) if wander else 0.5
    phase = draws.steps(wander, -0.5, 0.5) if wander else 0.0
    recording = draws.coupled(coherence, phase=phase, gain=5 ** (covariate / 2))
    result = analyse(*recording, window=2, average=False)
    if isinstance(bins, list):
        bins = np.quantile(covariate, bins)
    by = bins if isinstance(bins, pq.Quantity) else (draws.signal(covariate), bins)
    return _rejections(compare_groups(result, *THETA, by=by))


def rising(seed: int) -> Scores:
    """Score coherence of 0.2, 0.4 and 0.6 in the thirds of a slow covariate."""
    draws = Draws(seed, 600)
    covariate = draws.rhythm(0, 0.01)
    thirds = np.digitize(covariate, np.quantile(covariate, [1 / 3, 2 / 3]))
    result = analyse(*draws.coupled(0.2 + 0.2 * thirds), window=2, average=False)
    by = draws.signal(covariate), 3
    table, tests = result.band(*THETA, by=by), compare_groups(result, *THETA, by=by)
    truth = np.array([0.2, 0.4, 0.6])
    return {
        "found": tests["coherence_p"][0] < 0.05,
        "slope over 0": tests["coherence_slope_low"][0] > 0,
        **dict(zip(("low", "middle", "high"), table["coherence"], strict=True)),
        "coverage": np.mean((table["coherence_low"] <= truth) & (truth <= table["coherence_high"])),
    }


def around_events(seed: int, after: float) -> neo.Block:
    """Return 80 trials from -2 to 3 s. Coherence is 0.3, but `after` from 0 to 1 s."""
    draws = Draws(seed, 480)
    since = draws.times % 6 - 2
    coherence = np.where((since >= 0) & (since < 1), after, 0.3)
    segment = neo.Segment()
    units, lfp = draws.coupled(coherence, depth=draws.steps(6, 0.5, 0.9), rate=4)
    segment.spiketrains, segment.analogsignals = units, [lfp]
    return cut_trials(segment, np.arange(2, 480, 6) * pq.s, around=(-2 * pq.s, 3 * pq.s))


def event_course(seed: int, after: float) -> Scores:
    """Score the time course across trials."""
    result = analyse(around_events(seed, after), window=1, average=False)
    table = result.band(5, 11, by=1 * pq.s)
    scores = _rejections(compare_groups(result, 5, 11, by=1 * pq.s))
    return scores | {"before": table["coherence"][1], "after": table["coherence"][2]}


_UNITS = {"100 spikes/s": {"rate": 100}, "10 spikes/s": {"rate": 10}}
_UNITS["100 bursty events/s"] = {"rate": 100, "bursts": 0.55}
STUDIES: Studies = {
    **{
        name: {
            f"{course}, {label}": partial(score, course=course, **design)
            for label, design in _UNITS.items()
            for course in COURSES
        }
        for name, score in (("coherence", coherence_course), ("power", power_over_time))
    },
    "alternating": {
        "0.8 and 0.1, 10 spikes/s": partial(alternating, rate=10),
        "0.8 and 0.1, 100 spikes/s": partial(alternating, rate=100),
        "steady, 40 spikes/s": partial(alternating, rate=40, low=0.8),
        "steady, 100 spikes/s for 10 min": partial(alternating, rate=100, low=0.8, seconds=600),
    },
    "rhythms": {
        **{name: partial(paper_rhythms, name=name) for name in ("case_1", "case_2", "anaesthesia")},
        **{f"a chirp, {rate} spikes/s": partial(chirp, rate=rate) for rate in (10, 100)},
    },
    "phase": {
        f"{turns} turns, {rate} spikes/s": partial(drifting_phase, turns=turns, rate=rate)
        for turns in (0.25, 2)
        for rate in (100, 10)
    },
    "peak": {f"{rate} spikes/s": partial(wandering_peak, rate=rate) for rate in (100, 10)},
    "steady": {
        "100 spikes/s": partial(false_episodes, coherence=0.64, rate=5),
        "10 spikes/s": partial(false_episodes, coherence=0.64, rate=0.5),
        "uncoupled": partial(false_episodes, coherence=0.0, rate=5),
        "bursty, 4 s windows": partial(false_episodes, coherence=0.64, bursts=0.55, window=4),
        "1 s windows": partial(false_episodes, coherence=0.64, rate=5, window=1),
        "rate swings fivefold": partial(false_episodes, coherence=0.64, swing=0.8),
        "1 bursty unit": partial(false_episodes, coherence=0.64, count=1, rate=1, bursts=0.55),
        "no drive": partial(false_episodes, coherence=0.0, depth=0.0),
    },
    "groups": {
        "3 bins": partial(no_difference, bins=3),
        "3 bins, wandering every 20 s": partial(no_difference, bins=3, wander=20),
        "the same, a faster covariate": partial(no_difference, bins=3, wander=20, period=10),
        "5% against 95%": partial(no_difference, bins=[0, 0.05, 1]),
        "10%, 80% and 10%, wandering": partial(no_difference, bins=[0, 0.1, 0.9, 1], wander=20),
        "10 minutes": partial(no_difference, bins=60 * pq.s),
    },
    "rising": {"0.2 to 0.6": rising},
    "event": {
        "no change": partial(event_course, after=0.3),
        "0.3 to 0.7": partial(event_course, after=0.7),
    },
}

if __name__ == "__main__":
    main(STUDIES, __doc__)
