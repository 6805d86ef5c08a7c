"""Sample a Neo signal at the centres of a grid's bins."""

from __future__ import annotations

import numpy as np

from ..basics.filtering import Resampler
from ..basics.intervals import overlapping
from ..basics.time_grid import TimeGrid, clock_error, touched_bins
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
    bins = bins or range(grid.n_bins)
    if not (held := samples.between(grid.t_start, grid.t_stop)):
        return np.full(len(bins), np.nan)
    reader = _Reader(samples, column, held, excluded, grid, passband)
    edge = (grid.t_start - samples.start) * samples.rate  # the grid's start, in samples
    result = np.empty(len(bins))
    for first in range(0, len(bins), reader.block):
        part = bins[first : first + reader.block]
        centres = np.arange(part.start, part.stop) + 0.5 + offset
        result[first : first + len(part)] = reader(edge + centres * (grid.bin_size * samples.rate))
    if len(excluded):
        covered = TimeGrid(grid.t_start + bins.start * grid.bin_size, grid.bin_size, len(bins))
        result[touched_bins(covered, excluded)] = np.nan
    return result


class _Reader:
    """Reads a column between its samples, from those that are `held` and not excluded."""

    def __init__(
        self,
        samples: Samples,
        column: int,
        held: range,
        excluded: np.ndarray,
        grid: TimeGrid,
        passband: float,
    ) -> None:
        self._samples, self._column, self._held = samples, column, held
        self._error = 1e-6 + clock_error(samples.start, grid.t_stop) * samples.rate
        hidden = np.ceil((excluded - samples.start) * samples.rate - self._error)
        self._hidden = hidden.clip(0, held.stop).astype(int)
        self._resampler = Resampler(samples.rate, 1 / grid.bin_size, passband)
        self.block = self._resampler.block  # places to read at a time

    def __call__(self, places: np.ndarray) -> np.ndarray:
        held, halo = self._held, self._resampler.halo
        low = min(max(int(places[0]) - halo, held.start), held.stop - 1)
        high = min(int(places[-1]) + halo + 1, held.stop)
        values = self._samples.read(low, high, self._column).astype(np.float64)
        hidden = (overlapping(self._hidden, low, high) - low).clip(0)
        return self._resampler(values, places - low, self._error, hidden)
