"""The spikes and decimated signals of an analysis."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from .windows import Trials, WindowGrid

_POOLED_UNITS = 16  # that pooled trials are dealt into; more add little to the products


@dataclass(frozen=True)
class BinnedSpikes:
    """Spikes as bin numbers on one axis, along which the trials follow each other."""

    keys: np.ndarray  # unit * n_bins + bin, sorted
    n_units: int
    n_bins: int
    starts: np.ndarray  # (segment,): each segment's first bin
    window_bins: int
    observed: np.ndarray  # (unit, segment); a unit's spikes count only in the segments that it has
    hidden: float = 0.0  # the spikes of other units that sorting lost around each spike
    lateness: float = 0.0  # bins by which rounded spikes lie after their bin's centre

    @property
    def usable(self) -> np.ndarray:
        """Mask of the segments that hold data."""
        return np.asarray(self.observed.any(axis=0))

    @property
    def counts(self) -> np.ndarray:
        """Spikes of each (unit, segment)."""
        return self._runs[1]

    @property
    def counted(self) -> np.ndarray:
        """Mask of the keys that count in some segment."""
        first, counts = (values.ravel() for values in self._runs)
        size = len(self.keys) + 1
        steps = np.bincount(first, minlength=size) - np.bincount(first + counts, minlength=size)
        return np.cumsum(steps[:-1]) > 0

    def take(self, segments: np.ndarray) -> BinnedSpikes:
        """Return the same spikes with only some of the segments."""
        return replace(self, starts=self.starts[segments], observed=self.observed[:, segments])

    def spikes(
        self, segments: np.ndarray, units: slice = slice(None)
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the counts (unit, segment) of some segments, and each of those spikes' bin in its segment."""
        first, counts = (values[units, segments].ravel() for values in self._runs)
        origins = self._origins(segments)[units].ravel()
        positions = np.repeat(first - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())
        return counts.reshape(-1, len(segments)), self.keys[positions] - np.repeat(origins, counts)

    def dense(self, segments: np.ndarray, units: slice = slice(None)) -> np.ndarray:
        """Return the counts in each bin of some segments, as (unit, segment, bin)."""
        counts, bins = self.spikes(segments, units)
        trains = np.repeat(np.arange(counts.size) * self.window_bins, counts.ravel())
        dense = np.bincount(trains + bins, minlength=counts.size * self.window_bins)
        return dense.reshape(*counts.shape, -1)

    def padded(self, units: np.ndarray, segments: np.ndarray, width: int) -> np.ndarray:
        """Return the bins of the first spikes of some (unit, segment), filled up with `window_bins`."""
        first, counts = (values[units, segments][:, None] for values in self._runs)
        positions, origins = np.arange(width), units * self.n_bins + self.starts[segments]
        bins = self.keys.take(first + positions, mode="clip") - origins[:, None]
        return np.where(positions < counts, bins, self.window_bins)

    def regrouped(self, groups: np.ndarray, positions: np.ndarray) -> BinnedSpikes:
        """Return the counted spikes, with those of each (unit, segment) added to a group's in a segment."""
        n_groups, n_segments, length = (
            int(groups.max()) + 1,
            int(positions.max()) + 1,
            self.window_bins,
        )
        counts, bins = self.spikes(np.arange(len(self.starts)))
        trains = np.broadcast_to(groups * n_segments + positions, counts.shape)
        observed = np.bincount(trains[self.observed], minlength=n_groups * n_segments) > 0
        keys = np.sort(np.repeat(trains.ravel(), counts.ravel()) * length + bins)
        starts = np.arange(n_segments) * length
        observed = observed.reshape(-1, n_segments)
        return replace(
            self,
            keys=keys,
            n_units=n_groups,
            n_bins=n_segments * length,
            starts=starts,
            observed=observed,
        )

    def merged(self) -> BinnedSpikes:
        """Return all counted spikes as those of one unit."""
        if (self.observed == self.usable).all():
            keys = np.sort(self.keys % self.n_bins)
            return replace(self, keys=keys, n_units=1, observed=self.usable[None])
        return self.regrouped(np.zeros((1, 1), dtype=int), np.arange(len(self.starts)))

    def active(self) -> BinnedSpikes:
        """Return the units that have counted spikes, in an order that those alone decide."""
        totals, moments = self.counts.sum(axis=1), self.counts @ np.arange(len(self.starts))
        order = [u for u in np.lexsort((moments, totals)).tolist() if totals[u]]
        if order == list(range(self.n_units)):
            return self
        # Only the keys from the first segment to the last are copied, as a group may have few segments.
        origins = np.arange(self.n_units)[:, None] * self.n_bins
        span = origins + np.array([self.starts.min(), self.starts.max() + self.window_bins])
        ends = np.searchsorted(self.keys, span.astype(self.keys.dtype))
        parts = [
            self.keys[slice(*ends[u])].astype(np.int64) + (n - u) * self.n_bins
            for n, u in enumerate(order)
        ]
        keys = np.concatenate([self.keys[:0], *parts]).astype(self.keys.dtype)
        return replace(self, keys=keys, n_units=len(order), observed=self.observed[order])

    def _origins(self, segments: np.ndarray | slice) -> np.ndarray:
        return np.arange(self.n_units)[:, None] * self.n_bins + self.starts[segments]

    @cached_property
    def _runs(self) -> tuple[np.ndarray, np.ndarray]:
        """Where the keys of each (unit, segment) start, and how many count."""
        origins = self._origins(slice(None))
        ends = np.array([origins, origins + self.window_bins], self.keys.dtype)
        first, stop = np.searchsorted(self.keys, ends).astype(np.int32)
        return first, (stop - first) * self.observed


