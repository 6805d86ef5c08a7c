"""Scan a recording's signals for gaps and flaws, and resample them onto the bins."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from elephant_ppmt_adapters.artifacts import (
    Flaws,
    Frames,
    Scan,
    excerpts_of,
    flaws_of,
    is_flat,
    kept_flaws,
    scan,
    still_in_use,
)
from elephant_ppmt_adapters.physical_units import factor
from elephant_ppmt_adapters.recording import Recording, Trial
from elephant_ppmt_adapters.resampling import Samples, Stretch, resample
from elephant_ppmt_adapters.time_grid import TimeGrid

from ..core.data import Signal
from .plan import Plan

_STRETCH_BINS = 200_000  # of a channel at a time: more are quicker, and take more memory
_Parts = list[tuple[int, range]]  # some trials, each with some of its bins


class Column(NamedTuple):
    """Where a channel's samples are in one trial."""

    samples: Samples
    number: int  # among the signal's columns
    gain: float  # to the unit of the first trial


class ScannedSignal(NamedTuple):
    """A continuous channel. Lists have an item for each trial."""

    columns: list[Column]
    missing: list[np.ndarray | None]  # (start, stop) rows
    finite: np.ndarray  # mask of the segments without missing time
    is_flat: bool
    flaws: list[Flaws]


class _InTrial(NamedTuple):
    column: Column
    frames: Scan
    place: int  # among the columns of those
    missing: np.ndarray | None
    full_rate_flaws: Flaws | None  # of a signal that was decimated as it was read


def scan_signals(recording: Recording, plan: Plan) -> dict[int, ScannedSignal]:
    """Return the continuous channels of a plan."""
    by_channel: dict[int, list[_InTrial]] = {channel: [] for channel in plan.signals}
    for trial, grid in plan.trials:
        for channel, found in _scan_trial(plan.signals, recording, trial, grid):
            by_channel[channel].append(found)
    return {channel: _over_trials(trials, plan) for channel, trials in by_channel.items()}


def _scan_trial(
    channels: list[int], recording: Recording, trial: Trial, grid: TimeGrid
) -> Iterator[tuple[int, _InTrial]]:
    """Yield each channel with what one trial shows. The columns of a signal are read together."""
    first = recording.n_ensembles
    by_signal: dict[int, list[int]] = {}
    for channel in channels:
        signal, _ = trial.columns[channel - first]
        by_signal.setdefault(id(signal), []).append(channel)
    for together in by_signal.values():
        signal, _ = trial.columns[together[0] - first]
        numbers = [trial.columns[channel - first][1] for channel in together]
        samples = Samples(signal, numbers)
        frames, missing = scan(samples, grid.t_start, grid.t_stop, trial.excluded)
        gain = factor(signal.units, recording.signal_units[together[0] - first])
        kept = kept_flaws(signal)
        for place, (channel, number) in enumerate(zip(together, numbers, strict=True)):
            flaws = kept[number]
            if flaws is not None:
                flaws = still_in_use(flaws, grid, trial.excluded)
            column = Column(samples, number, gain)
            yield channel, _InTrial(column, frames, place, missing.get(place), flaws)


def _over_trials(trials: list[_InTrial], plan: Plan) -> ScannedSignal:
    columns = [trial.column for trial in trials]
    missing = [trial.missing for trial in trials]
    scans, places = [trial.frames for trial in trials], [trial.place for trial in trials]
    frames = Frames.of(scans, places, [column.gain for column in columns])
    flaws = [trial.full_rate_flaws for trial in trials if trial.full_rate_flaws]
    if len(flaws) < len(trials):
        sources = [(column.samples, column.number) for column in columns]
        flaws = flaws_of(frames, partial(excerpts_of, frames, sources))
    return ScannedSignal(
        columns=columns,
        missing=missing,
        finite=plan.untouched(missing),
        is_flat=is_flat(frames),
        flaws=flaws,
    )


def decimated(signals: dict[int, ScannedSignal], plan: Plan) -> dict[int, Signal]:
    """Return the channels with their samples in single precision, each less a constant.

    All channels are read a stretch at a time, as a proxy loads all its columns together.
    """
    scanned = list(signals.values())
    samples = np.full((len(scanned), plan.grid.n_bins), np.nan, np.float32)
    levels: dict[int, float] = {}

    def decimate(parts: _Parts, number: int) -> None:
        values = np.concatenate(_resampled(scanned[number], parts, plan))
        if number not in levels and (known := values[np.isfinite(values)]).size:
            levels[number] = known.mean()
        trial, bins = parts[0]
        first = plan.grid.trial_offsets[trial] + bins.start
        samples[number, first : first + len(values)] = values - levels.get(number, 0)

    varying = [number for number, signal in enumerate(scanned) if not signal.is_flat]
    for parts in _stretches(plan):
        plan.workers.here(partial(decimate, parts), varying)

    return {
        channel: Signal.held(of_channel, plan.grid, plan.settings.pool_trials)
        for channel, of_channel in zip(signals, samples, strict=True)
    }


def read_when_needed(signal: ScannedSignal, plan: Plan, offset: float) -> Signal:
    """Return a channel without its samples. It is sampled `offset` bins after the bins' centres."""
    usable = signal.finite & plan.not_excluded & (not signal.is_flat)
    by_trial = Signal(usable, partial(_segments, signal, plan, offset))
    return by_trial.mean_of_trials(plan.grid) if plan.settings.pool_trials else by_trial


def _stretches(plan: Plan) -> Iterator[_Parts]:
    """Yield all bins in order, as many at a time as make one stretch."""
    parts: _Parts = []
    n_bins = 0
    for trial, (_, grid) in enumerate(plan.trials):
        for first in range(0, grid.n_bins, _STRETCH_BINS):
            bins = range(first, min(first + _STRETCH_BINS, grid.n_bins))
            if n_bins + len(bins) > _STRETCH_BINS:
                yield parts
                parts, n_bins = [], 0
            parts.append((trial, bins))
            n_bins += len(bins)
    yield parts


def _resampled(
    signal: ScannedSignal, parts: _Parts, plan: Plan, offset: float = 0.0
) -> list[np.ndarray]:
    """Return a channel in some bins of some trials."""
    stretches = []
    for number, bins in parts:
        column = signal.columns[number]
        trial, grid = plan.trials[number]
        stretches.append(Stretch(column.samples, column.number, grid, trial.excluded, bins))
    passband = plan.grid.frequencies[-1] + plan.grid.half_bandwidth
    found = resample(stretches, passband, offset)
    for values, (number, _) in zip(found, parts, strict=True):
        values *= signal.columns[number].gain
    return found


def _segments(signal: ScannedSignal, plan: Plan, offset: float, segments: np.ndarray) -> np.ndarray:
    """Return a channel in some segments of single trials, (segment, bin); NaN if unusable."""

    result = np.full((len(segments), plan.grid.window_bins), np.nan)
    if signal.is_flat:
        return result
    trials, starts = plan.grid.trial_numbers[segments], plan.grid.starts_in_trial[segments]
    inside = {trial: np.flatnonzero(trials == trial) for trial in np.unique(trials).tolist()}
    parts = [
        (trial, range(starts[of_trial].min(), starts[of_trial].max() + plan.grid.window_bins))
        for trial, of_trial in inside.items()
    ]
    for (trial, bins), values in zip(parts, _resampled(signal, parts, plan, offset), strict=True):
        windows = sliding_window_view(values, plan.grid.window_bins)
        result[inside[trial]] = windows[starts[inside[trial]] - bins.start]
    result[np.isnan(result.sum(axis=1))] = np.nan
    return result
