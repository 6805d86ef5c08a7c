"""The spikes and decimated signals of an analysis."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from .windows import WindowGrid

_POOLED_UNITS = 16  # that pooled trials are assigned to; more add little to the products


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
    labels: tuple[str | int, ...] = ()  # of the units; none once they are merged or regrouped

    @property
    def usable(self) -> np.ndarray:
        """Mask of the segments that hold data."""
        return np.asarray(self.observed.any(axis=0))

    @property
    def counts(self) -> np.ndarray:
        """Spikes of each (unit, segment)."""
        return self._runs[1]

    @cached_property
    def n_spikes(self) -> np.ndarray:
        """Each unit's spikes in all segments."""
        return np.asarray(self.counts.sum(axis=1))

    @cached_property
    def means(self) -> np.ndarray:
        """Each unit's mean count per time bin."""
        return self.n_spikes / (len(self.starts) * self.window_bins)

    @cached_property
    def shares(self) -> np.ndarray:
        """Each unit's share of the spikes."""
        return np.asarray(self.means / self.means.sum())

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

    def in_segments(
        self, segments: np.ndarray, units: slice = slice(None)
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the counts (unit, segment) of some segments, and each spike's bin in its own."""
        first, counts = (values[units, segments].ravel() for values in self._runs)
        origins = self._origins(segments)[units].ravel()
        positions = np.repeat(first - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())
        return counts.reshape(-1, len(segments)), self.keys[positions] - np.repeat(origins, counts)

    def dense(self, segments: np.ndarray, units: slice = slice(None)) -> np.ndarray:
        """Return the counts in each bin of some segments, as (unit, segment, bin)."""
        counts, bins = self.in_segments(segments, units)
        trains = np.repeat(np.arange(counts.size) * self.window_bins, counts.ravel())
        dense = np.bincount(trains + bins, minlength=counts.size * self.window_bins)
        return dense.reshape(*counts.shape, -1)

    def padded(self, units: np.ndarray, segments: np.ndarray, width: int) -> np.ndarray:
        """Return the bins of the first spikes of some (unit, segment), padded by `window_bins`."""
        first, counts = (values[units, segments][:, None] for values in self._runs)
        positions, origins = np.arange(width), units * self.n_bins + self.starts[segments]
        bins = self.keys.take(first + positions, mode="clip") - origins[:, None]
        return np.where(positions < counts, bins, self.window_bins)

    def regrouped(self, groups: np.ndarray, positions: np.ndarray) -> BinnedSpikes:
        """Return the spikes with each (unit, segment) moved to one of `groups` and `positions`."""
        n_groups, n_segments, length = (
            int(groups.max()) + 1,
            int(positions.max()) + 1,
            self.window_bins,
        )
        counts, bins = self.in_segments(np.arange(len(self.starts)))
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
            labels=(),
        )

    def merged(self) -> BinnedSpikes:
        """Return all counted spikes as those of one unit."""
        if (self.observed == self.usable).all():
            keys = np.sort(self.keys % self.n_bins)
            return replace(self, keys=keys, n_units=1, observed=self.usable[None], labels=())
        return self.regrouped(np.zeros((1, 1), dtype=int), np.arange(len(self.starts)))

    def active(self) -> BinnedSpikes:
        """Return the units that have counted spikes, in an order that those alone decide."""
        totals, moments = self.counts.sum(axis=1), self.counts @ np.arange(len(self.starts))
        order = [u for u in np.lexsort((moments, totals)).tolist() if totals[u]]
        if order == list(range(self.n_units)):
            return self
        # Only the keys from the first segment to the last are copied, as those may be few.
        origins = np.arange(self.n_units)[:, None] * self.n_bins
        span = origins + np.array([self.starts.min(), self.starts.max() + self.window_bins])
        ends = np.searchsorted(self.keys, span.astype(self.keys.dtype))
        parts = [
            self.keys[slice(*ends[u])].astype(np.int64) + (n - u) * self.n_bins
            for n, u in enumerate(order)
        ]
        keys = np.concatenate([self.keys[:0], *parts]).astype(self.keys.dtype)
        labels = tuple(self.labels[unit] for unit in order if self.labels)
        return replace(
            self, keys=keys, n_units=len(order), observed=self.observed[order], labels=labels
        )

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

    def bins(self, t_start: float, bin_size: float) -> np.ndarray:
        """Return the time bin of each spike."""
        return ((self.times - t_start) / bin_size).astype(np.int64)

    def binned(self, grid: WindowGrid, t_start: float) -> BinnedSpikes:
        """Return the spikes in the time bins of a grid, with duplicates given to one unit."""
        n_units = len(self.sizes)
        owners, observed = self.sorted_as, self.observed
        if self.counted_as is not None:
            observed = observed.copy()
            moves = np.unique(self.counted_as * n_units + owners)
            for taker, giver in zip(*np.divmod(moves, n_units), strict=True):
                observed[taker] |= self.observed[giver]
            owners = self.counted_as
        dtype: type = np.int32 if (n_units + 1) * grid.n_bins < 2**31 else np.int64
        keys: np.ndarray = (owners * grid.n_bins + self.bins(t_start, grid.bin_size)).astype(dtype)
        return BinnedSpikes(
            keys=keys if self.counted_as is None else np.sort(keys),
            n_units=n_units,
            n_bins=grid.n_bins,
            starts=grid.starts,
            window_bins=grid.window_bins,
            observed=observed,
            labels=tuple(self.labels),
            hidden=self.hidden,
            lateness=self.lateness,
        )


