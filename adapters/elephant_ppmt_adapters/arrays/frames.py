"""Reduce a signal, in one quick pass, to the lowest and highest sample of each short frame."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..basics.filtering import BLOCK
from ..basics.intervals import runs_of
from ..basics.time_grid import TimeGrid, touched_bins
from .samples import Samples

_FRAME = 0.05  # seconds
_EXCERPTS = 400  # frames of a channel whose samples show how much of it is clipped


class Scan(NamedTuple):
    """Some columns of one trial, reduced to frames. Those with missing or excluded time are NaN."""

    grid: TimeGrid
    low: np.ndarray  # (frame, column)
    high: np.ndarray

    @classmethod
    def of(cls, grid: TimeGrid, extremes: np.ndarray, excluded: np.ndarray) -> Scan:
        """Return that of some `frame_extremes`."""
        is_hidden = ~np.isfinite(extremes).all(axis=0)
        if len(excluded):
            is_hidden |= touched_bins(grid, excluded)[:, None]
        return cls(grid, *np.where(is_hidden, np.float32("nan"), extremes))


class Frames(NamedTuple):
    """The frames of one channel in all trials, with a frame of NaN after each trial."""

    low: np.ndarray
    high: np.ndarray
    firsts: np.ndarray  # each trial's first frame, and then the number of frames
    grids: list[TimeGrid]

    @classmethod
    def of(cls, scans: Sequence[Scan], columns: Sequence[int]) -> Frames:
        """Return those of a channel that is in one column of each trial's scan."""
        firsts = np.cumsum([0, *(len(scan.low) + 1 for scan in scans)])
        low, high = np.full((2, firsts[-1]), np.nan)
        for first, scan, column in zip(firsts.tolist(), scans, columns, strict=False):
            low[first : first + len(scan.low)] = scan.low[:, column]
            high[first : first + len(scan.low)] = scan.high[:, column]
        return cls(low, high, firsts, [scan.grid for scan in scans])

    def intervals(self, mask: np.ndarray) -> dict[int, np.ndarray]:
        """Return a mask as (start, stop) rows by trial, each a frame wider on both sides."""
        runs = runs_of(mask)
        trials = np.searchsorted(self.firsts, runs[:, 0], "right") - 1
        found = {}
        for trial in np.unique(trials).tolist():
            frames = runs[trials == trial] - self.firsts[trial] + np.array([-1, 1])
            found[trial] = self.grids[trial].t_start + frames * self.grids[trial].bin_size
        return found


def frame_size(rate: float) -> int:
    """Return the number of samples in a frame."""
    return max(round(_FRAME * rate), 8)


def is_excerpt(numbers: np.ndarray, n_frames: int) -> np.ndarray:
    """Return the mask of the frames to look into. The golden ratio keeps in step with no rhythm."""
    return np.asarray(numbers * 0.6180339887 % 1 < _EXCERPTS / max(n_frames, 1))


def scan(
    samples: Samples, start: float, stop: float, excluded: np.ndarray
) -> tuple[Scan, dict[int, np.ndarray]]:
    """Return the frames within a span, and the missing time of the columns that have some."""
    held, size = samples.between(start, stop), frame_size(samples.rate)
    step = size * max(BLOCK // (size * len(samples.columns)), 1)
    extremes, missing = [np.empty((2, 0, len(samples.columns)))], dict[int, list[np.ndarray]]()
    for first in held[::step]:
        values = samples.read(first, min(first + step, held.stop))
        extremes.append(frame_extremes(values, size))
        for column in np.flatnonzero(~np.isfinite(extremes[-1]).all(axis=(0, 1))).tolist():
            runs = runs_of(~np.isfinite(values[:, column]))
            missing.setdefault(column, []).append(samples.start + (first + runs) / samples.rate)
    first_time = samples.start + held.start / samples.rate
    grid = TimeGrid(first_time, size / samples.rate, -(-len(held) // size))
    found = Scan.of(grid, np.concatenate(extremes, axis=1), excluded)
    return found, {column: np.vstack(rows) for column, rows in missing.items()}


def excerpts_of(frames: Frames, sources: Sequence[tuple[Samples, int]]) -> list[np.ndarray]:
    """Return the samples of some frames, given the column that is the channel in each trial."""
    known, excerpts = np.flatnonzero(np.isfinite(frames.low)), []
    for frame in known[is_excerpt(np.arange(len(known)), len(known))].tolist():
        trial = int(np.searchsorted(frames.firsts, frame, "right")) - 1
        (samples, column), grid = sources[trial], frames.grids[trial]
        start = grid.t_start + (frame - frames.firsts[trial]) * grid.bin_size
        held = samples.between(start, start + grid.bin_size)
        excerpts.append(samples.read(held.start, held.stop, column))
    return excerpts


def frame_extremes(values: np.ndarray, size: int) -> np.ndarray:
    """Return the (lowest, highest) samples (frame, column). A last, short frame reaches back."""
    n_whole = len(values) // size
    parts = [values[: n_whole * size].reshape(n_whole, size, values.shape[1])]
    if len(values) % size:
        parts.append(values[None, -size:])
    return np.concatenate([_extremes(part) for part in parts], axis=1)


def _extremes(frames: np.ndarray) -> np.ndarray:
    """Return the least and the greatest sample of (frame, sample, column)."""
    if frames.shape[2] >= 32 or (frames.strides[1] == frames.itemsize and frames.shape[1] >= 100):
        return np.array([frames.min(axis=1), frames.max(axis=1)])
    # NumPy reduces quickly only along long rows, and moves a sample's columns quickly as one item.
    items = np.ascontiguousarray(frames).view(f"V{frames.shape[2] * frames.itemsize}")
    turned = items.swapaxes(0, 1).copy().view(frames.dtype)
    return np.array([turned.min(axis=0), turned.max(axis=0)])
