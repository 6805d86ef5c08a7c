"""Reduce a signal, in one quick pass, to the lowest and highest sample of each short frame."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..basics.filtering import BLOCK
from ..basics.intervals import runs_of
from ..basics.time_grid import TimeGrid, touched_bins
from .samples import Samples

_FRAME = 0.05  # seconds


@dataclass(frozen=True)
class Frames:
    """A span of one column, reduced to frames. Those with missing or excluded time are NaN."""

    grid: TimeGrid
    low: np.ndarray
    high: np.ndarray
    missing: np.ndarray  # (start, stop) rows of the non-finite samples

    def intervals(self, mask: np.ndarray) -> np.ndarray:
        """Return the (start, stop) rows of a mask of frames, each a frame wider on both sides."""
        return self.grid.t_start + (runs_of(mask) + np.array([-1, 1])) * self.grid.bin_size


def frames_of(samples: Samples, start: float, stop: float, excluded: np.ndarray) -> list[Frames]:
    """Return the frames of each column within a span."""
    held = samples.between(start, stop)
    size = max(round(_FRAME * samples.rate), 8)
    first_time = samples.start + held.start / samples.rate
    grid = TimeGrid(first_time, size / samples.rate, -(-len(held) // size))
    low, high, missing = _scan(samples, held, size)
    hidden = touched_bins(grid, excluded)[:, None] | ~(np.isfinite(low) & np.isfinite(high))
    low[hidden] = high[hidden] = np.nan
    return [Frames(grid, *column) for column in zip(low.T, high.T, missing, strict=True)]


def _scan(
    samples: Samples, held: range, size: int
) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """Return the lowest and highest samples (frame, column), and each column's missing time."""
    n_columns = len(samples.columns)
    step = size * max(BLOCK // (size * n_columns), 1)
    extremes = [np.empty((2, 0, n_columns))]
    missing = [[np.empty((0, 2))] for _ in range(n_columns)]
    for first in held[::step]:
        values = samples.read(first, min(first + step, held.stop))
        extremes.append(_frame_extremes(values, size))
        for column in np.flatnonzero(~np.isfinite(extremes[-1]).all(axis=(0, 1))):
            runs = runs_of(~np.isfinite(values[:, column]))
            missing[column].append(samples.start + (first + runs) / samples.rate)
    low, high = np.concatenate(extremes, axis=1)
    return low, high, [np.vstack(own) for own in missing]


def _frame_extremes(values: np.ndarray, size: int) -> np.ndarray:
    """Return the extremes of frames of `size` samples. A last, short one reaches back."""
    whole, rest = np.split(values, [len(values) // size * size])
    parts = [whole.reshape(-1, size, values.shape[1])]
    if len(rest):
        parts.append(values[None, -size:])
    return np.concatenate([_extremes(part) for part in parts], axis=1)


def _extremes(frames: np.ndarray) -> np.ndarray:
    """Return the least and the greatest sample of (frame, sample, column)."""
    # NumPy reduces quickly over a first axis, and moves a sample's columns quickly as one item.
    items = np.ascontiguousarray(frames).view(f"V{frames.shape[2] * frames.itemsize}")
    turned = items.swapaxes(0, 1).copy().view(frames.dtype)
    return np.array([turned.min(axis=0), turned.max(axis=0)])
