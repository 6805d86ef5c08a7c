"""Find the times at which a track of power or coherency changes, frequency by frequency."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.special import gammainccinv

from ...multitaper.layout import Layout
from ...multitaper.spans import between, ratio, running_sum
from ...multitaper.tapers import inflation

_FALSE_JUMPS = 0.05  # the chance of any, in a whole plane without one
_FALSE_SPREAD = 0.05  # the chance that a steady frequency hands on the jumps beside it
_FARTHEST = 2.5  # deviations of one row; a few windows so far out still make no jump
_SIDES = (1, 4, 16, 64, 256)  # window lengths beside an edge; they find an episode's ends


@dataclass(frozen=True)
class Track:
    """Real or complex values (window, frequency), each with Gaussian noise of variance / weight."""

    values: np.ndarray
    weights: np.ndarray  # (window, 1)
    variance: np.ndarray  # (frequency,)


def bounded(deviations: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Pull in the long tail of a track, whose windows would pass for episodes."""
    farthest = _FARTHEST * np.sqrt(variance, dtype=np.float32)
    return np.asarray(deviations * (farthest / np.maximum(np.abs(deviations), farthest)))


class Means:
    """Weighted means of a track over runs of windows, in units where |error|^2 is a deviance."""

    def __init__(self, track: Track, layout: Layout) -> None:
        self.layout, self.weights = layout, track.weights.astype(np.float32)
        self.n_parameters = 2 if np.iscomplexobj(track.values) else 1
        dtype = np.complex64 if self.n_parameters == 2 else np.float32
        values = track.values - ratio(
            self.weights.T @ track.values, self.weights.sum(keepdims=True)
        )
        self.values = (values * np.sqrt(self.n_parameters / 2 / track.variance)).astype(dtype)
        # A column of zeros on each side gives every frequency two neighbours.
        self.sums = np.pad(running_sum(self.values * self.weights).astype(dtype), ((0, 0), (1, 1)))
        self.totals = running_sum(self.weights).astype(np.float32)

    def weigh(self, first: np.ndarray, stop: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return one over the weight of windows first .. stop - 1, and their mean's precision."""
        weight = self.totals[stop, 0] - self.totals[first, 0]
        return ratio(1.0, weight), weight / inflation(self.layout, stop - first).astype(np.float32)


def in_steps(reach: float, layout: Layout) -> int:
    return min(round(reach * layout.window_bins / layout.step_bins), layout.n_windows)


def squared(values: np.ndarray) -> np.ndarray:
    return np.abs(values) ** 2


def find_jumps(means: Means, hints: Iterable[np.ndarray] = ()) -> np.ndarray:
    """Return the mask (window, frequency) of the windows that follow a jump.

    `hints` are such masks of related tracks. Testing a given time takes less data than a search.
    """
    jumps = _search(means)
    for hint in hints:
        if len(own := np.flatnonzero(hint.any(axis=0) & ~jumps.any(axis=0))):
            taken = own[_support(hint[:, own], own, means, _FALSE_SPREAD) > 1]
            jumps[:, taken] = hint[:, taken]
    return _spread(_lend(jumps, means), means)


def _search(means: Means) -> np.ndarray:
    """Return the mask of the windows that follow a jump, by binary segmentation."""
    n_windows, n_columns = means.values.shape
    jumps = np.zeros((n_windows, n_columns), dtype=bool)
    clarity = _clarity(means, np.arange(n_windows)[:, None], 0, n_windows)
    changing = np.flatnonzero(clarity.max(axis=0) > 1)
    columns, edges = np.repeat(changing, n_windows), np.tile(np.arange(n_windows), len(changing))
    clarity, first = clarity[edges, columns], np.zeros_like(edges)
    while len(edges):
        starts = np.flatnonzero(edges == first)
        best = np.repeat(np.maximum.reduceat(clarity, starts), np.diff(starts, append=len(edges)))
        found = (clarity == best) & (best > 1)
        jumps[edges[found], columns[found]] = True
        edges, columns = edges[best > 1], columns[best > 1]
        if not len(edges):
            break
        starts = np.flatnonzero(jumps[edges, columns] | (edges == 0))
        lengths = np.diff(starts, append=len(edges))
        first = np.repeat(edges[starts], lengths)
        stop = first + np.repeat(lengths, lengths)
        clarity = _clarity(means, edges[:, None], first[:, None], stop[:, None], columns)[:, 0]
    return jumps


def _support(jumps: np.ndarray, columns: np.ndarray, means: Means, chance: float) -> np.ndarray:
    """Return each frequency's log-likelihood ratio for given jumps, over its threshold."""
    first, stop = between_jumps(jumps)
    inverse, precision = means.weigh(first, stop)
    level = between(means.sums.take(columns + 1, axis=1), first, stop) * inverse
    gain = np.sum(squared(level) * precision / (stop - first), axis=0)
    return np.asarray(gain / gammainccinv(jumps.sum(axis=0) * means.n_parameters / 2, chance))


def _lend(jumps: np.ndarray, means: Means) -> np.ndarray:
    """Give the clearest frequency's jumps to the steady ones that change at those times too.

    A change of state moves several rhythms at once, and a weak one needs no search for its time.
    """
    cut = jumps.any(axis=0)
    found, steady = np.flatnonzero(cut), np.flatnonzero(~cut)
    if len(found) and len(steady):
        lent = jumps[:, [found[_support(jumps[:, found], found, means, _FALSE_JUMPS).argmax()]]]
        jumps[:, steady[_support(lent, steady, means, _FALSE_JUMPS / len(steady)) > 1]] = lent
    return jumps


def _spread(jumps: np.ndarray, means: Means) -> np.ndarray:
    """Hand jumps to the steady frequencies beside them, and on for as long as those bear them out.

    Otherwise the weak flanks of a rhythm would show it before its onset.
    """
    for step in (1, -1):
        givers = np.flatnonzero(jumps.any(axis=0))
        while len(givers := givers[np.isin(givers + step, np.flatnonzero(~jumps.any(axis=0)))]):
            borne_out = _support(jumps[:, givers], givers + step, means, _FALSE_SPREAD) > 1
            jumps[:, givers + step] = jumps[:, givers]
            givers = givers[borne_out] + step
    return jumps


def _clarity(
    means: Means,
    edges: np.ndarray,
    first: np.ndarray | int,
    stop: np.ndarray | int,
    columns: np.ndarray | None = None,
) -> np.ndarray:
    """Return the best log-likelihood ratio for a jump before some windows, over its threshold.

    It is that of a frequency alone or with its neighbours: of all, or of one for each edge.
    """
    layout, rest = means.layout, means.layout.n_windows
    lengths = [rest, *(n for side in _SIDES if 2 * (n := in_steps(side, layout)) <= rest)]

    def sums(ends: np.ndarray) -> np.ndarray:
        if columns is None:
            return means.sums.take(ends[:, 0], axis=0)
        return means.sums[ends, columns[:, None] + np.arange(3)]

    def side(ends: np.ndarray, sign: int) -> tuple[np.ndarray, np.ndarray]:
        inverse, precision = means.weigh(np.minimum(edges, ends), np.maximum(edges, ends))
        mean = sums(ends)
        mean -= at_edges
        mean.view(np.float32)[:] *= sign * inverse
        return mean, precision

    at_edges = sums(edges)
    before = [side(np.maximum(edges - n, first), -1) for n in lengths]
    after = [side(np.minimum(edges + n, stop), 1) for n in lengths]
    contrasts = [*((own, after[0]) for own in before), *((before[0], own) for own in after[1:])]
    chance = _FALSE_JUMPS / (means.values.size * len(contrasts) / layout.gap)
    alone, together = gammainccinv(np.array([1, 3]) * means.n_parameters / 2, chance).tolist()
    best = None
    for (a, precision_a), (b, precision_b) in contrasts:
        gain = squared(a - b) * ratio(precision_a * precision_b / alone, precision_a + precision_b)
        summed = (gain[:, :-2] + gain[:, 1:-1] + gain[:, 2:]) * (alone / together)
        np.maximum(summed, gain[:, 1:-1], out=summed)
        best = summed if best is None else np.maximum(best, summed, out=best)
    assert best is not None
    return best


def between_jumps(jumps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the first and stop window of the stretch without jumps that each cell lies in."""
    windows, cut = np.arange(len(jumps), dtype=np.int32)[:, None], jumps.any(axis=0)
    first, stop = np.zeros(jumps.shape, np.int32), np.full(jumps.shape, len(jumps), np.int32)
    first[:, cut] = np.maximum.accumulate(np.where(jumps[:, cut], windows, 0), axis=0)
    later = np.where(np.roll(jumps[:, cut], -1, axis=0), windows + 1, len(jumps))
    stop[:, cut] = np.minimum.accumulate(later[::-1], axis=0)[::-1]
    return first, stop
