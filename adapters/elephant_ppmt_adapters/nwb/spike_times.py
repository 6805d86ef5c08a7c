"""Mend the local flaws in stored spike times and timestamps, and refuse a clock reset."""

from __future__ import annotations

from bisect import bisect_right

import numpy as np

from ..basics.messages import span_text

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
    stray = strays(times, _JITTER, f"the spike times of unit {unit}")
    if stray.any():
        flaws.append("stray values were dropped from the spike times")
    if (np.diff(times := times[~stray]) < 0).any():
        times = np.sort(times)
        flaws.append("a few spikes were put in order in the spike times")
    return times, flaws


def strays(times: np.ndarray, jitter: float, name: str) -> np.ndarray:
    """Return the mask of the few times that are out of place; refuse many."""
    is_stray = _placeholders(times, jitter)
    if (np.diff(rest := times[~is_stray]) < -jitter).any():
        is_stray[~is_stray] = misplaced = ~_longest_ordered(rest, jitter)
        if misplaced.sum() > max(len(rest) / 100, min(len(rest) / 10, 3)):
            back = np.diff(rest).argmin()
            raise ValueError(
                f"{name} step backwards, from {span_text(rest[back], rest[back + 1])}. That "
                "suggests a clock reset, where sorting would overlay two epochs. Mend the file, or "
                "leave those out"
            )
    return is_stray


def _placeholders(times: np.ndarray, jitter: float) -> np.ndarray:
    """Return the mask of padding, such as 0 or -1 after real times, and of far outliers."""
    found = np.isin(times, (0, -1)) & (np.maximum.accumulate(times) > times + jitter)
    if len(times) > 20:
        low, high = np.sort(times[[len(times) // 10, -len(times) // 10]])
        found |= np.abs(times - (low + high) / 2) > _FAR * max(high - low, 1000)
    return found


def _longest_ordered(times: np.ndarray, jitter: float) -> np.ndarray:
    """Return the mask of a longest subsequence that never steps back by more than jitter."""
    tails: list[float] = []
    lengths = []
    for time in times.tolist():
        lengths.append(place := bisect_right(tails, time + jitter))
        tails[place : place + 1] = [max([time, *tails[place - 1 : place]]) if place else time]
    kept, wanted = np.zeros(len(times), dtype=bool), len(tails) - 1
    for place in reversed(range(len(times))):
        if lengths[place] == wanted:
            kept[place], wanted = True, wanted - 1
    return kept
