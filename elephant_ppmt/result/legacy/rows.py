"""Pool the sums that formats 1 to 3 kept for each window of each trial."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...estimators.batches import Batch
from ...estimators.options import Calibrated
from ...estimators.pooled import Pooled
from ...estimators.windowed import Windowed
from ...multitaper.blocks import block_totals, blocks_of, inflation_of
from ...multitaper.evidence import BlockEvidence, RowEvidence
from ...multitaper.layout import Layout, Pair
from .stacks import of_entries


@dataclass(frozen=True)
class FromRows:
    """The `Windows` of such sums. All pairs are one batch, and share its blocks."""

    evidence: RowEvidence
    options: Calibrated | None

    @property
    def layout(self) -> Layout:
        """The layout of all rows."""
        return self.evidence.layout

    @cached_property
    def whole(self) -> Pooled:
        """All rows together."""
        return self.pool(Batch(np.ones(self.layout.n_rows, dtype=bool)), range(0))

    def batches(self, pairs: Sequence[Pair], chosen: np.ndarray | None = None) -> list[Batch]:
        """Return the one batch, of the `chosen` rows that some pair has."""
        rows = self._used if chosen is None else self._used & chosen
        return [Batch(rows, pairs=sorted({(min(pair), max(pair)) for pair in pairs}))]

    def pool(self, batch: Batch, columns: range, blocks: np.ndarray | None = None) -> Pooled:
        """Return a batch's rows together, in given blocks or in their own."""
        evidence, used = self.evidence, self._used & batch.rows
        blocks = blocks_of(self.layout, used) if blocks is None else blocks
        n_blocks, members = int(blocks.max()) + 1, np.where(batch.rows, blocks, -1)
        entries, places, masks = _entries(self._usable & batch.rows[:, None], evidence.entries)

        def of_channels(values: np.ndarray) -> np.ndarray:
            totals = [block_totals(values, members, n_blocks)]
            for place, mask in zip(places, masks.T, strict=True):
                joint = np.where(mask, members, -1)
                totals.append(block_totals(values[:, [place]], joint, n_blocks))
            return np.concatenate(totals, axis=1)

        cross = summed_cross = block_totals(evidence.cross, members, n_blocks)
        if evidence.summed_cross is not None and evidence.summed_cross is not evidence.cross:
            summed_cross = block_totals(evidence.summed_cross, members, n_blocks)
        joint_rate = evidence.sums.rate[:, evidence.entries].prod(axis=2)
        pooled = BlockEvidence(
            layout=replace(self.layout, pooled=True),
            channels=evidence.channels,
            pairs=evidence.pairs,
            entries=entries,
            profiles=of_entries(evidence.profiles, evidence.entries, entries),
            sums=evidence.sums.map(of_channels),
            cross=cross,
            summed_cross=summed_cross,
            joint_rate=block_totals(joint_rate, members, n_blocks),
            inflation=inflation_of(self.layout, used, blocks),
        )
        return Pooled(pooled, self.options)

    def windowed(self, key: int | Pair, classical: bool = False) -> Windowed:
        """Return the windows of all channels and pairs."""
        return self._windowed

    @cached_property
    def _windowed(self) -> Windowed:
        return Windowed(self.evidence, self.whole)

    @cached_property
    def _usable(self) -> np.ndarray:
        return np.asarray(self.evidence.sums.n_rows[..., 0] > 0)

    @cached_property
    def _used(self) -> np.ndarray:
        """Mask of the rows that some pair has."""
        ends = self.evidence.entries
        if not len(ends):
            return np.asarray(self._usable.any(axis=1))
        firsts, seconds = (self._usable[:, np.unique(side)].any(axis=1) for side in ends.T)
        return np.asarray(firsts & seconds)


def _entries(usable: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each pair's entries, and the channel and rows of those beyond the channels' own.

    A pair needs a further entry for a channel that has rows which its partner lacks.
    """
    kinds: dict[bytes, int] = {}
    kind = np.array([kinds.setdefault(rows.tobytes(), n) for n, rows in enumerate(usable.T)])
    sides = np.column_stack([ends.ravel(), kind[ends[:, ::-1].ravel()]])
    distinct, inverse = np.unique(sides, axis=0, return_inverse=True)
    places, partners = distinct.T
    joint = usable[:, places] & usable[:, partners]
    has_fewer = (joint != usable[:, places]).any(axis=0)
    entries = np.where(has_fewer, usable.shape[1] + np.cumsum(has_fewer) - 1, places)
    return entries[inverse].reshape(-1, 2), places[has_fewer], joint[:, has_fewer]
