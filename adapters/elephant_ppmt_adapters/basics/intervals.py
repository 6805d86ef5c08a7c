"""Sets of time intervals, as arrays of (start, stop) rows."""

from __future__ import annotations

import numpy as np


def complement(intervals: np.ndarray) -> np.ndarray:
    """Return the (start, stop) rows that cover all the time outside `intervals`."""
    ordered = intervals[np.argsort(intervals[:, 0])]
    starts = np.append(-np.inf, np.maximum.accumulate(ordered[:, 1]))
    stops = np.append(ordered[:, 0], np.inf)
    return np.column_stack([starts, stops])[stops > starts]


def merged(intervals: np.ndarray) -> np.ndarray:
    """Return the sorted (start, stop) rows that cover the same time without touching."""
    return complement(complement(intervals))


def overlapping(intervals: np.ndarray, start: float, stop: float) -> np.ndarray:
    """Return the (start, stop) rows that reach into a span."""
    return intervals[(intervals[:, 1] > start) & (intervals[:, 0] < stop)]


def runs_of(mask: np.ndarray) -> np.ndarray:
    """Return the (first, stop) rows of a mask's runs."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
