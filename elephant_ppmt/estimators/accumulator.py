"""The one accumulator: it transforms a batch's channels, and adds up their products by block.

It takes a chunk of rows at a time, so its memory does not grow with the recording, unless the sums
of each row are asked for too. Blocks are independent work, and may be added on several threads.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..multitaper.arrays import ratio
from ..multitaper.blocks import Chunk, chunks_of, inflation_of
from ..multitaper.evidence import COUNTS, BlockEvidence, Profile, RowEvidence, Sums
from ..multitaper.independence import independent_tapers, sample_halves, taper_products
from ..multitaper.layout import Layout
from ..multitaper.tapers import row_blocks
from .batches import Batch
from .calibrated.phases import with_equal_phases
from .interface import Runner
from .sources import Leader, Series, Source, Transformed, UnitRows, flat
from .unit_sums import UnitAccumulator

_CHUNK_VALUES = 1 << 20, 1 << 24  # the least and the most coefficients at a time
_SPARSE_PAIRS = 8  # a matrix product pays if it gives no more than so many times the pairs needed


class Accumulator:
    """The sums of one batch. `layout` and `blocks` are of its rows alone."""

    def __init__(
        self,
        batch: Batch,
        sources: dict[int, Source],
        layout: Layout,
        blocks: np.ndarray,
        real: type,
        unit_columns: range,
    ) -> None:
        self._batch, self._sources, self._layout, self._blocks = batch, sources, layout, blocks
        self.fits = {channel: source.diagnostics for channel, source in sources.items()}
        self.n_blocks = int(blocks.max()) + 1
        ends = [(self._entry(i, j), self._entry(j, i)) for i, j in batch.pairs]
        # A population's own power has an entry apart, as `_keep_better_phases` changes its sums.
        listed = [(c, c if sources[c].is_weighted else None) for c in batch.channels]
        listed += [entry for two in ends for entry in two]
        self._entries = {entry: n for n, entry in enumerate(dict.fromkeys(listed))}
        self._ends = np.array([[self._entries[e] for e in two] for two in ends], int).reshape(-1, 2)
        # The summed spikes of a population lie after the entries. Other channels are their own.
        weighted = [channel for channel, source in sources.items() if source.is_weighted]
        self._summed = {c: len(self._entries) + n for n, c in enumerate(weighted)}
        summed = [self._summed.get(channel, n) for (channel, _), n in self._entries.items()]
        self._summed_ends = np.array(summed)[self._ends]
        self._of_channel: dict[int, list[tuple[int, int]]] = {c: [] for c in sources}
        orders = {c: {leader: n for n, leader in enumerate(s.profiles)} for c, s in sources.items()}
        profiles = []
        for (channel, leader), entry in self._entries.items():
            leader = None if leader == channel else leader
            self._of_channel[channel].append((entry, orders[channel][leader]))
            profiles.append(sources[channel].profiles[leader])
        self._profiles = Profile.stack(profiles)

        self._sums = self._zero_sums(self.n_blocks, real)
        self._cross = self._zero_cross(self.n_blocks, real)
        self._joint_rate = np.zeros((self.n_blocks, len(ends), 1))
        partners: dict[int, dict[int, int]] = {c: {} for c, s in sources.items() if s.members}
        for (i, j), (first, second) in zip(batch.pairs, self._ends.tolist(), strict=True):
            partners.get(i, {})[j] = second
            partners.get(j, {})[i] = first
        self._units = {
            channel: UnitAccumulator(members, entries, self.n_blocks, unit_columns, layout)
            for channel, entries in partners.items()
            if entries and (members := sources[channel].members)
        }
        self._row_sums: Sums | None = None

    def keep_rows(self, of_summed_spikes: bool) -> None:
        """Keep the sums of each row too, in their places among all rows of the data.

        Only classical coherence needs the cross-products `of_summed_spikes` by row.
        """
        n_rows, n_tapers = len(self._batch.rows), self._layout.n_tapers
        self._places = np.flatnonzero(self._batch.rows)
        self._row_sums = self._zero_sums(n_rows, np.float32, by_entry=True)
        self._row_cross = self._zero_cross(n_rows, np.float32, by_entry=True)[
            : 1 + of_summed_spikes
        ]
        self._halves = sample_halves(self._layout)
        self._sample = np.flatnonzero(self._halves >= 0)
        shape = self._layout.n_frequencies, len(self._entries), n_tapers, len(self._sample)
        self._sampled = np.zeros(shape, np.complex64)

    def add_all(self, run: Runner) -> None:
        """Add up all rows."""
        if not self._batch.rows.any():
            return
        layout = self._layout
        n_units = sum(len(s.members.means) for s in self._sources.values() if s.members)
        n_series = len(self._entries) * (1 + bool(self._summed)) + len(self._summed) + n_units
        per_row = n_series * layout.n_tapers * layout.n_frequencies + 4 * layout.window_bins
        tasks = chunks_of(layout, self._blocks, *(size // per_row for size in _CHUNK_VALUES))
        run.here(lambda task: [*map(self._add, tasks[task])], list(range(len(tasks))), "windows")
        for entry, channel in enumerate(self._batch.channels):
            if self._sources[channel].is_weighted:
                self._keep_better_phases(entry)

    def _keep_better_phases(self, entry: int) -> None:
        """Undo the turning at each frequency where equal phases find more power.

        Phases are chosen for cells of several frequencies, and those may hold two rhythms.
        """
        blocks = self._sums.map(lambda values: values[:, entry])
        weights = ratio(blocks.n_rows, blocks.rate)  # as in Eq. 13
        columns = np.flatnonzero(np.sum(weights * (blocks.summed_power - blocks.power), axis=0) > 0)
        for sums in filter(None, (self._sums, self._row_sums)):
            turned = sums.map(lambda values: values[:, entry])
            equal = with_equal_phases(
                turned.columns(columns), self._profiles.scatter[entry, columns]
            )
            turned.power[:, columns], turned.shared[:, columns] = equal.power, equal.shared

    def _add(self, chunk: Chunk) -> None:
        stack, rates, units = self._add_channels(chunk)
        self._add_pairs(chunk, stack, rates)
        for channel, accumulator in self._units.items():
            accumulator.add(chunk, units[channel], stack, rates)
        if self._row_sums is not None:
            is_sampled = self._halves[chunk.rows] >= 0
            places = np.searchsorted(self._sample, chunk.rows[is_sampled])
            self._sampled[..., places] = stack[:, : len(self._entries), :, is_sampled]

    def by_block(self) -> BlockEvidence:
        """Return the evidence of the blocks."""
        layout = self._layout
        return BlockEvidence(
            layout=replace(layout, pooled=True),
            channels=self._batch.channels,
            pairs=self._batch.pairs,
            entries=self._ends,
            profiles=self._profiles,
            sums=self._sums,
            cross=self._cross[0],
            summed_cross=self._cross[-1],
            joint_rate=self._joint_rate,
            inflation=inflation_of(layout, np.ones(layout.n_rows, dtype=bool), self._blocks),
            units={
                (channel, partner): sums
                for channel, accumulator in self._units.items()
                for partner, sums in accumulator.by_partner().items()
            },
        )

    def by_row(self, layout: Layout) -> RowEvidence:
        """Return the evidence of the rows, given the layout of all the data."""
        assert self._row_sums is not None
        halves = self._halves[self._sample]
        products = [taper_products(entry, halves) for entry in self._sampled.swapaxes(0, 1)]
        pair_tapers = [independent_tapers(products[i], products[j]) for i, j in self._ends]
        return RowEvidence(
            layout=layout,
            channels=self._batch.channels,
            pairs=self._batch.pairs,
            entries=self._ends,
            profiles=self._profiles,
            sums=self._row_sums,
            cross=self._row_cross[0],
            summed_cross=self._row_cross[-1] if len(self._row_cross) == len(self._cross) else None,
            entry_tapers=np.array([independent_tapers(entry, entry) for entry in products]),
            pair_tapers=np.reshape(pair_tapers, (-1, layout.n_frequencies)),
        )

    def _entry(self, channel: int, partner: int) -> tuple[int, Leader]:
        return channel, partner if partner in self._sources[channel].profiles else None

    def _zero_sums(self, n_layers: int, real: type, by_entry: bool = False) -> Sums:
        """Return sums of nothing. Arrays that would be equal are one array."""
        shape = n_layers, len(self._entries), self._layout.n_frequencies
        power = _zeros(shape, real, by_entry)
        return Sums(
            power=power,
            summed_power=_zeros(shape, real, by_entry) if self._summed else power,
            shared=_zeros(shape, real, by_entry) if self._profiles.floor.any() else power,
            **{name: np.zeros((*shape[:2], 1)) for name in COUNTS},
        )

    def _zero_cross(self, n_layers: int, real: type, by_entry: bool = False) -> list[np.ndarray]:
        """Return the cross-products of the entries, and of the summed spikes if they differ."""
        shape = n_layers, len(self._ends), self._layout.n_frequencies
        dtype = np.result_type(real, np.complex64).type
        return [_zeros(shape, dtype, by_entry) for _ in range(1 + bool(self._summed))]

    def _add_channels(self, chunk: Chunk) -> tuple[np.ndarray, np.ndarray, dict[int, UnitRows]]:
        """Add each entry's own sums.

        Return the coefficients (frequency, series, taper, row), the entries' rates (row, entry),
        and the units of the ensembles that have several.
        """
        layout, n_series = self._layout, len(self._entries) + len(self._summed)
        rows, blocks = chunk.rows, chunk.blocks
        stack = np.empty((layout.n_frequencies, n_series, layout.n_tapers, len(rows)), np.complex64)
        rates, units = np.empty((len(rows), len(self._entries))), {}
        for channel, places, transformed in self._transformed(chunk):
            entries, taken = (_as_index(numbers) for numbers in zip(*places, strict=True))
            stack[:, entries] = transformed.coefficients[:, taken]
            sums = Sums(*(v if v.shape[1] == 1 else v[:, taken] for v in transformed.sums))
            rates[:, entries] = sums.rate[..., 0]
            for total, values in _distinct(self._sums, sums):
                for block, of_block in zip(blocks, chunk.totals(values), strict=True):
                    total[block, entries] += of_block
            for kept, values in _distinct(self._row_sums, sums):
                kept[_crossed(self._places[rows], entries)] = values
            if transformed.summed is not None:
                stack[:, self._summed[channel]] = transformed.summed
            if transformed.units is not None and channel in self._units:
                units[channel] = transformed.units
        return stack, rates, units

    def _transformed(
        self, chunk: Chunk
    ) -> Iterator[tuple[int, list[tuple[int, int]], Transformed]]:
        """Yield channels, their entries with the place of each in what follows, and their values.

        Signals come many at a time, as each alone is too little work for a call.
        """
        plain = {c: source for c, source in self._sources.items() if isinstance(source, Series)}
        for channel, source in self._sources.items():
            if channel not in plain:
                yield channel, self._of_channel[channel], source.transform(chunk)
        for part in row_blocks(len(plain), len(chunk.rows) * self._layout.window_bins):
            channels = list(plain)[part]
            places = [(self._of_channel[c][0][0], place) for place, c in enumerate(channels)]
            yield channels[0], places, Series.together([plain[c] for c in channels], chunk)

    def _add_pairs(self, chunk: Chunk, stack: np.ndarray, rates: np.ndarray) -> None:
        firsts, seconds = self._ends.T
        self._joint_rate[chunk.blocks, :, 0] += chunk.totals(rates[:, firsts] * rates[:, seconds])
        for kind, total in enumerate(self._cross):
            ends = self._summed_ends if kind else self._ends
            if self._row_sums is None or kind >= len(self._row_cross):
                for block, rows in chunk.parts:
                    _add_cross_products(total[block], flat(stack, rows), ends)
                continue
            for pair, (first, second) in enumerate(ends):
                by_row = _row_products(stack[:, first], stack[:, second])
                self._row_cross[kind][self._places[chunk.rows], pair] = by_row
                total[chunk.blocks, pair] += chunk.totals(by_row)


def _zeros(shape: tuple[int, int, int], dtype: type, by_entry: bool) -> np.ndarray:
    """Return zeros (layer, item, frequency). Rows are read an item at a time, and laid out so."""
    if by_entry:
        return np.zeros((shape[1], shape[0], shape[2]), dtype).swapaxes(0, 1)
    return np.zeros(shape, dtype)


def _as_index(numbers: Sequence[int]) -> slice | np.ndarray:
    """Return numbers as a slice if they follow each other, which spares copies."""
    is_a_run = list(numbers) == list(range(numbers[0], numbers[-1] + 1))
    return slice(numbers[0], numbers[-1] + 1) if is_a_run else np.array(numbers)


def _crossed(rows: np.ndarray, entries: slice | np.ndarray) -> tuple[Any, ...]:
    return (rows, entries) if isinstance(entries, slice) else np.ix_(rows, entries)


def _distinct(totals: Sums | None, sums: Sums) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return each array of some totals once, with what is to be added to it."""
    if totals is None:
        return []
    by_array = {id(total): (total, part) for total, part in zip(totals, sums, strict=True)}
    return list(by_array.values())


def _row_products(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the cross-products (row, frequency) of two arrays (frequency, taper, row)."""
    products = first.conj()
    products *= second
    return np.ascontiguousarray(products.sum(axis=1).T)


def _add_cross_products(total: np.ndarray, series: np.ndarray, ends: np.ndarray) -> None:
    """Add to (pair, frequency) the products of some pairs of series, over all tapers and rows."""
    for part in (slice(low, low + 512) for low in range(0, len(ends), 512)):
        firsts, first_places = np.unique(ends[part, 0], return_inverse=True)
        seconds, second_places = np.unique(ends[part, 1], return_inverse=True)
        if len(firsts) * len(seconds) > _SPARSE_PAIRS * len(first_places):
            for some in row_blocks(len(first_places), len(series) * series.shape[2]):
                first, second = (series[:, _as_index(end)] for end in ends[part][some].T.tolist())
                total[part][some] += np.einsum("fpn,fpn->pf", first.conj(), second)
            continue
        for columns in row_blocks(len(series), (len(firsts) + len(seconds)) * series.shape[2]):
            products = series[columns, firsts].conj() @ series[columns, seconds].swapaxes(1, 2)
            total[part, columns] += products[:, first_places, second_places].T
