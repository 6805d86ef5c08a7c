"""The products behind the maps of coupled power and their tests (docs/maps.md).

A map has a point for each window and frequency. Nothing here is fitted: each unit is multiplied
with its partner as it is, so that products of different trials are free of the spiking noise.
"""

from __future__ import annotations

import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .block_sums import ALL
from .data import Data
from .fitting import ChannelGroup, signal_model, units_in
from .jackknife import block_totals
from .multitaper import eigencoefficients, power_of
from .numerics import cache_slices, ratio, squared
from .parallel import Workers
from .spike_transform import UnitTransform
from .windows import Pair, WindowGrid

FEWEST_TRIALS = 5  # with a spike, behind a point
_MOST_BLOCKS = 40  # that trials are merged into; the test's work grows with their square
_CHUNK_VALUES = 1 << 19  # coefficients at a time


@dataclass(frozen=True)
class Units:
    """A channel's units in the valid segments of a group. A signal is one unit of rate 1."""

    rates: np.ndarray  # (segment, unit): spikes per time bin
    transform: Callable[[np.ndarray, slice], np.ndarray]  # (unit, segment, taper, frequency)
    gain: np.ndarray  # (frequency,): the share of power that binning has kept

    @classmethod
    def of(cls, data: Data, group: ChannelGroup, channel: int, summed: bool = False) -> Units:
        """Return a channel's units, or if `summed` all its spikes as one unit."""
        grid = group.grid
        if channel in data.signals:
            model = signal_model(data, group, channel)

            def transform(segments: np.ndarray, _: slice) -> np.ndarray:
                return eigencoefficients(model.samples(segments), grid).swapaxes(0, 1)[None]

            return cls(np.ones((grid.n_segments, 1)), transform, np.ones(grid.n_frequencies))
        spikes = units_in(data, group, channel)
        spikes = spikes.merged() if summed else spikes
        rates = spikes.counts.T / grid.window_bins
        return cls(rates, UnitTransform.tapered(spikes, grid), grid.binning_gain)