@dataclass(frozen=True)
class Spikes:
    """The spikes of an ensemble, unit after unit, and what was found about their sorting."""

    times: np.ndarray  # seconds; trials follow each other without a gap
    sizes: np.ndarray  # (unit,): its number of spikes
    labels: list[str | int]
    observed: np.ndarray  # mask (unit, segment of a trial)
    lateness: float = 0.0  # as in `BinnedSpikes`
    hidden: float = 0.0
    counted_as: np.ndarray | None = None  # each spike's unit after the repair of sorting, if any
    shared: dict[int, np.ndarray] = field(default_factory=dict)  # by ensemble: mask of its copies

    @property
    def sorted_as(self) -> np.ndarray:
        """Each spike's unit, as it was given."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @property
    def reassigned_share(self) -> float:
        """The share of the spikes that the repair of sorting gave to another unit."""
        if self.counted_as is None:
            return 0.0
        return float(np.mean(self.counted_as != self.sorted_as))

    def only(self, spikes: np.ndarray) -> Spikes:
        """Return the ensemble with the spikes of a mask."""
        return replace(
            self,
            times=self.times[spikes],
            sizes=np.bincount(self.sorted_as[spikes], minlength=len(self.sizes)),
            counted_as=None if self.counted_as is None else self.counted_as[spikes],
            shared={partner: mask[spikes] for partner, mask in self.shared.items()},
        )

    def unit(self, unit: int) -> Spikes:
        """Return one unit, as it was given."""
        first = int(self.sizes[:unit].sum())
        spikes = slice(first, first + self.sizes[unit])
        return Spikes(
            times=self.times[spikes],
            sizes=self.sizes[[unit]],
            labels=[self.labels[unit]],
            observed=self.observed[[unit]],
            lateness=self.lateness,
            shared={partner: mask[spikes] for partner, mask in self.shared.items()},
        )


class Signal(NamedTuple):
    """A continuous channel."""

    usable: np.ndarray  # mask of the grid's segments
    read: Callable[[np.ndarray], np.ndarray]  # some of those segments, as (segment, bin)
    samples: np.ndarray | None = None  # at the bins' centres; None if they are read when needed

    @classmethod
    def held(cls, samples: np.ndarray, trials: Trials, pool_trials: bool) -> Signal:
        """Return the channel of samples along the trials' axis, which are NaN in unusable time."""
        missing = np.flatnonzero(np.isnan(samples))
        ends = np.searchsorted(missing, [trials.starts, trials.starts + trials.length])
        usable = ends[0] == ends[1]
        read = partial(_segments_of, samples, trials)
        if pool_trials:
            return cls(
                trials.sum_trials(usable) > 0, partial(mean_of_trials, read, trials), samples
            )
        return cls(usable, read, samples)


