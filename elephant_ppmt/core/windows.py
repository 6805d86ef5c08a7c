"""Where the windows, frequencies and tapers of an analysis lie.

A *segment* is one window of one trial. A recording without trials is one trial. Segments are sorted
by window, and then by trial. The samples of all trials lie end to end on one axis of time bins.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

Pair = tuple[int, int]


@dataclass(frozen=True)
class WindowGrid:
    """The segments, frequencies and tapers of an analysis. Comments give the paper's symbols."""

    bin_size: float  # seconds
    window_bins: int  # W
    step_bins: int  # from one window's start to the next
    frequency_resolution: float  # hertz
    n_frequencies: int  # N_max - 1
    nw: float  # the tapers' time-half-bandwidth product
    n_tapers: int  # P
    segment_window: np.ndarray  # (segment,): its window, from 0
    pooled: bool = False  # whether all windows make one estimate
    segment_trial: np.ndarray | None = None  # (segment,): its trial; None if there is one trial
    evoked_removed: bool = False  # whether each window's mean over trials is subtracted

    # Frequencies and tapers

    @property
    def frequencies(self) -> np.ndarray:
        """The frequency grid in hertz, without zero."""
        return np.arange(1, self.n_frequencies + 1) * self.frequency_resolution

    @property
    def half_bandwidth(self) -> float:
        """The tapers' half-bandwidth in hertz: how far to each side they smooth a spectrum."""
        return self.nw / self.window_size

    @property
    def points_per_band(self) -> float:
        """The number of frequency bins within the tapers' full bandwidth."""
        return 2 * self.half_bandwidth / self.frequency_resolution

    @property
    def n_fourier(self) -> int:
        """The number of a window's Fourier frequencies up to a half-bandwidth over the top."""
        return int(np.ceil(self.frequencies[-1] * self.window_size + self.nw - 1e-9))

    @property
    def cycles_per_bin(self) -> float:
        """The spacing of the frequency grid in cycles per time bin, 1 / (2 N)."""
        return self.frequency_resolution * self.bin_size

    @property
    def binning_gain(self) -> np.ndarray:
        """The share of latent power that counting spikes in bins keeps, shape (frequency,)."""
        return np.sinc(self.frequencies * self.bin_size) ** 2

    # Windows and segments

    @property
    def window_size(self) -> float:
        """The length of a window in seconds."""
        return self.window_bins * self.bin_size

    @property
    def step_size(self) -> float:
        """The seconds from one window's start to the next."""
        return self.step_bins * self.bin_size

    @property
    def gap(self) -> int:
        """The fewest steps between two windows that do not overlap."""
        return -(-self.window_bins // self.step_bins)

    @property
    def n_windows(self) -> int:
        """The number of windows, M."""
        return int(self.segment_window[-1]) + 1

    @property
    def n_segments(self) -> int:
        """The number of windows in all trials together."""
        return len(self.segment_window)

    @property
    def n_trials(self) -> int:
        """The number of trials that are kept apart."""
        return int(self.trial_numbers.max()) + 1

    @property
    def evoked_inflation(self) -> float:
        """The factor on variances from subtracting each window's mean, which costs it one trial."""
        if not self.evoked_removed:
            return 1.0
        return self.n_segments / max(self.n_segments - self.n_windows, 1)

    @cached_property
    def time_order(self) -> np.ndarray:
        """The indices of the segments, trial after trial."""
        return np.argsort(self.trial_numbers, kind="stable")

    def take(self, segments: np.ndarray) -> WindowGrid:
        """Return the grid of some segments, with their windows numbered from 0 without gaps."""
        windows = np.unique(self.segment_window[segments], return_inverse=True)[1]
        trials = None if self.segment_trial is None else self.segment_trial[segments]
        return replace(self, segment_window=windows, segment_trial=trials)

    def repeated(self, valid: np.ndarray) -> np.ndarray:
        """Return a mask (..., segment) without the segments that are alone in their window."""
        counts = self.sum_trials(valid.T.astype(int)).T
        return np.asarray(valid & (counts > 1)[..., self.segment_window])

    def sum_trials(self, values: np.ndarray) -> np.ndarray:
        """Add up the segments of each window: (segment, ...) to (window, ...)."""
        if self.n_segments == self.n_windows:
            return values
        return np.add.reduceat(values, self._first_segments, axis=0)

    @cached_property
    def _first_segments(self) -> np.ndarray:
        return np.searchsorted(self.segment_window, np.arange(self.n_windows))

    # Trials on the axis of time bins. These need whole trials, so not a grid from `take`.

    def with_trials(self, first_windows: np.ndarray, n_windows: np.ndarray) -> WindowGrid:
        """Return the grid of trials that each hold `n_windows` windows, from `first_windows` on."""
        windows = np.concatenate([np.arange(count) for count in n_windows])
        windows += np.repeat(first_windows, n_windows)
        order = np.argsort(windows, kind="stable")
        trials = np.repeat(np.arange(len(n_windows)), n_windows)[order]
        has_trials = len(n_windows) > 1
        return replace(
            self, segment_window=windows[order], segment_trial=trials if has_trials else None
        )

    def without_trials(self) -> WindowGrid:
        """Return the grid with one segment for each window."""
        return replace(self, segment_window=np.arange(self.n_windows), segment_trial=None)

    @cached_property
    def trial_numbers(self) -> np.ndarray:
        """The trial of each segment, also if there is only one."""
        if self.segment_trial is None:
            return np.zeros(self.n_segments, dtype=int)
        return self.segment_trial

    @cached_property
    def trial_first_windows(self) -> np.ndarray:
        """The first window of each trial."""
        return self.segment_window[np.unique(self.trial_numbers, return_index=True)[1]]

    @cached_property
    def trial_n_windows(self) -> np.ndarray:
        """The number of windows in each trial."""
        return np.bincount(self.trial_numbers)

    @cached_property
    def trial_offsets(self) -> np.ndarray:
        """The first time bin of each trial, and then the number of all bins."""
        lengths = (self.trial_n_windows - 1) * self.step_bins + self.window_bins
        return np.append(0, np.cumsum(lengths))

    @property
    def n_bins(self) -> int:
        """The number of time bins in all trials."""
        return int(self.trial_offsets[-1])

    @cached_property
    def starts_in_trial(self) -> np.ndarray:
        """The first time bin of each segment, counted from its trial's start."""
        first_windows = self.trial_first_windows[self.trial_numbers]
        return np.asarray((self.segment_window - first_windows) * self.step_bins)

    @cached_property
    def starts(self) -> np.ndarray:
        """The first time bin of each segment, on the axis of all trials."""
        return np.asarray(self.trial_offsets[self.trial_numbers] + self.starts_in_trial)

    def seconds_covered(self, segments: np.ndarray) -> float:
        """Return the time that the `segments` of a mask cover, in which overlaps count once."""
        starts = np.sort(self.starts[segments])
        new_bins = np.diff(starts, prepend=starts[:1] - self.window_bins)
        return float(np.minimum(new_bins, self.window_bins).sum() * self.bin_size)

    def from_trials(self, by_trial: list[np.ndarray]) -> np.ndarray:
        """Join arrays (window, ...), one for each trial, to one of shape (segment, ...)."""
        return np.asarray(np.concatenate(by_trial)[np.argsort(self.time_order)])
