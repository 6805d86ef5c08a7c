"""Cut a recording's ensembles into the rows that the estimators take."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from elephant_ppmt_adapters.arrays.binning import Counts, count_spikes, spike_clock
from elephant_ppmt_adapters.basics.neo_types import n_units, unit_labels
from elephant_ppmt_adapters.basics.time_grid import whole

from ..estimators.problem import Spikes
from ..multitaper.units import Units
from .methods import Method
from .plan import Plan
from .rounding import Rounding
from .spikes import place_spikes
from .ties import Ties, Timed, in_time, notes_between, notes_within, untied

_HARMLESS_TICKS = 20  # per bin; the beat of a finer spike clock is below any noise
_POOLED_UNITS = 16  # that pooled trials are dealt into; more add little to the products


class Ensembles:
    """Bins ensembles as a plan lays them out, and keeps count of what it finds."""

    def __init__(
        self, channels: list[int], names: list[str], plan: Plan, method: Method, notes: list[str]
    ) -> None:
        self._plan, self._place, self._clip = plan, plan.placement, method.bernoulli
        self._unties = method.independent_units
        self.observed: dict[int, np.ndarray] = {}  # the rows that some unit has, marked or not
        self.n_binned: dict[int, int] = {}
        self.n_spikes: dict[int, int] = {}
        self.n_clipped: Counter[int] = Counter()
        self.ties: dict[int, Ties] = {}
        spiking = set(channels)
        between = [pair for pair in plan.pairs if pair[1] in spiking]
        self._compared = {channel for pair in between for channel in pair}
        self._timed: dict[int, Timed] = {}
        self._rounding: dict[int, Rounding] = {}
        self._units = {channel: self._bin(channel) for channel in channels}
        notes += notes_within(self.ties, names)
        notes += notes_between(self._timed, between, plan.layout, names)
        self._timed.clear()
        # Signals are sampled where the spikes lie in their bins.
        self.offset = sum(self._rounding.values(), Rounding()).beyond(0.0)
        for channel in channels:
            self._check_clock(channel, notes)

    def units(self, channel: int) -> Units:
        """Return an ensemble's units. Those of pooled trials are independent views of one path."""
        lateness = self._rounding[channel].beyond(self.offset)
        units, place = replace(self._units[channel], lateness=lateness), self._place
        if not (self._plan.pool_trials and units.n_units):
            return units
        sets = min(len(place.trials), max(_POOLED_UNITS // units.n_units, 2))
        groups = np.arange(units.n_units)[:, None] * sets + place.row_trial % sets
        return units.regrouped(groups, place.windows).active()

    def spikes(self, channel: int) -> Spikes:
        """Return an ensemble's units added up."""
        counted = self._count(channel)
        self.n_clipped[channel] = sum(own.n_clipped for own in counted)
        spikes = self._rows(counted)
        return spikes if self.n_spikes[channel] else Spikes(0 * spikes.counts, 0 * spikes.n_units)

    def halves(self, channel: int) -> tuple[Spikes, Spikes]:
        """Return the same as two sets of units."""
        return self._rows(self._count(channel, half=0)), self._rows(self._count(channel, half=1))

    def _bin(self, channel: int) -> Units:
        place = self._place
        ensembles = [trial.ensembles[channel] for trial, _ in place.trials]
        spikes = place_spikes(ensembles, place)
        self._rounding[channel] = spikes.rounding
        self.observed[channel] = spikes.seen_by_any
        self.n_binned[channel] = len(spikes.keys)
        seen = spikes.seen & place.unmarked
        if self._plan.layout.evoked_removed:  # one trial is all mean
            seen = place.repeated(seen)
        n_bins = int(place.offsets[-1])
        units = Units(spikes.keys, len(seen), n_bins, place.starts, place.length, seen)
        counted = np.flatnonzero(units.counted)
        self.n_spikes[channel] = len(counted)
        unties = self._unties and spikes.fired.sum() > 1
        if unties or channel in self._compared:
            timed = in_time(units, counted, spikes.times, unit_labels(max(ensembles, key=n_units)))
            if channel in self._compared:
                self._timed[channel] = timed
            if unties:
                units, self.ties[channel] = untied(units, timed)
        return units.active()

    def _check_clock(self, channel: int, notes: list[str]) -> None:
        tick = spike_clock(self._place.trials[0][0].ensembles[channel])
        bin_size = self._plan.layout.bin_size
        if tick and bin_size / tick < _HARMLESS_TICKS and not whole(bin_size / tick, 0.01):
            notes.append(
                f"spike times lie on a clock of {tick:.4g} s that does not divide the bin_size of "
                f"{bin_size:g} s, which can add a false spectral line; give a multiple of it as "
                "bin_size"
            )

    def _count(self, channel: int, half: int | None = None) -> list[Counts]:
        return [
            count_spikes(
                trial.ensembles[channel],
                grid,
                trial.excluded,
                self._clip,
                None if half is None else (half + number) % 2,  # so single units alternate
            )
            for number, (trial, grid) in enumerate(self._place.trials)
        ]

    def _rows(self, counted: list[Counts]) -> Spikes:
        spikes = [self._windowed(own.spikes) for own in counted]
        sizes = [self._windowed(own.n_observed) for own in counted]
        if all((size == size[:, :1]).all() for size in sizes):
            sizes = [size[:, :1] for size in sizes]
        counts, n_seen = self._ordered(spikes), self._ordered(sizes)
        if not (usable := n_seen.min(axis=1, keepdims=True) > 0).all():
            counts, n_seen = counts * usable, n_seen * usable
        return Spikes(self._pooled(counts), self._pooled(n_seen))

    def _windowed(self, values: np.ndarray) -> np.ndarray:
        return sliding_window_view(values, self._place.length)[:: self._place.step]

    def _ordered(self, trials: list[np.ndarray]) -> np.ndarray:
        """Merge the windows of all trials, sorted by window."""
        return trials[0] if len(trials) == 1 else np.concatenate(trials)[self._place.order]

    def _pooled(self, rows: np.ndarray) -> np.ndarray:
        """Add up the trials of each window, if they are realisations of one path."""
        if not self._plan.pool_trials:
            return rows
        return np.add.reduceat(
            rows, np.unique(self._place.windows, return_index=True)[1], dtype=float
        )
