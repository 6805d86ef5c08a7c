"""Look a recording's signals over for flaws, and resample them into rows."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import neo
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from elephant_ppmt_adapters.arrays.frames import Frames, frames_of
from elephant_ppmt_adapters.arrays.recording import Recording, Trial
from elephant_ppmt_adapters.arrays.resampling import resample
from elephant_ppmt_adapters.arrays.samples import Samples
from elephant_ppmt_adapters.arrays.signal_flaws import clipped_share, flaws_of, is_flat
from elephant_ppmt_adapters.basics.intervals import merged
from elephant_ppmt_adapters.basics.messages import intervals_text, listing
from elephant_ppmt_adapters.basics.notes import Note
from elephant_ppmt_adapters.basics.physical_units import factor
from elephant_ppmt_adapters.basics.time_grid import TimeGrid

from ..estimators.data import Signal, mean_of_trials
from ..estimators.problem import Runner
from .plan import Plan

_FLAWS = {"artefact": "artefacts", "dropout": "dropouts (stretches of one value)"}
_STRETCH_BINS = 200_000  # of a channel at a time: more are quicker, and take more memory
_HARMLESS_CLIPPING = 0.05  # of the samples; Gaussian noise then keeps 98% of its coherence


class _Column(NamedTuple):
    """Where a channel's samples of one trial are."""

    samples: Samples
    number: int
    gain: float  # to the unit of the first trial


def _columns(
    channels: list[int], recording: Recording, trial: Trial, grid: TimeGrid
) -> Iterator[tuple[int, _Column, Frames]]:
    """Yield each channel with its column and frames. The columns of a signal are read together."""
    first = recording.n_ensembles
    by_signal: dict[int, list[int]] = {}
    for channel in channels:
        by_signal.setdefault(id(trial.items(channel)[0]), []).append(channel)
    for own in by_signal.values():
        samples = Samples(trial.items(own[0])[0], [trial.columns[c - first][1] for c in own])
        found = frames_of(samples, grid.t_start, grid.t_stop, trial.excluded)
        for channel, number, frames in zip(own, samples.columns, found, strict=True):
            gain = factor(samples.signal.units, recording.signal_units[channel - first])
            yield channel, _Column(samples, number, gain), frames


