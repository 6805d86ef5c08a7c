"""Choose, from the data, which neighbouring windows each cell pools.

Each frequency takes the reach with the lowest Akaike risk over the whole recording. That alone
would blur an onset and erase a brief episode, so pooling also stops at jumps, where the windows
on the two sides clearly differ.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from typing import Literal

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from ..problem import Layout
from ..spans import Spans, between, ratio, running_sum
from ..tapers import overlap_inflation

REACHES = (0, 1, 2, 4, 8, 16)
"""Candidates, in window lengths on each side. The last bounds how far an error can spread."""

_RISK_PENALTY = 1.25  # times Akaike's, since the lowest of several noisy risks is picked
_LONG = 32
# The window lengths that are compared before and after an edge, and the log-likelihood ratio
# that makes it a jump. Uneven sides find the ends of an episode.
_SHORT_SIDES = {1: 14.0, 3: 11.0, 9: 10.0}
_CONTRASTS = (
    (_LONG, _LONG, 7.0),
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

    def columns(self, columns: np.ndarray) -> Track:
        """Return the track at some of its frequencies."""
        parts = self.values, self.dof, self.scale
        return Track(*(part.take(columns, axis=-1, mode="clip") for part in parts))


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
    reach = _least_risk_reach(pool, layout)
    first, stop = _between_jumps(_find_jumps(pool, layout))
    windows = np.arange(layout.n_windows)[:, None]
    limits = np.maximum(first, windows - reach), np.minimum(stop, windows + reach + 1)
    columns = np.arange(layout.n_frequencies) // _stride(layout)
    return Spans(layout, *(limit.astype(np.int32).take(columns, axis=1) for limit in limits))


class _Pool:
    """Weighted means of a track over runs of windows, with their degrees of freedom."""

    def __init__(self, track: Track, layout: Layout) -> None:
        self.track, self._layout = track, layout
        self._sums = running_sum(track.values * track.dof), running_sum(track.dof)

    def over(self, first: np.ndarray, stop: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Pool windows first .. stop - 1, given as (window, frequency or 1)."""
        total, dof = (
            between(sums, first, stop).astype(like.dtype)
            for sums, like in zip(self._sums, (self.track.values, self.track.dof), strict=True)
        )
        inflation = overlap_inflation(self._layout, stop - first).astype(np.float32)
        return ratio(total, dof), dof / inflation


def _in_steps(reach: float, layout: Layout) -> int:
    return min(round(reach * layout.window_bins / layout.step_bins), layout.n_windows)


def _around(n_windows: int, reach: int) -> tuple[np.ndarray, np.ndarray]:
    windows = np.arange(n_windows)[:, None]
    return np.maximum(windows - reach, 0), np.minimum(windows + reach + 1, n_windows)


def _across(values: np.ndarray) -> np.ndarray:
    """Add half of each neighbouring frequency's value, along the last axis."""
    return 0.5 * values + 1.5 * uniform_filter1d(values, 3, axis=-1, mode="constant")


def _least_risk_reach(pool: _Pool, layout: Layout) -> np.ndarray:
    """Return each frequency's reach in windows; of equal risks, the longest wins."""
    track, risks = pool.track, []
    penalty = _RISK_PENALTY * (2 if np.iscomplexobj(track.values) else 1)
    reaches = [_in_steps(reach, layout) for reach in reversed(REACHES)]
    for reach in reaches:
        mean, dof = pool.over(*_around(layout.n_windows, reach))
        risk = track.deviance(track.values, mean) + ratio(penalty, dof)
        risks.append(np.sum(track.dof * risk, axis=0))
    return np.take(reaches, _across(np.array(risks)).argmin(axis=0))


def _find_jumps(pool: _Pool, layout: Layout) -> np.ndarray:
    """Return the mask of the windows that follow a jump, by binary segmentation.

    Each pass takes the clearest edges that lie far apart, and the next looks between them.
    """
    track = pool.track
    jumps = np.zeros(track.values.shape, dtype=bool)
    columns = np.arange(track.values.shape[1])
    first, stop = _between_jumps(jumps[:, :1])
    for _ in range(_MOST_PASSES):
        clarity = np.zeros(jumps.shape, np.float32)
        clarity[:, columns] = _clarity(pool, first, stop, layout)
        clarity = _across(clarity)
        clearest = maximum_filter1d(clarity, 2 * _in_steps(_LONG, layout) + 1, axis=0)
        found = (clarity == clearest) & (clarity > 1) & ~jumps
        if not found.any():
            break
        jumps |= found
        columns = np.flatnonzero(maximum_filter1d(found.any(axis=0), 3))
        pool = _Pool(track.columns(columns), layout)
        first, stop = _between_jumps(jumps.take(columns, axis=1))
    return jumps


def _clarity(pool: _Pool, first: np.ndarray, stop: np.ndarray, layout: Layout) -> np.ndarray:
    """Return the best contrast at the edge before each window, relative to its threshold."""
    edges = np.broadcast_to(np.arange(layout.n_windows)[:, None], first.shape)
    steps = {size: _in_steps(size, layout) for size, _, _ in _CONTRASTS}
    before = {size: pool.over(np.maximum(edges - n, first), edges) for size, n in steps.items()}
    after = {size: pool.over(edges, np.minimum(edges + n, stop)) for size, n in steps.items()}
    contrasts = (pool.track.contrast(*before[a], *after[b]) / limit for a, b, limit in _CONTRASTS)
    return reduce(np.maximum, contrasts)


def _between_jumps(jumps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the first and stop window of the stretch without jumps that each cell lies in."""
    windows = np.arange(len(jumps))[:, None]
    first = np.maximum.accumulate(np.where(jumps, windows, 0), axis=0)
    later = np.where(np.roll(jumps, -1, axis=0), windows + 1, len(jumps))
    return first, np.minimum.accumulate(later[::-1], axis=0)[::-1]
