"""Cut a recording's ensembles into the rows that the estimators take."""

from __future__ import annotations

from collections import Counter

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from elephant_ppmt_adapters.arrays.binning import Counts, count_spikes, spike_clock, spike_precision
from elephant_ppmt_adapters.arrays.sorting_errors import COARSEST_TICK
from elephant_ppmt_adapters.basics.neo_types import n_units, unit_labels
from elephant_ppmt_adapters.basics.notes import Note
from elephant_ppmt_adapters.basics.time_grid import whole

from ..estimators.data import Ensemble, spike_times
from ..estimators.problem import Spikes
from ..multitaper.layout import Pair
from ..multitaper.units import Units
from .methods import Method
from .plan import Plan
from .rounding import Rounding
from .spikes import PlacedSpikes, place_spikes
from .ties import (
    Ties,
    Timed,
    copies_of_each_other,
    notes_between,
    notes_within,
    sharing_pairs,
    untied,
)

_HARMLESS_TICKS = 20  # per bin; the beat of a finer spike clock is below any noise


class Ensembles:
    """Bins ensembles as a plan lays them out, and keeps count of what it finds."""

    def __init__(
        self, channels: list[int], names: list[str], plan: Plan, method: Method, notes: list[Note]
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
        self._rounding = Rounding()
        self.placed = {channel: self._place_spikes(channel) for channel in channels}
        notes += notes_within(self.ties, names)
        notes += self._find_copies(between, names)
        # Methods that cannot correct each ensemble's phase sample the signals where spikes lie.
        self.offset = 0.0 if method.has_statistics else self._rounding.lateness
        for channel in channels:
            self._check_clock(channel, names[channel], notes)

    def spikes(self, channel: int) -> Spikes:
        """Return an ensemble's units added up."""
        counted = self._count(channel)
        self.n_clipped[channel] = sum(trial.n_clipped for trial in counted)
        spikes = self._rows(counted)
        return spikes if self.n_spikes[channel] else Spikes(0 * spikes.counts, 0 * spikes.n_units)

    def halves(self, channel: int) -> tuple[Spikes, Spikes]:
        """Return the same as two sets of units."""
        return self._rows(self._count(channel, half=0)), self._rows(self._count(channel, half=1))

    def _place_spikes(self, channel: int) -> Ensemble:
        """Return the spikes that lie in some usable row, with the repair of their sorting."""
        place, bin_size = self._place, self._plan.layout.bin_size
        given = [trial.ensembles[channel] for trial, _ in place.trials]
        spikes = place_spikes(given, place)
        self._rounding += spikes.rounding
        self.observed[channel] = spikes.seen_by_any
        self.n_binned[channel] = len(spikes.places)
        seen = spikes.seen & place.unmarked
        if self._plan.layout.evoked_removed:  # one trial is all mean
            seen = place.repeated(seen)
        ensemble = Ensemble(
            times=spike_times(spikes.places, self._plan.t_start, bin_size),
            sizes=spikes.sizes,
            labels=unit_labels(max(given, key=n_units)),
            observed=seen,
            lateness=spikes.rounding.lateness,
        )
        places = spikes.places
        if not seen.all():
            is_counted = self._counted(spikes, ensemble)
            ensemble, places = ensemble.only(is_counted), places[is_counted]
        self.n_spikes[channel] = len(places)
        unties = self._unties and np.count_nonzero(spikes.sizes) > 1
        if unties or channel in self._compared:
            timed = Timed.of(ensemble, places, place, bin_size)
            precision = max(map(spike_precision, given))
            if channel in self._compared and precision <= COARSEST_TICK:
                self._timed[channel] = timed
            if unties:
                ensemble, self.ties[channel] = untied(ensemble, timed, precision)
        return ensemble

    def _counted(self, spikes: PlacedSpikes, ensemble: Ensemble) -> np.ndarray:
        """Return the mask of the spikes that lie in a row in which their unit is observed."""
        place, seen = self._place, ensemble.observed
        keys = ensemble.sorted_as * place.n_bins + spikes.places.astype(np.int64)
        return Units(keys, len(seen), place.n_bins, place.starts, place.length, seen).counted

    def _find_copies(self, pairs: list[Pair], names: list[str]) -> list[Note]:
        """Mark the spikes that paired ensembles share, and return a note on them."""
        sharing = sharing_pairs(self._timed, pairs, self._plan.layout)
        for i, j in sharing if self._unties else ():
            copies = copies_of_each_other(self._timed[i], self._timed[j])
            self.placed[i].shared[j], self.placed[j].shared[i] = copies
        self._timed.clear()
        return notes_between(sharing, names, are_left_out=self._unties)

    def _check_clock(self, channel: int, name: str, notes: list[Note]) -> None:
        tick = spike_clock(self._place.trials[0][0].ensembles[channel])
        bin_size = self._plan.layout.bin_size
        if tick and bin_size / tick < _HARMLESS_TICKS and not whole(bin_size / tick, 0.01):
            notes.append(
                Note(
                    "coarse-spike-clock",
                    f"spike times lie on a clock of {tick:.4g} s that does not divide the "
                    f"bin_size of {bin_size:g} s, which can add a false spectral line; give a "
                    "multiple of it as bin_size",
                    [name],
                )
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
        spikes = [self._windowed(trial.spikes) for trial in counted]
        sizes = [self._windowed(trial.n_observed) for trial in counted]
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
        return self._place.sum_trials(rows) if self._plan.settings.pool_trials else rows
