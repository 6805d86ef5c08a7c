"""Mend the local flaws in a unit's stored spike times, and refuse a clock reset."""

from __future__ import annotations

from bisect import bisect_right

import numpy as np

_JITTER = 0.005  # seconds; spikes so little out of order were merged or aligned after sorting
_FAR = 100.0  # times the span of a unit's other spikes


def sound_times(
    stored: np.ndarray, span: tuple[float, float], unit: int
) -> tuple[np.ndarray, list[str]]:
    """Return the sorted times within a span, and what was done to them."""
    times, flaws = np.asarray(stored, dtype=float).reshape(-1), []
    if not (finite := np.isfinite(times)).all():
        times = times[finite]
        flaws.append("NaN was dropped from the spike times")
    times = times[(times >= span[0]) & (times <= span[1])]
    stray = _placeholders(times)
    if (np.diff(rest := times[~stray]) < -_JITTER).any():
        stray[~stray] = misplaced = ~_longest_ordered(rest)
        if misplaced.sum() > max(len(rest) / 100, min(len(rest) / 10, 3)):
            back = np.diff(rest).argmin()
            raise ValueError(
                f"the spike times of unit {unit} step backwards, from {rest[back]:g} to "
                f"{rest[back + 1]:g} s. That suggests a clock reset, where sorting would overlay "
                "two epochs. Mend the file, or select other units"
            )
    if stray.any():
        flaws.append("stray values were dropped from the spike times")
    if (np.diff(times := times[~stray]) < 0).any():
        times = np.sort(times)
        flaws.append("a few spikes were put in order in the spike times")
    return times, flaws


def _placeholders(times: np.ndarray) -> np.ndarray:
    """Return the mask of padding, such as 0 or -1 after real times, and of far outliers."""
    found = np.isin(times, (0, -1)) & (np.maximum.accumulate(times) > times + _JITTER)
    if len(times) > 20:
        low, high = np.sort(times[[len(times) // 10, -len(times) // 10]])
        found |= np.abs(times - (low + high) / 2) > _FAR * max(high - low, 1000)
    return found


def _longest_ordered(times: np.ndarray) -> np.ndarray:
    """Return the mask of a longest subsequence that never steps back by more than jitter."""
    tails: list[float] = []
    lengths = []
    for time in times.tolist():
        lengths.append(place := bisect_right(tails, time + _JITTER))
        tails[place : place + 1] = [max([time, *tails[place - 1 : place]]) if place else time]
    kept, wanted = np.zeros(len(times), dtype=bool), len(tails) - 1
    for place in reversed(range(len(times))):
        if lengths[place] == wanted:
            kept[place], wanted = True, wanted - 1
    return kept
