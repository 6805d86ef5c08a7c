"""Sort the channels and pairs that are asked for into batches that have the same rows.

A pair uses the rows that both its channels have, and all is fitted on those. So what else is in a
call can share the work, but cannot change a number.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..multitaper.layout import Layout, Pair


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
    channels: Iterable[int],
    pairs: Sequence[Pair],
    usable: Callable[[int], np.ndarray],
    layout: Layout,
    shares_spikes: Callable[[int, int], bool] = lambda i, j: False,
) -> list[Batch]:
    """Return the batches, given the mask of each channel's `usable` rows."""
    channels, pairs = list(channels), sorted({(min(pair), max(pair)) for pair in pairs})
    masks = {c: usable(c) for c in {*channels, *(c for pair in pairs for c in pair)}}
    kinds: dict[bytes, int] = {}
    kind = {c: kinds.setdefault(mask.tobytes(), c) for c, mask in masks.items()}
    by_rows: dict[bytes, Batch] = {}
    by_kinds: dict[Pair, Batch] = {}

    def batch_of(i: int, j: int) -> Batch:
        if (kind[i], kind[j]) not in by_kinds:
            rows = masks[i] & masks[j]
            if layout.evoked_removed:  # one trial is all mean
                rows = layout.repeated(rows)
            by_kinds[kind[i], kind[j]] = by_rows.setdefault(rows.tobytes(), Batch(rows))
        return by_kinds[kind[i], kind[j]]

    disjoined = []
    for channel in channels:
        batch_of(channel, channel).channels.append(channel)
    for pair in pairs:
        if shares_spikes(*pair):
            disjoined.append(Batch(batch_of(*pair).rows, pairs=[pair], is_disjoined=True))
        else:
            batch_of(*pair).pairs.append(pair)
    return [batch for batch in (*by_rows.values(), *disjoined) if batch.needed]
