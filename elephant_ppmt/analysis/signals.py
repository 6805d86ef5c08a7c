"""Look a recording's signals over for flaws, and resample them into rows."""

from __future__ import annotations

from collections.abc import Iterator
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
from elephant_ppmt_adapters.basics.physical_units import factor
from elephant_ppmt_adapters.basics.time_grid import TimeGrid

from .plan import Plan

_FLAWS = {"artefact": "artefacts", "dropout": "dropouts (stretches of one value)"}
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
        self, channels: list[int], recording: Recording, plan: Plan, offset: float, notes: list[str]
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

    def usable(self, channel: int) -> np.ndarray:
        """Return the mask of the layout's rows in which a channel has data."""
        place = self._place
        rows = self.finite[channel] & place.unmarked & (channel not in self.flat)
        return np.bincount(place.windows, rows) > 0 if self._plan.pool_trials else rows

    def samples(self, channel: int, rows: np.ndarray) -> np.ndarray:
        """Return a channel in some of the layout's rows, as (row, bin); NaN in unusable ones."""
        if not self._plan.pool_trials:
            return self._resampled(channel, rows)
        wanted = np.flatnonzero(np.isin(self._place.windows, rows))
        values = self._resampled(channel, wanted)
        windows, firsts = np.unique(self._place.windows[wanted], return_index=True)
        count = np.add.reduceat(np.isfinite(values[:, :1]), firsts, dtype=float)
        means = np.add.reduceat(np.nan_to_num(values), firsts) / np.where(count, count, np.nan)
        return means[np.searchsorted(windows, rows)]

    def _resampled(self, channel: int, rows: np.ndarray) -> np.ndarray:
        layout, place = self._plan.layout, self._place
        passband = layout.frequencies[-1] + layout.half_bandwidth
        result = np.full((len(rows), place.length), np.nan)
        for number in () if channel in self.flat else np.unique(place.row_trial[rows]):
            trial, grid = place.trials[number]
            source = self._sources[channel][number]
            own = np.flatnonzero(place.row_trial[rows] == number)
            starts = place.first_bins[rows[own]]
            bins = range(starts.min(), starts.max() + place.length)
            values = resample(
                source.samples, source.number, grid, trial.excluded, passband, bins, self._offset
            )
            values *= source.gain
            result[own] = sliding_window_view(values, place.length)[starts - bins.start]
        result[np.isnan(result.sum(axis=1))] = np.nan
        return result

    def _note_clipping(
        self, channel: int, frames: list[Frames], name: str, notes: list[str]
    ) -> None:
        shares = [
            clipped_share(source.samples, source.number, own)
            for source, own in zip(self._sources[channel], frames, strict=True)
        ]
        if (share := np.mean(shares)) > _HARMLESS_CLIPPING:
            notes.append(
                f"signal {name!r} is clipped in about {share:.0%} of its samples, which lowers its "
                "power and coherence, and adds harmonics"
            )

    def _note_flaws(self, frames: dict[str, list[Frames]], notes: list[str]) -> None:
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
                f"signal {listing(flawed)} has {what} at {intervals_text(np.vstack(times))}"
                f"{where}, which can ruin the estimate; leave them out with "
                "exclude=find_artifacts(signal)"
            )
