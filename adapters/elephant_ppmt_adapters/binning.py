"""Count an ensemble's spikes on a time grid."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import neo
import numpy as np
import quantities as pq

from .neo_types import extent, is_binned, loaded
from .physical_units import factor, seconds, spike_seconds
from .recording import Trial
from .time_grid import TimeGrid, complement, overlapping, slack, tick_of, touched_bins
from .unusable_time import observed_intervals


@dataclass(frozen=True)
class Counts:
    """An ensemble on a grid. Each array has shape (n_bins,) and may be a read-only view."""

    spikes: np.ndarray
    n_observed: np.ndarray  # units under observation; zero where the time is unusable
    n_clipped: int


def count_spikes(
    ensemble: Any, grid: TimeGrid, excluded: np.ndarray, clip: bool, half: int | None = None
) -> Counts:
    """Count spikes per bin; with `clip`, at most one per unit and bin.

    A `half` of 0 or 1 takes every other unit, in an order that their spikes alone decide.
    """
    positions, hidden = spike_positions(ensemble, grid)
    bins = [of_unit.astype(np.int64) for of_unit in positions]
    if half is not None:
        taken = sorted(range(len(bins)), key=lambda u: (len(bins[u]), bins[u].sum()))[half::2]
        bins, hidden = [bins[unit] for unit in taken], [hidden[unit] for unit in taken]
    n_observed = np.broadcast_to(float(len(bins)), grid.n_bins)
    if len(excluded) or any(intervals is not None for intervals in hidden):
        bins, n_observed = _observe(bins, hidden, grid, ~touched_bins(grid, excluded))
    n_spikes = sum(map(len, bins))
    if clip:
        bins = [np.unique(of_unit) for of_unit in bins]
    pooled = np.concatenate([np.empty(0, dtype=np.int64), *bins])
    spikes = np.bincount(pooled, minlength=grid.n_bins)
    return Counts(
        spikes.astype(np.min_scalar_type(spikes.max(initial=0))),
        n_observed,
        n_spikes - len(pooled),
    )


def spike_positions(
    ensemble: Any, grid: TimeGrid
) -> tuple[list[np.ndarray], list[np.ndarray | None]]:
    """Return each unit's spike times in bins from the grid's start, and its unobserved time."""
    if is_binned(ensemble):
        return _unbin(ensemble, grid), [None] * ensemble.shape[0]
    return _positions_of_trains(ensemble, grid), [_unobserved(train, grid) for train in ensemble]


def spike_clock(ensemble: Any) -> float | None:
    """Return the tick, in seconds, of a coarse clock that all spike times lie on, if they do."""
    if is_binned(ensemble) or not all(isinstance(train, neo.SpikeTrain) for train in ensemble):
        return None
    times = [train.magnitude[:500].astype(float) * factor(train, pq.s) for train in ensemble[:50]]
    return tick_of(np.sort(np.concatenate([np.empty(0), *times])))


def spike_precision(ensemble: Any) -> float:
    """Return the largest step, in seconds, between the times that the trains' dtype can hold."""
    trains = () if is_binned(ensemble) else ensemble
    steps = [
        float(np.spacing(np.abs(train.magnitude).max())) * factor(train, pq.s)
        for train in trains
        if isinstance(train, neo.SpikeTrain) and train.dtype == np.float32 and len(train)
    ]
    return max(steps, default=0.0)


def _positions_of_trains(trains: list[Any], grid: TimeGrid) -> list[np.ndarray]:
    """Return each train's spikes that lie on the grid, in bins from its start."""
    times = [spike_seconds(_around(train, grid)) for train in trains]
    position, ends = np.concatenate([np.empty(0), *times]), np.cumsum([0, *map(len, times)])
    del times
    if not np.isfinite(position).all():
        train = trains[np.searchsorted(ends, np.isfinite(position).argmin(), "right") - 1]
        raise ValueError(f"spike train {train.name!r} holds NaN or infinite times; remove them")
    position -= grid.t_start
    position /= grid.bin_size
    position += slack(grid)
    is_late = position >= grid.n_bins
    if is_late.any():
        stops = np.array([extent(train)[1] for train in trains])
        ends_with_grid = (stops - grid.t_stop) / grid.bin_size <= 1e-6 + slack(grid)
        is_at_stop = is_late & np.repeat(ends_with_grid, np.diff(ends))  # it has no later bin
        position[is_at_stop], is_late[is_at_stop] = np.nextafter(grid.n_bins, 0), False
    if (is_outside := is_late | (position < 0)).any():
        position, ends = position[~is_outside], ends - np.append(0, np.cumsum(is_outside))[ends]
    return [position[first:stop] for first, stop in pairwise(ends.tolist())]


def _around(train: Any, grid: TimeGrid) -> neo.SpikeTrain:
    """Return a train, or as much of a proxy as a grid needs."""
    if isinstance(train, neo.SpikeTrain):
        return train
    span = ((grid.t_start - grid.bin_size) * pq.s, (grid.t_stop + grid.bin_size) * pq.s)
    return train.load(time_slice=span, strict_slicing=False)


def _unbin(binned: Any, grid: TimeGrid) -> list[np.ndarray]:
    first = round((grid.t_start - extent(binned)[0]) / grid.bin_size)
    matrix = binned.sparse_matrix.tocsr()[:, first : first + grid.n_bins]
    rows = [slice(*ends) for ends in zip(matrix.indptr[:-1], matrix.indptr[1:], strict=True)]
    return [np.repeat(matrix.indices[row], matrix.data[row].astype(int)) for row in rows]


def _unobserved(train: Any, grid: TimeGrid) -> np.ndarray | None:
    """Return the intervals in which a unit was not observed, or None if none meets the grid."""
    if (observed := observed_intervals(train)) is None:
        return None
    gaps = overlapping(complement(observed), grid.t_start, grid.t_stop)
    return gaps if len(gaps) else None


def spikes_within(trial: Trial, channel: int, start: float, stop: float) -> int:
    """Return the number of an ensemble's spikes in a span."""
    ensemble = trial.ensembles[channel]
    if is_binned(ensemble):
        size = seconds(ensemble.bin_size, "bin_size")
        counts = np.ravel(ensemble.sparse_matrix.sum(axis=0))
        centres = extent(ensemble)[0] + (np.arange(len(counts)) + 0.5) * size
        return int(counts[(centres >= start) & (centres <= stop)].sum())
    count = 0
    for train in ensemble:
        first, last = trial.extents[id(train)]
        if not (start <= first and last <= stop):
            times = spike_seconds(loaded(train))
            count += int(np.count_nonzero((times >= start) & (times <= stop)))
        else:
            count += train.shape[0]
    return count


def _observe(
    bins: list[np.ndarray], hidden: list[np.ndarray | None], grid: TimeGrid, usable: np.ndarray
) -> tuple[list[np.ndarray], np.ndarray]:
    """Drop unobserved spikes; return the rest, and the units observed in each bin."""
    kept, n_observed = [], np.zeros(grid.n_bins)
    for unit_bins, gaps in zip(bins, hidden, strict=True):
        seen = usable if gaps is None else usable & ~touched_bins(grid, gaps)
        kept.append(unit_bins[seen[unit_bins]])
        n_observed += seen
    return kept, n_observed
