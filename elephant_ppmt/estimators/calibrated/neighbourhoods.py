"""Choose, from the data, which neighbouring windows each cell pools.

Each frequency takes the reach with the lowest Akaike risk over the whole recording. That alone
would blur an onset and erase a brief episode, so pooling also stops at jumps, where the windows
on the two sides clearly differ.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from typing import Any, Literal

import numpy as np
from scipy.ndimage import maximum_filter, maximum_filter1d, uniform_filter1d

from ...multitaper.layout import Layout
from ...multitaper.spans import Spans, ratio, running_sum
from ...multitaper.tapers import overlap_inflation

Mean = tuple[np.ndarray, np.ndarray]  # with its degrees of freedom

REACHES = (0, 1, 2, 4, 8, 16)
"""Candidates, in window lengths on each side. The last bounds how far an error can spread."""

_RISK_PENALTY = 1.25  # times Akaike's, since the lowest of several noisy risks is picked
_LONG = 32
# The window lengths that are compared before and after an edge, and the log-likelihood ratio
# that makes it a jump, beyond two per parameter. Uneven sides find the ends of an episode.
_SHORT_SIDES = {1: 12.0, 3: 9.0, 9: 8.0}
_CONTRASTS = (
    (_LONG, _LONG, 5.0),
    *((short, _LONG, limit) for short, limit in _SHORT_SIDES.items()),
    *((_LONG, short, limit) for short, limit in _SHORT_SIDES.items()),
)
_MOST_PASSES = 8


@dataclass(frozen=True)
class Track:
    """A quantity over (window, frequency), with what is needed to tell if it changes.

    Real values are latent power, seen through gamma noise on top of `scale`. Complex values are
    coherencies, seen through Gaussian noise of variance `scale` per degree of freedom.
    """

    values: np.ndarray
    dof: np.ndarray
    scale: np.ndarray

    def deviance(self, seen: np.ndarray, fitted: np.ndarray) -> np.ndarray:
        """Return the log-likelihood lost per degree of freedom by taking `fitted` for `seen`."""
        if np.iscomplexobj(seen):
            error = seen - fitted
            return (error.real**2 + error.imag**2) / self.scale
        low = -0.5 * self.scale
        share = (np.maximum(seen, low) + self.scale) / (np.maximum(fitted, low) + self.scale)
        return share - np.log(share) - 1

    def contrast(
        self, a: np.ndarray, n_a: np.ndarray, b: np.ndarray, n_b: np.ndarray
    ) -> np.ndarray:
        """Return the log-likelihood ratio of two means against one, given their dof."""
        share = ratio(n_b, n_a + n_b)
        if np.iscomplexobj(a):
            return n_a * share * self.deviance(a, b)
        both = a + share * (b - a)
        return n_a * self.deviance(a, both) + n_b * self.deviance(b, both)

    def at(self, cells: tuple[np.ndarray, np.ndarray]) -> Track:
        """Return the track at some (window, frequency) cells."""
        parts = np.broadcast_arrays(self.values, self.dof, self.scale)
        return Track(*(part[cells] for part in parts))

    @property
    def n_parameters(self) -> int:
        """Real numbers in one value."""
        return 2 if np.iscomplexobj(self.values) else 1


def _stride(layout: Layout) -> int:
    return max(round(0.75 * layout.points_per_band), 1)


def thinned(layout: Layout) -> np.ndarray:
    """Return the frequencies, as columns, that a Track needs."""
    stride, n_frequencies = _stride(layout), layout.n_frequencies
    return np.minimum(np.arange(0, n_frequencies, stride) + stride // 2, n_frequencies - 1)


def fixed_spans(layout: Layout, smoothing: float | Literal["auto"]) -> Spans | None:
    """Return the spans where the data has no say in them, else None."""
    if layout.pooled or layout.n_windows == 1 or smoothing == 0:
        return Spans(layout)
    if smoothing == "auto":
        return None
    return Spans(layout, *_around(layout.n_windows, _in_steps(smoothing, layout)))


def choose_spans(track: Track, layout: Layout) -> Spans:
    """Return the spans for a thinned track."""
    pool = _Pool(track, layout)
    reach = _least_risk_reach(pool)
    first, stop = _between_jumps(_find_jumps(pool))
    windows = np.arange(layout.n_windows)[:, None]
    limits = np.maximum(first, windows - reach), np.minimum(stop, windows + reach + 1)
    columns = np.arange(layout.n_frequencies) // _stride(layout)
    return Spans(layout, *(limit.astype(np.int32).take(columns, axis=1) for limit in limits))


class _Pool:
    """Weighted means of a track over runs of windows, with their degrees of freedom."""

    def __init__(self, track: Track, layout: Layout) -> None:
        self.track, self.layout = track, layout
        self._sums = running_sum(track.values * track.dof), running_sum(track.dof)
        if np.iscomplexobj(track.values):  # coherencies are bounded, so their sums stay precise
            self._sums = self._sums[0].astype(np.complex64), self._sums[1].astype(np.float32)

    def over(self, first: np.ndarray, stop: np.ndarray, columns: np.ndarray | None = None) -> Mean:
        """Pool windows first .. stop - 1: (window, 1) for all frequencies, or one per column."""
        ends = [end[:, 0] if columns is None else (end, columns) for end in (first, stop)]
        total, dof = (
            (sums[ends[1]] - sums[ends[0]]).astype(like.dtype, copy=False)
            for sums, like in zip(self._sums, (self.track.values, self.track.dof), strict=True)
        )
        inflation = overlap_inflation(self.layout, stop - first).astype(np.float32)
        return ratio(total, dof), dof / inflation


def _in_steps(reach: float, layout: Layout) -> int:
    return min(round(reach * layout.window_bins / layout.step_bins), layout.n_windows)


def _around(n_windows: int, reach: int) -> tuple[np.ndarray, np.ndarray]:
    windows = np.arange(n_windows)[:, None]
    return np.maximum(windows - reach, 0), np.minimum(windows + reach + 1, n_windows)


def _across(values: np.ndarray) -> np.ndarray:
    """Add half of each neighbouring frequency's value, along the last axis."""
    return 0.5 * values + 1.5 * uniform_filter1d(values, 3, axis=-1, mode="constant")


