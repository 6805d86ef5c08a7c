"""Sort the channels and pairs that are asked for into batches that have the same rows.

A pair uses the rows that both its channels have, and all is fitted on those. So what else is in a
call can share the work, but cannot change a number.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from ..multitaper.layout import Pair
from .data import Data


@dataclass(frozen=True)
class Batch:
    """Channels and pairs that are estimated from the same rows."""

    rows: np.ndarray  # their mask
    channels: list[int] = field(default_factory=list)  # whose own power is asked for
    pairs: list[Pair] = field(default_factory=list)  # i < j
    is_disjoined: bool = False  # whether it is one pair, less the spikes that its ensembles share

    @property
    def needed(self) -> list[int]:
        """All channels that take part."""
        return sorted({*self.channels, *(channel for pair in self.pairs for channel in pair)})


def batches_of(
    data: Data,
    pairs: Sequence[Pair],
    channels: Sequence[int] = (),
    chosen: np.ndarray | None = None,
) -> list[Batch]:
    """Return some pairs and channels, sorted by the rows that they have among the `chosen` ones."""
    pairs = sorted({(min(pair), max(pair)) for pair in pairs})
    needed = {*channels, *(channel for pair in pairs for channel in pair)}
    masks = {channel: data.usable(channel) for channel in needed}
    if chosen is not None:
        masks = {channel: rows & chosen for channel, rows in masks.items()}
    # One channel stands for all that have its rows, as pairs are many and kinds of rows are few.
    firsts: dict[bytes, int] = {}
    like = {channel: firsts.setdefault(rows.tobytes(), channel) for channel, rows in masks.items()}
    by_rows: dict[bytes, Batch] = {}

    @cache
    def batch_of(i: int, j: int) -> Batch:
        rows = masks[i] & masks[j]
        if data.layout.evoked_removed:  # one trial is all mean
            rows = data.layout.repeated(rows)
        return by_rows.setdefault(rows.tobytes(), Batch(rows))

    disjoined = []
    for channel in channels:
        batch_of(like[channel], like[channel]).channels.append(channel)
    for i, j in pairs:
        batch = batch_of(like[i], like[j])
        if data.shares_spikes(i, j):
            disjoined.append(Batch(batch.rows, pairs=[(i, j)], is_disjoined=True))
        else:
            batch.pairs.append((i, j))
    return [batch for batch in (*by_rows.values(), *disjoined) if batch.needed]
