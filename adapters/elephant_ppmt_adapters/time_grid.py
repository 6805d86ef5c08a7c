"""The time grid that spikes and signals are put on, and sets of time intervals."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

EDGE_TOLERANCE = 1e-8
"""Share of a bin by which a time may fall short of an edge and be on it, as in Elephant."""

MAX_BINS = 100_000_000
"""Most bins of one channel."""

NOT_SECONDS = 300.0
"""Times that span so many times as much as the recording are probably in milliseconds."""


def clock_error(*times: float) -> float:
    """Return the rounding error, in seconds, of a difference between such times."""
    return 2 * math.ulp(max(map(abs, times)))


def whole(ratio: float, tolerance: float = 1e-6) -> int | None:
    """Return `ratio` as an integer if it is one up to rounding, else None."""
    nearest = round(ratio)
    return nearest if abs(ratio - nearest) <= tolerance + 1e-12 * abs(ratio) else None


def check_bins(n_bins: int, bin_size: float) -> None:
    """Refuse a channel of more than `MAX_BINS` bins."""
    if n_bins > MAX_BINS:
        raise ValueError(
            f"the job needs {n_bins:,} bins of {bin_size:g} s per channel, past the limit of "
            f"{MAX_BINS:,}. Check that times are not sample numbers taken for seconds, or use "
            "t_start and t_stop, a larger bin_size or less overlap"
        )


@dataclass(frozen=True)
class TimeGrid:
    """Equal, adjacent bins.

    Attributes
    ----------
    t_start : float
        Left edge of the first bin, in seconds.
    bin_size : float
        Width of a bin, in seconds.
    n_bins : int
        Number of bins.

    See Also
    --------
    ensemble_means : Returns the grid of its bins.

    Examples
    --------
    >>> TimeGrid(t_start=0, bin_size=0.5, n_bins=3).centres
    array([0.25, 0.75, 1.25])
    """

    t_start: float
    bin_size: float
    n_bins: int

    @property
    def t_stop(self) -> float:
        """Right edge of the last bin, in seconds."""
        return self.t_start + self.n_bins * self.bin_size

    @property
    def centres(self) -> np.ndarray:
        """Bin centres in seconds, shape (n_bins,)."""
        return self.t_start + (np.arange(self.n_bins) + 0.5) * self.bin_size


def slack(grid: TimeGrid) -> float:
    """Return how near an edge, in bins, a time counts as being on it."""
    return EDGE_TOLERANCE + clock_error(grid.t_start, grid.t_stop) / grid.bin_size


def grid_between(t_start: float, t_stop: float, bin_size: float) -> TimeGrid:
    """Return the grid of all whole bins between two times."""
    error = 1e-6 + clock_error(t_start, t_stop) / bin_size
    return TimeGrid(t_start, bin_size, max(int((t_stop - t_start) / bin_size + error), 0))


def touched_bins(grid: TimeGrid, intervals: np.ndarray) -> np.ndarray:
    """Return the mask of bins that overlap any (start, stop) row of `intervals`."""
    return touched_windows(grid, intervals, 1, 1)


def touched_windows(grid: TimeGrid, intervals: np.ndarray, length: int, step: int) -> np.ndarray:
    """Return the same for the grid's windows of `length` bins, which start every `step` bins."""
    position = np.clip((intervals - grid.t_start) / grid.bin_size, -1, grid.n_bins + 1)
    first = np.floor(position[:, 0] + slack(grid)).astype(int)
    stop = np.ceil(position[:, 1] - slack(grid)).astype(int)
    mask = np.zeros(max((grid.n_bins - length) // step + 1, 0), dtype=bool)
    ends = np.column_stack([(first - length) // step + 1, -(-stop // step)])
    for low, high in ends[stop > first].clip(0):
        mask[low:high] = True
    return mask


def tick_of(times: np.ndarray) -> float | None:
    """Return the tick of a coarse clock that all of some sorted times lie on, if they do."""
    steps = np.diff(times)
    steps = steps[steps > 1e-6]
    if len(steps) < 100:
        return None
    ticks = steps[steps < 50 * steps.min()] / steps.min()
    on_clock = len(ticks) >= 30 and np.abs(ticks - ticks.round()).max() < 0.02
    return float(steps.min() * ticks.sum() / ticks.round().sum()) if on_clock else None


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
