"""Sums over the windows that are pooled for each point of the time-frequency plane."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .layout import Layout
from .tapers import inflation


@dataclass(frozen=True)
class Spans:
    """Point (m, f) pools windows first[m, f] to stop[m, f] - 1. Both broadcast in frequency."""

    layout: Layout
    first: np.ndarray
    stop: np.ndarray

    @classmethod
    def around(cls, layout: Layout, reach: float) -> Spans:
        """Return the spans that reach so many window lengths to each side."""
        steps = round(reach * layout.window_bins / layout.step_bins)
        windows = np.arange(layout.n_windows)[:, None]
        return cls(layout, (windows - steps).clip(0), (windows + steps + 1).clip(0, len(windows)))

    @property
    def n_windows(self) -> np.ndarray:
        """The windows of each span."""
        return self.stop - self.first

    @property
    def inflation(self) -> np.ndarray:
        """The factor on the variance of each span's sums, as rows are not independent."""
        return inflation(self.layout, self.n_windows) * self.layout.evoked_inflation

    def total(self, rows: np.ndarray) -> np.ndarray:
        """Add up (row, frequency or 1) over each span, as one block: (1, window, frequency)."""
        dtype = np.result_type(rows, np.float64)
        windows = self.layout.sum_trials(rows.astype(dtype, copy=False))
        if self.n_windows.max() == 1:
            return windows[None]
        running = np.cumsum(np.pad(windows, ((1, 0), (0, 0))), axis=0)
        start, stop = (np.take_along_axis(running, end, axis=0) for end in (self.first, self.stop))
        return np.asarray(stop - start)[None]
