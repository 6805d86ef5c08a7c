"""Sample a Neo signal at the centres of a grid's bins."""

from __future__ import annotations

import numpy as np

from ..basics.filtering import Resampler
from ..basics.time_grid import TimeGrid, clock_error, overlapping, touched_bins
from .samples import Samples


def resample(
    samples: Samples,
    column: int,
    grid: TimeGrid,
    excluded: np.ndarray,
    passband: float,
    bins: range | None = None,
    offset: float = 0.0,
) -> np.ndarray:
    """Return one column, in its own unit, at the grid's bin centres or at those of some `bins`.

    Frequencies up to `passband` hertz keep their amplitude and phase. A bin that overlaps a
    non-finite sample or an `excluded` interval is NaN, and those samples reach no other bin.
    An `offset` moves the times of all values, by less than half a bin.
    """
    rate, start, bins = samples.rate, samples.start, bins or range(grid.n_bins)
    if not (held := samples.between(grid.t_start, grid.t_stop)):
        return np.full(len(bins), np.nan)
    error = 1e-6 + clock_error(start, grid.t_stop) * rate
    edge = (grid.t_start - start) * rate  # the grid's start, in samples
    resampler = Resampler(rate, 1 / grid.bin_size, passband)
    hidden = np.ceil((excluded - start) * rate - error).clip(0, held.stop).astype(int)
    result = np.empty(len(bins))
    for begin in bins[:: resampler.block]:
        end = min(begin + resampler.block, bins.stop)
        centres = edge + (np.arange(begin, end) + 0.5 + offset) * (grid.bin_size * rate)
        low = min(max(int(centres[0]) - resampler.halo, held.start), held.stop - 1)
        high = min(int(centres[-1]) + resampler.halo + 1, held.stop)
        values = samples.read(low, high, column).astype(np.float64)
        for gap in (overlapping(hidden, low, high) - low).clip(0):
            values[slice(*gap)] = np.nan
        result[begin - bins.start : end - bins.start] = resampler(values, centres - low, error)
    if len(excluded):
        part = TimeGrid(grid.t_start + bins.start * grid.bin_size, grid.bin_size, len(bins))
        result[touched_bins(part, excluded)] = np.nan
    return result
