"""What labels and covariates, such as a running speed, say about each window."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from numbers import Integral
from typing import Any

import neo
import numpy as np
import quantities as pq
from scipy import ndimage

from .diagnostics import as_text
from .physical_units import factor, full_turn, in_seconds
from .time_grid import merged, runs_of
from .unusable_time import epoch_intervals

MOST_STATES = 10  # distinct values of a series that is a state
_GAP = 5  # times the usual wait; a longer one for the next sample is missing data
_BUNCH = 60  # samples over which the usual wait is taken, as a computer stamps several at once
_STEADY = 0.5  # mean resultant length of an angle that stays within about 110 degrees of its mean
DEFAULT_BINS = 4
SMOOTHING = 0.2  # seconds: the standard deviation of the Gaussian that smooths the velocity
_STEP = 0.05  # seconds between the speed's samples
_GLITCH = 0.15  # seconds; a running median removes shorter excursions
_LONGEST_BRIDGE = 1.0  # seconds of lost frames, across which the animal is taken to move straight
_JUMP = 5.0  # times the steps around it; no animal speeds up so much from one frame to the next
_SHORTEST_TRACK = 2.0  # seconds between two jumps; a shorter track followed something else


@dataclass(frozen=True)
class Covariate:
    """A series of one column, in the order of time. NaN is a missing sample."""

    name: str
    units: pq.Quantity
    times: np.ndarray
    values: np.ndarray
    annotations: dict[str, Any]  # as `read_series` describes them

    @classmethod
    def of(cls, signal: Any) -> Covariate:
        """Return that of a Neo signal."""
        if not isinstance(signal, neo.AnalogSignal | neo.IrregularlySampledSignal):
            raise TypeError(f"by: the covariate must be a Neo signal; got {type(signal).__name__}")
        if signal.shape[1] != 1 or not len(signal):
            raise ValueError(
                f"by: the covariate needs one column of samples; its shape is {signal.shape}"
            )
        times, values = in_seconds(signal.times, "by"), signal.magnitude[:, 0].astype(float)
        if isinstance(signal, neo.AnalogSignal):
            times, values = with_end(times, values, in_seconds(signal.t_stop, "by"))
        order = np.argsort(times, kind="stable")
        order = order[np.isfinite(times[order])]
        values = np.where(np.isfinite(values), values, np.nan)
        name = as_text(signal.name) or "covariate"
        return cls(name, signal.units, times[order], values[order], signal.annotations)

    @property
    def unit_text(self) -> str:
        """Its unit, also one that Quantities lacks, such as pixels."""
        text = self.units.dimensionality.string
        return self.annotations.get("unit", "") if text == "dimensionless" else text

    @property
    def label(self) -> str:
        """Its name and unit, for an axis."""
        return f"{self.name} ({self.unit_text})" if self.unit_text else self.name

    @cached_property
    def distinct(self) -> np.ndarray:
        """Its sorted values, each once."""
        return np.unique(self.values[np.isfinite(self.values)])

    @property
    def is_state(self) -> bool:
        """Whether it names states, and does not measure."""
        return "states" in self.annotations or len(self.distinct) <= MOST_STATES

    @property
    def is_held(self) -> bool:
        """Whether each value holds from its time on, and does not stand for the time around it."""
        declared = self.annotations.get("continuity")
        return self.is_state if declared is None else declared == "step"

    @cached_property
    def period(self) -> float | None:
        """A full turn, if it is an angle that wraps."""
        turn = full_turn(self.units)
        if turn is None or "circular" in self.annotations:
            return turn if self.annotations.get("circular") else None
        return turn if wraps(self.values, turn) else None

    @cached_property
    def is_logged_on_change(self) -> bool:
        """Whether it has a sample only where it changes, so that a long wait is no gap."""
        if not self.is_held or len(self.times) < 2:
            return self.is_held
        repeats, waits = np.mean(np.diff(self.values) == 0), np.diff(self.times)
        is_regular = np.mean(np.isclose(waits, np.median(waits), rtol=0.1)) > 0.8
        return bool(repeats <= (0 if is_regular else 0.5))

    def intervals(self, length: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the time that each known sample stands for in windows of a length, and its value.

        A wait of up to half a window is never a gap, so single lost frames cost no window.
        """
        usual = usual_wait(self.times)
        is_kept = ~_briefly_missing(self.times, self.values, length / 2)
        times, values = self.times[is_kept], self.values[is_kept]
        waits = np.diff(times)
        if not (self.is_logged_on_change or self.annotations.get("continuity") == "step"):
            waits[waits > max(_GAP * usual, length / 2)] = usual
        if self.is_held:
            last = np.inf if self.is_logged_on_change else usual
            spans = np.column_stack([times, times + np.append(waits, last)])
        else:
            reach = np.concatenate([[usual], waits, [usual]]) / 2
            spans = np.column_stack([times - reach[:-1], times + reach[1:]])
        return spans[np.isfinite(values)], values[np.isfinite(values)]

    def known_share(self, starts: np.ndarray, length: float) -> np.ndarray:
        """Return the share of each window in which it is known."""
        return _window_means(self.intervals(length)[0], 1.0, starts, length)

    def means(self, starts: np.ndarray, length: float) -> np.ndarray:
        """Return its mean in each window; NaN unless it is known for over half of that.

        An angle's is the circular mean, and NaN if the angle turns too far within the window.
        """
        intervals, values = self.intervals(length)
        known = _window_means(intervals, 1.0, starts, length)
        known[known <= 0.5] = np.nan
        if self.period:
            vectors = np.exp(2j * np.pi * values / self.period)
            mean = _window_means(intervals, vectors, starts, length) * (1 / known)
            angles = np.angle(mean) / (2 * np.pi) * self.period
            return np.where(np.abs(mean) >= _STEADY, angles, np.nan)
        means = _window_means(intervals, values, starts, length) / known
        # Rounding in the running sums must not part windows of one value.
        return np.asarray(np.round(means / self.precision) * self.precision)

    @property
    def precision(self) -> float:
        """The step to which its means are rounded."""
        return float(2.0 ** np.floor(np.log2(np.abs(self.distinct).max(initial=0) or 1) - 30))

    def state_cover(self, starts: np.ndarray, length: float) -> dict[Any, np.ndarray]:
        """Return the share of each window that each state covers."""
        intervals, values = self.intervals(length)
        is_whole = (self.distinct == self.distinct.round()).all()
        labels = (self.distinct.astype(int) if is_whole else self.distinct).tolist()
        if "states" in self.annotations:
            labels = [self.annotations["states"][number] for number in labels]
        return {
            label: _window_means(intervals[values == value], 1.0, starts, length)
            for label, value in zip(labels, self.distinct, strict=True)
        }


