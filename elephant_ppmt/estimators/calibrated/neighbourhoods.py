"""Choose, from the data, which neighbouring windows each cell pools.

Three steps, each guarding against a failure of the one before:

1. Each frequency takes the reach with the lowest Akaike risk over the recording.
2. Pooling stops at a jump, where the windows on its two sides clearly differ.
3. A cell falls back on a shorter reach that clearly disagrees, as in a brief episode.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from ..problem import Layout
from ..spans import Spans, ratio, running_sum
from ..tapers import overlap_inflation

REACHES = (0, 1, 2, 4, 8, 16)
"""Candidates, in window lengths on each side. The last bounds how far an error can spread."""

_RISK_PENALTY = 1.25  # times Akaike's, since the lowest of several noisy risks is picked
_JUMP = 7.0  # log-likelihood ratios over three nearly independent frequencies
_EPISODE = 9.0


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
    first, stop = _around(layout.n_windows, _in_steps(smoothing, layout))
    shape = (layout.n_windows, layout.n_frequencies)
    return Spans(
        layout, np.broadcast_to(first[:, None], shape), np.broadcast_to(stop[:, None], shape)
    )


def choose_spans(track: Track, layout: Layout) -> Spans:
    """Return the spans for a thinned track."""
    pool = _Pool(track, layout)
    reaches = [_in_steps(reach, layout) for reach in REACHES]
    boxes = [_around(layout.n_windows, reach) for reach in reaches]
    means = [pool.over(*box) for box in boxes]
    chosen = _least_risk(pool, means)
    reach = np.take(reaches, chosen)
    first, stop = _stop_at_jumps(pool, reach)
    spans = Spans(layout, first, stop)
    wide = ratio(spans.over_windows(track.values * track.dof), spans.over_windows(track.dof))
    wide = wide.astype(track.values.dtype)
    windows = np.arange(layout.n_windows)[:, None]
    best, cell_reach = (
        np.full(first.shape, _EPISODE, np.float32),
        np.broadcast_to(reach, first.shape),
    )
    for shorter, (mean, dof), (low, high) in zip(reaches[:-1], means, boxes, strict=False):
        inside = (first <= low[:, None]) & (high[:, None] <= stop) & (shorter < reach)
        gain = _across(track.deviance(mean, wide) * dof * inside)
        cell_reach = np.where(inside & (gain > best), shorter, cell_reach)
        best = np.where(inside, np.maximum(best, gain), best)
    first = np.maximum(first, windows - cell_reach)
    stop = np.minimum(stop, windows + cell_reach + 1)
    columns = np.arange(layout.n_frequencies) // _stride(layout)
    return Spans(layout, first.take(columns, axis=1), stop.take(columns, axis=1))


class _Pool:
    """Weighted means of a track over runs of windows, with their degrees of freedom."""

    def __init__(self, track: Track, layout: Layout) -> None:
        self.track, self._layout = track, layout
        self._values, self._dof = running_sum(track.values * track.dof), running_sum(track.dof)

    def over(self, first: np.ndarray, stop: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        dof, total = (
            np.subtract(sums[stop], sums[first], out=np.empty_like(like), casting="same_kind")
            for sums, like in ((self._dof, self.track.dof), (self._values, self.track.values))
        )
        inflation = overlap_inflation(self._layout, (stop - first)[:, None]).astype(np.float32)
        return ratio(total, dof), dof / inflation


def _in_steps(reach: float, layout: Layout) -> int:
    return min(round(reach * layout.window_bins / layout.step_bins), layout.n_windows)


def _around(n_windows: int, reach: int) -> tuple[np.ndarray, np.ndarray]:
    windows = np.arange(n_windows)
    return np.maximum(windows - reach, 0), np.minimum(windows + reach + 1, n_windows)


def _across(values: np.ndarray) -> np.ndarray:
    """Add half of each neighbouring frequency's value, along the last axis."""
    return 0.5 * values + 1.5 * uniform_filter1d(values, 3, axis=-1, mode="constant")


def _least_risk(pool: _Pool, means: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    track = pool.track
    penalty = _RISK_PENALTY * (2 if np.iscomplexobj(track.values) else 1)
    risks = [
        np.sum(track.dof * (track.deviance(track.values, mean) + ratio(penalty, dof)), axis=0)
        for mean, dof in means
    ]
    return len(means) - 1 - _across(np.array(risks))[::-1].argmin(axis=0)


def _stop_at_jumps(pool: _Pool, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each cell's first and stop window: its reach, cut short at the nearest jumps."""
    n_windows = len(pool.track.values)
    edges = np.arange(n_windows)  # edge m lies before window m
    jumps = np.zeros((n_windows, len(reach)), dtype=bool)
    for size in np.unique(reach[reach > 0]):
        left, n_left = pool.over(np.maximum(edges - 2 * size, 0), edges)
        right, n_right = pool.over(edges, np.minimum(edges + 2 * size, n_windows))
        both = ratio(left * n_left + right * n_right, n_left + n_right)
        deviance = pool.track.deviance
        gain = _across(n_left * deviance(left, both) + n_right * deviance(right, both))
        peaks = gain == maximum_filter1d(gain, 2 * size + 1, axis=0)
        jumps |= peaks & (gain > _JUMP) & (reach == size)
    windows = edges[:, None]
    first = np.maximum.accumulate(np.where(jumps, windows, 0), axis=0)
    later = np.where(np.roll(jumps, -1, axis=0), windows + 1, n_windows)
    stop = np.minimum.accumulate(later[::-1], axis=0)[::-1]
    return np.maximum(first, windows - reach), np.minimum(stop, windows + reach + 1)