def _least_risk_reach(pool: _Pool) -> np.ndarray:
    """Return each frequency's reach in windows; of equal risks, the longest wins."""
    track, layout, risks = pool.track, pool.layout, []
    penalty = _RISK_PENALTY * track.n_parameters
    reaches = [_in_steps(reach, layout) for reach in reversed(REACHES)]
    for reach in reaches:
        mean, dof = pool.over(*_around(layout.n_windows, reach))
        risk = track.deviance(track.values, mean) + ratio(penalty, dof)
        risks.append(np.sum(track.dof * risk, axis=0))
    return np.take(reaches, _across(np.array(risks)).argmin(axis=0))


def _find_jumps(pool: _Pool) -> np.ndarray:
    """Return the mask of the windows that follow a jump, by binary segmentation.

    Each pass takes the clearest edges that lie far apart, and the next looks again beside them.
    """
    jumps = np.zeros(pool.track.values.shape, dtype=bool)
    width = 2 * _in_steps(_LONG, pool.layout) + 1
    clarity = _clarity(pool, np.arange(len(jumps))[:, None], 0, len(jumps))
    for _ in range(_MOST_PASSES):
        summed = _across(clarity)
        columns = np.flatnonzero(summed.max(axis=0) > 1)
        summed = summed[:, columns]
        found = np.zeros_like(jumps)
        found[:, columns] = (summed > 1) & (summed == maximum_filter1d(summed, width, axis=0))
        if not (found & ~jumps).any():
            break
        jumps |= found
        windows, columns = np.nonzero(maximum_filter(found, (width, 3)))
        first, stop = (limits[windows, columns] for limits in _between_jumps(jumps))
        clarity[windows, columns] = _clarity(pool, windows, first, stop, columns)
    return jumps


def _clarity(
    pool: _Pool, edges: np.ndarray, first: Any, stop: Any, columns: np.ndarray | None = None
) -> np.ndarray:
    """Return the best contrast at the edges before some windows, relative to its threshold."""
    track = pool.track if columns is None else pool.track.at((edges, columns))
    steps = {size: _in_steps(size, pool.layout) for size, _, _ in _CONTRASTS}
    before = {s: pool.over(np.maximum(edges - n, first), edges, columns) for s, n in steps.items()}
    after = {s: pool.over(edges, np.minimum(edges + n, stop), columns) for s, n in steps.items()}
    contrasts = (
        track.contrast(*before[a], *after[b]) / (limit + 2 * track.n_parameters)
        for a, b, limit in _CONTRASTS
    )
    return reduce(np.maximum, contrasts)


def _between_jumps(jumps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the first and stop window of the stretch without jumps that each cell lies in."""
    windows = np.arange(len(jumps))[:, None]
    first = np.maximum.accumulate(np.where(jumps, windows, 0), axis=0)
    later = np.where(np.roll(jumps, -1, axis=0), windows + 1, len(jumps))
    return first, np.minimum.accumulate(later[::-1], axis=0)[::-1]
