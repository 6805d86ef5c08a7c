"""Trials laid end to end on one axis of bins, and where their windows lie on it."""

from __future__ import annotations

import numpy as np


class Trials:
    """Each trial holds `n_windows` windows, of which the first has the number `first_windows`.

    A recording without trials is one trial. Rows are sorted by window, and then by trial.
    """

    def __init__(
        self, first_windows: np.ndarray, n_windows: np.ndarray, length: int, step: int
    ) -> None:
        self.first_windows, self.n_windows = first_windows, n_windows
        self.length, self.step = length, step  # of the windows, in bins
        self.offsets = np.append(0, np.cumsum((n_windows - 1) * step + length))
        within_trial = np.concatenate([np.arange(count) for count in n_windows])
        windows = within_trial + np.repeat(first_windows, n_windows)
        self.order = np.argsort(windows, kind="stable")  # of the rows, from trial after trial
        self.windows = windows[self.order]
        self.row_trial = np.repeat(np.arange(len(n_windows)), n_windows)[self.order]
        self.first_bins = within_trial[self.order] * step  # of each row, in its trial
        self.starts = self.offsets[self.row_trial] + self.first_bins  # and on the axis

    @property
    def n_bins(self) -> int:
        """The length of the axis."""
        return int(self.offsets[-1])

    def sum_trials(self, rows: np.ndarray) -> np.ndarray:
        """Add up the rows of each window: (row, ...) to (window, ...)."""
        firsts = np.unique(self.windows, return_index=True)[1]
        return np.add.reduceat(rows, firsts, dtype=float)

    def between(self, first: int, stop: int) -> tuple[Trials, np.ndarray]:
        """Return the trials cut to some windows, and the (start, stop) bins that each keeps."""
        lows = self.first_windows.clip(first)
        highs = (self.first_windows + self.n_windows).clip(None, stop)
        is_kept = highs > lows
        cut = Trials((lows - first)[is_kept], (highs - lows)[is_kept], self.length, self.step)
        starts = (self.offsets[:-1] + (lows - self.first_windows) * self.step)[is_kept]
        return cut, np.column_stack([starts, starts + np.diff(cut.offsets)])
