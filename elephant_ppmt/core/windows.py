"""Where the windows, frequencies and tapers of an analysis lie.

Data comes in *segments*: one segment is one window of one trial. Segments are sorted by window.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

Pair = tuple[int, int]


@dataclass(frozen=True)
class WindowGrid:
    """The windows, frequencies and tapers of an analysis."""

    bin_size: float
    window_bins: int  # W
    step_bins: int
    frequency_resolution: float
    n_frequencies: int  # N_max - 1
    nw: float
    n_tapers: int  # P
    segment_window: np.ndarray  # each segment's window, from 0
    pooled: bool = False  # whether all windows make one estimate
    segment_trial: np.ndarray | None = None  # each segment's trial; None if there is one
    evoked_removed: bool = False  # whether each window's mean over trials is subtracted

    @property
    def n_windows(self) -> int:
        """M."""
        return int(self.segment_window[-1]) + 1

    @property
    def window_size(self) -> float:
        """Length of a window in seconds."""
        return self.window_bins * self.bin_size

    @property
    def half_bandwidth(self) -> float:
        """How far to each side the tapers blur, in hertz."""
        return self.nw / self.window_size

    @property
    def frequencies(self) -> np.ndarray:
        """The frequency grid in hertz, without zero."""
        return np.arange(1, self.n_frequencies + 1) * self.frequency_resolution

    @property
    def n_fourier(self) -> int:
        """How many of a window's Fourier frequencies the grid and its blur reach."""
        return int(np.ceil(self.frequencies[-1] * self.window_size + self.nw - 1e-9))

    @property
    def cycles_per_bin(self) -> float:
        """Spacing of the frequency grid in cycles per bin, 1 / (2 N)."""
        return self.frequency_resolution * self.bin_size

    @property
    def binning_gain(self) -> np.ndarray:
        """The share of latent power that counting in bins keeps, at each frequency."""
        return np.sinc(self.frequencies * self.bin_size) ** 2

    @property
    def points_per_band(self) -> float:
        """Grid points within the tapers' full bandwidth."""
        return 2 * self.half_bandwidth / self.frequency_resolution

    @property
    def n_segments(self) -> int:
        """Windows of all trials."""
        return len(self.segment_window)

    @property
    def gap(self) -> int:
        """Windows this many steps apart share no bins."""
        return -(-self.window_bins // self.step_bins)

    @property
    def evoked_inflation(self) -> float:
        """The factor on variances from subtracting each window's mean, which costs it one trial."""
        return (
            self.n_segments / max(self.n_segments - self.n_windows, 1)
            if self.evoked_removed
            else 1.0
        )

    @cached_property
    def time_order(self) -> np.ndarray:
        """The segments, trial after trial."""
        if self.segment_trial is None:
            return np.arange(self.n_segments)
        return np.argsort(self.segment_trial, kind="stable")

    @cached_property
    def _first_segments(self) -> np.ndarray:
        return np.searchsorted(self.segment_window, np.arange(self.n_windows))

    def take(self, segments: np.ndarray) -> WindowGrid:
        """Return the grid of some segments, as if there were no others."""
        windows = np.unique(self.segment_window[segments], return_inverse=True)[1]
        trials = None if self.segment_trial is None else self.segment_trial[segments]
        return replace(self, segment_window=windows, segment_trial=trials)

    def repeated(self, usable: np.ndarray) -> np.ndarray:
        """Return a mask (..., segment) without the segments that are alone in their window."""
        counts = self.sum_trials(usable.T.astype(int)).T
        return np.asarray(usable & (counts > 1)[..., self.segment_window])

    def sum_trials(self, segments: np.ndarray) -> np.ndarray:
        """Add up the segments of each window: (segment, ...) to (window, ...)."""
        if len(self.segment_window) == self.n_windows:
            return segments
        return np.add.reduceat(segments, self._first_segments, axis=0)


class Trials:
    """Each trial holds `n_windows` windows, of which the first has the number `first_windows`.

    A recording without trials is one trial. Segments are sorted by window, and then by trial.
    """

    def __init__(
        self, first_windows: np.ndarray, n_windows: np.ndarray, length: int, step: int
    ) -> None:
        self.first_windows, self.n_windows = first_windows, n_windows
        self.length, self.step = length, step  # of the windows, in bins
        self.offsets = np.append(0, np.cumsum((n_windows - 1) * step + length))
        within_trial = np.concatenate([np.arange(count) for count in n_windows])
        windows = within_trial + np.repeat(first_windows, n_windows)
        self.order = np.argsort(windows, kind="stable")  # of the segments, from trial after trial
        self.windows = windows[self.order]
        self.segment_trial = np.repeat(np.arange(len(n_windows)), n_windows)[self.order]
        self.first_bins = within_trial[self.order] * step  # of each segment, in its trial
        self.starts = self.offsets[self.segment_trial] + self.first_bins  # and on the axis

    @property
    def n_bins(self) -> int:
        """The length of the axis."""
        return int(self.offsets[-1])

    def sum_trials(self, segments: np.ndarray) -> np.ndarray:
        """Add up the segments of each window: (segment, ...) to (window, ...)."""
        firsts = np.unique(self.windows, return_index=True)[1]
        return np.add.reduceat(segments, firsts, dtype=float)

    def between(self, first: int, stop: int) -> tuple[Trials, np.ndarray]:
        """Return the trials cut to some windows, and the (start, stop) bins that each keeps."""
        lows = self.first_windows.clip(first)
        highs = (self.first_windows + self.n_windows).clip(None, stop)
        is_kept = highs > lows
        cut = Trials((lows - first)[is_kept], (highs - lows)[is_kept], self.length, self.step)
        starts = (self.offsets[:-1] + (lows - self.first_windows) * self.step)[is_kept]
        return cut, np.column_stack([starts, starts + np.diff(cut.offsets)])
