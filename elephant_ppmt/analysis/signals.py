"""Look a recording's signals over for flaws, and resample them into rows."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from elephant_ppmt_adapters.arrays.frames import Frames, Scan, excerpts_of, scan
from elephant_ppmt_adapters.arrays.full_rate import kept_flaws, still_in_use
from elephant_ppmt_adapters.arrays.recording import Recording, Trial
from elephant_ppmt_adapters.arrays.resampling import Stretch, resample
from elephant_ppmt_adapters.arrays.samples import Samples
from elephant_ppmt_adapters.arrays.signal_flaws import Flaws, flaws_of, is_flat
from elephant_ppmt_adapters.basics.notes import Note
from elephant_ppmt_adapters.basics.physical_units import factor
from elephant_ppmt_adapters.basics.time_grid import TimeGrid

from ..estimators.data import Signal, mean_of_trials
from ..estimators.problem import Runner
from .plan import Plan
from .signal_notes import flaw_notes

_STRETCH_BINS = 200_000  # of a channel at a time: more are quicker, and take more memory


class _Column(NamedTuple):
    """A channel in one trial."""

    samples: Samples
    number: int  # among the signal's columns
    gain: float  # to the unit of the first trial
    frames: Scan
    place: int  # among the columns of those
    missing: np.ndarray | None  # (start, stop) rows
    full_rate_flaws: Flaws | None


def _columns(
    channels: list[int], recording: Recording, trial: Trial, grid: TimeGrid
) -> Iterator[tuple[int, _Column]]:
    """Yield each channel with its column. The columns of a signal are read together."""
    first = recording.n_ensembles
    by_signal: dict[int, list[int]] = {}
    for channel in channels:
        by_signal.setdefault(id(trial.columns[channel - first][0]), []).append(channel)
    for together in by_signal.values():
        signal = trial.columns[together[0] - first][0]
        samples = Samples(signal, [trial.columns[channel - first][1] for channel in together])
        frames, missing = scan(samples, grid.t_start, grid.t_stop, trial.excluded)
        gain = factor(signal.units, recording.signal_units[together[0] - first])
        kept = [f and still_in_use(f, grid, trial.excluded) for f in kept_flaws(signal)]
        for place, (channel, number) in enumerate(zip(together, samples.columns, strict=True)):
            yield (
                channel,
                _Column(samples, number, gain, frames, place, missing.get(place), kept[number]),
            )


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
        for trial, grid in self._place.trials:
            for channel, column in _columns(channels, recording, trial, grid):
                self._sources[channel].append(column)
        self.flat: list[int] = []
        self.gaps: dict[int, np.ndarray] = {}  # of the first trial
        self.finite: dict[int, np.ndarray] = {}
        flaws = {}
        for channel, columns in self._sources.items():
            frames = Frames.of([c.frames for c in columns], [c.place for c in columns])
            self.flat += [channel] * is_flat(frames)
            self.gaps[channel] = np.empty((0, 2)) if (gaps := columns[0].missing) is None else gaps
            self.finite[channel] = self._place.untouched([column.missing for column in columns])
            found = [column.full_rate_flaws for column in columns if column.full_rate_flaws]
            if len(found) < len(columns):
                sources = [(column.samples, column.number) for column in columns]
                found = flaws_of(frames, partial(excerpts_of, frames, sources))
            flaws[recording.channel_names[channel]] = found
        notes += flaw_notes(flaws)

    def read_when_needed(self) -> dict[int, Signal]:
        """Return the channels without their samples, for data that is too large to hold."""
        place, signals = self._place, {}
        for channel in self._sources:
            usable = self.finite[channel] & place.unmarked & (channel not in self.flat)
            usable = place.sum_trials(usable) > 0 if self._plan.settings.pool_trials else usable
            signals[channel] = Signal(usable, partial(self.samples, channel))
        return signals

    def decimated(self, run: Runner) -> dict[int, Signal]:
        """Return the channels with their samples in single precision, each less a constant.

        All channels are read a stretch at a time, as a proxy loads all its columns together.
        """
        place, channels = self._place, list(self._sources)
        samples = np.full((len(channels), place.n_bins), np.nan, np.float32)
        levels: dict[int, float] = {}

        def decimate(parts: list[tuple[int, range]], number: int) -> None:
            values = np.concatenate(self._stretches(channels[number], parts))
            if number not in levels and (known := values[np.isfinite(values)]).size:
                levels[number] = known.mean()
            first = place.offsets[parts[0][0]] + parts[0][1].start
            samples[number, first : first + len(values)] = values - levels.get(number, 0)

        numbers = [n for n, channel in enumerate(channels) if channel not in self.flat]
        for parts in self._parts():
            run.here(partial(decimate, parts), numbers)
        trials, pool_trials = place.windows_alone, self._plan.settings.pool_trials
        return {c: Signal.held(samples[n], trials, pool_trials) for n, c in enumerate(channels)}

    def samples(self, channel: int, rows: np.ndarray) -> np.ndarray:
        """Return a channel in some of the layout's rows, as (row, bin); NaN in unusable ones."""
        read = partial(self._resampled, channel)
        return (
            mean_of_trials(read, self._place, rows)
            if self._plan.settings.pool_trials
            else read(rows)
        )

    def _parts(self) -> Iterator[list[tuple[int, range]]]:
        """Yield consecutive (trial, bins), as many at a time as make one stretch."""
        parts, n_bins = list[tuple[int, range]](), 0
        for trial, (_, grid) in enumerate(self._place.trials):
            for first in range(0, grid.n_bins, _STRETCH_BINS):
                bins = range(first, min(first + _STRETCH_BINS, grid.n_bins))
                if n_bins + len(bins) > _STRETCH_BINS:
                    yield parts
                    parts, n_bins = [], 0
                parts.append((trial, bins))
                n_bins += len(bins)
        yield parts

    def _stretches(self, channel: int, parts: list[tuple[int, range]]) -> list[np.ndarray]:
        """Return a channel in some bins of some trials."""
        layout, stretches = self._plan.layout, []
        for number, bins in parts:
            column, (trial, grid) = self._sources[channel][number], self._place.trials[number]
            stretches.append(Stretch(column.samples, column.number, grid, trial.excluded, bins))
        found = resample(stretches, layout.frequencies[-1] + layout.half_bandwidth, self._offset)
        for values, (number, _) in zip(found, parts, strict=True):
            values *= self._sources[channel][number].gain
        return found

    def _resampled(self, channel: int, rows: np.ndarray) -> np.ndarray:
        place = self._place
        result = np.full((len(rows), place.length), np.nan)
        if channel in self.flat:
            return result
        trials, starts = place.row_trial[rows], place.first_bins[rows]
        inside = {trial: np.flatnonzero(trials == trial) for trial in np.unique(trials).tolist()}
        parts = [
            (trial, range(starts[of_trial].min(), starts[of_trial].max() + place.length))
            for trial, of_trial in inside.items()
        ]
        for (trial, bins), values in zip(parts, self._stretches(channel, parts), strict=True):
            windows = sliding_window_view(values, place.length)
            result[inside[trial]] = windows[starts[inside[trial]] - bins.start]
        result[np.isnan(result.sum(axis=1))] = np.nan
        return result
