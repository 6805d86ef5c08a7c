"""Transform the fitted channels, and add up their products.

It takes a chunk of segments at a time, so its memory does not grow with the recording, unless the sums
of each segment are asked for too. Blocks are independent work, and may be added on several threads.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .alignment import with_equal_phases
from .block_sums import COUNTS, BlockEvidence, PowerSums, RowEvidence, UnitSums
from .channels import Members, Series, transform_series
from .fitting import FittedBatch
from .jackknife import Chunk, block_totals, chunks_of, inflation_of
from .multitaper import independent_tapers, sample_halves, taper_products
from .numerics import Index, as_index, cache_slices, ratio
from .spike_transform import UnitCoefficients, flat
from .windows import WindowGrid

_CHUNK_VALUES = 1 << 20, 1 << 24  # the least and the most coefficients at a time
_SPARSE_PAIRS = 8  # a matrix product pays if it gives no more than so many times the pairs needed


class Stack(NamedTuple):
    """A batch in a chunk of segments. Its series are the entries, and then the summed spikes."""

    chunk: Chunk
    coefficients: np.ndarray  # (frequency, series, taper, segment)
    sums: list[tuple[Index, PowerSums]]  # some entries at a time, and their own products by segment
    rates: np.ndarray  # (segment, entry)
    units: dict[int, UnitCoefficients]  # of the ensembles that have several


def chunks_to_transform(fitted: FittedBatch) -> list[list[Chunk]]:
    """Return a batch's segments as chunks of a bearable size, in lists that share no block."""
    if not fitted.batch.segments.any():
        return []
    grid, entries = fitted.grid, fitted.entries
    n_units = sum(len(s.members.means) for s in fitted.sources.values() if s.members)
    n_series = len(entries) * (2 if entries.summed else 1) + len(entries.summed) + n_units
    per_segment = n_series * grid.n_tapers * grid.n_frequencies + 4 * grid.window_bins
    least, most = (size // per_segment for size in _CHUNK_VALUES)
    return chunks_of(grid, fitted.blocks, least, most)


def transform_chunk(fitted: FittedBatch, chunk: Chunk) -> Stack:
    """Return all of a batch's entries in some segments."""
    grid, entries, n_segments = fitted.grid, fitted.entries, len(chunk.segments)
    shape = grid.n_frequencies, len(entries) + len(entries.summed), grid.n_tapers, n_segments
    coefficients = np.empty(shape, np.complex64)
    sums: list[tuple[Index, PowerSums]] = []
    units: dict[int, UnitCoefficients] = {}
    series: list[tuple[int, Series]] = []
    for channel, source in fitted.sources.items():
        if isinstance(source, Series):
            (entry,) = entries.of_channel[channel]
            series.append((entry, source))
            continue
        made = source.transform(chunk)
        indices, taken = as_index(entries.of_channel[channel]), as_index(entries.in_source[channel])
        coefficients[:, indices] = made.coefficients[:, taken]
        sums.append(
            (indices, PowerSums(*(v if v.shape[1] == 1 else v[:, taken] for v in made.sums)))
        )
        if made.summed is not None:
            coefficients[:, entries.summed[channel]] = made.summed
        if made.units is not None:
            units[channel] = made.units

    # Signals go many at a time, as each alone is too little work for a call.
    for part in cache_slices(len(series), n_segments * grid.window_bins):
        indices = as_index([entry for entry, _ in series[part]])
        made = transform_series([source for _, source in series[part]], chunk.segments, grid)
        coefficients[:, indices] = made.coefficients
        sums.append((indices, made.sums))

    rates = np.empty((n_segments, len(entries)))
    for indices, of_entries in sums:
        rates[:, indices] = of_entries.rate[..., 0]
    return Stack(chunk, coefficients, sums, rates, units)


def unit_totals(fitted: FittedBatch, frequency_bins: range) -> dict[int, UnitTotals]:
    """Return empty totals for each ensemble that has several units, and a partner."""
    partners: dict[int, dict[int, int]] = {channel: {} for channel in fitted.sources}
    ends = fitted.entries.ends.tolist()
    for (i, j), (first, second) in zip(fitted.batch.pairs, ends, strict=True):
        partners[i][j] = second
        partners[j][i] = first
    totals = {}
    for channel, source in fitted.sources.items():
        if source.members and partners[channel]:
            totals[channel] = UnitTotals(fitted, source.members, partners[channel], frequency_bins)
    return totals


class UnitTotals:
    """The sums of one ensemble's units, at some `frequency_bins` of the frequency grid."""

    def __init__(
        self, fitted: FittedBatch, members: Members, partners: dict[int, int], frequency_bins: range
    ) -> None:
        """`partners` gives the entry of each other channel."""
        self._members, self._partners, self._frequency_bins = members, partners, frequency_bins
        n_blocks, n_units = fitted.n_blocks, len(members.means)
        self._cross = np.zeros(
            (len(partners), n_blocks, n_units, len(frequency_bins)), np.complex64
        )
        self._power = np.zeros((n_blocks, n_units, len(frequency_bins)), np.float32)
        self._rate = np.zeros((n_blocks, n_units))
        self._joint_rate = np.zeros((len(partners), n_blocks, n_units))
        gain = np.sqrt(fitted.grid.binning_gain[frequency_bins.start : frequency_bins.stop])
        self._to_relative = (1 / np.outer(members.means, gain)).astype(np.float32)

    def add(self, stack: Stack, channel: int) -> None:
        """Add some segments, in which the ensemble is that `channel`."""
        units, rates = stack.units[channel], stack.rates
        entries = list(self._partners.values())
        frequency_bins = slice(self._frequency_bins.start, self._frequency_bins.stop)
        others = stack.coefficients[frequency_bins].take(entries, axis=1)
        np.conjugate(others, out=others)  # as they are fewer than the units
        for block, segments in stack.chunk.parts:
            self._rate[block] += units.rates[segments].sum(axis=0)
            self._joint_rate[:, block] += rates[segments, entries].T @ units.rates[segments]
            if not self._frequency_bins:
                continue
            of_units = flat(units.coefficients[frequency_bins], segments)
            of_others = flat(others, segments)
            for some in cache_slices(len(entries), self._to_relative.size):
                products = of_others[:, some] @ of_units.swapaxes(1, 2)
                self._cross[some, block] += products.transpose(1, 2, 0).conj() * self._to_relative
            power = units.power[frequency_bins, :, segments] @ np.ones(
                segments.stop - segments.start, np.float32
            )
            self._power[block] += power.T * self._to_relative**2

    def by_partner(self) -> dict[int, UnitSums]:
        """Return the sums with each other channel."""
        power = self._power.sum(axis=0)
        return {
            partner: UnitSums(
                cross=self._cross[index],
                power=power,
                rate=self._rate,
                joint_rate=self._joint_rate[index],
                n_spikes=self._members.n_spikes.astype(float),
                frequency_bins=self._frequency_bins,
            )
            for index, partner in enumerate(self._partners)
        }


def sum_by_block(fitted: FittedBatch, unit_bins: range) -> BlockEvidence:
    """Return the evidence of a batch's blocks, with that of single units at some frequency bins."""
    blocks = _BlockTotals(fitted, unit_bins, adds_cross=True)
    _add_all(fitted, [blocks])
    return blocks.evidence()


def sum_by_block_and_row(
    fitted: FittedBatch, unit_bins: range, grid: WindowGrid, classical: bool = False
) -> tuple[BlockEvidence, RowEvidence]:
    """Return the same, and the evidence of each segment in its place in the `grid` of all the data.

    Only `classical` coherence needs the cross-products of the summed spikes by segment.
    """
    blocks = _BlockTotals(fitted, unit_bins, adds_cross=False)
    segments = _RowTotals(fitted, classical)
    _add_all(fitted, [blocks, segments])
    by_block, by_segment = blocks.evidence(), segments.evidence(grid)

    # The segments have the cross-products already, and no other pair has a say in their rounding.
    members = np.full(grid.n_segments, -1)
    members[fitted.batch.segments] = fitted.blocks
    for pairs in cache_slices(len(by_segment.pairs), grid.n_segments * grid.n_frequencies):
        by_block.cross[:, pairs] = block_totals(
            by_segment.cross[:, pairs], members, fitted.n_blocks
        )
    return by_block, by_segment


def _add_all(fitted: FittedBatch, totals: list[_BlockTotals | _RowTotals]) -> None:
    """Add all segments to some totals, of which the first is by block."""
    tasks = chunks_to_transform(fitted)

    def add(task: int) -> None:
        for chunk in tasks[task]:
            stack = transform_chunk(fitted, chunk)
            for total in totals:
                total.add(stack)
            del stack  # or two would be in memory

    fitted.run.here(add, list(range(len(tasks))), "windows")
    for entry, channel in enumerate(fitted.batch.channels):
        if fitted.sources[channel].is_weighted:
            of_entry = [PowerSums(*(values[:, entry] for values in total.sums)) for total in totals]
            _keep_better_phases(of_entry, fitted.entries.profiles.scatter[entry])


def _keep_better_phases(totals: list[PowerSums], scatter: np.ndarray) -> None:
    """Undo the turning of one entry at each frequency where equal phases find more power.

    Phases are chosen for cells of several frequencies, and those may hold two rhythms.
    """
    blocks = totals[0]
    weights = ratio(blocks.n_segments, blocks.rate)  # as in Eq. 13
    gain = np.sum(weights * (blocks.summed_power - blocks.power), axis=0)
    frequency_bins = np.flatnonzero(gain > 0)
    for with_alignment in totals:
        equal = with_equal_phases(
            with_alignment.frequency_bins(frequency_bins), scatter[frequency_bins]
        )
        with_alignment.power[:, frequency_bins] = equal.power
        with_alignment.shared[:, frequency_bins] = equal.shared


class _BlockTotals:
    """The sums of each block. Unless it `adds_cross`, the entries' cross-products stay zero."""

    def __init__(self, fitted: FittedBatch, unit_bins: range, adds_cross: bool) -> None:
        self._fitted, self._adds_cross = fitted, adds_cross
        entries = fitted.entries
        self.sums = _zero_sums(fitted, fitted.n_blocks, fitted.real)
        shape = fitted.n_blocks, len(entries.ends), fitted.grid.n_frequencies
        self._cross = np.zeros(shape, np.result_type(fitted.real, np.complex64))
        self._summed_cross = np.zeros(shape, self._cross.dtype) if entries.summed else self._cross
        self._joint_rate = np.zeros((*shape[:2], 1))
        self._units = unit_totals(fitted, unit_bins)

    def add(self, stack: Stack) -> None:
        chunk, entries = stack.chunk, self._fitted.entries
        for indices, sums in stack.sums:
            for total, by_segment in _distinct(self.sums, sums):
                for block, of_block in zip(chunk.blocks, chunk.totals(by_segment), strict=True):
                    total[block, indices] += of_block
        firsts, seconds = entries.ends.T
        joint_rates = stack.rates[:, firsts] * stack.rates[:, seconds]
        self._joint_rate[chunk.blocks, :, 0] += chunk.totals(joint_rates)
        for block, segments in chunk.parts if len(entries.ends) else ():
            series = flat(stack.coefficients, segments)
            if self._adds_cross:
                _add_cross_products(self._cross[block], series, entries.ends)
            if entries.summed:
                _add_cross_products(self._summed_cross[block], series, entries.summed_ends)
        for channel, units in self._units.items():
            units.add(stack, channel)

    def evidence(self) -> BlockEvidence:
        fitted, grid = self._fitted, self._fitted.grid
        return BlockEvidence(
            grid=replace(grid, pooled=True),
            channels=fitted.batch.channels,
            pairs=fitted.batch.pairs,
            entries=fitted.entries.ends,
            profiles=fitted.entries.profiles,
            sums=self.sums,
            cross=self._cross,
            summed_cross=self._summed_cross,
            joint_rate=self._joint_rate,
            inflation=inflation_of(grid, np.ones(grid.n_segments, dtype=bool), fitted.blocks),
            units={
                (channel, partner): sums
                for channel, units in self._units.items()
                for partner, sums in units.by_partner().items()
            },
        )


class _RowTotals:
    """The sums of each segment, and a sample of the coefficients to count independent tapers in."""

    def __init__(self, fitted: FittedBatch, classical: bool) -> None:
        self._fitted, entries, grid = fitted, fitted.entries, fitted.grid
        n_segments = len(fitted.batch.segments)
        self._indices = np.flatnonzero(fitted.batch.segments)  # of the batch's segments among all
        self.sums = _zero_sums(fitted, n_segments, np.float32, by_item=True)
        shape = n_segments, len(entries.ends), grid.n_frequencies
        self._cross = _zeros(shape, np.complex64, by_item=True)
        self._summed_cross = None if entries.summed else self._cross
        if entries.summed and classical:
            self._summed_cross = _zeros(shape, np.complex64, by_item=True)
        self._halves = sample_halves(grid)
        self._sample = np.flatnonzero(self._halves >= 0)
        sampled = grid.n_frequencies, len(entries), grid.n_tapers, len(self._sample)
        self._sampled = np.zeros(sampled, np.complex64)

    def add(self, stack: Stack) -> None:
        entries, coefficients = self._fitted.entries, stack.coefficients
        segments = self._indices[stack.chunk.segments]
        for indices, sums in stack.sums:
            index = (segments, indices) if isinstance(indices, slice) else np.ix_(segments, indices)
            for total, by_segment in _distinct(self.sums, sums):
                total[index] = by_segment
        _set_cross_products(self._cross, segments, coefficients, entries.ends)
        if entries.summed and self._summed_cross is not None:
            _set_cross_products(self._summed_cross, segments, coefficients, entries.summed_ends)
        if len(sampled := np.flatnonzero(self._halves[stack.chunk.segments] >= 0)):
            in_sample = as_index(
                np.searchsorted(self._sample, stack.chunk.segments[sampled]).tolist()
            )
            self._sampled[..., in_sample] = coefficients.take(sampled, axis=3)[:, : len(entries)]

    def evidence(self, grid: WindowGrid) -> RowEvidence:
        batch, entries = self._fitted.batch, self._fitted.entries
        halves = self._halves[self._sample]
        products = [taper_products(entry, halves) for entry in self._sampled.swapaxes(0, 1)]
        pair_tapers = [independent_tapers(products[i], products[j]) for i, j in entries.ends]
        return RowEvidence(
            grid=grid,
            channels=batch.channels,
            pairs=batch.pairs,
            entries=entries.ends,
            profiles=entries.profiles,
            sums=self.sums,
            cross=self._cross,
            summed_cross=self._summed_cross,
            entry_tapers=np.array([independent_tapers(entry, entry) for entry in products]),
            pair_tapers=np.reshape(pair_tapers, (-1, grid.n_frequencies)),
        )


def _zero_sums(fitted: FittedBatch, n_layers: int, real: type, by_item: bool = False) -> PowerSums:
    """Return sums of nothing. Arrays that would be equal are one array."""
    entries = fitted.entries
    shape = n_layers, len(entries), fitted.grid.n_frequencies
    power = _zeros(shape, real, by_item)
    return PowerSums(
        power=power,
        summed_power=_zeros(shape, real, by_item) if entries.summed else power,
        shared=_zeros(shape, real, by_item) if entries.profiles.floor.any() else power,
        **{name: np.zeros((*shape[:2], 1)) for name in COUNTS},
    )


def _zeros(shape: tuple[int, int, int], dtype: type, by_item: bool) -> np.ndarray:
    """Return zeros (layer, item, frequency). Segments are read an item at a time, and laid out so."""
    if by_item:
        return np.zeros((shape[1], shape[0], shape[2]), dtype).swapaxes(0, 1)
    return np.zeros(shape, dtype)


def _distinct(totals: PowerSums, sums: PowerSums) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return each array of some totals once, with what is to be added to it."""
    by_array = {id(total): (total, part) for total, part in zip(totals, sums, strict=True)}
    return list(by_array.values())


def _set_cross_products(
    total: np.ndarray, segments: np.ndarray, coefficients: np.ndarray, ends: np.ndarray
) -> None:
    """Set some segments of (segment, pair, frequency) to the products of pairs of series, over tapers."""
    for pair, (first, second) in enumerate(ends):
        products = coefficients[:, first].conj()
        products *= coefficients[:, second]
        total[segments, pair] = products.sum(axis=1).T


def _add_cross_products(total: np.ndarray, series: np.ndarray, ends: np.ndarray) -> None:
    """Add to (pair, frequency) the products of some pairs of series, over all tapers and segments."""
    for part in (slice(low, low + 512) for low in range(0, len(ends), 512)):
        firsts, first_indices = np.unique(ends[part, 0], return_inverse=True)
        seconds, second_indices = np.unique(ends[part, 1], return_inverse=True)
        if len(firsts) * len(seconds) > _SPARSE_PAIRS * len(first_indices):
            for some in cache_slices(len(first_indices), len(series) * series.shape[2]):
                first, second = (series[:, as_index(end)] for end in ends[part][some].T.tolist())
                total[part][some] += np.einsum("fpn,fpn->pf", first.conj(), second)
            continue
        for frequency_bins in cache_slices(
            len(series), (len(firsts) + len(seconds)) * series.shape[2]
        ):
            products = series[frequency_bins, firsts].conj() @ series[
                frequency_bins, seconds
            ].swapaxes(1, 2)
            total[part, frequency_bins] += products[:, first_indices, second_indices].T
