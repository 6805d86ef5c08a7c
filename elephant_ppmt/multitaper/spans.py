"""Sums over the windows that are pooled for each cell of the time-frequency plane."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .layout import Layout
from .tapers import inflation, row_blocks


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

    Both rise with m. Without them a cell has its own window, or all if the layout is pooled.
    """

    layout: Layout
    first: np.ndarray | None = None
    stop: np.ndarray | None = None

    @classmethod
    def whole(cls, layout: Layout) -> Spans:
        """Return one span of all windows."""
        return cls(replace(layout, pooled=True))

    @property
    def n_windows(self) -> np.ndarray:
        """The windows of each cell."""
        if self.first is None or self.stop is None:
            return np.full((1, 1), self.layout.n_windows if self.layout.pooled else 1)
        return self.stop - self.first

    @property
    def inflation(self) -> np.ndarray:
        """The factor on the variance of each cell's sums, as rows are not independent."""
        return inflation(self.layout, self.n_windows)

    def total(self, rows: np.ndarray, times: np.ndarray | None = None) -> np.ndarray:
        """Sum (row, frequency or 1), or its product with another, over the rows of each cell."""
        dtype = np.result_type(rows, np.float64)
        if self.layout.pooled and times is None:
            return rows.sum(axis=0, keepdims=True, dtype=dtype)
        if self.layout.pooled and times is not None:
            narrow, wide = sorted((rows, times), key=np.size)
            if narrow.shape[1] == 1:
                return narrow.T @ wide.astype(dtype, copy=False)
            return np.einsum("rf,rf->f", rows, times, dtype=dtype)[None]
        windows = self.layout.sum_trials(
            rows if times is None else np.multiply(rows, times, dtype=dtype)
        )
        if self.first is None or self.stop is None:
            return windows
        return between(running_sum(windows), self.first, self.stop)

    def evaluate(
        self, measure: Callable[[Spans, np.ndarray], np.ndarray], columns: np.ndarray
    ) -> np.ndarray:
        """Return measure(spans, columns) as (..., window, column), a few columns at a time.

        Where all cells of a frequency pool the whole recording, it is computed once. If that holds
        at all frequencies, one window stands for all.
        """
        layout, places, result = self.layout, np.arange(len(columns)), None
        n_cells = 1 if layout.pooled else layout.n_windows
        if self.first is not None and self.stop is not None:
            steady = (self.first[-1] == 0) & (self.stop[0] == n_cells)
            if steady.all():
                return measure(Spans.whole(layout), columns)
            if steady.any():
                result = measure(Spans.whole(layout), columns).repeat(n_cells, axis=-2)
                places = places[~steady]
        for block in row_blocks(len(places), 2 * layout.n_rows):
            values = measure(self._at(places[block]), columns[places[block]])
            if result is None:
                result = np.empty((*values.shape[:-2], n_cells, len(columns)), values.dtype)
            result[..., places[block]] = values
        assert result is not None
        return result

    def _at(self, places: np.ndarray) -> Spans:
        if self.first is None or self.stop is None or self.first.shape[1] == 1:
            return self
        return Spans(self.layout, *(end[:, places].astype(int) for end in (self.first, self.stop)))


def for_rows(cells: np.ndarray, layout: Layout) -> np.ndarray:
    """Return each row's value from those of `Spans.evaluate`, or one that stands for all."""
    return cells if len(cells) == 1 else cells[layout.row_window]


def between(sums: np.ndarray, first: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """Return sums over windows first .. stop - 1 from a running sum; all broadcast in frequency."""
    width = sums.shape[1]
    if first.shape[1] == stop.shape[1] == 1:
        return sums[stop[:, 0]] - sums[first[:, 0]]
    if width > 1:
        first, stop = first * width + np.arange(width), stop * width + np.arange(width)
    return sums.take(stop) - sums.take(first)


def distinct_rows(*arrays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows that differ from the one before, and for every row the last of those.

    Cells that pool the same windows are equal, and need to be worked on only once.
    """
    differs = np.arange(len(arrays[0])) == 0
    for values in arrays:
        differs[1:] |= (values[1:] != values[:-1]).any(axis=1)
    return np.flatnonzero(differs), np.maximum.accumulate(np.arange(len(differs)) * differs)
