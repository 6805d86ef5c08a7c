"""A smoothed speed from tracked positions, across lost frames and tracking jumps."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ..arrays.covariates import usual_wait

SMOOTHING = 0.2  # seconds: the standard deviation of the Gaussian that smooths the velocity
_STEP = 0.05  # seconds between the speed's samples
_GLITCH = 0.15  # seconds; a running median removes shorter excursions
_LONGEST_BRIDGE = 1.0  # seconds of lost frames, across which the animal is taken to move straight
_JUMP = 5.0  # times the steps around it; no animal speeds up so much from one frame to the next
_SHORTEST_TRACK = 2.0  # seconds between two jumps; a shorter track followed something else


def speed_of(times: np.ndarray, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return regular times, and the speed at each; NaN where the track says too little.

    `positions` is (frame, coordinate), with NaN in lost frames, and `times` is sorted.
    """
    is_known = np.isfinite(positions).all(axis=1)
    times, positions = times[is_known], positions[is_known]
    if len(times) < 3 or not (wait := usual_wait(times)):
        raise ValueError("it has too few frames with a position")
    is_real = ~_placeholders(positions)
    times, positions = times[is_real], positions[is_real]
    width = 2 * int(_GLITCH / wait) + 1
    positions = ndimage.median_filter(positions, (width, 1), mode="nearest")
    steps, waits = np.diff(positions, axis=0), np.diff(times)
    is_sound = waits <= max(_LONGEST_BRIDGE, 2.5 * wait)
    is_off = _off_track(times, _jumps(steps, np.maximum(waits / wait, 1)))
    is_sound &= ~ndimage.maximum_filter1d(is_off, width)  # the median bends the track near a jump

    # The velocity is the smoothed way that sound steps cover, over the time that they take.
    edges = np.arange(times[0], times[-1] + _STEP, _STEP)
    tracked = _smoothed(waits * is_sound, times, edges)
    way = np.array([_smoothed(along * is_sound, times, edges) for along in steps.T])
    tracked[tracked < _STEP / 2] = np.nan
    return edges[:-1] + _STEP / 2, np.linalg.norm(way, axis=0) / tracked


def _smoothed(steps: np.ndarray, times: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Spread what happens between frames over regular bins, and smooth it."""
    in_bins = np.diff(np.interp(edges, times, np.append(0, np.cumsum(steps))))
    return ndimage.gaussian_filter1d(in_bins, SMOOTHING / _STEP, mode="constant")


def _placeholders(positions: np.ndarray) -> np.ndarray:
    """Return the mask of the frames at the place, such as (0, 0), that a tracker gives when lost.

    That is the most visited place, if the track jumps both to it and from it.
    """
    sizes = np.linalg.norm(np.diff(positions, axis=0), axis=1)
    arrivals, counts = np.unique(positions[1:][sizes > 0], axis=0, return_counts=True)
    if not len(counts):
        return np.zeros(len(positions), dtype=bool)
    is_there = (positions == arrivals[counts.argmax()]).all(axis=1)
    passing = np.diff(is_there.astype(int))
    elsewhere = sizes[(passing == 0) & (sizes > 0)]
    limit = _JUMP * np.quantile(elsewhere, 0.75) if len(elsewhere) else np.inf
    is_left = (passing == -1).any()
    return is_there & (is_left and all(np.median(sizes[passing == way]) > limit for way in (1, -1)))


def _jumps(steps: np.ndarray, n_frames: np.ndarray) -> np.ndarray:
    """Return the mask of the steps that are far longer, per frame, than the steps around them."""
    sizes = np.linalg.norm(steps, axis=1) / n_frames
    moves, is_jump = sizes[sizes > 0], np.zeros(len(sizes), dtype=bool)
    if len(moves):
        around = np.maximum(ndimage.median_filter(moves, 9), np.quantile(moves, 0.75))
        is_jump[sizes > 0] = moves > _JUMP * around
    return is_jump


def _off_track(times: np.ndarray, is_jump: np.ndarray) -> np.ndarray:
    """Return the mask of the jumps, and of the steps between two that follow soon."""
    is_off, jumps = is_jump.copy(), np.flatnonzero(is_jump)
    for number in np.flatnonzero(np.diff(times[jumps]) < _SHORTEST_TRACK):
        is_off[jumps[number] : jumps[number + 1]] = True
    return is_off
