"""Cut a recording's channels into the rows that the estimators take."""

from __future__ import annotations

from collections import Counter

import neo
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from elephant_ppmt_adapters.binning import Counts, count_spikes, spike_clock, unit_bins
from elephant_ppmt_adapters.grid import touched_windows, whole
from elephant_ppmt_adapters.recording import Recording
from elephant_ppmt_adapters.resampling import resample
from elephant_ppmt_adapters.units import factor

from ..estimators.problem import Problem, Spikes
from ..multitaper.units import Units
from .methods import Method
from .plan import Plan

_HARMLESS_TICKS = 20  # per bin; the beat of a finer spike clock is below any noise
_POOLED_UNITS = 16  # that pooled trials are dealt into; more add little to the products


class Channels:
    """Loads channels as a plan lays them out, and keeps count of what it finds."""

    def __init__(self, recording: Recording, plan: Plan, method: Method) -> None:
        self._recording, self._plan, self._method = recording, plan, method
        self._trials = [
            (trial, grid)
            for trial, grid in zip(recording.trials, plan.grids, strict=True)
            if grid.n_bins
        ]
        counts = [count for count in plan.windows_per_trial if count]
        windows = np.concatenate([np.arange(count) for count in counts])
        self._order = np.argsort(windows, kind="stable")
        self._windows = windows[self._order]
        self._row_trial = np.repeat(np.arange(len(counts)), counts)[self._order]
        self._units: dict[int, Units] = {}
        self.n_spikes: Counter[int] = Counter()
        self.n_clipped: Counter[int] = Counter()
        self.notes: list[str] = []

    @property
    def in_memory(self) -> bool:
        """Whether the signals can be read on threads; a proxy's file may not bear two readers."""
        return all(isinstance(s, neo.AnalogSignal) for t, _ in self._trials for s in t.signals)

    def problem(self) -> Problem:
        """Bin and check the ensembles; return the problem."""
        plan, first_signal = self._plan, self._recording.n_ensembles
        ensembles = [channel for channel in plan.channels if channel < first_signal]
        for channel in ensembles:
            self._units[channel] = self._bin(channel)
            self._check_ensemble(channel)
        return Problem(
            plan.layout,
            ensembles,
            plan.channels[len(ensembles) :],
            plan.pairs,
            self._pooled_units if plan.pool_trials else self._units.__getitem__,
            self._spikes,
            self._halves,
            self._samples,
            plan.single_precision,
        )

    def _bin(self, channel: int) -> Units:
        layout = self._plan.layout
        shape = layout.window_bins, layout.step_bins
        offsets = np.cumsum([0, *(grid.n_bins for _, grid in self._trials)])
        found = [unit_bins(trial.ensembles[channel], grid) for trial, grid in self._trials]
        n_units = max(len(bins) for bins, _ in found)
        keys, observed = [np.empty(0, dtype=int)], []
        for (trial, grid), (bins, hidden), offset in zip(
            self._trials, found, offsets, strict=False
        ):
            usable = ~touched_windows(grid, trial.excluded, *shape)
            seen = np.zeros((n_units, len(usable)), dtype=bool)
            for unit, (own, gaps) in enumerate(zip(bins, hidden, strict=True)):
                keys.append(own + (unit * offsets[-1] + offset))
                seen[unit] = (
                    usable if gaps is None else usable & ~touched_windows(grid, gaps, *shape)
                )
            observed.append(seen)
        seen = np.hstack(observed)[:, self._order]
        if layout.evoked_removed:  # one trial is all mean
            seen &= (layout.sum_trials(seen.T.astype(int)) > 1).T[:, self._windows]
        dtype = np.int32 if n_units * offsets[-1] < 2**31 else np.int64
        starts = offsets[self._row_trial] + self._windows * layout.step_bins
        ordered = np.sort(np.concatenate(keys).astype(dtype), kind="stable")
        units = Units(ordered, n_units, int(offsets[-1]), starts, layout.window_bins, seen).active()
        self.n_spikes[channel] = units.n_spikes
        return units

    def _pooled_units(self, channel: int) -> Units:
        """Return the units of all trials as independent ones that saw the same path."""
        units = self._units[channel]
        if not units.n_units:
            return units
        sets = min(len(self._trials), max(_POOLED_UNITS // units.n_units, 2))
        groups = np.arange(units.n_units)[:, None] * sets + self._row_trial % sets
        return units.regrouped(groups, self._windows).active()

    def _check_ensemble(self, channel: int) -> None:
        if not self._units[channel].n_units:
            raise ValueError(
                f"ensemble {self._recording.channel_names[channel]!r} has no spikes in the usable "
                "windows. Leave it out, or check t_start, t_stop and exclude"
            )
        tick = spike_clock(self._trials[0][0].ensembles[channel])
        ticks = self._plan.layout.bin_size / tick if tick else np.inf
        if ticks < _HARMLESS_TICKS and not whole(ticks, 0.01):
            self.notes.append(
                f"spike times lie on a clock of {tick:.4g} s that does not divide the bin_size of "
                f"{self._plan.layout.bin_size:g} s, which can add a false spectral line; "
                "give a multiple of it as bin_size"
            )

    def _spikes(self, channel: int) -> Spikes:
        counted = self._count(channel)
        self.n_clipped[channel] = sum(own.n_clipped for own in counted)
        return self._rows(counted)

    def _halves(self, channel: int) -> tuple[Spikes, Spikes]:
        return self._rows(self._count(channel, half=0)), self._rows(self._count(channel, half=1))

    def _count(self, channel: int, half: int | None = None) -> list[Counts]:
        clip = self._method.bernoulli
        return [
            count_spikes(
                trial.ensembles[channel],
                grid,
                trial.excluded,
                clip,
                None if half is None else (half + number) % 2,  # so single units alternate
            )
            for number, (trial, grid) in enumerate(self._trials)
        ]

    def _rows(self, counted: list[Counts]) -> Spikes:
        spikes = [self._windowed(own.spikes) for own in counted]
        sizes = [self._windowed(own.n_observed) for own in counted]
        if all((size == size[:, :1]).all() for size in sizes):
            sizes = [size[:, :1] for size in sizes]
        counts, n_units = self._ordered(spikes), self._ordered(sizes)
        if not (usable := n_units.min(axis=1, keepdims=True) > 0).all():
            counts, n_units = counts * usable, n_units * usable
        return Spikes(self._pooled(counts), self._pooled(n_units))

    def _samples(self, channel: int, rows: np.ndarray) -> np.ndarray:
        if not self._plan.pool_trials:
            return self._resampled(channel, rows)
        wanted = np.flatnonzero(np.isin(self._windows, rows))
        values = self._resampled(channel, wanted)
        windows, firsts = np.unique(self._windows[wanted], return_index=True)
        count = np.add.reduceat(np.isfinite(values[:, :1]), firsts, dtype=float)
        means = np.add.reduceat(np.nan_to_num(values), firsts) / np.where(count, count, np.nan)
        return means[np.searchsorted(windows, rows)]

    def _resampled(self, channel: int, rows: np.ndarray) -> np.ndarray:
        layout, index = self._plan.layout, channel - self._recording.n_ensembles
        passband = layout.frequencies[-1] + layout.nw / layout.window_size
        result = np.empty((len(rows), layout.window_bins))
        for number in np.unique(self._row_trial[rows]):
            (trial, grid), places = self._trials[number], self._row_trial[rows] == number
            signal, column = trial.columns[index]
            starts = self._windows[rows[places]] * layout.step_bins
            bins = range(starts.min(), starts.max() + layout.window_bins)
            values = resample(signal, column, grid, trial.excluded, passband, bins)
            values *= factor(signal.units, self._recording.signal_units[index])
            result[places] = sliding_window_view(values, layout.window_bins)[starts - bins.start]
        result[np.isnan(result.sum(axis=1))] = np.nan
        name = self._recording.channel_names[channel]
        if len(rows) == len(self._windows):
            spread = np.ptp(result, axis=1)
            if np.isnan(spread).all():
                raise ValueError(
                    f"signal {name!r} has NaN or excluded time in every window. Leave it out, or "
                    "use a shorter window_size"
                )
            if not np.nanmax(spread):
                raise ValueError(
                    f"signal {name!r} is constant, so it has no spectrum. Leave it out"
                )
        return result

    def _windowed(self, values: np.ndarray) -> np.ndarray:
        layout = self._plan.layout
        return sliding_window_view(values, layout.window_bins)[:: layout.step_bins]

    def _ordered(self, trials: list[np.ndarray]) -> np.ndarray:
        """Merge the windows of all trials, sorted by window."""
        return trials[0] if len(trials) == 1 else np.concatenate(trials)[self._order]

    def _pooled(self, rows: np.ndarray) -> np.ndarray:
        """Add up the trials of each window, if they are realisations of one path."""
        if not self._plan.pool_trials:
            return rows
        return np.add.reduceat(rows, np.unique(self._windows, return_index=True)[1], dtype=float)