def with_end(times: np.ndarray, values: np.ndarray, end: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return a series with a missing sample at its end, so that its last value does not hold on."""
    return np.append(times, end), np.append(values, np.nan)


def usual_wait(times: np.ndarray) -> float:
    """Return the usual time from one sample to the next, also where they come in bunches."""
    run = max(min(_BUNCH, len(times) // 8), 1)
    return float(np.median(times[run:] - times[:-run]) / run) if len(times) > 1 else 0.0


def wraps(values: np.ndarray, turn: float) -> bool:
    """Tell whether some angles stay within one turn, and jump between its ends."""
    known = values[np.isfinite(values)]
    return bool((np.abs(np.diff(known)) > turn / 2).any() and np.ptp(known) <= 1.01 * turn)


def _briefly_missing(times: np.ndarray, values: np.ndarray, longest: float) -> np.ndarray:
    """Return the mask of the missing samples that lie between two close known ones."""
    is_missing = np.isnan(values)
    first, stop = runs_of(is_missing).T
    padded = np.concatenate([[-np.inf], times, [np.inf]])
    is_brief = padded[stop + 1] - padded[first] <= longest
    is_missing[is_missing] = np.repeat(is_brief, stop - first)
    return is_missing


def label_cover(epoch: neo.Epoch, starts: np.ndarray, length: float) -> dict[str, np.ndarray]:
    """Return the share of each window that each label covers, with the labels in order of time."""
    intervals = epoch_intervals(epoch, "by")
    labels = np.array(
        [as_text(label) for label in epoch.labels] or [epoch.name or "epoch"] * len(epoch)
    )
    in_order = dict.fromkeys(labels[np.argsort(intervals[:, 0], kind="stable")].tolist())
    return {
        label: _window_means(merged(intervals[labels == label]), 1.0, starts, length)
        for label in in_order
    }


def _window_means(
    intervals: np.ndarray, heights: np.ndarray | float, starts: np.ndarray, length: float
) -> np.ndarray:
    """Return the mean in each window of steps, which are sorted and do not overlap."""
    if not len(intervals):
        return np.zeros(len(starts))
    intervals = intervals.clip(starts.min(), starts.max() + length)
    areas = heights * (intervals[:, 1] - intervals[:, 0])
    running = np.column_stack([np.cumsum(areas) - areas, np.cumsum(areas)]).ravel()
    knots = np.maximum.accumulate(intervals.ravel())
    totals = np.interp(starts + length, knots, running) - np.interp(starts, knots, running)
    return np.asarray(totals / length)


def bin_edges(bins: Any, means: np.ndarray, covariate: Covariate) -> np.ndarray:
    """Return rising edges in a covariate's unit.

    A number of bins gives bins of equal time, or for an angle equal arcs, the first around zero.
    """
    if isinstance(bins, Integral) and not isinstance(bins, bool):
        if covariate.period and int(bins) > 0:
            return (np.arange(int(bins) + 1) - 0.5) * covariate.period / int(bins)
        return _equal_time(int(bins), means[np.isfinite(means)], covariate.name)
    is_list = isinstance(bins, list | tuple | range | np.ndarray) and np.ndim(bins) == 1
    edges = np.array([_in_unit_of(covariate, edge) for edge in bins] if is_list else [])
    if len(edges) < 2 or not (edges[1:] > edges[:-1]).all():
        raise ValueError(f"by: bins must be a number of bins, or rising edges; got {bins!r}")
    if covariate.period and np.ptp(edges) > covariate.period * (1 + 1e-3):
        raise ValueError(
            f"by: {covariate.name!r} is an angle, so the edges may span one turn at most, which is "
            f"{covariate.period:.4g} {covariate.unit_text}; got {bins!r}"
        )
    return edges


def binned(means: np.ndarray, edges: np.ndarray, covariate: Covariate) -> np.ndarray:
    """Return the bin of each mean, or -1 for none."""
    slack = covariate.precision
    is_inside = (means >= edges[0] - slack) & (means <= edges[-1] + slack)
    return np.where(is_inside, np.digitize(means, edges[1:-1]), -1)


def bin_labels(edges: np.ndarray) -> list[str]:
    """Return a label for each bin, with as many digits as tell the edges apart."""
    for digits in range(4, 18):
        if len(set(texts := [f"{edge:.{digits}g}" for edge in edges])) == len(edges):
            break
    return [f"{low} to {high}" for low, high in pairwise(texts)]


def _in_unit_of(covariate: Covariate, edge: Any) -> float:
    if not isinstance(edge, pq.Quantity):
        return float(edge) if isinstance(edge, int | float | np.number) else np.nan
    try:
        return float(edge.magnitude) * factor(edge, covariate.units)
    except ValueError:
        raise ValueError(
            f"by: the edges are in {edge.dimensionality}, but {covariate.name!r} is in "
            f"{covariate.unit_text or 'no unit'}"
        ) from None


def _equal_time(count: int, means: np.ndarray, name: str) -> np.ndarray:
    if not 1 <= count <= len(means):
        raise ValueError(
            f"by: bins must be from 1 to the {len(means)} windows in which {name!r} is known; "
            f"got {count}"
        )
    distinct, counts = np.unique(means, return_counts=True)
    below = np.cumsum(counts)[:-1]
    wanted = np.arange(1, count) * len(means) / count
    cuts = np.abs(below[:, None] - wanted).argmin(axis=0) if len(below) else np.zeros(0, int)
    if len(np.unique(cuts)) < count - 1:
        raise ValueError(
            f"by: {name!r} is {distinct[counts.argmax()]:g} in too many windows for {count} "
            "bins of equal time; give fewer bins, or their edges"
        )
    return np.concatenate([distinct[:1], (distinct[cuts] + distinct[cuts + 1]) / 2, distinct[-1:]])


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
