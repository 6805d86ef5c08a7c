"""Transform the fitted channels, and add up their products by block and by segment.

A chunk of segments is transformed at a time, so memory does not grow with the recording, unless the
sums of each segment are asked for too. Different blocks may be added on different threads.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .alignment import with_equal_phases
from .block_sums import COUNTS, BlockSums, PowerSums, Profile, UnitSums
from .channels import ChannelModel, Coefficients, Reference, SignalModel
from .fitting import ChannelGroup
from .jackknife import Chunk, block_totals, chunks_of, inflation_of
from .multitaper import independent_tapers, sample_halves, taper_products
from .numerics import Index, as_index, cache_slices, flat, ratio
from .parallel import Workers
from .spike_transform import UnitCoefficients
from .windows import Pair

_CHUNK_VALUES = 1 << 20, 1 << 24  # the least and the most coefficients at a time
_SPARSE_PAIRS = 8  # a matrix product pays if it gives no more than so many times the pairs needed
_PAIRS_AT_ONCE = 1 << 14


def sum_products(
    group: ChannelGroup,
    models: dict[int, ChannelModel],
    workers: Workers,
    dtype: type,
    unit_bins: range,
    by_segment: bool = False,
    classical: bool = False,
) -> tuple[BlockSums, BlockSums | None]:
    """Return the sums of each block in a real `dtype`, and if asked those of each segment.

    Single units are summed against their ensemble's partners only at the frequencies `unit_bins`.
    The segments get the cross-products of the summed spikes only for `classical` coherence.
    """
    sums = _Accumulator(group, models, dtype, unit_bins, by_segment, classical)
    tasks = sums.chunks()

    def add(task: int) -> None:
        for chunk in tasks[task]:
            sums.add(chunk)

    workers.here(add, list(range(len(tasks))), "windows")
    return sums.finish()


class _Accumulator:
    """The sums of one group while they are added up.

    A chunk's coefficients are (frequency, series, taper, segment). The series are the entries,
    and then the summed spikes of each population.
    """

    def __init__(
        self,
        group: ChannelGroup,
        models: dict[int, ChannelModel],
        dtype: type,
        unit_bins: range,
        by_segment: bool,
        classical: bool,
    ) -> None:
        self._group, self._grid, self._models = group, group.grid, models
        self._n_blocks, self._unit_bins = int(group.blocks.max()) + 1, unit_bins
        self._number_the_series()
        self._blocks = self._zeros(self._n_blocks, dtype, bool(self._summed), by_item=False)
        self._units = self._zero_unit_sums()
        self._segments: BlockSums | None = None
        if by_segment:
            has_summed_cross = classical and bool(self._summed)
            self._segments = self._zeros(len(group.segments), np.float32, has_summed_cross, True)
            # A sample of the coefficients shows how many of a segment's tapers are independent.
            self._halves = sample_halves(self._grid)
            self._sample = np.flatnonzero(self._halves >= 0)
            shape = len(self._sample), self._n_entries, self._grid.n_frequencies
            self._sampled = np.zeros((*shape, self._grid.n_tapers), np.complex64)

    def chunks(self) -> list[list[Chunk]]:
        """Return the segments as chunks of a bearable size, in lists that share no block."""
        if not len(self._group.indices):
            return []
        grid = self._grid
        n_units = sum(m.units.spikes.n_units for m in self._models.values() if m.units)
        n_series = self._n_entries * (2 if self._summed else 1) + len(self._summed) + n_units
        per_segment = n_series * grid.n_tapers * grid.n_frequencies + 4 * grid.window_bins
        least, most = (size // per_segment for size in _CHUNK_VALUES)
        return chunks_of(grid, self._group.blocks, least, most)

    def add(self, chunk: Chunk) -> None:
        """Transform all channels in some segments, and add their products."""
        grid, n_segments = self._grid, len(chunk.segments)
        n_series = self._n_entries + len(self._summed)
        series = np.empty((grid.n_frequencies, n_series, grid.n_tapers, n_segments), np.complex64)
        rates = np.empty((n_segments, self._n_entries))
        units: dict[int, UnitCoefficients] = {}

        def put(made: Coefficients, entries: Index, taken: Index) -> None:
            series[:, entries] = made.values[:, taken]
            powers = made.powers.map(lambda part: part if part.shape[1] == 1 else part[:, taken])
            rates[:, entries] = powers.rate[..., 0]
            self._add_powers(chunk, entries, powers)

        signals = {c: model for c, model in self._models.items() if isinstance(model, SignalModel)}
        for channel, model in self._models.items():
            if channel in signals:
                continue
            made = model.transform(chunk)
            put(made, as_index(self._entries_of[channel]), as_index(self._in_model[channel]))
            if made.summed is not None:
                series[:, self._summed[channel]] = made.summed
            if made.units is not None and channel in self._units:
                units[channel] = made.units
        # Signals go many at a time, as each alone is too little work for a call.
        for part in cache_slices(len(signals), n_segments * grid.window_bins):
            channels = list(signals)[part]
            made = signals[channels[0]].transform(chunk, [signals[c] for c in channels[1:]])
            put(made, as_index([self._entries_of[c][0] for c in channels]), slice(None))

        self._add_pairs(chunk, series, rates)
        for channel, of_units in units.items():
            self._add_units(chunk, channel, of_units, series, rates)

    def finish(self) -> tuple[BlockSums, BlockSums | None]:
        """Return the sums of each block and of each segment, once all chunks are added."""
        group, grid, segments = self._group, self._grid, self._segments
        for entry, channel in enumerate(group.channels):
            if self._models[channel].is_weighted:
                self._keep_better_phases(entry)
        blocks = replace(
            self._blocks,
            grid=replace(grid, pooled=True),
            inflation=inflation_of(grid, np.ones(grid.n_segments, dtype=bool), group.blocks),
            units=self._finished_unit_sums(),
        )
        if segments is None:
            return blocks, None

        # The segments have the cross-products already, and no other pair affects their rounding.
        members = np.full(len(group.segments), -1)
        members[group.segments] = group.blocks
        for pairs in cache_slices(len(group.pairs), len(members) * grid.n_frequencies):
            blocks.cross[:, pairs] = block_totals(segments.cross[:, pairs], members, self._n_blocks)
        halves = self._halves[self._sample]
        products = [taper_products(entry, halves) for entry in self._sampled.transpose(1, 2, 3, 0)]
        pair_tapers = [independent_tapers(products[i], products[j]) for i, j in self._ends]
        return blocks, replace(
            segments,
            entry_tapers=np.array([independent_tapers(entry, entry) for entry in products]),
            pair_tapers=np.reshape(pair_tapers, (-1, grid.n_frequencies)),
        )

    def _number_the_series(self) -> None:
        """Give a number to each entry that the group needs. Those of channels' power come first."""
        group, models = self._group, self._models

        def with_partner(channel: int, partner: int) -> tuple[int, Reference]:
            return channel, partner if partner in models[channel].profiles else None

        # A population's own power has an entry apart, as its alignment may be undone after summing.
        alone = [(c, c if models[c].is_weighted else None) for c in group.channels]
        paired = [end for i, j in group.pairs for end in (with_partner(i, j), with_partner(j, i))]
        numbers = {key: number for number, key in enumerate(dict.fromkeys([*alone, *paired]))}
        self._n_entries = len(numbers)
        self._ends = np.array([numbers[end] for end in paired], dtype=int).reshape(-1, 2)

        self._entries_of: dict[int, list[int]] = {channel: [] for channel in models}
        self._in_model: dict[int, list[int]] = {channel: [] for channel in models}
        profiles = []
        for (channel, reference), number in numbers.items():
            made = models[channel].profiles
            reference = None if reference == channel else reference
            self._entries_of[channel].append(number)
            self._in_model[channel].append(list(made).index(reference))
            profiles.append(made[reference])
        self._profiles = Profile.stack(profiles)

        weighted = [channel for channel, model in models.items() if model.is_weighted]
        self._summed = {channel: len(numbers) + n for n, channel in enumerate(weighted)}
        as_summed = [self._summed.get(channel, number) for (channel, _), number in numbers.items()]
        self._summed_ends = np.array(as_summed)[self._ends]

    def _zeros(self, n: int, real: type, has_summed_cross: bool, by_item: bool) -> BlockSums:
        """Return the empty sums of `n` blocks. `by_item` keeps each entry or pair contiguous."""
        n_pairs, n_frequencies = len(self._ends), self._grid.n_frequencies

        def zeros(n_items: int, dtype: type | np.dtype) -> np.ndarray:
            if by_item:
                return np.zeros((n_items, n, n_frequencies), dtype).swapaxes(0, 1)
            return np.zeros((n, n_items, n_frequencies), dtype)

        counts: dict[str, Any] = {name: np.zeros((n, self._n_entries, 1)) for name in COUNTS}
        complex_type = np.result_type(real, np.complex64)
        return BlockSums(
            grid=self._group.whole_grid,
            channels=self._group.channels,
            pairs=self._group.pairs,
            entries=self._ends,
            profiles=self._profiles,
            power=zeros(self._n_entries, real),
            summed_power=zeros(self._n_entries, real) if self._summed else None,
            shared=zeros(self._n_entries, real) if self._profiles.floor.any() else None,
            cross=zeros(n_pairs, complex_type),
            summed_cross=zeros(n_pairs, complex_type) if has_summed_cross else None,
            joint_rate=np.zeros((n, n_pairs, 1)),
            **counts,
        )

    def _add_powers(self, chunk: Chunk, entries: Index, powers: PowerSums) -> None:
        """Add some entries' products with themselves, which are (segment, entry, ...)."""
        for name, total in self._blocks.entry_arrays.items():
            by_block = chunk.totals(getattr(powers, name))
            for block, values in zip(chunk.blocks, by_block, strict=True):
                total[block, entries] += values
        if self._segments is not None:
            segments = self._group.indices[chunk.segments]
            index = (segments, entries) if isinstance(entries, slice) else np.ix_(segments, entries)
            for name, total in self._segments.entry_arrays.items():
                total[index] = getattr(powers, name)

    def _add_pairs(self, chunk: Chunk, series: np.ndarray, rates: np.ndarray) -> None:
        """Add the pairs' cross-products, and the products of their rates (segment, entry)."""
        blocks, by_segment = self._blocks, self._segments
        joint_rates = rates[:, self._ends[:, 0]] * rates[:, self._ends[:, 1]]
        blocks.joint_rate[chunk.blocks, :, 0] += chunk.totals(joint_rates)
        for block, segments in chunk.parts:
            in_block = flat(series, segments)
            if by_segment is None:
                _add_cross_products(blocks.cross[block], in_block, self._ends)
            if blocks.summed_cross is not None:
                _add_cross_products(blocks.summed_cross[block], in_block, self._summed_ends)
        if by_segment is None:
            return
        indices = self._group.indices[chunk.segments]
        by_segment.joint_rate[indices, :, 0] = joint_rates
        _set_cross_products(by_segment.cross, indices, series, self._ends)
        if by_segment.summed_cross is not None:
            _set_cross_products(by_segment.summed_cross, indices, series, self._summed_ends)
        for in_chunk in np.flatnonzero(self._halves[chunk.segments] >= 0):
            in_sample = np.searchsorted(self._sample, chunk.segments[in_chunk])
            self._sampled[in_sample] = series[:, : self._n_entries, :, in_chunk].swapaxes(0, 1)

    def _zero_unit_sums(self) -> dict[int, UnitSums]:
        """Return empty sums for each ensemble that has several units and a partner.

        `cross` and `joint_rate` have a first axis of partners, and `power` one of blocks.
        """
        self._partners: dict[int, dict[int, int]] = {channel: {} for channel in self._models}
        for (i, j), (first, second) in zip(self._group.pairs, self._ends.tolist(), strict=True):
            self._partners[i][j] = second
            self._partners[j][i] = first
        sums = {}
        for channel, model in self._models.items():
            if model.units and (n_partners := len(self._partners[channel])):
                shape = self._n_blocks, model.units.spikes.n_units
                sums[channel] = UnitSums(
                    cross=np.zeros((n_partners, *shape, len(self._unit_bins)), np.complex64),
                    power=np.zeros((*shape, len(self._unit_bins)), np.float32),
                    rate=np.zeros(shape),
                    joint_rate=np.zeros((n_partners, *shape)),
                    n_spikes=model.units.spikes.n_spikes.astype(float),
                    frequency_bins=self._unit_bins,
                    labels=model.units.spikes.labels,
                )
        return sums

    def _add_units(
        self,
        chunk: Chunk,
        channel: int,
        units: UnitCoefficients,
        series: np.ndarray,
        rates: np.ndarray,
    ) -> None:
        """Add the products of each of an ensemble's units with the ensemble's partners."""
        sums, entries = self._units[channel], list(self._partners[channel].values())
        bins = slice(self._unit_bins.start, self._unit_bins.stop)
        means = sums.n_spikes / (self._grid.n_segments * self._grid.window_bins)
        gain = np.sqrt(self._grid.binning_gain[bins])
        to_relative = (1 / np.outer(means, gain)).astype(np.float32)
        others = series[bins].take(entries, axis=1)
        np.conjugate(others, out=others)  # as they are fewer than the units
        for block, segments in chunk.parts:
            sums.rate[block] += units.rates[segments].sum(axis=0)
            sums.joint_rate[:, block] += rates[segments, entries].T @ units.rates[segments]
            if not self._unit_bins:
                continue
            of_units, of_others = flat(units.coefficients[bins], segments), flat(others, segments)
            for some in cache_slices(len(entries), to_relative.size):
                products = of_others[:, some] @ of_units.swapaxes(1, 2)
                sums.cross[some, block] += products.transpose(1, 2, 0).conj() * to_relative
            power = np.einsum("fus->uf", units.power[bins, :, segments])
            sums.power[block] += power * to_relative**2

    def _finished_unit_sums(self) -> dict[Pair, UnitSums]:
        """Return the units' sums by (ensemble, partner)."""
        finished = {}
        for channel, sums in self._units.items():
            power = sums.power.sum(axis=0)
            for n, partner in enumerate(self._partners[channel]):
                finished[channel, partner] = sums._replace(
                    cross=sums.cross[n], power=power, joint_rate=sums.joint_rate[n]
                )
        return finished

    def _keep_better_phases(self, entry: int) -> None:
        """Undo an entry's phase alignment at each frequency where equal phases find more power.

        Phases are chosen for cells of several frequencies, and those may hold two rhythms.
        """
        totals = [sums.powers for sums in (self._blocks, self._segments) if sums is not None]
        totals = [powers.map(lambda values: values[:, entry]) for powers in totals]
        blocks = totals[0]
        weights = ratio(blocks.n_segments, blocks.rate)  # as in Eq. 13
        gain = np.sum(weights * (blocks.summed_power - blocks.power), axis=0)
        bins = np.flatnonzero(gain > 0)
        for aligned in totals:
            equal = with_equal_phases(aligned.at(bins), self._profiles.scatter[entry, bins])
            aligned.power[:, bins] = equal.power
            aligned.shared[:, bins] = equal.shared


