"""Correct the errors of spike sorting that make units dependent, as correlograms show them.

A spike may be given to two units, a cell's bursts may be split between two, and a spike may hide
another that comes within a millisecond. Each would pass for a drive at all frequencies. A drive
changes a correlogram gradually, and a fast one repeats, while these fill or empty one zone of lags.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import ndtri

from .time_grid import tick_of

# Edges in seconds, between the ticks of a 1 ms clock. The zones hold copies of a spike, the rest
# of a sorter's dead time, the refractory period, a burst's intervals, its tail, and the far lags.
_EDGES = np.array([0, 0.75, 1.55, 2.55, 6.55, 12.55, 36.55]) / 1000
_EDGES[1:] -= 1e-7  # off the ticks of faster clocks too, so that rounding never decides a zone
_COPY, _DEAD, _REFRACTORY, _BURST, _TAIL, _FAR = range(6)
_WIDTHS = np.diff(_EDGES)
_COPY_CONTRAST = 2.0  # over the other zones; a synapse or a common input gives a wider peak
_BURST_CONTRAST = 3.0  # only very strong rhythms near 100 Hz, in opposite phase, reach it
_HOLE = 1.25  # the same for the dead time, where a shallower one changes power by under 3%
_CLEAR = 5.0  # standard errors, as a strong drive can mimic a burst or a hole
_FALSE_COPIES = 0.01  # the probability that noise alone passes for copies, in any pair of units
_SPLIT_SHARE = 0.1  # of the smaller unit's spikes; a synapse seldom accounts for more
COARSEST_TICK, _COARSEST_FOR_HOLE = 1.01e-3, 0.21e-3  # clocks that still resolve the zones
_MOST_LAGS = 1 << 22  # to count; beyond that, some spikes stand for all
_ROUNDS = 3  # removing copies can uncover split bursts


@dataclass(frozen=True)
class Untangled:
    """Who each spike belongs to, so that different units share none."""

    owners: np.ndarray
    pairs: list[tuple[int, int]]  # the units that shared spikes or bursts
    hidden: float = 0.0  # the spikes of other units that are missing around each spike


def untangle(
    times: np.ndarray, owners: np.ndarray, n_units: int, precision: float = 0.0
) -> Untangled:
    """Give what two units share to the busier. No spike is dropped.

    `times` are in seconds and sorted, to that `precision`, and `owners` are their units.
    """
    tick = max(_coarsest_tick(times), precision)
    if tick > COARSEST_TICK:
        return Untangled(owners, [])
    by_size = _busiest_first(times, owners, n_units)
    ranks = np.argsort(by_size)[owners]
    lags, pairs = _close_pairs(times, _EDGES[-1]), set()
    for attempt in range(_ROUNDS + 1):
        counts = lags.correlograms(ranks, n_units)
        copies = _has_copies(counts, -ndtri(_FALSE_COPIES / max(n_units**2 / 2, 10)))
        split = _has_split_bursts(counts, np.bincount(ranks, minlength=n_units) / lags.stride)
        if attempt == _ROUNDS or not (copies | split).any():
            break
        pairs |= {(min(pair), max(pair)) for pair in by_size[np.argwhere(copies | split)].tolist()}
        moved = _copies_moved(times, ranks, copies)
        moved = _with_their_bursts(times, ranks, moved, _has_bursts(counts).diagonal())
        ranks = _joined(split)[moved]
    hidden = _hidden_pairs(counts) if tick < _COARSEST_FOR_HOLE else 0.0
    return Untangled(by_size[ranks], sorted(pairs), hidden * lags.stride / max(len(times), 1))


def _coarsest_tick(times: np.ndarray) -> float:
    """Return the tick of the times' clock, or zero. Single precision coarsens it with time."""
    return max(tick_of(part) or 0.0 for part in (times[:5000], times[-5000:]))


def _busiest_first(times: np.ndarray, owners: np.ndarray, n_units: int) -> np.ndarray:
    """Return the units in an order that their spikes alone decide."""
    sizes = np.bincount(owners, minlength=n_units)
    return np.lexsort((np.bincount(owners, times, n_units), -sizes))


def copies_between(times: np.ndarray, owners: np.ndarray, n_units: int) -> np.ndarray:
    """Return about how many spikes two units share, where that is clear; shape (unit, unit).

    What counts as clear does not depend on the number of units, so each pair is judged alone.
    """
    if _coarsest_tick(times) > COARSEST_TICK:
        return np.zeros((n_units, n_units))
    lags = _close_pairs(times, _EDGES[_BURST])
    counts = lags.correlograms(owners, n_units)
    return np.asarray(lags.stride * counts[_COPY] * _has_copies(counts, _CLEAR))


class _Lags(NamedTuple):
    """Pairs of close spikes, by their indices."""

    first: np.ndarray
    second: np.ndarray
    zones: np.ndarray
    stride: int  # of so many spikes, one was taken as a first

    def correlograms(self, owners: np.ndarray, n_units: int) -> np.ndarray:
        """Return the pairs in each zone, shape (zone, unit, unit); it is symmetric."""
        indices = (self.zones * n_units + owners[self.first]) * n_units + owners[self.second]
        counts = np.bincount(indices, minlength=len(_WIDTHS) * n_units**2).astype(np.float32)
        counts = counts.reshape(-1, n_units, n_units)
        return counts + counts.swapaxes(1, 2)


