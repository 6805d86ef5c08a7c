"""What a result's estimates, tables and tests are computed from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol

import numpy as np

from ..multitaper.blocks import N_BLOCKS, blocks_of
from ..multitaper.layout import Layout, Pair
from .accumulator import Accumulator
from .batches import Batch, batches_of
from .data import Data
from .interface import Runner
from .options import Calibrated
from .pooled import Pooled, Pools
from .preparation import sources_of
from .sources import Series, Source
from .windowed import Windowed

_MOST_UNIT_SUMS = 1 << 27  # values to keep; beyond that, a table sums its own band afresh


class Windows(Protocol):
    """What can give the sums of single windows, and of any group of them."""

    @property
    def layout(self) -> Layout:
        """The layout of all rows."""

    def batches(self, pairs: Sequence[Pair], chosen: np.ndarray | None = None) -> list[Batch]:
        """Return some pairs, sorted by the rows that they have among the `chosen` ones."""

    def pool(
        self, batch: Batch, blocks: np.ndarray | None = None, columns: range | None = None
    ) -> Pooled:
        """Return a batch's rows together, in given blocks or in their own.

        The sums of single units are needed only at some `columns`.
        """

    def windowed(self, key: int | Pair, classical: bool = False) -> Windowed:
        """Return the windows of a channel, or of a pair i < j; also for `classical` coherence."""


class Moments(NamedTuple):
    """All windows together, and what gives any others; None without the data."""

    pools: Pools
    windows: Windows | None


@dataclass(frozen=True)
class FromData:
    """The `Windows` of some data. The sums of single windows are kept once they are made."""

    data: Data
    options: Calibrated | None
    run: Runner
    _windowed: dict[int | Pair, Windowed] = field(default_factory=dict)

    @property
    def layout(self) -> Layout:
        """The layout of all rows."""
        return self.data.layout

    def batches(
        self, pairs: Sequence[Pair], chosen: np.ndarray | None = None, channels: Sequence[int] = ()
    ) -> list[Batch]:
        """Return some pairs and channels, sorted by the rows that they have among the `chosen`."""

        def usable(channel: int) -> np.ndarray:
            rows = self.data.usable(channel)
            return rows if chosen is None else rows & chosen

        return batches_of(channels, pairs, usable, self.layout, self.data.shares_spikes)

    def pool(
        self, batch: Batch, blocks: np.ndarray | None = None, columns: range | None = None
    ) -> Pooled:
        """Return a batch's rows together, in given blocks or in their own."""
        accumulator, run = self._prepare(batch, blocks, columns)
        accumulator.add_all(run)
        return Pooled(accumulator.by_block(), self.options, accumulator.fits)

    def follow(self, batch: Batch, columns: range, classical: bool = False) -> Windowed:
        """Return a batch's windows."""
        accumulator, run = self._prepare(batch, None, columns)
        accumulator.keep_rows(of_summed_spikes=classical)
        accumulator.add_all(run)
        pooled = Pooled(accumulator.by_block(), self.options, accumulator.fits)
        windowed = Windowed(accumulator.by_row(self.layout), pooled)
        self._windowed.update(dict.fromkeys(windowed.evidence.place, windowed))
        return windowed

    def windowed(self, key: int | Pair, classical: bool = False) -> Windowed:
        """Return the windows of a channel, or of a pair i < j; also for `classical` coherence."""
        kept = self._windowed.get(key)
        if kept is None or (classical and kept.evidence.summed_cross is None):
            pairs, channels = ([key], []) if isinstance(key, tuple) else ([], [key])
            (batch,) = self.batches(pairs, channels=channels)
            self.follow(batch, range(0), classical)
        return self._windowed[key]

    def kept_columns(self, pairs: Sequence[Pair]) -> range:
        """Return the columns at which a result keeps the sums of single units: all, or none."""
        data, n_frequencies = self.data, self.layout.n_frequencies
        sizes = {c: len(e.sizes) for c, e in data.ensembles.items() if len(e.sizes) > 1}
        n_sums = sum(sizes.get(channel, 0) for pair in pairs for channel in pair)
        is_too_many = data.is_held and N_BLOCKS * n_sums * n_frequencies > _MOST_UNIT_SUMS
        return range(0 if is_too_many else n_frequencies)

    def _prepare(
        self, batch: Batch, blocks: np.ndarray | None, columns: range | None
    ) -> tuple[Accumulator, Runner]:
        """Fit a batch's channels; return their empty sums, and the runner that suits their size."""
        rows = np.flatnonzero(batch.rows)
        run = self.run.part(batch.rows.mean() * len(batch.needed) / len(self.data.channels))
        sources: dict[int, Source]
        if len(rows):
            layout = self.layout.take(rows)
            blocks = blocks_of(layout, batch.rows[rows]) if blocks is None else blocks[rows]
            sources = sources_of(self.data, batch, layout, blocks, self.options, run)
        else:  # one block, to which nothing is added
            layout = replace(self.layout.take(np.zeros(1, dtype=int)), evoked_removed=False)
            blocks, sources = (
                np.zeros(1, dtype=int),
                dict.fromkeys(batch.needed, Series.silent(layout)),
            )
        real = np.float32 if self.data.single_precision else np.float64
        columns = range(layout.n_frequencies) if columns is None else columns
        return Accumulator(batch, sources, layout, blocks, real, columns), run
