"""Sums over the windows that are pooled for each cell of the time-frequency plane."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .problem import Layout


def running_sum(windows: np.ndarray) -> np.ndarray:
    """Return sums over the first 0 .. M windows, in double precision."""
    sums = np.zeros((len(windows) + 1, windows.shape[1]), np.result_type(windows, np.float64))
    np.cumsum(windows, axis=0, dtype=sums.dtype, out=sums[1:])
    return sums


def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """Return top / bottom, with zero wherever the bottom is not positive."""
    if bottom.size and bottom.min() > 0:
        return top * (1 / bottom)
    return top * np.divide(1, bottom, out=np.zeros_like(bottom), where=bottom > 0)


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
        sums = running_sum(windows)
        first, stop = (self.first, self.stop) if sums.shape[1] == 1 else self._flat
        return sums.take(stop) - sums.take(first)

    def columns(self, columns: slice) -> Spans:
        """Return the spans of some frequencies."""
        if self.first is None or self.stop is None:
            return self
        return Spans(self.layout, self.first[:, columns], self.stop[:, columns])

    @cached_property
    def _flat(self) -> tuple[np.ndarray, np.ndarray]:
        assert self.first is not None and self.stop is not None
        width = self.first.shape[1]
        return self.first * width + np.arange(width), self.stop * width + np.arange(width)
