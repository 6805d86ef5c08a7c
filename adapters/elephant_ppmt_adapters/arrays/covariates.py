"""What labels and covariates, such as a running speed, say about each window."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import neo
import numpy as np
import quantities as pq

from ..basics.intervals import merged, runs_of
from ..basics.messages import as_text
from ..basics.physical_units import in_seconds
from ..basics.unit_names import full_turn
from .unusable_time import epoch_intervals

MOST_STATES = 10  # distinct values of a series that is a state
_GAP = 5  # times the usual wait; a longer one for the next sample is missing data
_BUNCH = 60  # samples over which the usual wait is taken, as a computer stamps several at once
_STEADY = 0.5  # mean resultant length of an angle that stays within about 110 degrees of its mean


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
