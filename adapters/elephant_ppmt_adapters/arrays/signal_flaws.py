"""Find artefacts, dropouts and clipping in the frames of a signal."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ..basics.intervals import runs_of
from .frames import Frames
from .samples import Samples

THRESHOLD = 10.0  # usual deviations; sharp waves and the like stay under it
_STRETCH = 20  # frames over which the level and the usual deviation are taken
_MOST_LEVELS = 12  # of a command signal; the coarsest recording has more
_ALIKE = 0.002  # of its height; the repeats of a pulse differ by less
_CLIPPED_FRAMES = 100  # that are read again, to count their samples on the rails


def is_flat(trials: list[Frames]) -> bool:
    """Tell whether a channel is constant wherever it has data."""
    known = [own for own in trials if np.isfinite(own.low).any()]
    return bool(known) and all(np.nanmax(own.high) == np.nanmin(own.low) for own in known)


def _is_stimulus(trials: list[Frames]) -> bool:
    """Tell whether a channel steps between a few levels, or repeats itself between rests."""
    low = np.concatenate([own.low for own in trials])
    high = np.concatenate([own.high for own in trials])
    extremes = np.append(low, high)
    if len(np.unique(extremes[np.isfinite(extremes)])) <= _MOST_LEVELS:
        return True
    pulses = np.array([(low[a:b].min(), high[a:b].max()) for a, b in runs_of(high > low)])
    if not 0 < len(pulses) <= np.count_nonzero(high == low):
        return False
    heights = np.round(pulses / (_ALIKE * np.median(np.diff(pulses))))
    return len(np.unique(heights, axis=0)) <= min(_MOST_LEVELS, len(pulses) / 3)


def clipped_share(samples: Samples, column: int, frames: Frames) -> float:
    """Return about what share of a column's samples is held at its highest or lowest value."""
    known = np.isfinite(frames.low)
    if not known.any():
        return 0.0
    rails = [frames.low[known].min(), frames.high[known].max()]
    reaching = np.flatnonzero((frames.low == rails[0]) | (frames.high == rails[1]))
    if len(reaching) < 10 or _is_stimulus([frames]):
        return 0.0
    shares = []
    for frame in reaching[:: len(reaching) // _CLIPPED_FRAMES + 1]:
        start = frames.grid.t_start + frame * frames.grid.bin_size
        held = samples.between(start, start + frames.grid.bin_size)
        values = samples.read(held.start, held.stop, column)
        on_rail = np.isin(values, rails) & (values != 0)
        shares.append(ndimage.binary_opening(on_rail, np.ones(3)).mean())
    return float(np.mean(shares) * len(reaching) / known.sum())


def flaws_of(trials: list[Frames], threshold: float = THRESHOLD) -> list[dict[str, np.ndarray]]:
    """Return the artefacts and dropouts of a channel's trials, which share its usual deviation."""
    if _is_stimulus(trials):
        return [{"artefact": np.empty((0, 2)), "dropout": np.empty((0, 2))} for _ in trials]
    deviations = [_deviation(own) for own in trials]
    live = np.concatenate(
        [d[own.high > own.low] for own, d in zip(trials, deviations, strict=True)]
    )
    stretches = np.split(live, [len(live) // _STRETCH * _STRETCH])[0].reshape(-1, _STRETCH)
    # The upper quartile, so that a louder state of the brain is still usual.
    usual = (
        np.sqrt(np.quantile(np.mean(stretches**2, axis=1), 0.75)) if len(stretches) > 3 else np.inf
    )
    found = []
    for own, deviation in zip(trials, deviations, strict=True):
        flat = own.high == own.low
        # A clipped peak can hold one value for a frame, but that value is not zero.
        flat = ndimage.binary_opening(flat, np.ones(2)) | (flat & (own.low == 0))
        loud = deviation > threshold * usual
        if loud.any():
            loud = ndimage.binary_propagation(loud, mask=deviation > threshold / 3 * usual)
        found.append({"artefact": own.intervals(loud & ~flat), "dropout": own.intervals(flat)})
    return found


def _deviation(frames: Frames) -> np.ndarray:
    """Return how far each frame reaches from the median level of the ten stretches around it."""
    middle = (frames.low + frames.high) / 2
    if not (known := np.isfinite(middle)).any():
        return middle
    values = middle[known]
    levels = np.add.reduceat(values, firsts := np.arange(0, len(values), _STRETCH))
    levels /= np.diff(firsts, append=len(values))
    level = np.full(len(middle), np.median(values))
    if len(levels) > 10:
        level[known] = np.repeat(ndimage.median_filter(levels, 11, mode="mirror"), _STRETCH)[
            : len(values)
        ]
    return np.maximum(frames.high - level, level - frames.low)