class Signal(NamedTuple):
    """A continuous channel."""

    usable: np.ndarray  # mask of the grid's segments
    read: Callable[[np.ndarray], np.ndarray]  # some of those segments, as (segment, bin)
    samples: np.ndarray | None = None  # at the bins' centres; None if they are read when needed

    @classmethod
    def held(cls, samples: np.ndarray, trial_grid: WindowGrid, pool_trials: bool) -> Signal:
        """Return the signal of some samples (bin,), which are NaN in unusable time."""
        missing = np.flatnonzero(np.isnan(samples))
        starts = trial_grid.starts
        n_missing_before = np.searchsorted(missing, [starts, starts + trial_grid.window_bins])
        usable = n_missing_before[0] == n_missing_before[1]
        signal = cls(usable, partial(_segments_of, samples, trial_grid), samples)
        return signal.mean_of_trials(trial_grid) if pool_trials else signal

    def mean_of_trials(self, trial_grid: WindowGrid) -> Signal:
        """Return the signal whose segments are each window's mean over its usable trials."""
        usable = trial_grid.sum_trials(self.usable) > 0
        return Signal(usable, partial(_mean_of_trials, self.read, trial_grid), self.samples)


def _segments_of(samples: np.ndarray, grid: WindowGrid, segments: np.ndarray) -> np.ndarray:
    """Return the samples of some segments, shape (segment, bin)."""
    shape = len(samples) - grid.window_bins + 1, grid.window_bins
    return np.asarray(as_strided(samples, shape, samples.strides * 2)[grid.starts[segments]])


def _mean_of_trials(
    read: Callable[[np.ndarray], np.ndarray], grid: WindowGrid, windows: np.ndarray
) -> np.ndarray:
    """Return the mean (window, bin) over the usable trials, given a reader of segments."""
    segments = np.flatnonzero(np.isin(grid.segment_window, windows))
    values = read(segments)
    is_usable = np.isfinite(values).all(axis=1, keepdims=True)
    found, firsts = np.unique(grid.segment_window[segments], return_index=True)
    totals = np.add.reduceat(np.where(is_usable, values, 0), firsts, dtype=float)
    counts = np.add.reduceat(is_usable, firsts, dtype=float)
    return np.asarray(totals / np.where(counts, counts, np.nan))[np.searchsorted(found, windows)]


