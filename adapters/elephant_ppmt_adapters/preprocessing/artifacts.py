"""Find artefacts and dropouts in signals.

Both show in the highest and lowest sample of each short frame, so one quick pass finds them.
"""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real

import neo
import numpy as np
import quantities as pq
from scipy import ndimage

from ..arrays.containers import signal_list
from ..arrays.samples import Samples
from ..basics.argument_types import Signals
from ..basics.filtering import BLOCK
from ..basics.neo_types import extent
from ..basics.physical_units import seconds
from ..basics.time_grid import TimeGrid, merged, runs_of, touched_bins

THRESHOLD = 10.0  # usual deviations; sharp waves and the like stay under it
_FRAME = 0.05  # seconds
_STRETCH = 20  # frames over which the level and the usual deviation are taken
_MOST_LEVELS = 12  # of a command signal; the coarsest recording has more
_ALIKE = 0.002  # of its height; the repeats of a pulse differ by less
_CLIPPED_FRAMES = 100  # that are read again, to count their samples on the rails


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
    n_columns = len(samples.columns)
    grid = TimeGrid(
        samples.start + held.start / samples.rate, size / samples.rate, -(-len(held) // size)
    )
    low, high = np.empty((2, grid.n_bins, n_columns))
    missing: list[list[np.ndarray]] = [[np.empty((0, 2))] for _ in samples.columns]
    for first in held[:: size * max(BLOCK // (size * n_columns), 1)]:
        last = min(first + size * max(BLOCK // (size * n_columns), 1), held.stop)
        values, at = samples.read(first, last), (first - held.start) // size
        whole, rest = np.split(values, [len(values) // size * size])
        parts = [whole.reshape(-1, size, n_columns), *[values[None, -size:]] * bool(len(rest))]
        frames = slice(at, at + sum(map(len, parts)))
        low[frames], high[frames] = np.concatenate([_extremes(part) for part in parts], axis=1)
        for column in np.flatnonzero(
            ~(np.isfinite(low[frames]) & np.isfinite(high[frames])).all(axis=0)
        ):
            missing[column].append(
                samples.start + (first + runs_of(~np.isfinite(values[:, column]))) / samples.rate
            )
    hidden = touched_bins(grid, excluded)[:, None] | ~(np.isfinite(low) & np.isfinite(high))
    low[hidden] = high[hidden] = np.nan
    return [
        Frames(grid, a, b, np.vstack(gaps))
        for a, b, gaps in zip(low.T, high.T, missing, strict=True)
    ]


def _extremes(frames: np.ndarray) -> np.ndarray:
    """Return the least and the greatest sample of (frame, sample, column)."""
    # NumPy reduces quickly over a first axis, and moves a sample's columns quickly as one item.
    items = np.ascontiguousarray(frames).view(f"V{frames.shape[2] * frames.itemsize}")
    turned = items.swapaxes(0, 1).copy().view(frames.dtype)
    return np.array([turned.min(axis=0), turned.max(axis=0)])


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


def find_artifacts(
    signal: Signals, *, threshold: float = THRESHOLD, margin: pq.Quantity = 0 * pq.s
) -> neo.Epoch:
    """Return the times at which any column has an artefact or a dropout, to pass as `exclude`.

    Parameters
    ----------
    signal : neo.AnalogSignal or list of them
    threshold : float
        An artefact passes so many times the column's usual deviation from its level, and lasts
        while it stays above a third of that. A dropout is a stretch of one value, such as zero.
        A column that is constant, or a stimulus without noise, has neither.
    margin : Quantity
        Time to add on both sides, beyond the 50 ms that each gets anyway.

    Returns
    -------
    neo.Epoch
        With the label "artefact" or "dropout" on each entry.
    """
    if isinstance(threshold, bool) or not isinstance(threshold, Real) or not threshold > 0:
        raise ValueError(f"threshold must be a positive number; got {threshold!r}")
    if (extra := seconds(margin, "margin")) < 0:
        raise ValueError(f"margin must be zero or more; got {margin}")
    none = np.empty((0, 2))
    flaws = [
        flaws_of([frames], threshold)[0]
        for own in signal_list(signal)
        for frames in frames_of(Samples(own, list(range(own.shape[1]))), *extent(own), none)
        if not is_flat([frames])
    ]
    kinds = {
        kind: merged(np.vstack([none, *(own[kind] for own in flaws)]) + np.array([-extra, extra]))
        for kind in ("artefact", "dropout")
    }
    rows = np.vstack(list(kinds.values()))
    labels = np.repeat(list(kinds), list(map(len, kinds.values())))
    order = np.argsort(rows[:, 0])
    return neo.Epoch(
        rows[order, 0] * pq.s, np.diff(rows[order])[:, 0] * pq.s, labels[order], name="artefacts"
    )
