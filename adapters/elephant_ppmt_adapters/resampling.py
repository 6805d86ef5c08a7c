"""Sample a Neo signal at the centres of a grid's bins."""

from __future__ import annotations

import math
from typing import Any

import neo
import numpy as np
import quantities as pq

from .filtering import Resampler
from .grid import TimeGrid, clock_error, touched_bins
from .spans import extent
from .units import hertz


def resample(
    signal: Any,
    column: int,
    grid: TimeGrid,
    excluded: np.ndarray,
    passband: float,
    bins: range | None = None,
) -> np.ndarray:
    """Return one column at the grid's bin centres, or at those of some `bins`, in its own unit.

    Frequencies up to `passband` hertz keep their amplitude and phase. A bin that overlaps a
    non-finite sample or an `excluded` interval is NaN, and those samples reach no other bin.
    """
    rate = hertz(signal.sampling_rate, "sampling_rate")
    start = extent(signal)[0]
    per_bin = grid.bin_size * rate
    error = 1e-6 + clock_error(start, grid.t_stop) * rate
    edge = (grid.t_start - start) * rate  # the grid's start, in samples
    first = max(math.ceil(edge - error), 0)
    last = min(math.ceil(edge + grid.n_bins * per_bin - error), signal.shape[0])
    bins = bins or range(grid.n_bins)
    if last <= first:
        return np.full(len(bins), np.nan)
    resampler = Resampler(rate, 1 / grid.bin_size, passband)
    hidden = np.ceil((excluded - start) * rate - error).clip(0, last).astype(int)
    result = np.empty(len(bins))
    for begin in bins[:: resampler.block]:
        end = min(begin + resampler.block, bins.stop)
        centres = edge + (np.arange(begin, end) + 0.5) * per_bin
        low = max(int(centres[0]) - resampler.halo, first)
        high = min(int(centres[-1]) + resampler.halo + 1, last)
        samples = _read(signal, column, low, high, rate)
        for gap in (hidden[(hidden[:, 1] > low) & (hidden[:, 0] < high)] - low).clip(0):
            samples[slice(*gap)] = np.nan
        result[begin - bins.start : end - bins.start] = resampler(samples, centres - low, error)
    if len(excluded):
        part = TimeGrid(grid.t_start + bins.start * grid.bin_size, grid.bin_size, len(bins))
        result[touched_bins(part, excluded)] = np.nan
    return result


def _read(signal: Any, column: int, low: int, high: int, rate: float) -> np.ndarray:
    """Return a float64 copy of samples `low` to `high`, loading no more of a proxy than that."""
    if isinstance(signal, neo.AnalogSignal):
        return signal.magnitude[low:high, column].astype(np.float64)
    start = extent(signal)[0]
    span = ((start + low / rate) * pq.s, (start + high / rate) * pq.s)
    loaded = signal.load(time_slice=span, strict_slicing=False, channel_indexes=[column])
    return loaded.magnitude[: high - low, 0].astype(np.float64)
