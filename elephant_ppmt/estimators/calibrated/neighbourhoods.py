"""Choose, from the data, which neighbouring windows each cell pools.

Jumps cut each frequency into stretches, so that an onset stays sharp and a brief episode keeps
its size. Within a stretch a cell reaches as far as Akaike's risk is lowest, and at least as far as
it takes to see the stretch's latent power. So a cell with little data has its stretch's value.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Literal

import numpy as np
from scipy.special import gammainccinv

from ...multitaper.layout import Layout
from ...multitaper.moments import Power
from ...multitaper.spans import Spans, between, ratio, running_sum
from ...multitaper.tapers import inflation

_FALSE_JUMPS = 0.05  # the chance of any, in a whole plane without one
_FALSE_SPREAD = 0.05  # the chance that a steady frequency hands on the jumps beside it
_ENOUGH = 5.0  # standard errors of latent power: dividing by it then adds a fifth of relative error
_PENALTY = 1.5  # times Akaike's, since the lowest of several noisy risks is picked
_SIDES = (1, 4, 16)  # window lengths beside an edge, against the rest; they find an episode's ends
_REACHES = (0, 1, 2, 4, 8, 16, 64)  # candidates, in window lengths, beside the whole stretch


@dataclass(frozen=True)
class Track:
    """Real or complex values (window, frequency), each with Gaussian noise of variance / weight."""

    values: np.ndarray
    weights: np.ndarray  # (window, 1)
    variance: np.ndarray  # (frequency,)


def _stride(layout: Layout) -> int:
    return max(round(layout.points_per_band * layout.n_tapers / (2 * layout.nw)), 1)


def choose_spans(
    layout: Layout,
    smoothing: float | Literal["auto"],
    track: Callable[[np.ndarray], Track],
    powers: Callable[[Spans, np.ndarray], list[Power]],
) -> Spans:
    """Return the spans of all cells.

    `track` gives what may change, and `powers` the latent powers behind it, at some columns.
    """
    n_windows, stride = layout.n_windows, _stride(layout)
    windows = np.arange(n_windows)[:, None]
    if layout.pooled or n_windows == 1 or smoothing == 0:
        return Spans(layout)
    if smoothing != "auto":
        steps = _in_steps(smoothing, layout)
        return Spans(layout, (windows - steps).clip(0), (windows + steps + 1).clip(0, n_windows))
    columns = np.arange(0, layout.n_frequencies, stride) + stride // 2
    columns = columns.clip(0, layout.n_frequencies - 1)
    means = _Means(track(columns), layout)
    first, stop = _between_jumps(_spread(_find_jumps(means), means))

    def needed(spans: Spans, columns: np.ndarray) -> np.ndarray:
        shares = [
            (_ENOUGH * p.error / p.value.clip(1e-3 * p.error + 1e-300)) ** 2
            for p in powers(spans, columns)
        ]
        return np.ceil(
            reduce(np.maximum, shares, np.zeros(len(columns))) * spans.n_windows / 2 - 0.5
        )

    least = Spans(layout, first, stop).evaluate(needed, columns).clip(0, n_windows).astype(np.int32)
    undecided = np.flatnonzero((least < stop - first).any(axis=0))
    reach = np.maximum(least[:, undecided], _least_risk_reach(means, first, stop, undecided))
    first[:, undecided] = np.maximum(first[:, undecided], windows - reach)
    stop[:, undecided] = np.minimum(stop[:, undecided], windows + reach + 1)
    if not first[-1].any() and (stop[0] == n_windows).all():
        return Spans(layout, first[:, :1], stop[:, :1])
    owners = np.arange(layout.n_frequencies) // stride
    return Spans(layout, first.take(owners, axis=1), stop.take(owners, axis=1))


class _Means:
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


def _in_steps(reach: float, layout: Layout) -> int:
    return min(round(reach * layout.window_bins / layout.step_bins), layout.n_windows)


def _squared(values: np.ndarray) -> np.ndarray:
    return np.abs(values) ** 2


def _least_risk_reach(
    means: _Means, first: np.ndarray, stop: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    """Return the reach of some frequencies, in windows; of equal risks, the longest wins."""
    layout, windows = means.layout, np.arange(len(first))[:, None]
    steps = {_in_steps(reach, layout) for reach in _REACHES} | {layout.n_windows}
    reaches = sorted(steps, reverse=True)
    risks = np.zeros((len(reaches), first.shape[1] + 2))
    cut = first[-1, columns] > 0
    for own in (columns[~cut], columns[cut]):
        if not len(own):
            continue
        low, high = (first[:, own], stop[:, own]) if first[-1, own[0]] else (0, len(first))
        sums, values = means.sums.take(own + 1, axis=1), means.values.take(own, axis=1)
        for risk, reach in zip(risks, reaches, strict=True):
            ends = np.maximum(windows - reach, low), np.minimum(windows + reach + 1, high)
            inverse, precision = means.weigh(*ends)
            misfit = _squared(values - between(sums, *ends) * inverse)
            risk[own + 1] = means.weights[:, 0] @ (
                misfit + ratio(_PENALTY * means.n_parameters, precision)
            )
    # Neighbouring frequencies have half a say, which steadies the choice.
    shared = risks[:, columns + 1] + (risks[:, columns] + risks[:, columns + 2]) / 2
    return np.take(reaches, shared.argmin(axis=0))


def _find_jumps(means: _Means) -> np.ndarray:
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


def _spread(jumps: np.ndarray, means: _Means) -> np.ndarray:
    """Hand jumps to the steady frequencies beside them, and on for as long as those bear them out.

    Otherwise the weak flanks of a rhythm would show it before its onset.
    """
    for step in (1, -1):
        givers = np.flatnonzero(jumps.any(axis=0))
        while len(givers := givers[np.isin(givers + step, np.flatnonzero(~jumps.any(axis=0)))]):
            ends = _between_jumps(jumps[:, givers])
            inverse, precision = means.weigh(*ends)
            level = between(means.sums.take(givers + step + 1, axis=1), *ends) * inverse
            gain = np.sum(_squared(level) * precision / (ends[1] - ends[0]), axis=0)
            shape = jumps[:, givers].sum(axis=0) * means.n_parameters / 2
            jumps[:, givers + step] = jumps[:, givers]
            givers = givers[gain > gammainccinv(shape, _FALSE_SPREAD)] + step
    return jumps


def _clarity(
    means: _Means,
    edges: np.ndarray,
    first: np.ndarray | int,
    stop: np.ndarray | int,
    columns: np.ndarray | None = None,
) -> np.ndarray:
    """Return the best log-likelihood ratio for a jump before some windows, over its threshold.

    It is that of a frequency alone or with its neighbours: of all, or of one for each edge.
    """
    layout, rest = means.layout, means.layout.n_windows
    lengths = [rest, *sorted({_in_steps(side, layout) for side in _SIDES} - {rest})]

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
        gain = _squared(a - b) * ratio(precision_a * precision_b / alone, precision_a + precision_b)
        summed = (gain[:, :-2] + gain[:, 1:-1] + gain[:, 2:]) * (alone / together)
        np.maximum(summed, gain[:, 1:-1], out=summed)
        best = summed if best is None else np.maximum(best, summed, out=best)
    assert best is not None
    return best


def _between_jumps(jumps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the first and stop window of the stretch without jumps that each cell lies in."""
    windows, cut = np.arange(len(jumps), dtype=np.int32)[:, None], jumps.any(axis=0)
    first, stop = np.zeros(jumps.shape, np.int32), np.full(jumps.shape, len(jumps), np.int32)
    first[:, cut] = np.maximum.accumulate(np.where(jumps[:, cut], windows, 0), axis=0)
    later = np.where(np.roll(jumps[:, cut], -1, axis=0), windows + 1, len(jumps))
    stop[:, cut] = np.minimum.accumulate(later[::-1], axis=0)[::-1]
    return first, stop
