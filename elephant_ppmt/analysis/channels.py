"""Cut a recording's channels into the rows that the estimators take."""

from __future__ import annotations

from collections import Counter

import neo
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from elephant_ppmt_adapters.binning import Counts, count_spikes, has_spikes, spike_clock
from elephant_ppmt_adapters.grid import whole
from elephant_ppmt_adapters.recording import Recording
from elephant_ppmt_adapters.resampling import resample
from elephant_ppmt_adapters.units import factor

from ..estimators.problem import Problem, Spikes
from .methods import Method
from .parallel import in_threads
from .plan import Plan

_HARMLESS_TICKS = 20  # per bin; the beat of a finer spike clock is below any noise


class Channels:
    """Loads channels as a plan lays them out, and keeps count of what it finds."""

    def __init__(self, recording: Recording, plan: Plan, method: Method) -> None:
        self._recording, self._plan, self._method = recording, plan, method
        self._trials = [
            (trial, grid)
            for trial, grid in zip(recording.trials, plan.grids, strict=True)
            if grid.n_bins
        ]
        self._windows = np.concatenate([np.arange(count) for count in plan.windows_per_trial])
        self.n_spikes: Counter[int] = Counter()
        self.n_clipped: Counter[int] = Counter()
        self.notes: list[str] = []

    def problem(self, n_jobs: int | None) -> Problem:
        """Check the ensembles and resample the signals."""
        plan, first_signal = self._plan, self._recording.n_ensembles
        ensembles = [channel for channel in plan.channels if channel < first_signal]
        signals = plan.channels[len(ensembles) :]
        for channel in ensembles:
            self._check_ensemble(channel)
        # A proxy's file may not bear two readers, and short signals are not worth a thread.
        in_memory = all(isinstance(s, neo.AnalogSignal) for t, _ in self._trials for s in t.signals)
        threads = n_jobs if in_memory and plan.grids[0].n_bins > 100_000 else 1
        rows = dict(zip(signals, in_threads(self._signal, signals, threads), strict=True))
        loaders = self._spikes, self._halves
        return Problem(plan.layout, ensembles, *loaders, rows, plan.pairs, plan.single_precision)

    def _check_ensemble(self, channel: int) -> None:
        if not any(has_spikes(trial.ensembles[channel], grid) for trial, grid in self._trials):
            raise self._silent(channel)
        tick = spike_clock(self._trials[0][0].ensembles[channel])
        ticks = self._plan.layout.bin_size / tick if tick else np.inf
        if ticks < _HARMLESS_TICKS and not whole(ticks, 0.01):
            self.notes.append(
                f"spike times lie on a clock of {tick:.4g} s that does not divide the bin_size of "
                f"{self._plan.layout.bin_size:g} s, which can add a false spectral line; "
                "give a multiple of it as bin_size"
            )

    def _silent(self, channel: int) -> ValueError:
        return ValueError(
            f"ensemble {self._recording.channel_names[channel]!r} has no spikes in the usable "
            "windows. Leave it out, or check t_start, t_stop and exclude"
        )

    def _spikes(self, channel: int) -> Spikes:
        counted = self._count(channel)
        self.n_clipped[channel] = clipped = sum(own.n_clipped for own in counted)
        self.n_spikes[channel] = clipped + sum(int(own.spikes.sum(dtype=float)) for own in counted)
        spikes = self._rows(counted)
        if not spikes.counts.any():
            raise self._silent(channel)
        return spikes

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
        by_rate = self._method.by_rate
        spikes = [self._windowed(own.spikes) for own in counted]
        sizes = [self._windowed(own.exposure if by_rate else own.n_observed) for own in counted]
        if all((size == size[:, :1]).all() for size in sizes):
            sizes = [size[:, :1] for size in sizes]
        counts, n_units = self._ordered(spikes), self._ordered(sizes)
        if not (usable := n_units.min(axis=1, keepdims=True) > 0).all():
            counts, n_units = counts * usable, n_units * usable
        return Spikes(self._pooled(counts), self._pooled(n_units))

    def _signal(self, channel: int) -> np.ndarray:
        layout, index = self._plan.layout, channel - self._recording.n_ensembles
        name, unit = self._recording.channel_names[channel], self._recording.signal_units[index]
        passband = layout.frequencies[-1] + layout.nw / layout.window_size
        parts = []
        for trial, grid in self._trials:
            signal, column = trial.columns[index]
            values = resample(signal, column, grid, trial.excluded, passband)
            values *= factor(signal.units, unit)
            parts.append(self._windowed(values))
        rows = self._ordered(parts)
        spread = np.ptp(rows, axis=1, keepdims=True)
        if np.isnan(spread).all():
            raise ValueError(
                f"signal {name!r} has NaN or excluded time in every window. Leave it out, or "
                "use a shorter window_size"
            )
        if not np.nanmax(spread):
            raise ValueError(f"signal {name!r} is constant, so it has no spectrum. Leave it out")
        if self._plan.pool_trials:
            usable = np.isfinite(spread)
            count = self._pooled(usable.astype(float))
            return self._pooled(np.where(usable, rows, 0)) / np.where(count, count, np.nan)
        return np.where(np.isnan(spread), np.nan, rows) if np.isnan(spread).any() else rows

    def _windowed(self, values: np.ndarray) -> np.ndarray:
        layout = self._plan.layout
        return sliding_window_view(values, layout.window_bins)[:: layout.step_bins]

    def _ordered(self, trials: list[np.ndarray]) -> np.ndarray:
        """Merge the windows of all trials, sorted by window."""
        if len(trials) == 1:
            return trials[0]
        return np.concatenate(trials)[np.argsort(self._windows, kind="stable")]

    def _pooled(self, rows: np.ndarray) -> np.ndarray:
        """Add up the trials of each window, if they are realisations of one path."""
        if not self._plan.pool_trials:
            return rows
        firsts = np.unique(np.sort(self._windows), return_index=True)[1]
        return np.add.reduceat(rows, firsts, dtype=float)
