"""Find artefacts, dropouts and clipping, from the extremes of a signal's short frames.

Flaws are filed under a fingerprint of their column, in seconds from its first sample. So they
survive a shift and a choice of columns, and lapse once the samples are sliced or changed.
"""

from __future__ import annotations

import json
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any, NamedTuple

import neo
import numpy as np
import quantities as pq
from scipy import ndimage

from .neo_types import Signals, extent
from .physical_units import seconds
from .recording import signal_list
from .resampling import BLOCK, Samples
from .time_grid import TimeGrid, complement, merged, overlapping, runs_of, touched_bins

_FRAME = 0.05  # seconds
_EXCERPTS = 400  # frames of a channel whose samples show how much of it is clipped
THRESHOLD = 10.0  # robust standard deviations; sharp waves and the like stay under it
_STRETCH = 20  # frames over which the level and the usual deviation are taken
_MOST_LEVELS = 12  # of a command signal; the coarsest recording has more
_ALIKE = 0.002  # of its height; the repeats of a pulse differ by less
_STRAIGHT = 0.01  # of a frame's usual range, by which a line of whole numbers may wobble
_ABRUPT = 3.0  # times a line's range in a frame, that the frames beside it must reach
PASSBAND_ANNOTATION = "ppmt_passband"  # hertz, up to which a decimated signal is faithful
_FLAWS_ANNOTATION = "ppmt_full_rate_flaws"
_MARGIN = 0.05  # seconds: a flaw is a frame wider on both sides, and so is what exclusion hides


def find_artifacts(
    signal: Signals, *, threshold: float = THRESHOLD, margin: pq.Quantity = 0 * pq.s
) -> neo.Epoch:
    """Return the times at which any column has an artefact or a dropout, to pass as `exclude`.

    Parameters
    ----------
    signal : neo.AnalogSignal or list of them
        If `read_nwb` decimated it, the default threshold gives what its full rate showed.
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

    See Also
    --------
    elephant_ppmt.ppmt_evolutionary_spectrum : Takes the Epoch as `exclude`.

    Examples
    --------
    >>> lfp = recording.signals[0].copy()
    >>> lfp[12_500:12_600] += 1e5 * lfp.units  # 10 s into the recording
    >>> found = find_artifacts(lfp)
    >>> print(found.labels, found.times.round())
    ['artefact'] [10.] s
    """
    if isinstance(threshold, bool) or not isinstance(threshold, Real) or not threshold > 0:
        raise ValueError(f"threshold must be a positive number; got {threshold!r}")
    if (extra := seconds(margin, "margin")) < 0:
        raise ValueError(f"margin must be zero or more; got {margin}")
    none = np.empty((0, 2))
    flaws = [found for one in signal_list(signal) for found in _flaws(one, threshold)]
    kinds = {
        kind: merged(
            np.vstack([none, *(getattr(found, kind) for found in flaws)])
            + np.array([-extra, extra])
        )
        for kind in ("artefact", "dropout")
    }
    rows = np.vstack(list(kinds.values()))
    labels = np.repeat(list(kinds), list(map(len, kinds.values())))
    order = np.argsort(rows[:, 0])
    return neo.Epoch(
        rows[order, 0] * pq.s, np.diff(rows[order])[:, 0] * pq.s, labels[order], name="artefacts"
    )


def _flaws(signal: neo.AnalogSignal, threshold: float) -> list[Flaws]:
    """Return the flaws of each column: those of its full rate, or else those that it shows."""
    kept = kept_flaws(signal) if threshold == THRESHOLD else [None] * signal.shape[1]
    found = [flaws for flaws in kept if flaws is not None]
    if unknown := [column for column, flaws in enumerate(kept) if flaws is None]:
        frames, _ = scan(Samples(signal, unknown), *extent(signal), np.empty((0, 2)))
        for index in range(len(unknown)):
            found += flaws_of(Frames.of([frames], [index]), list, threshold)
    return found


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
    def of(
        cls, scans: Sequence[Scan], columns: Sequence[int], gains: Sequence[float] = ()
    ) -> Frames:
        """Return those of a channel that is in one column of each trial's scan.

        Any `gains` take the trials to one physical unit.
        """
        firsts = np.cumsum([0, *(len(scan.low) + 1 for scan in scans)])
        low, high = np.full((2, firsts[-1]), np.nan)
        for first, scan, column in zip(firsts.tolist(), scans, columns, strict=False):
            low[first : first + len(scan.low)] = scan.low[:, column]
            high[first : first + len(scan.low)] = scan.high[:, column]
        if any(gain != 1 for gain in gains):
            scale = np.repeat(gains, np.diff(firsts))
            low, high = low * scale, high * scale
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
    by_sample = items.swapaxes(0, 1).copy().view(frames.dtype)
    return np.array([by_sample.min(axis=0), by_sample.max(axis=0)])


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
    flat |= _straight_frames(frames)
    loud = deviation > threshold * usual
    if loud.any():
        loud = ndimage.binary_propagation(loud, mask=deviation > threshold / 3 * usual)
    found = [Flaws(clipped=_clipped_share(frames, excerpts))] * len(frames.grids)
    for trial, rows in frames.intervals(loud & ~flat).items():
        found[trial] = found[trial]._replace(artefact=rows)
    for trial, rows in frames.intervals(flat).items():
        found[trial] = found[trial]._replace(dropout=rows)
    return found


