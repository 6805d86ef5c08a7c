"""Where the windows of each trial lie, as rows that are sorted by window."""

from __future__ import annotations

import numpy as np

from elephant_ppmt_adapters.arrays.recording import Trial
from elephant_ppmt_adapters.arrays.spans import TrialSpan
from elephant_ppmt_adapters.basics.time_grid import TimeGrid, touched_windows

from ..multitaper.trials import Trials


class Placement(Trials):
    """The trials that hold a window, each with a grid that is cut to its whole windows."""

    def __init__(
        self, trials: list[Trial], spans: list[TrialSpan], counts: list[int], length: int, step: int
    ) -> None:
        kept = [entry for entry in zip(trials, spans, counts, strict=True) if entry[2]]
        self.trials = [
            (trial, TimeGrid(span.grid.t_start, span.grid.bin_size, (count - 1) * step + length))
            for trial, span, count in kept
        ]
        self.tail = max((span.grid.n_bins - length) % step for _, span, _ in kept)  # bins
        first_windows = np.array([span.first_window for _, span, _ in kept])
        self.skipped = int(first_windows.min())
        n_windows = np.array([count for *_, count in kept])
        super().__init__(first_windows - self.skipped, n_windows, length, step)
        if (np.diff(self.windows) > 1).any():
            raise ValueError(
                "no trial covers a whole window across time 0; use a shorter window_size"
            )
        self.unmarked = self.untouched([trial.excluded for trial, _ in self.trials])

    @property
    def windows_alone(self) -> Trials:
        """The same windows without the recording, for a result to keep."""
        return Trials(self.first_windows, self.n_windows, self.length, self.step)

    def untouched(self, intervals: list[np.ndarray | None]) -> np.ndarray:
        """Return the mask of the rows that none of their trial's (start, stop) rows overlaps."""
        if not any(of_trial is not None and len(of_trial) for of_trial in intervals):
            return np.ones(len(self.order), dtype=bool)
        touched = [
            touched_windows(
                grid, np.empty((0, 2)) if of_trial is None else of_trial, self.length, self.step
            )
            for (_, grid), of_trial in zip(self.trials, intervals, strict=True)
        ]
        return ~np.concatenate(touched)[self.order]

    def seconds(self, rows: np.ndarray) -> float:
        """Return the time that a mask of rows covers."""
        bins = np.diff(np.sort(self.starts[rows]), append=np.inf).clip(None, self.length).sum()
        return float(bins * self.trials[0][1].bin_size)