class SignalRows:
    """The continuous channels of a plan."""

    def __init__(
        self,
        channels: list[int],
        recording: Recording,
        plan: Plan,
        offset: float,
        notes: list[Note],
    ) -> None:
        self._offset = offset  # bins from a bin's centre to where it is sampled
        self._plan, self._place = plan, plan.placement
        self._sources: dict[int, list[_Column]] = {c: [] for c in channels}  # by trial
        frames: dict[int, list[Frames]] = {c: [] for c in channels}
        for trial, grid in self._place.trials:
            for channel, column, own in _columns(channels, recording, trial, grid):
                self._sources[channel].append(column)
                frames[channel].append(own)
        self.flat = [c for c in channels if is_flat(frames[c])]
        self.gaps = {c: frames[c][0].missing for c in channels}  # of the first trial
        self.finite = {
            c: self._place.untouched([own.missing for own in frames[c]]) for c in channels
        }
        self._note_flaws(
            {recording.channel_names[c]: frames[c] for c in channels if c not in self.flat}, notes
        )
        for channel in channels:
            self._note_clipping(channel, frames[channel], recording.channel_names[channel], notes)

    @property
    def in_memory(self) -> bool:
        """Whether they can be read on threads; a proxy's file may not bear two readers."""
        columns = (column for trials in self._sources.values() for column in trials)
        return all(isinstance(column.samples.signal, neo.AnalogSignal) for column in columns)

    def read_when_needed(self) -> dict[int, Signal]:
        """Return the channels without their samples, for data that is too large to hold."""
        place, signals = self._place, {}
        for channel in self._sources:
            usable = self.finite[channel] & place.unmarked & (channel not in self.flat)
            usable = place.sum_trials(usable) > 0 if self._plan.pool_trials else usable
            signals[channel] = Signal(usable, partial(self.samples, channel))
        return signals

    def decimated(self, run: Runner) -> dict[int, Signal]:
        """Return the channels with their samples in single precision, each less a constant.

        All channels are read a stretch at a time, as a proxy loads all its columns together.
        """
        place, channels = self._place, list(self._sources)
        samples = np.full((len(channels), place.n_bins), np.nan, np.float32)
        levels: dict[int, float] = {}

        def decimate(trial: int, bins: range, number: int) -> None:
            values = self._stretch(channels[number], trial, bins)
            if number not in levels and (known := values[np.isfinite(values)]).size:
                levels[number] = known.mean()
            first = place.offsets[trial] + bins.start
            samples[number, first : first + len(bins)] = values - levels.get(number, 0)

        numbers = [n for n, channel in enumerate(channels) if channel not in self.flat]
        for trial, (_, grid) in enumerate(place.trials):
            for first in range(0, grid.n_bins, _STRETCH_BINS):
                bins = range(first, min(first + _STRETCH_BINS, grid.n_bins))
                run.here(partial(decimate, trial, bins), numbers)
        trials, pool_trials = place.windows_alone, self._plan.pool_trials
        return {c: Signal.held(samples[n], trials, pool_trials) for n, c in enumerate(channels)}

    def samples(self, channel: int, rows: np.ndarray) -> np.ndarray:
        """Return a channel in some of the layout's rows, as (row, bin); NaN in unusable ones."""
        read = partial(self._resampled, channel)
        return mean_of_trials(read, self._place, rows) if self._plan.pool_trials else read(rows)

    def _stretch(self, channel: int, number: int, bins: range) -> np.ndarray:
        """Return a channel in some bins of a trial."""
        layout, source = self._plan.layout, self._sources[channel][number]
        trial, grid = self._place.trials[number]
        passband = layout.frequencies[-1] + layout.half_bandwidth
        values = resample(
            source.samples, source.number, grid, trial.excluded, passband, bins, self._offset
        )
        values *= source.gain
        return values

    def _resampled(self, channel: int, rows: np.ndarray) -> np.ndarray:
        place = self._place
        result = np.full((len(rows), place.length), np.nan)
        for number in () if channel in self.flat else np.unique(place.row_trial[rows]):
            inside = np.flatnonzero(place.row_trial[rows] == number)
            starts = place.first_bins[rows[inside]]
            bins = range(starts.min(), starts.max() + place.length)
            values = self._stretch(channel, number, bins)
            result[inside] = sliding_window_view(values, place.length)[starts - bins.start]
        result[np.isnan(result.sum(axis=1))] = np.nan
        return result

    def _note_clipping(
        self, channel: int, frames: list[Frames], name: str, notes: list[Note]
    ) -> None:
        shares = [
            clipped_share(source.samples, source.number, own)
            for source, own in zip(self._sources[channel], frames, strict=True)
        ]
        if (share := np.mean(shares)) > _HARMLESS_CLIPPING:
            notes.append(
                Note(
                    "signal-clipped",
                    f"signal {name!r} is clipped in about {share:.0%} of its samples, which "
                    "lowers its power and coherence, and adds harmonics",
                    [name],
                )
            )

    def _note_flaws(self, frames: dict[str, list[Frames]], notes: list[Note]) -> None:
        flaws = {name: flaws_of(own) for name, own in frames.items()}
        for kind, what in _FLAWS.items():
            by_name = {name: [trial[kind] for trial in own] for name, own in flaws.items()}
            flawed = {name: trials for name, trials in by_name.items() if any(map(len, trials))}
            if not flawed:
                continue
            times = [merged(np.vstack(trial)) for trial in zip(*flawed.values(), strict=True)]
            trials = [n for n, own in enumerate(times) if len(own)]
            where = f" (trials {listing(trials)})" * (len(times) > 1)
            notes.append(
                Note(
                    kind,
                    f"signal {listing(flawed)} has {what} at {intervals_text(np.vstack(times))}"
                    f"{where}, which can ruin the estimate; leave them out with "
                    "exclude=find_artifacts(signal)",
                    list(flawed),
                )
            )
