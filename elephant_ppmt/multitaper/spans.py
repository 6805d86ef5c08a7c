"""Sums over the windows that are pooled for each cell of the time-frequency plane."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .layout import Layout


def running_sum(windows: np.ndarray) -> np.ndarray:
    """Return sums over the first 0 .. M windows, in double precision."""
    sums = np.zeros((len(windows) + 1, windows.shape[1]), np.result_type(windows, np.float64))
    np.cumsum(windows, axis=0, dtype=sums.dtype, out=sums[1:])
    return sums


def ratio(top: np.ndarray | float, bottom: np.ndarray) -> np.ndarray:
    """Return top / bottom, with zero wherever the bottom is not positive, or underflows."""
    tiny = np.finfo(bottom.dtype).tiny
    if bottom.size and bottom.min() > tiny:
        return top * (1 / bottom)
    return top * np.divide(1, bottom, out=np.zeros_like(bottom), where=bottom > tiny)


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
        return _between(running_sum(windows), self.first, self.stop)

    def columns(self, columns: slice) -> Spans:
        """Return the spans of some frequencies."""
        if self.first is None or self.stop is None or self.first.shape[1] == 1:
            return self
        return Spans(
            self.layout, self.first[:, columns].astype(int), self.stop[:, columns].astype(int)
        )


def _between(sums: np.ndarray, first: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """Return sums over windows first .. stop - 1 from a running sum; all broadcast in frequency."""
    width = sums.shape[1]
    if first.shape[1] == 1:
        return sums[stop[:, 0]] - sums[first[:, 0]]
    if width > 1:
        first, stop = first * width + np.arange(width), stop * width + np.arange(width)
    return sums.take(stop) - sums.take(first)
