"""Transform the fitted channels, and add up their products.

It takes a chunk of rows at a time, so its memory does not grow with the recording, unless the sums
of each row are asked for too. Blocks are independent work, and may be added on several threads.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .alignment import with_equal_phases
from .block_sums import COUNTS, BlockEvidence, RowEvidence, Sums, UnitSums
from .channels import Members, Series, transform_series
from .fitting import FittedBatch
from .jackknife import Chunk, block_totals, chunks_of, inflation_of
from .multitaper import independent_tapers, sample_halves, taper_products
from .numerics import Index, as_index, ratio, row_blocks
from .spike_transform import UnitRows, flat
from .windows import Layout

_CHUNK_VALUES = 1 << 20, 1 << 24  # the least and the most coefficients at a time
_SPARSE_PAIRS = 8  # a matrix product pays if it gives no more than so many times the pairs needed


class Stack(NamedTuple):
    """A batch in a chunk of rows. Its series are the entries, and then the summed spikes."""

    chunk: Chunk
    coefficients: np.ndarray  # (frequency, series, taper, row)
    sums: list[tuple[Index, Sums]]  # some entries at a time, and their own products by row
    rates: np.ndarray  # (row, entry)
    units: dict[int, UnitRows]  # of the ensembles that have several


def chunks_to_transform(fitted: FittedBatch) -> list[list[Chunk]]:
    """Return a batch's rows as chunks of a bearable size, in lists that share no block."""
    if not fitted.batch.rows.any():
        return []
    layout, entries = fitted.layout, fitted.entries
    n_units = sum(len(s.members.means) for s in fitted.sources.values() if s.members)
    n_series = len(entries) * (2 if entries.summed else 1) + len(entries.summed) + n_units
    per_row = n_series * layout.n_tapers * layout.n_frequencies + 4 * layout.window_bins
    least, most = (size // per_row for size in _CHUNK_VALUES)
    return chunks_of(layout, fitted.blocks, least, most)


def transform_chunk(fitted: FittedBatch, chunk: Chunk) -> Stack:
    """Return all of a batch's entries in some rows."""
    layout, entries, n_rows = fitted.layout, fitted.entries, len(chunk.rows)
    shape = layout.n_frequencies, len(entries) + len(entries.summed), layout.n_tapers, n_rows
    coefficients = np.empty(shape, np.complex64)
    sums: list[tuple[Index, Sums]] = []
    units: dict[int, UnitRows] = {}
    series: list[tuple[int, Series]] = []
    for channel, source in fitted.sources.items():
        if isinstance(source, Series):
            (entry,) = entries.of_channel[channel]
            series.append((entry, source))
            continue
        made = source.transform(chunk)
        places, taken = as_index(entries.of_channel[channel]), as_index(entries.in_source[channel])
        coefficients[:, places] = made.coefficients[:, taken]
        sums.append((places, Sums(*(v if v.shape[1] == 1 else v[:, taken] for v in made.sums))))
        if made.summed is not None:
            coefficients[:, entries.summed[channel]] = made.summed
        if made.units is not None:
            units[channel] = made.units

    # Signals go many at a time, as each alone is too little work for a call.
    for part in row_blocks(len(series), n_rows * layout.window_bins):
        places = as_index([entry for entry, _ in series[part]])
        made = transform_series([source for _, source in series[part]], chunk.rows, layout)
        coefficients[:, places] = made.coefficients
        sums.append((places, made.sums))

    rates = np.empty((n_rows, len(entries)))
    for places, of_entries in sums:
        rates[:, places] = of_entries.rate[..., 0]
    return Stack(chunk, coefficients, sums, rates, units)


def unit_totals(fitted: FittedBatch, columns: range) -> dict[int, UnitTotals]:
    """Return empty totals for each ensemble that has several units, and a partner."""
    partners: dict[int, dict[int, int]] = {channel: {} for channel in fitted.sources}
    ends = fitted.entries.ends.tolist()
    for (i, j), (first, second) in zip(fitted.batch.pairs, ends, strict=True):
        partners[i][j] = second
        partners[j][i] = first
    totals = {}
    for channel, source in fitted.sources.items():
        if source.members and partners[channel]:
            totals[channel] = UnitTotals(fitted, source.members, partners[channel], columns)
    return totals


class UnitTotals:
    """The sums of one ensemble's units, at some `columns` of the frequency grid."""

    def __init__(
        self, fitted: FittedBatch, members: Members, partners: dict[int, int], columns: range
    ) -> None:
        """`partners` gives the entry of each other channel."""
        self._members, self._partners, self._columns = members, partners, columns
        n_blocks, n_units = fitted.n_blocks, len(members.means)
        self._cross = np.zeros((len(partners), n_blocks, n_units, len(columns)), np.complex64)
        self._power = np.zeros((n_blocks, n_units, len(columns)), np.float32)
        self._rate = np.zeros((n_blocks, n_units))
        self._joint_rate = np.zeros((len(partners), n_blocks, n_units))
        gain = np.sqrt(fitted.layout.binning_gain[columns.start : columns.stop])
        self._to_relative = (1 / np.outer(members.means, gain)).astype(np.float32)

    def add(self, stack: Stack, channel: int) -> None:
        """Add some rows, in which the ensemble is that `channel`."""
        units, rates = stack.units[channel], stack.rates
        entries = list(self._partners.values())
        columns = slice(self._columns.start, self._columns.stop)
        others = stack.coefficients[columns].take(entries, axis=1)
        np.conjugate(others, out=others)  # as they are fewer than the units
        for block, rows in stack.chunk.parts:
            self._rate[block] += units.rates[rows].sum(axis=0)
            self._joint_rate[:, block] += rates[rows, entries].T @ units.rates[rows]
            if not self._columns:
                continue
            of_units = flat(units.coefficients[columns], rows)
            of_others = flat(others, rows)
            for some in row_blocks(len(entries), self._to_relative.size):
                products = of_others[:, some] @ of_units.swapaxes(1, 2)
                self._cross[some, block] += products.transpose(1, 2, 0).conj() * self._to_relative
            power = units.power[columns, :, rows] @ np.ones(rows.stop - rows.start, np.float32)
            self._power[block] += power.T * self._to_relative**2

    def by_partner(self) -> dict[int, UnitSums]:
        """Return the sums with each other channel."""
        power = self._power.sum(axis=0)
        return {
            partner: UnitSums(
                cross=self._cross[place],
                power=power,
                rate=self._rate,
                joint_rate=self._joint_rate[place],
                n_spikes=self._members.n_spikes.astype(float),
                columns=self._columns,
            )
            for place, partner in enumerate(self._partners)
        }


def sum_by_block(fitted: FittedBatch, unit_columns: range) -> BlockEvidence:
    """Return the evidence of a batch's blocks, with that of single units at some columns."""
    blocks = _BlockTotals(fitted, unit_columns, adds_cross=True)
    _add_all(fitted, [blocks])
    return blocks.evidence()


def sum_by_block_and_row(
    fitted: FittedBatch, unit_columns: range, layout: Layout, classical: bool = False
) -> tuple[BlockEvidence, RowEvidence]:
    """Return the same, and the evidence of each row in its place in the `layout` of all the data.

    Only `classical` coherence needs the cross-products of the summed spikes by row.
    """
    blocks = _BlockTotals(fitted, unit_columns, adds_cross=False)
    rows = _RowTotals(fitted, classical)
    _add_all(fitted, [blocks, rows])
    by_block, by_row = blocks.evidence(), rows.evidence(layout)

    # The rows have the cross-products already, and no other pair has a say in their rounding.
    members = np.full(layout.n_rows, -1)
    members[fitted.batch.rows] = fitted.blocks
    for pairs in row_blocks(len(by_row.pairs), layout.n_rows * layout.n_frequencies):
        by_block.cross[:, pairs] = block_totals(by_row.cross[:, pairs], members, fitted.n_blocks)
    return by_block, by_row


def _add_all(fitted: FittedBatch, totals: list[_BlockTotals | _RowTotals]) -> None:
    """Add all rows to some totals, of which the first is by block."""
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
            of_entry = [Sums(*(values[:, entry] for values in total.sums)) for total in totals]
            _keep_better_phases(of_entry, fitted.entries.profiles.scatter[entry])


def _keep_better_phases(totals: list[Sums], scatter: np.ndarray) -> None:
    """Undo the turning of one entry at each frequency where equal phases find more power.

    Phases are chosen for cells of several frequencies, and those may hold two rhythms.
    """
    blocks = totals[0]
    weights = ratio(blocks.n_rows, blocks.rate)  # as in Eq. 13
    gain = np.sum(weights * (blocks.summed_power - blocks.power), axis=0)
    columns = np.flatnonzero(gain > 0)
    for turned in totals:
        equal = with_equal_phases(turned.columns(columns), scatter[columns])
        turned.power[:, columns] = equal.power
        turned.shared[:, columns] = equal.shared


class _BlockTotals:
    """The sums of each block. Unless it `adds_cross`, the entries' cross-products stay zero."""

    def __init__(self, fitted: FittedBatch, unit_columns: range, adds_cross: bool) -> None:
        self._fitted, self._adds_cross = fitted, adds_cross
        entries = fitted.entries
        self.sums = _zero_sums(fitted, fitted.n_blocks, fitted.real)
        shape = fitted.n_blocks, len(entries.ends), fitted.layout.n_frequencies
        self._cross = np.zeros(shape, np.result_type(fitted.real, np.complex64))
        self._summed_cross = np.zeros(shape, self._cross.dtype) if entries.summed else self._cross
        self._joint_rate = np.zeros((*shape[:2], 1))
        self._units = unit_totals(fitted, unit_columns)

    def add(self, stack: Stack) -> None:
        chunk, entries = stack.chunk, self._fitted.entries
        for places, sums in stack.sums:
            for total, by_row in _distinct(self.sums, sums):
                for block, of_block in zip(chunk.blocks, chunk.totals(by_row), strict=True):
                    total[block, places] += of_block
        firsts, seconds = entries.ends.T
        joint_rates = stack.rates[:, firsts] * stack.rates[:, seconds]
        self._joint_rate[chunk.blocks, :, 0] += chunk.totals(joint_rates)
        for block, rows in chunk.parts if len(entries.ends) else ():
            series = flat(stack.coefficients, rows)
            if self._adds_cross:
                _add_cross_products(self._cross[block], series, entries.ends)
            if entries.summed:
                _add_cross_products(self._summed_cross[block], series, entries.summed_ends)
        for channel, units in self._units.items():
            units.add(stack, channel)

    def evidence(self) -> BlockEvidence:
        fitted, layout = self._fitted, self._fitted.layout
        return BlockEvidence(
            layout=replace(layout, pooled=True),
            channels=fitted.batch.channels,
            pairs=fitted.batch.pairs,
            entries=fitted.entries.ends,
            profiles=fitted.entries.profiles,
            sums=self.sums,
            cross=self._cross,
            summed_cross=self._summed_cross,
            joint_rate=self._joint_rate,
            inflation=inflation_of(layout, np.ones(layout.n_rows, dtype=bool), fitted.blocks),
            units={
                (channel, partner): sums
                for channel, units in self._units.items()
                for partner, sums in units.by_partner().items()
            },
        )


class _RowTotals:
    """The sums of each row, and a sample of the coefficients to count independent tapers in."""

    def __init__(self, fitted: FittedBatch, classical: bool) -> None:
        self._fitted, entries, layout = fitted, fitted.entries, fitted.layout
        n_rows = len(fitted.batch.rows)
        self._places = np.flatnonzero(fitted.batch.rows)  # of the batch's rows among all
        self.sums = _zero_sums(fitted, n_rows, np.float32, by_item=True)
        shape = n_rows, len(entries.ends), layout.n_frequencies
        self._cross = _zeros(shape, np.complex64, by_item=True)
        self._summed_cross = None if entries.summed else self._cross
        if entries.summed and classical:
            self._summed_cross = _zeros(shape, np.complex64, by_item=True)
        self._halves = sample_halves(layout)
        self._sample = np.flatnonzero(self._halves >= 0)
        sampled = layout.n_frequencies, len(entries), layout.n_tapers, len(self._sample)
        self._sampled = np.zeros(sampled, np.complex64)

    def add(self, stack: Stack) -> None:
        entries, coefficients = self._fitted.entries, stack.coefficients
        rows = self._places[stack.chunk.rows]
        for places, sums in stack.sums:
            index = (rows, places) if isinstance(places, slice) else np.ix_(rows, places)
            for total, by_row in _distinct(self.sums, sums):
                total[index] = by_row
        _set_cross_products(self._cross, rows, coefficients, entries.ends)
        if entries.summed and self._summed_cross is not None:
            _set_cross_products(self._summed_cross, rows, coefficients, entries.summed_ends)
        if len(sampled := np.flatnonzero(self._halves[stack.chunk.rows] >= 0)):
            in_sample = as_index(np.searchsorted(self._sample, stack.chunk.rows[sampled]).tolist())
            self._sampled[..., in_sample] = coefficients.take(sampled, axis=3)[:, : len(entries)]

    def evidence(self, layout: Layout) -> RowEvidence:
        batch, entries = self._fitted.batch, self._fitted.entries
        halves = self._halves[self._sample]
        products = [taper_products(entry, halves) for entry in self._sampled.swapaxes(0, 1)]
        pair_tapers = [independent_tapers(products[i], products[j]) for i, j in entries.ends]
        return RowEvidence(
            layout=layout,
            channels=batch.channels,
            pairs=batch.pairs,
            entries=entries.ends,
            profiles=entries.profiles,
            sums=self.sums,
            cross=self._cross,
            summed_cross=self._summed_cross,
            entry_tapers=np.array([independent_tapers(entry, entry) for entry in products]),
            pair_tapers=np.reshape(pair_tapers, (-1, layout.n_frequencies)),
        )


def _zero_sums(fitted: FittedBatch, n_layers: int, real: type, by_item: bool = False) -> Sums:
    """Return sums of nothing. Arrays that would be equal are one array."""
    entries = fitted.entries
    shape = n_layers, len(entries), fitted.layout.n_frequencies
    power = _zeros(shape, real, by_item)
    return Sums(
        power=power,
        summed_power=_zeros(shape, real, by_item) if entries.summed else power,
        shared=_zeros(shape, real, by_item) if entries.profiles.floor.any() else power,
        **{name: np.zeros((*shape[:2], 1)) for name in COUNTS},
    )


def _zeros(shape: tuple[int, int, int], dtype: type, by_item: bool) -> np.ndarray:
    """Return zeros (layer, item, frequency). Rows are read an item at a time, and laid out so."""
    if by_item:
        return np.zeros((shape[1], shape[0], shape[2]), dtype).swapaxes(0, 1)
    return np.zeros(shape, dtype)


def _distinct(totals: Sums, sums: Sums) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return each array of some totals once, with what is to be added to it."""
    by_array = {id(total): (total, part) for total, part in zip(totals, sums, strict=True)}
    return list(by_array.values())


def _set_cross_products(
    total: np.ndarray, rows: np.ndarray, coefficients: np.ndarray, ends: np.ndarray
) -> None:
    """Set some rows of (row, pair, frequency) to the products of pairs of series, over tapers."""
    for pair, (first, second) in enumerate(ends):
        products = coefficients[:, first].conj()
        products *= coefficients[:, second]
        total[rows, pair] = products.sum(axis=1).T


def _add_cross_products(total: np.ndarray, series: np.ndarray, ends: np.ndarray) -> None:
    """Add to (pair, frequency) the products of some pairs of series, over all tapers and rows."""
    for part in (slice(low, low + 512) for low in range(0, len(ends), 512)):
        firsts, first_places = np.unique(ends[part, 0], return_inverse=True)
        seconds, second_places = np.unique(ends[part, 1], return_inverse=True)
        if len(firsts) * len(seconds) > _SPARSE_PAIRS * len(first_places):
            for some in row_blocks(len(first_places), len(series) * series.shape[2]):
                first, second = (series[:, as_index(end)] for end in ends[part][some].T.tolist())
                total[part][some] += np.einsum("fpn,fpn->pf", first.conj(), second)
            continue
        for columns in row_blocks(len(series), (len(firsts) + len(seconds)) * series.shape[2]):
            products = series[columns, firsts].conj() @ series[columns, seconds].swapaxes(1, 2)
            total[part, columns] += products[:, first_places, second_places].T