def _segments_of(samples: np.ndarray, trials: Trials, segments: np.ndarray) -> np.ndarray:
    shape = len(samples) - trials.length + 1, trials.length
    return np.asarray(as_strided(samples, shape, samples.strides * 2)[trials.starts[segments]])


def mean_of_trials(
    read: Callable[[np.ndarray], np.ndarray], trials: Trials, windows: np.ndarray
) -> np.ndarray:
    """Return a signal's mean over its usable trials in some windows, given a reader of segments."""
    segments = np.flatnonzero(np.isin(trials.windows, windows))
    values = read(segments)
    is_usable = np.isfinite(values).all(axis=1, keepdims=True)
    found, firsts = np.unique(trials.windows[segments], return_index=True)
    totals = np.add.reduceat(np.where(is_usable, values, 0), firsts, dtype=float)
    counts = np.add.reduceat(is_usable, firsts, dtype=float)
    return np.asarray(totals / np.where(counts, counts, np.nan))[np.searchsorted(found, windows)]


@dataclass(frozen=True)
class Data:
    """The channels by number. With `pool_trials`, a segment of the grid is a window of all trials."""

    grid: WindowGrid
    trials: Trials
    t_start: float  # the time of the first bin's start
    ensembles: dict[int, Spikes]
    signals: dict[int, Signal]
    pool_trials: bool = False
    single_precision: bool = False  # of the sums and the spectra

    @property
    def channels(self) -> list[int]:
        """The ensembles, and then the signals."""
        return [*self.ensembles, *self.signals]

    @property
    def is_held(self) -> bool:
        """Whether all of it is in memory, so that a result can keep it."""
        return all(signal.samples is not None for signal in self.signals.values())

    def usable(self, channel: int) -> np.ndarray:
        """Return the mask of the grid's segments in which a channel has data."""
        if channel in self.signals:
            return self.signals[channel].usable
        ensemble = self.ensembles[channel]
        segments = np.asarray(ensemble.observed[ensemble.sizes > 0].any(axis=0))
        return self.trials.sum_trials(segments) > 0 if self.pool_trials else segments

    def shares_spikes(self, i: int, j: int) -> bool:
        """Tell whether two channels are ensembles that hold copies of the same spikes."""
        return j in self.ensembles and i in self.ensembles and j in self.ensembles[i].shared

    def units(self, channel: int, partner: int | None = None) -> BinnedSpikes:
        """Return an ensemble's repaired units, less the copies of a partner's spikes.

        Pooled trials are independent views of one path, so they are dealt into further units.
        """
        ensemble = self.ensembles[channel]
        if partner is not None:
            return self._trials_as_units(self.binned(ensemble.only(~ensemble.shared[partner])))
        if channel not in self._units:
            self._units[channel] = self._trials_as_units(self.binned(ensemble))
        return self._units[channel]

    def binned(self, ensemble: Spikes) -> BinnedSpikes:
        """Return an ensemble's repaired units in the segments of each trial."""
        trials, n_units = self.trials, len(ensemble.sizes)
        dtype: type = np.int32 if (n_units + 1) * trials.n_bins < 2**31 else np.int64
        owners, observed = ensemble.sorted_as, ensemble.observed
        if ensemble.counted_as is not None:
            observed = observed.copy()
            moves = np.unique(ensemble.counted_as * n_units + owners)
            for taker, giver in zip(*np.divmod(moves, n_units), strict=True):
                observed[taker] |= ensemble.observed[giver]
            owners = ensemble.counted_as
        keys: np.ndarray = (owners * trials.n_bins + self._bins(ensemble)).astype(dtype)
        return BinnedSpikes(
            keys=keys if ensemble.counted_as is None else np.sort(keys),
            n_units=n_units,
            n_bins=trials.n_bins,
            starts=trials.starts,
            window_bins=trials.length,
            observed=observed,
            hidden=ensemble.hidden,
            lateness=ensemble.lateness,
        )

    def between(self, first: int, stop: int) -> Data:
        """Return the data of the windows from `first` to before `stop`."""
        trials, spans = self.trials.between(first, stop)
        bin_size, is_kept = self.grid.bin_size, _within(self.trials.windows, first, stop)
        t_start = self.t_start + first * trials.step * bin_size
        shifts = (first * trials.step + trials.offsets[:-1] - spans[:, 0]) * bin_size
        ensembles = {}
        for channel, ensemble in self.ensembles.items():
            passed = np.searchsorted(spans.ravel(), self._bins(ensemble), side="right")
            is_inside = passed % 2 == 1
            cut = ensemble.only(is_inside)
            times = cut.times + shifts[passed[is_inside] // 2]
            ensembles[channel] = replace(cut, times=times, observed=cut.observed[:, is_kept])
        signals = {}
        for channel, signal in self.signals.items():
            assert signal.samples is not None
            samples = np.concatenate([signal.samples[low:high] for low, high in spans])
            signals[channel] = Signal.held(samples, trials, self.pool_trials)
        grid = grid_with_trials(self.grid, trials, self.pool_trials)
        return replace(
            self,
            grid=grid,
            trials=trials,
            t_start=t_start,
            ensembles=ensembles,
            signals=signals,
        )

    def with_single_units(self) -> tuple[Data, dict[int, list[int]]]:
        """Return the data with each unit as a further ensemble, and those units' numbers.

        They are listed by ensemble, and are negative, so that a unit comes first in any pair.
        """
        singles, numbers = dict[int, Spikes](), dict[int, list[int]]()
        for channel, ensemble in self.ensembles.items():
            numbers[channel] = [-1 - len(singles) - unit for unit in range(len(ensemble.sizes))]
            singles |= {number: ensemble.unit(u) for u, number in enumerate(numbers[channel])}
        ensembles = {}
        for channel, ensemble in self.ensembles.items():
            shared = {n: mask for other, mask in ensemble.shared.items() for n in numbers[other]}
            ensembles[channel] = replace(ensemble, shared=ensemble.shared | shared)
        return replace(self, ensembles=singles | ensembles), numbers

    @cached_property
    def _units(self) -> dict[int, BinnedSpikes]:
        return {}

    def _bins(self, ensemble: Spikes) -> np.ndarray:
        return ((ensemble.times - self.t_start) / self.grid.bin_size).astype(np.int64)

    def _trials_as_units(self, units: BinnedSpikes) -> BinnedSpikes:
        if not (self.pool_trials and (units := units.active()).n_units):
            return units
        n_sets = min(len(self.trials.n_windows), max(_POOLED_UNITS // units.n_units, 2))
        groups = np.arange(units.n_units)[:, None] * n_sets + self.trials.segment_trial % n_sets
        return units.regrouped(groups, self.trials.windows)


def grid_with_trials(grid: WindowGrid, trials: Trials, pool_trials: bool) -> WindowGrid:
    """Return a grid with the segments of some trials."""
    has_trials = len(trials.n_windows) > 1 and not pool_trials
    return replace(
        grid,
        segment_window=np.unique(trials.windows) if pool_trials else trials.windows,
        segment_trial=trials.segment_trial if has_trials else None,
    )


def spike_times(positions: np.ndarray, t_start: float, bin_size: float) -> np.ndarray:
    """Return the times of spikes that are given in bins, such that rounding keeps their bins."""
    latest = abs(t_start) + bin_size * (positions.max(initial=0) + 1)
    margin = 1e-7 + 16 * np.spacing(latest) / bin_size
    bins = np.floor(positions)
    return np.asarray(t_start + (bins + (positions - bins).clip(margin, 1 - margin)) * bin_size)


def _within(values: np.ndarray, first: int, stop: int) -> np.ndarray:
    return (values >= first) & (values < stop)
