"""Sums over the windows that are pooled for each cell of the time-frequency plane."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .problem import Layout


def running_sum(windows: np.ndarray) -> np.ndarray:
    """Return sums over the first 0 .. M windows, in double precision."""
    sums = np.zeros((len(windows) + 1, windows.shape[1]), np.result_type(windows, np.float64))
    np.cumsum(windows, axis=0, dtype=sums.dtype, out=sums[1:])
    return sums


def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """Return top / bottom, with zero wherever the bottom is not positive."""
    inverse = np.divide(1, bottom, out=np.zeros_like(bottom), where=bottom > 0)
    return top * inverse


@dataclass(frozen=True)
class Spans:
    """Cell (m, f) pools windows first[m, f] to stop[m, f] - 1.

    Without those, a cell has its own window, or all windows if the layout is pooled.
    """

    layout: Layout
    first: np.ndarray | None = None
    stop: np.ndarray | None = None

    def total(self, rows: np.ndarray) -> np.ndarray:
        """Sum (row, frequency or 1) over the trials and windows of each cell."""
        if self.layout.pooled:
            return rows.sum(axis=0, keepdims=True, dtype=np.result_type(rows, np.float64))
        return self.over_windows(self.layout.sum_trials(rows))

    def over_windows(self, windows: np.ndarray) -> np.ndarray:
        """Sum (window, frequency or 1) over the windows of each cell."""
        if self.layout.pooled:
            return windows.sum(axis=0, keepdims=True)
        if self.first is None or self.stop is None:
            return windows
        return between(running_sum(windows), self.first, self.stop)


def between(sums: np.ndarray, first: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """Return the sums over windows first .. stop - 1 of each cell, given a running sum."""
    width = sums.shape[1]
    if width == 1:
        return sums.take(stop) - sums.take(first)
    columns = np.arange(width)
    return sums.take(stop * width + columns) - sums.take(first * width + columns)
