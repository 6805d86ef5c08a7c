"""Find the time that a recording's inputs share, and lay a grid over each trial."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import neo
import numpy as np

from ..basics.neo_types import extent, is_a, is_binned
from ..basics.physical_units import hertz, precision, seconds
from ..basics.time_grid import TimeGrid, clock_error, grid_between, whole
from .recording import Recording, Trial


def fixed_bin_size(recording: Recording, bin_size: float | None) -> float | None:
    """Return the bin size that the caller or a BinnedSpikeTrain dictates, if any does."""
    for trial in recording.trials:
        for binned in filter(is_binned, trial.ensembles):
            own = seconds(binned.bin_size, "bin_size")
            if bin_size is not None and not math.isclose(own, bin_size, rel_tol=1e-9):
                raise ValueError(
                    f"a BinnedSpikeTrain has bins of {own:g} s, but bin_size is {bin_size:g} s. "
                    "Use one bin size throughout, or pass the spike trains themselves"
                )
            bin_size = own
    return bin_size


@dataclass(frozen=True)
class TrialSpan:
    """A trial's part of an analysis, in seconds on the trial's own clock."""

    grid: TimeGrid
    first_window: int  # of the result
    offered: tuple[float, float]  # what any input holds of the time asked for
    shared: float  # how much of that they all hold
    shortest: str  # the channel that holds least


class _Shared(NamedTuple):
    start: float
    stop: float
    error: float  # how well those are known
    whole: tuple[float, float]
    shortest: str


def trial_spans(
    recording: Recording,
    bin_size: float,
    t_start: float | None,
    t_stop: float | None,
    channels: Sequence[int] | None = None,
    step_bins: int = 1,
) -> tuple[list[TrialSpan], float]:
    """Return each trial's span, and the start of the analysis on the result's clock.

    Trials keep their clock if they start together, or all lie around an event at time zero.
    Otherwise the result's clock, which `t_start` and `t_stop` refer to, is zero at each start.
    """
    channels = channels or range(len(recording.channel_names))
    spans = [_shared_span(trial, recording, channels) for trial in recording.trials]
    starts, stops, errors = np.array([span[:3] for span in spans]).T
    error, usual = 1e-9 + clock_error(*starts, *stops), float(np.median(starts))
    if (np.abs(starts - usual) <= errors + error).all():
        origin = _roundest(np.max(starts - errors), np.min(starts + errors), usual)
        starts, shifts = np.full(len(spans), origin), np.zeros(len(spans))
    elif starts.max() <= 0 <= stops.min():
        origin, shifts = float(starts.min()), np.zeros(len(spans))
    else:
        origin, shifts = 0.0, starts
    end = float(np.max(stops - shifts))
    low, high = origin if t_start is None else t_start, end if t_stop is None else t_stop
    if low < origin - error - errors.max() or high > end + error + errors.max() or low >= high:
        raise ValueError(
            f"t_start and t_stop must be in order and within the time that the inputs share, "
            f"{origin:.12g} to {end:.12g} s; got {low:.12g} to {high:.12g} s"
        )
    found, step = [], step_bins * bin_size
    for trial, span, start, shift in zip(
        recording.trials, spans, starts.tolist(), shifts.tolist(), strict=True
    ):
        first = max(math.ceil((start - shift - low - error - span.error) / step), 0)
        begin = _on_binned_edge(
            trial, low + shift + first * step, bin_size, t_start is None and not first
        )
        stop = (
            span.stop + span.error if t_stop is None else min(span.stop + span.error, high + shift)
        )
        offered = (
            span.whole[0] if t_start is None else max(span.whole[0], low + shift),
            span.whole[1] if t_stop is None else min(span.whole[1], high + shift),
        )
        shared = max(min(offered[1], span.stop) - max(offered[0], start), 0)
        found.append(
            TrialSpan(grid_between(begin, stop, bin_size), first, offered, shared, span.shortest)
        )
    return found, found[0].grid.t_start - found[0].first_window * step - float(shifts[0])


def _roundest(low: float, high: float, near: float) -> float:
    """Return the number with the fewest decimals in a range."""
    return next((r for digits in range(7) if low <= (r := round(near, digits)) <= high), near)


def _shared_span(trial: Trial, recording: Recording, channels: Sequence[int]) -> _Shared:
    named = {
        id(item): (item, recording.channel_names[c])
        for c in reversed(channels)
        for item in trial.items(c)
    }
    if not named:
        raise ValueError("a trial holds neither spike trains nor signals; remove it")
    items, names = zip(*named.values(), strict=True)
    starts, stops = np.array([extent(item) for item in items]).T
    errors = np.array([_edge_error(item, len(recording.trials) > 1) for item in items])
    # Of the edges that are the same within their errors, the best known one counts.
    order = np.lexsort((-starts, errors))
    latest = order[(starts + errors >= np.max(starts - errors))[order].argmax()]
    order = np.lexsort((stops, errors))
    earliest = order[(stops - errors <= np.min(stops + errors))[order].argmax()]
    if starts[latest] >= stops[earliest]:
        raise ValueError(
            f"the inputs share no time: {names[earliest]!r} spans {starts[earliest]:.12g} to "
            f"{stops[earliest]:.12g} s and {names[latest]!r} spans {starts[latest]:.12g} to "
            f"{stops[latest]:.12g} s. Put them on one clock, for example with time_shift"
        )
    whole, error = (float(starts.min()), float(stops.max())), max(errors[[latest, earliest]])
    return _Shared(starts[latest], stops[earliest], error, whole, names[np.argmin(stops - starts)])


def _edge_error(item: Any, is_trial: bool) -> float:
    """Return how far an object's ends may lie from where they were meant to."""
    if is_a(item, neo.AnalogSignal):  # a trial's edges fall between samples
        return precision(item.t_start) + is_trial / hertz(item.sampling_rate, "sampling_rate")
    return max(precision(item.t_start), precision(item.t_stop))


def _on_binned_edge(trial: Trial, start: float, bin_size: float, may_move: bool) -> float:
    """Return `start`, moved to the next edge of the trial's BinnedSpikeTrains if allowed."""
    for binned in filter(is_binned, trial.ensembles):
        edge = extent(binned)[0]
        offset = (start - edge) / bin_size
        if whole(offset, 1e-6 + clock_error(start, edge) / bin_size) is None:
            if not may_move:
                raise ValueError(
                    f"the analysis starts at {start:.12g} s, inside a bin of a BinnedSpikeTrain "
                    f"that starts at {edge:.12g} s. Align t_start and all bin edges"
                )
            start = edge + math.ceil(offset) * bin_size
        may_move = False
    return start