def _close_pairs(times: np.ndarray, longest: float) -> _Lags:
    """Return the pairs of spikes that lie within the `longest` lag."""
    indices = np.flatnonzero(np.diff(times) < longest)
    followers = np.searchsorted(times, times[indices] + longest) - indices - 1
    stride = int(followers.sum() // _MOST_LAGS + 1) | 1  # odd, as copies come in twos
    indices, followers = indices[::stride], followers[::stride].clip(0)
    offsets = np.repeat(indices + 1 - np.cumsum(followers) + followers, followers)
    first, second = np.repeat(indices, followers), offsets + np.arange(len(offsets))
    lags = times[second] - times[first]
    zones = np.sum([lags >= edge for edge in _EDGES[1:-1]], axis=0, dtype=np.int8)
    return _Lags(first, second, zones.astype(int), stride)


def _exceeds(
    counts: np.ndarray, ours: list[int], theirs: list[int], contrast: float, clear: float = _CLEAR
) -> np.ndarray:
    """Tell where some zones are clearly denser than `contrast` times others, by square roots."""
    scale = contrast * _WIDTHS[ours].sum() / _WIDTHS[theirs].sum()
    roots = np.sqrt(counts[ours].sum(axis=0)), np.sqrt(scale * counts[theirs].sum(axis=0))
    return np.asarray(2 * (roots[0] - roots[1]) > clear * np.sqrt(1 + scale))


def _has_copies(counts: np.ndarray, clear: float) -> np.ndarray:
    """Return the mask of the pairs of different units that hold copies of the same spikes."""
    density = counts / _WIDTHS[:, None, None]
    # Up to 200 Hz, a rhythm's peak rises less over the first zone than over the next.
    rhythm = density[_DEAD] ** 2 / np.maximum(density[_REFRACTORY], 1 / _WIDTHS[_REFRACTORY])
    copies = density[_COPY] > _COPY_CONTRAST * np.maximum(density[_DEAD:].max(axis=0), rhythm)
    np.fill_diagonal(copies, False)
    return np.asarray(copies & _exceeds(counts, [_COPY], [_DEAD, _REFRACTORY], 1, clear))


def _has_bursts(counts: np.ndarray) -> np.ndarray:
    """Return the mask of the pairs that fire in one burst; its diagonal marks bursty units."""
    density, around = counts / _WIDTHS[:, None, None], [_COPY, _DEAD, _REFRACTORY, _FAR]
    peaked = density[_BURST] > _BURST_CONTRAST * density[around].max(axis=0)
    return np.asarray(peaked & _exceeds(counts, [_BURST], around, _BURST_CONTRAST))


def _has_split_bursts(counts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return the mask of the pairs of different units that share many of their bursts."""
    split = _has_bursts(counts) & (counts[_BURST] > _SPLIT_SHARE * np.minimum.outer(sizes, sizes))
    np.fill_diagonal(split, False)
    return np.asarray(split)


def _copies_moved(times: np.ndarray, ranks: np.ndarray, copies: np.ndarray) -> np.ndarray:
    """Give each copy to the unit of lower rank."""
    moved, first = ranks.copy(), np.arange(len(times))
    for step in range(1, 2 * len(copies)):
        first = first[first + step < len(times)]
        first = first[times[first + step] - times[first] < _EDGES[_DEAD]]
        second = first + step
        tied = copies[ranks[first], ranks[second]]
        for ours, theirs in ((first[tied], second[tied]), (second[tied], first[tied])):
            moved[ours] = np.minimum(moved[ours], ranks[theirs])
    return moved


def _with_their_bursts(
    times: np.ndarray, ranks: np.ndarray, moved: np.ndarray, bursty: np.ndarray
) -> np.ndarray:
    """Let each burst follow a spike of it that moved, or the two units would split it."""
    order = np.argsort(ranks, kind="stable")
    units = ranks[order]
    follows = (
        (np.diff(times[order], prepend=-np.inf) < _EDGES[_FAR])
        & (np.diff(units, prepend=-1) == 0)
        & bursty[units]
    )
    result = np.empty_like(moved)
    owner_of_burst = np.minimum.reduceat(moved[order], np.flatnonzero(~follows))
    result[order] = owner_of_burst[np.cumsum(~follows) - 1]
    return result


def _joined(split: np.ndarray) -> np.ndarray:
    """Return for each unit the first of those that it splits a cell with."""
    cells = connected_components(split, directed=False)[1]
    return np.asarray(np.unique(cells, return_index=True)[1][cells])


def _hidden_pairs(counts: np.ndarray) -> float:
    """Return the pairs of spikes that all different units together lack in the dead time."""
    totals = np.triu(counts, 1).sum(axis=(1, 2))
    if not _exceeds(totals, [_REFRACTORY], [_COPY, _DEAD], _HOLE):
        return 0.0
    expected = totals[_REFRACTORY] / _WIDTHS[_REFRACTORY] * _EDGES[_REFRACTORY]
    return 2 * float(expected - totals[:_REFRACTORY].sum())