def _straight_frames(frames: Frames) -> np.ndarray:
    """Return the mask of the frames on a straight line, as cleaning puts over an artefact.

    Those span far less than frames usually do, and no more than the step from one to the next. That
    step stays the same for several frames. A line ends abruptly, unlike a lull in a smooth signal.
    """
    spans = frames.high - frames.low
    usual = np.quantile(spans[spans > 0], 0.75)
    steps = np.diff(frames.low + frames.high, prepend=np.nan, append=np.nan) / 2
    wobble = np.maximum(np.abs(np.diff(steps)), spans - np.abs(steps[1:]))
    is_straight = (wobble <= _STRAIGHT * usual) & (spans > 0) & (spans < 0.3 * usual)
    if not is_straight.any():
        return is_straight
    # Only rounding may bend a line. A quiet stretch of noise wobbles by more.
    levels = np.unique([frames.low, frames.high])
    slack = max(1.01 * np.nanmin(np.diff(levels)), _STRAIGHT**2 * usual)
    is_straight &= wobble <= slack
    is_straight = ndimage.binary_opening(is_straight | (spans == 0), np.ones(3)) & is_straight
    for first, stop in runs_of(is_straight):
        around = spans[max(first - 3, 0) : stop + 3]
        is_straight[first:stop] = np.nanmax(around) > _ABRUPT * (spans[first:stop].max() + slack)
    return np.asarray(ndimage.binary_dilation(is_straight) & np.isfinite(spans))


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


def keep_flaws(signal: neo.AnalogSignal, flaws: Sequence[Flaws | None], zero: float = 0.0) -> None:
    """Let a new signal keep the flaws of its columns, whose times are later by `zero`."""
    start, stop = np.add(extent(signal), zero)
    kept: dict[str, list[Any]] = {}
    for key, found in zip(_fingerprints(signal), flaws, strict=True):
        if found is not None:
            rows = [overlapping(r, start, stop) - start if len(r) else r for r in found[:2]]
            kept[key] = [rows[0].tolist(), rows[1].tolist(), found.clipped]
    signal.annotations[_FLAWS_ANNOTATION] = json.dumps(kept)


def kept_flaws(signal: Any) -> list[Flaws | None]:
    """Return the flaws of each column at its full rate; None where they are not known."""
    if not isinstance(signal, neo.AnalogSignal) or _FLAWS_ANNOTATION not in signal.annotations:
        return [None] * signal.shape[1]
    kept, start = dict[str, Any](), extent(signal)[0]
    for part in signal.annotations[_FLAWS_ANNOTATION].split(";"):  # as Neo merges annotations
        kept |= json.loads(part)
    found: list[Flaws | None] = []
    for key in _fingerprints(signal):
        if key in kept:
            *times, clipped = kept[key]
            rows = [np.array(r) + start if r else Flaws().artefact for r in times]
            found.append(Flaws(rows[0], rows[1], clipped))
        else:
            found.append(None)
    return found


def still_in_use(flaws: Flaws, grid: TimeGrid, excluded: np.ndarray) -> Flaws:
    """Return the flaws that lie on a grid, and whose core is not excluded."""
    if not len(flaws.artefact) and not len(flaws.dropout):
        return flaws
    usable = complement(excluded + np.array([-_MARGIN, _MARGIN])).clip(grid.t_start, grid.t_stop)
    usable = usable[usable[:, 1] > usable[:, 0]]
    left = []
    for rows in flaws[:2]:
        margin = np.minimum(_MARGIN, np.diff(rows) / 2.01)
        cores = rows + margin * [1, -1]
        left.append(rows[[bool(len(overlapping(usable, *core))) for core in cores]])
    return Flaws(left[0], left[1], flaws.clipped)


def _fingerprints(signal: neo.AnalogSignal) -> list[str]:
    values = np.ascontiguousarray(signal.magnitude[:: len(signal) // 16 + 1], dtype=np.float64)
    return [f"{total:x}" for total in (values.view(np.uint64).sum(axis=0) + len(signal)).tolist()]
