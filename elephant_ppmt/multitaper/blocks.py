"""Deal rows into blocks, and add up each block's evidence (docs/theory.md, section 2)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from .evidence import BlockEvidence, RowEvidence, Sums
from .layout import Layout
from .tapers import inflation

N_BLOCKS = 20  # more would be shorter than the swings of real coupling, and fewer weaken the tests
FEWEST_BLOCKS = 8  # with fewer, closed forms say more than the blocks' scatter does


def rows_in_use(usable: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Return the mask of the rows that some pair has, given each (row, channel)'s."""
    if not len(ends):
        return np.asarray(usable.any(axis=1))
    firsts, seconds = (usable[:, np.unique(side)].any(axis=1) for side in ends.T)
    return np.asarray(firsts & seconds)


def blocks_of(layout: Layout, used: np.ndarray) -> np.ndarray:
    """Return each row's block: runs of equally many `used` rows, or of whole trials."""
    order = layout.time_order
    counted = used[order]
    n_independent = int(counted.sum()) // layout.gap
    if layout.row_trial is not None:
        trials = layout.row_trial[order]
        used_trials = np.unique(trials[counted])
        if len(used_trials) >= N_BLOCKS:
            counted = counted & False
            counted[np.searchsorted(trials, used_trials)] = True
            n_independent = len(used_trials)
    blocks = np.zeros(layout.n_rows, dtype=int)
    if n_independent >= FEWEST_BLOCKS:
        rank = (np.cumsum(counted) - 1).clip(0)
        blocks[order] = rank * min(n_independent, N_BLOCKS) // counted.sum()
    return blocks


def inflation_of(layout: Layout, used: np.ndarray, blocks: np.ndarray) -> float:
    """Return the factor on a variance that the dependence of rows adds, beyond what blocks see."""
    n_windows = max(len(np.unique(layout.row_window[used])), 1)
    n_blocks = len(np.unique(blocks[used]))
    within = min(int(used.sum()) // n_blocks, n_windows) if n_blocks > 1 else 1
    overlap = inflation(layout, n_windows) / inflation(layout, within)
    return float(overlap.item() * layout.evoked_inflation)


@dataclass(frozen=True)
class Entries:
    """The channels, and after them those that a pair needs over fewer rows than their own."""

    of_pairs: np.ndarray  # (pair, 2)
    places: np.ndarray  # (further entry,): the place of its channel
    masks: np.ndarray  # (row, further entry)

    @classmethod
    def of(cls, usable: np.ndarray, ends: np.ndarray) -> Entries:
        """Return the entries, given the mask (row, channel) of the usable rows."""
        kinds: dict[bytes, int] = {}
        kind = np.array(
            [kinds.setdefault(own.tobytes(), place) for place, own in enumerate(usable.T)]
        )
        sides = np.column_stack([ends.ravel(), kind[ends[:, ::-1].ravel()]])
        distinct, inverse = np.unique(sides, axis=0, return_inverse=True)
        places, partners = distinct.T
        joint = usable[:, places] & usable[:, partners]
        fewer = (joint != usable[:, places]).any(axis=0)
        entries = np.where(fewer, usable.shape[1] + np.cumsum(fewer) - 1, places)
        return cls(entries[inverse].reshape(-1, 2), places[fewer], joint[:, fewer])


def block_totals(values: np.ndarray, blocks: np.ndarray, n_blocks: int) -> np.ndarray:
    """Add up (row, ...) to (block, ...). Rows of block -1 are left out."""
    rows = np.flatnonzero(blocks >= 0)
    ones = np.ones(len(rows), values.real.dtype)
    members = sparse.csr_array((ones, (blocks[rows], rows)), shape=(n_blocks, len(blocks)))
    totals = members @ values.reshape(len(values), -1)
    return np.asarray(totals.reshape(n_blocks, *values.shape[1:]))


def _block_sums(sums: Sums, entries: Entries, blocks: np.ndarray, n_blocks: int) -> Sums:
    """Add up the channels' rows, to (block, entry, ...)."""

    def add_up(values: np.ndarray) -> np.ndarray:
        totals = [block_totals(values, blocks, n_blocks)]
        for place, mask in zip(entries.places, entries.masks.T, strict=True):
            own = np.where(mask, blocks, -1)
            totals.append(block_totals(values[:, [place]], own, n_blocks))
        return np.concatenate(totals, axis=1)

    return sums.map(add_up)


def pool(
    evidence: RowEvidence, chosen: np.ndarray | None = None, blocks: np.ndarray | None = None
) -> BlockEvidence:
    """Return the evidence of the `chosen` rows, in given blocks or in blocks of their own."""
    layout, ends = evidence.layout, evidence.ends
    chosen = np.ones(layout.n_rows, dtype=bool) if chosen is None else chosen
    usable = (evidence.sums.n_rows[..., 0] > 0) & chosen[:, None]
    used = rows_in_use(usable, ends)
    blocks = blocks_of(layout, used) if blocks is None else blocks
    n_blocks = int(blocks.max()) + 1
    members = np.where(chosen, blocks, -1)
    entries = Entries.of(usable, ends)
    cross = summed_cross = block_totals(evidence.cross, members, n_blocks)
    if evidence.summed_cross is not evidence.cross:
        summed_cross = block_totals(evidence.summed_cross, members, n_blocks)
    rate = evidence.sums.rate
    joint_rate = block_totals(rate[:, ends[:, 0]] * rate[:, ends[:, 1]], members, n_blocks)
    return BlockEvidence(
        layout=replace(layout, pooled=True),
        channels=evidence.channels,
        pairs=evidence.pairs,
        profiles=evidence.profiles,
        sums=_block_sums(evidence.sums, entries, members, n_blocks),
        cross=cross,
        summed_cross=summed_cross,
        entries=entries.of_pairs,
        joint_rate=joint_rate,
        inflation=inflation_of(layout, used, blocks),
    )