@dataclass(frozen=True)
class Cells:
    """The window and the block of each valid segment. Blocks are taken to be independent."""

    windows: np.ndarray  # -1 for a segment that is left out
    blocks: np.ndarray
    n_windows: int

    @classmethod
    def of_trials(cls, group: ChannelGroup, windows: range) -> Cells:
        """Return some windows of the whole grid, with a block for each trial or run of trials."""
        numbers = group.whole_grid.segment_window[group.indices] - windows.start
        trials = np.unique(group.grid.trial_numbers, return_inverse=True)[1]
        n_trials = int(trials.max()) + 1
        blocks = trials * min(n_trials, _MOST_BLOCKS) // n_trials
        return cls(np.where(numbers < len(windows), numbers, -1).clip(-1), blocks, len(windows))

    @classmethod
    def pooled(cls, group: ChannelGroup) -> Cells:
        """Return one window with the jackknife's blocks, less the segments that overlap another."""
        grid, blocks = group.whole_grid, group.blocks
        order = np.argsort(grid.starts[group.indices])
        starts = grid.starts[group.indices][order]
        earliest = order[np.searchsorted(starts, starts - grid.window_bins, side="right")]
        windows = np.zeros(len(blocks), dtype=int)
        windows[order[blocks[earliest] != blocks[order]]] = -1
        return cls(windows, blocks, 1)

    @property
    def n_blocks(self) -> int:
        """The number of blocks."""
        return int(self.blocks.max()) + 1

    def totals(self, values: np.ndarray) -> np.ndarray:
        """Add up (segment, ...) to (window, block, ...)."""
        totals = block_totals(values, self._numbers, self.n_windows * self.n_blocks)
        return totals.reshape(self.n_windows, self.n_blocks, *values.shape[1:])

    def chunked_totals(
        self, products: Callable[[np.ndarray], np.ndarray], size: int, workers: Workers
    ) -> np.ndarray:
        """Return the same of the `products` of a few segments at a time, which need `size` each."""
        order = np.argsort(self._numbers, kind="stable")
        order = order[self._numbers[order] >= 0]
        first = products(order[:1])
        totals = np.zeros((self.n_windows * self.n_blocks, *first.shape[1:]), first.dtype)
        lock = threading.Lock()

        def add(segments: np.ndarray) -> None:
            cells, members = np.unique(self._numbers[segments], return_inverse=True)
            sums = block_totals(products(segments), members, len(cells))
            with lock:
                totals[cells] += sums

        # A cell's segments go to one task, so that the order of its sum is always the same.
        length = max(_CHUNK_VALUES // size, 1)
        cell_starts = np.flatnonzero(np.diff(self._numbers[order], prepend=-1))
        cuts = cell_starts[np.unique(cell_starts // length, return_index=True)[1]]

        def add_cells(segments: np.ndarray) -> None:
            for part in np.array_split(segments, max(len(segments) // length, 1)):
                add(part)

        workers.here(add_cells, np.split(order, cuts[1:]))
        return totals.reshape(self.n_windows, self.n_blocks, *first.shape[1:])

    @cached_property
    def _numbers(self) -> np.ndarray:
        return np.where(self.windows < 0, -1, self.windows * self.n_blocks + self.blocks)


class CrossSums(NamedTuple):
    """A pair's weighted sums in each window and block. The squared gain is |cross / rate|^2."""

    cross: np.ndarray  # (window, frequency, block, unit)
    rate: np.ndarray  # (window, 1, block, unit)
    reference: np.ndarray  # (window, frequency, block): the divisor's power, times the `exposure`
    exposure: np.ndarray  # (window, 1, block): the weighted spikes
    evoked_share: float  # of the blocks' own products, that subtracting the trials' mean spreads


class PowerTotals(NamedTuple):
    """A channel's sums (window, frequency or 1, block). Its power is their ratio."""

    power: np.ndarray
    exposure: np.ndarray


@dataclass(frozen=True)
class TrialMap:
    """One or two channels of one analysis, arranged by window and block.

    The methods take `weights` (window, unit) for each channel: how much each unit is to count.
    """

    channels: list[Units]
    cells: Cells
    grid: WindowGrid  # of the valid segments
    workers: Workers

    @cached_property
    def spikes(self) -> list[np.ndarray]:
        """Each channel's summed rates (window, unit), which are its natural weights."""
        return [self.cells.totals(units.rates).sum(axis=1) for units in self.channels]

    def scaled(self, factor: float) -> TrialMap:
        """Return the map with the first channel's power multiplied, as for another unit."""
        first = replace(self.channels[0], gain=self.channels[0].gain / factor)
        return replace(self, channels=[first, *self.channels[1:]])

    def against_signal(self, weights: list[np.ndarray]) -> CrossSums:
        """Return the sums of each unit of the first channel against the second, a signal."""
        units, signal = self.channels
        grid, cells = self.grid, self.cells
        reference = np.zeros((grid.n_segments, grid.n_frequencies), np.float32)

        def products(segments: np.ndarray) -> np.ndarray:
            (theirs,) = signal.transform(segments, ALL)
            reference[segments] = power_of(theirs, (1,))
            return taper_sums(units.transform(segments, ALL), theirs).swapaxes(0, 1)

        cross = cells.chunked_totals(products, self._size, self.workers)
        scale = ratio(np.sqrt(weights[0]), self.spikes[0])[:, None]
        cross *= scale[..., None].astype(np.float32)
        cross *= 1 / np.sqrt(units.gain, dtype=np.float32)
        exposure = np.sum(units.rates * self._per_spike(0, weights), axis=1, keepdims=True)
        return CrossSums(
            cross=np.ascontiguousarray(cross.transpose(0, 3, 1, 2)),
            rate=(cells.totals(units.rates) * scale)[:, None].astype(np.float32),
            reference=cells.totals(reference * exposure).swapaxes(1, 2),
            exposure=cells.totals(exposure).swapaxes(1, 2),
            evoked_share=grid.evoked_inflation - 1,
        )

    def between_ensembles(self, weights: list[np.ndarray]) -> CrossSums:
        """Return the sums of two ensembles' relative rates, with nothing to divide by."""
        scales = [self._per_spike(channel, weights).astype(np.float32) for channel in (0, 1)]
        sides = list(zip(self.channels, scales, strict=True))

        def products(segments: np.ndarray) -> np.ndarray:
            first, second = (
                np.einsum("uskf,su->skf", units.transform(segments, ALL), scale[segments])
                for units, scale in sides
            )
            return taper_sums(first, second) / self.grid.binning_gain.astype(np.float32)

        cross = self.cells.chunked_totals(products, self._size, self.workers)
        rates = np.prod([np.sum(units.rates * scale, axis=1) for units, scale in sides], axis=0)
        exposure = self.cells.totals(rates[:, None]).swapaxes(1, 2)
        return CrossSums(
            cross=np.ascontiguousarray(cross.swapaxes(1, 2)[..., None]),
            rate=exposure[..., None].astype(np.float32),
            reference=exposure,
            exposure=exposure,
            evoked_share=self.grid.evoked_inflation - 1,
        )

    def power(self, weights: list[np.ndarray]) -> PowerTotals:
        """Return the sums of a signal's power, or of the products of different units."""
        (units,) = self.channels
        is_ensemble = units.rates.shape[1] > 1
        scale = self._per_spike(0, weights)

        def products(segments: np.ndarray) -> np.ndarray:
            values = units.transform(segments, ALL) * scale[segments].T[..., None, None]
            of_sum = power_of(values.sum(axis=0), (1,))
            return (of_sum - power_of(values, (0, 2)) if is_ensemble else of_sum) / units.gain

        rates = units.rates * scale
        exposure = rates.sum(axis=1) ** 2 - is_ensemble * np.sum(rates**2, axis=1)
        power = self.cells.chunked_totals(products, self._size, self.workers)
        return PowerTotals(
            power.swapaxes(1, 2), self.cells.totals(exposure[:, None]).swapaxes(1, 2)
        )

    def _per_spike(self, channel: int, weights: list[np.ndarray]) -> np.ndarray:
        """Return the factors (segment, unit) that make each unit's spikes add up to its weight."""
        return ratio(weights[channel], self.spikes[channel])[self.cells.windows]

    @property
    def _size(self) -> int:
        n_units = sum(units.rates.shape[1] for units in self.channels)
        return n_units * self.grid.n_tapers * self.grid.n_frequencies + self.grid.window_bins


def taper_sums(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the products of coefficients (..., taper, frequency), summed over the tapers."""
    second = second.conj()
    total = first[..., 0, :] * second[..., 0, :]
    for taper in range(1, first.shape[-2]):
        total += first[..., taper, :] * second[..., taper, :]
    return np.asarray(total)


def squared_gains(
    data: Data, group: ChannelGroup, pair: Pair, reach: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean squared cross-spectrum of the first channel's units, and the second's power.

    Both are (window, frequency), from the windows up to `reach` steps away. The squares come from
    products of segments that share no sample. They are NaN where too few segments have a spike.
    """
    grid, segments = group.whole_grid, np.arange(group.grid.n_segments)
    units, partner = Units.of(data, group, pair[0]), Units.of(data, group, pair[1], summed=True)
    parts = cache_slices(len(segments), grid.n_tapers * grid.n_frequencies // 4)
    theirs = np.concatenate([partner.transform(segments[part], ALL)[0] for part in parts])
    spans = _Neighbours(group, reach)

    squares = np.zeros((grid.n_windows, grid.n_frequencies))
    exposures = np.zeros((grid.n_windows, 1))
    for unit, rate in enumerate((units.rates * partner.rates).T[..., None]):
        alone = slice(unit, unit + 1)
        cross = [taper_sums(units.transform(segments[p], alone)[0], theirs[p]) for p in parts]
        per_spike = ratio(1.0, spans.total(rate))
        squares += spans.distinct_products(np.concatenate(cross)) * per_spike
        exposures += spans.distinct_products(rate) * per_spike
    exposures[spans.total(np.ones((len(segments), 1)), reach=0) == 0] = np.nan

    spikes = units.rates.sum(axis=1, keepdims=True)
    n_independent = spans.total(1.0 * (spikes > 0)) / min(grid.gap, 2 * reach + 1)
    is_known = (n_independent >= FEWEST_TRIALS) & (
        exposures > 1e-4 * spans.total(spikes * partner.rates)
    )
    squares /= np.where(is_known, exposures, np.nan) * units.gain * partner.gain
    return squares, ratio(spans.total(power_of(theirs, (1,)) * spikes), spans.total(spikes))


@dataclass(frozen=True)
class _Neighbours:
    """Sums over a group's valid segments, in the windows up to `reach` steps from each window."""

    group: ChannelGroup
    reach: int

    def total(self, values: np.ndarray, reach: int | None = None) -> np.ndarray:
        """Add up (segment, frequency or 1) to (window, frequency or 1)."""
        reach = self.reach if reach is None else reach
        return self._running(values, self._windows, reach, reach)

    def distinct_products(self, values: np.ndarray) -> np.ndarray:
        """Return the sum of the products of all ordered pairs of segments that do not overlap."""
        grid = self.group.whole_grid
        starts = grid.starts[self.group.indices]
        order = np.argsort(starts)
        overlapping = self.total(squared(values))
        for lag in range(1, min(grid.gap, 2 * self.reach + 1)):
            positions = np.searchsorted(starts[order], starts + lag * grid.step_bins)
            later = order[positions.clip(0, len(order) - 1)]
            is_pair = starts[later] == starts + lag * grid.step_bins
            products = 2 * (values[is_pair].conj() * values[later[is_pair]]).real
            overlapping += self._running(
                products, self._windows[is_pair], self.reach, self.reach - lag
            )
        if np.iscomplexobj(values):  # subtracting the trials' mean spreads their own products
            overlapping *= self.group.grid.evoked_inflation
        return np.asarray(squared(self.total(values)) - overlapping)

    @cached_property
    def _windows(self) -> np.ndarray:
        return self.group.whole_grid.segment_window[self.group.indices]

    def _running(
        self, values: np.ndarray, windows: np.ndarray, before: int, after: int
    ) -> np.ndarray:
        n_windows = self.group.whole_grid.n_windows
        by_window = block_totals(values.astype(np.result_type(values, float)), windows, n_windows)
        running = np.cumsum(np.pad(by_window, ((1, 0), (0, 0))), axis=0)
        first = (np.arange(n_windows) - before).clip(0)
        stop = (np.arange(n_windows) + after + 1).clip(first, n_windows)
        return np.asarray(running[stop] - running[first])


def evoked_cross_spectra(data: Data, group: ChannelGroup, pair: Pair) -> np.ndarray:
    """Return a pair's summed cross-products in each window: all, and less the shift predictor.

    The shift predictor is the mean product of different trials, and so what both channels repeat
    in each. The array is (2, window, frequency), whitened by the second channel's mean power.
    """
    grid, segments = group.whole_grid, np.arange(group.grid.n_segments)
    windows = grid.segment_window[group.indices]
    channels = [Units.of(data, group, channel, summed=True) for channel in pair]
    sums = np.zeros((2, grid.n_windows, grid.n_tapers, grid.n_frequencies), complex)
    cross, power = np.zeros((grid.n_windows, grid.n_frequencies), complex), 0.0
    for part in cache_slices(len(segments), grid.n_tapers * grid.n_frequencies // 4):
        values = [units.transform(segments[part], ALL)[0] for units in channels]
        sums += [block_totals(side, windows[part], grid.n_windows) for side in values]
        cross += block_totals(taper_sums(*values), windows[part], grid.n_windows)
        power += power_of(values[1], (0, 1))
    n_others = np.bincount(windows, minlength=grid.n_windows)[:, None] - 1.0
    predictor = ratio(taper_sums(*sums) - cross, n_others)
    return ratio(np.array([cross, cross - predictor]), np.sqrt(power))