@dataclass(frozen=True)
class Data:
    """The spikes and signals of an analysis, by channel number."""

    trial_grid: WindowGrid  # with a segment for each window of each trial
    t_start: float  # seconds, at the start of the first time bin
    ensembles: dict[int, Spikes]
    signals: dict[int, Signal]
    pool_trials: bool = False
    single_precision: bool = False  # of the sums and the spectra

    @cached_property
    def grid(self) -> WindowGrid:
        """The segments to estimate from. With `pool_trials`, each is a window of all trials."""
        return self.trial_grid.without_trials() if self.pool_trials else self.trial_grid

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
        return self.trial_grid.sum_trials(segments) > 0 if self.pool_trials else segments

    def shares_spikes(self, i: int, j: int) -> bool:
        """Tell whether two channels are ensembles that hold copies of the same spikes."""
        return j in self.ensembles and i in self.ensembles and j in self.ensembles[i].shared

    def units(self, channel: int, partner: int | None = None) -> BinnedSpikes:
        """Return an ensemble's binned spikes, without those that the ensemble `partner` has too."""
        spikes = self.ensembles[channel]
        if partner is not None:
            return self._binned(spikes.only(~spikes.shared[partner]))
        if channel not in self._units:
            self._units[channel] = self._binned(spikes)
        return self._units[channel]

    def between(self, first: int, stop: int) -> Data:
        """Return the data of the windows from `first` to before `stop`."""
        trial_firsts = self.trial_grid.trial_first_windows
        trial_stops = trial_firsts + self.trial_grid.trial_n_windows
        return self.cut(trial_firsts.clip(first), trial_stops.clip(None, stop))

    def cut(self, firsts: np.ndarray, stops: np.ndarray) -> Data:
        """Return the data of each trial's windows from `firsts` to before `stops`, shape (trial,).

        A trial that keeps no window is left out.
        """
        old, has_windows = self.trial_grid, stops > firsts
        skipped = int(firsts[has_windows].min())
        grid = old.with_trials(firsts[has_windows] - skipped, (stops - firsts)[has_windows])
        is_kept = old.segment_window >= firsts[old.trial_numbers]
        is_kept &= old.segment_window < stops[old.trial_numbers]

        starts = old.trial_offsets[:-1] + (firsts - old.trial_first_windows) * old.step_bins
        starts = starts[has_windows]
        spans = np.column_stack([starts, starts + np.diff(grid.trial_offsets)])  # in the old bins
        shifts = (skipped * old.step_bins + grid.trial_offsets[:-1] - starts) * old.bin_size
        ensembles = {}
        for channel, spikes in self.ensembles.items():
            bins = spikes.bins(self.t_start, old.bin_size)
            n_edges_passed = np.searchsorted(spans.ravel(), bins, side="right")
            is_inside = n_edges_passed % 2 == 1
            inside = spikes.only(is_inside)
            times = inside.times + shifts[n_edges_passed[is_inside] // 2]
            ensembles[channel] = replace(inside, times=times, observed=inside.observed[:, is_kept])
        signals = {}
        for channel, signal in self.signals.items():
            assert signal.samples is not None
            samples = np.concatenate([signal.samples[low:high] for low, high in spans])
            signals[channel] = Signal.held(samples, grid, self.pool_trials)
        t_start = self.t_start + skipped * old.step_bins * old.bin_size
        return replace(self, trial_grid=grid, t_start=t_start, ensembles=ensembles, signals=signals)

    def only(self, segments: np.ndarray) -> Data:
        """Return the data of the `segments` of a mask. All other time counts as not observed."""
        grid = self.trial_grid
        segments = segments[grid.segment_window] if self.pool_trials else segments
        starts, size = grid.starts[segments], grid.n_bins + 1
        stops = starts + grid.window_bins
        edges = np.bincount(starts, minlength=size) - np.bincount(stops, minlength=size)
        is_kept = np.cumsum(edges[:-1]) > 0
        ensembles = {
            channel: replace(spikes, observed=spikes.observed & segments).only(
                is_kept[spikes.bins(self.t_start, grid.bin_size)]
            )
            for channel, spikes in self.ensembles.items()
        }
        signals = {}
        for channel, signal in self.signals.items():
            assert signal.samples is not None
            samples = np.where(is_kept, signal.samples, np.float32(np.nan))
            signals[channel] = Signal.held(samples, grid, self.pool_trials)
        return replace(self, ensembles=ensembles, signals=signals)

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

    def _binned(self, spikes: Spikes) -> BinnedSpikes:
        """Bin spikes. Pooled trials are independent views of one path, so they become units."""
        grid = self.trial_grid
        units = spikes.binned(grid, self.t_start)
        if not (self.pool_trials and (units := units.active()).n_units):
            return units
        n_sets = min(len(grid.trial_n_windows), max(_POOLED_UNITS // units.n_units, 2))
        groups = np.arange(units.n_units)[:, None] * n_sets + grid.trial_numbers % n_sets
        return units.regrouped(groups, grid.segment_window)


def spike_times(positions: np.ndarray, t_start: float, bin_size: float) -> np.ndarray:
    """Return the times of spikes that are given in bins, such that rounding keeps their bins."""
    latest = abs(t_start) + bin_size * (positions.max(initial=0) + 1)
    margin = 1e-7 + 16 * np.spacing(latest) / bin_size
    bins = np.floor(positions)
    return np.asarray(t_start + (bins + (positions - bins).clip(margin, 1 - margin)) * bin_size)
