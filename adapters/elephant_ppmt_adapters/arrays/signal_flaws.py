"""Find artefacts, dropouts and clipping in the frames of a signal."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..basics.intervals import runs_of
from .frames import Frames

THRESHOLD = 10.0  # usual deviations; sharp waves and the like stay under it
_STRETCH = 20  # frames over which the level and the usual deviation are taken
_MOST_LEVELS = 12  # of a command signal; the coarsest recording has more
_ALIKE = 0.002  # of its height; the repeats of a pulse differ by less


class Flaws(NamedTuple):
    """What is wrong with a channel in one trial."""

    artefact: np.ndarray = np.empty((0, 2))  # (start, stop) rows
    dropout: np.ndarray = np.empty((0, 2))
    clipped: float = 0.0  # the share of its samples, in all trials


def is_flat(frames: Frames) -> bool:
    """Tell whether a channel is constant within each trial, wherever it has data."""
    low = np.fmin.reduceat(frames.low, frames.firsts[:-1])
    high = np.fmax.reduceat(frames.high, frames.firsts[:-1])
    return bool(np.isfinite(low).any() and not (high > low).any())


def flaws_of(
    frames: Frames, excerpts: Callable[[], Sequence[np.ndarray]], threshold: float = THRESHOLD
) -> list[Flaws]:
    """Return the flaws of each trial, given the samples of some frames on demand."""
    if is_flat(frames) or _is_stimulus(frames):
        return [Flaws()] * len(frames.grids)
    deviation = _deviation(frames)
    live = deviation[frames.high > frames.low]
    stretches = live[: len(live) // _STRETCH * _STRETCH].reshape(-1, _STRETCH)
    # The upper quartile, so that a louder state of the brain is still usual.
    usual = (
        np.sqrt(np.quantile(np.mean(stretches**2, axis=1), 0.75)) if len(stretches) > 3 else np.inf
    )
    flat = frames.high == frames.low
    if flat.any():  # a clipped peak can hold one value for a frame, but that value is not zero
        flat = ndimage.binary_opening(flat, np.ones(2)) | (flat & (frames.low == 0))
    loud = deviation > threshold * usual
    if loud.any():
        loud = ndimage.binary_propagation(loud, mask=deviation > threshold / 3 * usual)
    found = [Flaws(clipped=_clipped_share(frames, excerpts))] * len(frames.grids)
    for trial, rows in frames.intervals(loud & ~flat).items():
        found[trial] = found[trial]._replace(artefact=rows)
    for trial, rows in frames.intervals(flat).items():
        found[trial] = found[trial]._replace(dropout=rows)
    return found


def _is_stimulus(frames: Frames) -> bool:
    """Tell whether a channel steps between a few levels, or repeats itself between rests."""
    low, high = frames.low, frames.high
    extremes = np.append(low, high)
    extremes = extremes[np.isfinite(extremes)]
    if all(len(np.unique(part)) <= _MOST_LEVELS for part in (extremes[:100], extremes)):
        return True
    runs = runs_of(high > low)
    if not 0 < len(runs) <= np.count_nonzero(high == low):
        return False
    pulses = np.array([(low[a:b].min(), high[a:b].max()) for a, b in runs])
    heights = np.round(pulses / (_ALIKE * np.median(np.diff(pulses))))
    return len(np.unique(heights, axis=0)) <= min(_MOST_LEVELS, len(pulses) / 3)


def _clipped_share(frames: Frames, excerpts: Callable[[], Sequence[np.ndarray]]) -> float:
    """Return about what share of a channel's samples is held at its highest or lowest value."""
    rails = np.nanmin(frames.low), np.nanmax(frames.high)
    if np.count_nonzero((frames.low == rails[0]) | (frames.high == rails[1])) < 10:
        return 0.0
    if not len(parts := excerpts()):
        return 0.0
    values = np.concatenate(parts)
    on_rail = ((values == rails[0]) | (values == rails[1])) & (values != 0)
    return float(ndimage.binary_opening(on_rail, np.ones(3)).mean())


def _deviation(frames: Frames) -> np.ndarray:
    """Return how far each frame reaches from the median level of the ten stretches around it.

    In a shorter trial, the level is that of the whole trial.
    """
    middle = (frames.low + frames.high) / 2
    known = np.flatnonzero(np.isfinite(middle))
    ends = np.searchsorted(known, frames.firsts)
    counts, level = np.diff(ends), np.full(len(middle), np.nan)
    is_long = counts > 10 * _STRETCH
    for trial in np.flatnonzero(is_long):
        of_trial = known[ends[trial] : ends[trial + 1]]
        level[of_trial] = _running_level(middle[of_trial])
    for count in np.unique(counts[~is_long & (counts > 0)]):
        of_trials = known[ends[:-1][counts == count, None] + np.arange(count)]
        level[of_trials] = np.median(middle[of_trials], axis=1, keepdims=True)
    return np.maximum(frames.high - level, level - frames.low)


def _running_level(values: np.ndarray) -> np.ndarray:
    firsts = np.arange(0, len(values), _STRETCH)
    levels = np.add.reduceat(values, firsts) / np.diff(firsts, append=len(values))
    return np.repeat(ndimage.median_filter(levels, 11, mode="mirror"), _STRETCH)[: len(values)]
