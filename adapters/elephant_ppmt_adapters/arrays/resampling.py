"""Sample Neo signals at the centres of a grid's bins."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..basics.filtering import BLOCK, Resampler
from ..basics.intervals import overlapping
from ..basics.time_grid import TimeGrid, clock_error, touched_bins
from .samples import Samples


class Stretch(NamedTuple):
    """Some bins of a grid, at which one column of a signal is wanted."""

    samples: Samples
    column: int
    grid: TimeGrid
    excluded: np.ndarray  # (start, stop) rows
    bins: range


class _Piece(NamedTuple):
    """As much of a stretch as is filtered at once."""

    values: np.ndarray
    first_place: float  # of the first bin, in samples from the first value
    error: float  # of that
    hidden: np.ndarray  # (first, stop) rows of the values in excluded time
    target: np.ndarray


def resample(
    stretches: Sequence[Stretch], passband: float, offset: float = 0.0
) -> list[np.ndarray]:
    """Return the values of each stretch, in its signal's unit, at the centres of its bins.

    Frequencies up to `passband` hertz keep their amplitude and phase. A bin that overlaps a
    non-finite sample or an excluded interval is NaN, and those samples reach no other bin.
    An `offset` moves the times of all values, by less than half a bin. Stretches of one shape,
    as trials are, go through the filter as one array.
    """
    results = [np.full(len(stretch.bins), np.nan) for stretch in stretches]
    waiting: dict[tuple[float, float, int, int], list[_Piece]] = {}
    for stretch, result in zip(stretches, results, strict=True):
        clocks = stretch.samples.rate, stretch.grid.bin_size
        resampler = Resampler(clocks[0], 1 / clocks[1], passband)
        for first in range(0, len(result), resampler.block):
            if piece := _piece(stretch, result, first, resampler, offset):
                key = (*clocks, len(piece.values), len(piece.target))
                waiting.setdefault(key, []).append(piece)
                if len(waiting[key]) * (key[2] + 2 * resampler.halo) >= BLOCK // 4:
                    _fill(waiting.pop(key), *clocks, passband)
    for (rate, bin_size, *_), pieces in waiting.items():
        _fill(pieces, rate, bin_size, passband)
    for (_, _, grid, excluded, bins), result in zip(stretches, results, strict=True):
        if len(excluded):
            covered = TimeGrid(grid.t_start + bins.start * grid.bin_size, grid.bin_size, len(bins))
            result[touched_bins(covered, excluded)] = np.nan
    return results


def resampled(
    samples: Samples, column: int, grid: TimeGrid, excluded: np.ndarray, passband: float
) -> np.ndarray:
    """Return the same for one column and a whole grid."""
    return resample([Stretch(samples, column, grid, excluded, range(grid.n_bins))], passband)[0]


def _piece(
    stretch: Stretch, result: np.ndarray, first: int, resampler: Resampler, offset: float
) -> _Piece | None:
    """Return the piece from a stretch's `first` bin on, without samples from outside the grid."""
    samples, column, grid, excluded, bins = stretch
    if not (held := samples.between(grid.t_start, grid.t_stop)):
        return None
    target, width = result[first : first + resampler.block], grid.bin_size * samples.rate
    place = (grid.t_start - samples.start) * samples.rate + (bins[first] + 0.5 + offset) * width
    low = min(max(int(place) - resampler.halo, held.start), held.stop - 1)
    high = min(int(place + (len(target) - 1) * width) + resampler.halo + 1, held.stop)
    error = 1e-6 + clock_error(samples.start, grid.t_stop) * samples.rate
    hidden = excluded
    if len(excluded):
        hidden = np.ceil((excluded - samples.start) * samples.rate - error).clip(0, held.stop)
        hidden = (overlapping(hidden.astype(int), low, high) - low).clip(0)
    return _Piece(samples.read(low, high, column), place - low, error, hidden, target)


def _fill(pieces: list[_Piece], rate: float, bin_size: float, passband: float) -> None:
    values = np.array([piece.values for piece in pieces], dtype=np.float64)
    steps = np.arange(len(pieces[0].target)) * (bin_size * rate)
    places = np.array([piece.first_place for piece in pieces])[:, None] + steps
    hidden = {row: piece.hidden for row, piece in enumerate(pieces) if len(piece.hidden)}
    error = max(piece.error for piece in pieces)
    found = Resampler(rate, 1 / bin_size, passband)(values, places, error, hidden)
    for piece, row in zip(pieces, found, strict=True):
        piece.target[:] = row
