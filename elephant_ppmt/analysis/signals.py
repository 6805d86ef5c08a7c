"""Look a recording's signals over at their full rate: for missing time, and for flaws."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from elephant_ppmt_adapters.arrays.frames import Frames, Scan, excerpts_of, scan
from elephant_ppmt_adapters.arrays.full_rate import kept_flaws, still_in_use
from elephant_ppmt_adapters.arrays.recording import Recording, Trial
from elephant_ppmt_adapters.arrays.samples import Samples
from elephant_ppmt_adapters.arrays.signal_flaws import Flaws, flaws_of, is_flat
from elephant_ppmt_adapters.basics.physical_units import factor
from elephant_ppmt_adapters.basics.time_grid import TimeGrid

from .plan import Plan


class Column(NamedTuple):
    """Where a channel's samples are in one trial."""

    samples: Samples
    number: int  # among the signal's columns
    gain: float  # to the unit of the first trial


class ScannedSignal(NamedTuple):
    """A continuous channel. Lists have an item for each trial."""

    columns: list[Column]
    missing: list[np.ndarray | None]  # (start, stop) rows
    finite: np.ndarray  # mask of the rows without missing time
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
    for trial, grid in plan.placement.trials:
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
    frames = Frames.of([trial.frames for trial in trials], [trial.place for trial in trials])
    flaws = [trial.full_rate_flaws for trial in trials if trial.full_rate_flaws]
    if len(flaws) < len(trials):
        sources = [(column.samples, column.number) for column in columns]
        flaws = flaws_of(frames, partial(excerpts_of, frames, sources))
    return ScannedSignal(
        columns=columns,
        missing=missing,
        finite=plan.placement.untouched(missing),
        is_flat=is_flat(frames),
        flaws=flaws,
    )