def _set_cross_products(
    total: np.ndarray, segments: np.ndarray, series: np.ndarray, ends: np.ndarray
) -> None:
    """Set some segments of (segment, pair, frequency) to pairs' products, summed over tapers."""
    for first in np.unique(ends[:, 0]):
        conjugate = series[:, first].conj()
        for pair in np.flatnonzero(ends[:, 0] == first):
            second = series[:, ends[pair, 1]]
            products = conjugate[:, 0] * second[:, 0]
            for taper in range(1, series.shape[2]):
                products += conjugate[:, taper] * second[:, taper]
            total[segments, pair] = products.T


def _add_cross_products(total: np.ndarray, series: np.ndarray, ends: np.ndarray) -> None:
    """Add to (pair, frequency) the products of pairs of series (frequency, series, sample)."""
    if not len(ends):
        return
    firsts, first_indices = np.unique(ends[:, 0], return_inverse=True)
    seconds, second_indices = np.unique(ends[:, 1], return_inverse=True)
    n_products = len(firsts) * len(seconds)
    is_sparse = n_products > _SPARSE_PAIRS * len(ends)
    if len(ends) > (512 if is_sparse else _PAIRS_AT_ONCE):
        half = len(ends) // 2
        _add_cross_products(total[:half], series, ends[:half])
        _add_cross_products(total[half:], series, ends[half:])
    elif is_sparse:
        for pairs in cache_slices(len(ends), len(series) * series.shape[2]):
            first, second = (series[:, as_index(end)] for end in ends[pairs].T.tolist())
            total[pairs] += np.einsum("fpn,fpn->pf", first.conj(), second)
    else:
        of_firsts, of_seconds = as_index(firsts.tolist()), as_index(seconds.tolist())
        wanted = as_index((first_indices * len(seconds) + second_indices).tolist())
        n_values = max(n_products, len(seconds) * series.shape[2])
        for bins in cache_slices(len(series), n_values // 4 + 1):
            conjugates = series[bins, of_seconds].conj()  # as those are usually the fewer
            products = series[bins, of_firsts] @ conjugates.swapaxes(1, 2)
            total[:, bins] += products.reshape(len(products), -1)[:, wanted].conj().T
