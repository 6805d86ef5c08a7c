"""What a result's estimates, tables and tests are computed from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from ..multitaper.layout import Layout, Pair
from .accumulator import sum_by_block, sum_by_block_and_row
from .batches import Batch, batches_of
from .data import Data
from .interface import Runner
from .options import Calibrated
from .pooled import Pooled, Pools
from .preparation import fit_batch
from .windowed import Windowed


class Windows(Protocol):
    """What can give the sums of single windows, and of any group of them."""

    @property
    def layout(self) -> Layout:
        """The layout of all rows."""

    def batches(self, pairs: Sequence[Pair], chosen: np.ndarray | None = None) -> list[Batch]:
        """Return some pairs, sorted by the rows that they have among the `chosen` ones."""

    def pool(self, batch: Batch, columns: range, blocks: np.ndarray | None = None) -> Pooled:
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
    summed: dict[int | Pair, Windowed] = field(default_factory=dict)  # by channel and by pair

    @property
    def layout(self) -> Layout:
        """The layout of all rows."""
        return self.data.layout

    def batches(self, pairs: Sequence[Pair], chosen: np.ndarray | None = None) -> list[Batch]:
        """Return some pairs, sorted by the rows that they have among the `chosen` ones."""
        return batches_of(self.data, pairs, chosen=chosen)

    def pool(self, batch: Batch, columns: range, blocks: np.ndarray | None = None) -> Pooled:
        """Return a batch's rows together, in given blocks or in their own."""
        fitted = fit_batch(self.data, batch, self.options, self.run, blocks)
        return Pooled(sum_by_block(fitted, columns), self.options)

    def windowed(self, key: int | Pair, classical: bool = False) -> Windowed:
        """Return the windows of a channel, or of a pair i < j; also for `classical` coherence."""
        kept = self.summed.get(key)
        if kept is None or (classical and kept.evidence.summed_cross is None):
            pairs, channels = ([key], []) if isinstance(key, tuple) else ([], [key])
            (batch,) = batches_of(self.data, pairs, channels)
            fitted = fit_batch(self.data, batch, self.options, self.run)
            by_block, by_row = sum_by_block_and_row(fitted, range(0), self.layout, classical)
            self.summed[key] = Windowed(by_row, Pooled(by_block, self.options))
        return self.summed[key]
