"""Deal rows into blocks of time, whose scatter gives the errors (docs/theory.md, section 2)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .layout import Layout
from .tapers import inflation

N_BLOCKS = 20  # more would be shorter than the swings of real coupling, and fewer weaken the tests
FEWEST_BLOCKS = 8  # with fewer, closed forms say more than the blocks' scatter does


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


class Chunk(NamedTuple):
    """Some rows in the order of time, which are read together."""

    rows: np.ndarray
    parts: list[tuple[int, slice]]  # each of their blocks, and where its rows lie among them

    def totals(self, values: np.ndarray) -> np.ndarray:
        """Add up (row, ...) to (part, ...)."""
        if len(self.parts) == 1:
            return np.asarray(values.sum(axis=0, keepdims=True))
        return np.add.reduceat(values, [rows.start for _, rows in self.parts])

    @property
    def blocks(self) -> list[int]:
        """The block of each part."""
        return [block for block, _ in self.parts]


def chunks_of(layout: Layout, blocks: np.ndarray, least: int, most: int) -> list[list[Chunk]]:
    """Return all rows as chunks, in lists that have no block in common.

    Small blocks are joined until they have the `least` rows, and none has more than the `most`.
    """
    order = layout.time_order[np.argsort(blocks[layout.time_order], kind="stable")]
    numbers, firsts = np.unique(blocks[order], return_index=True)
    stops, found = np.append(firsts[1:], len(order)), []
    parts: list[tuple[int, slice]] = []
    start = 0
    for block, first, stop in zip(numbers.tolist(), firsts.tolist(), stops.tolist(), strict=True):
        parts.append((block, slice(first - start, stop - start)))
        if stop - start < least and stop < len(order):
            continue
        if len(parts) > 1:
            found.append([Chunk(order[start:stop], parts)])
        else:
            runs = np.array_split(order[start:stop], -(-(stop - start) // max(most, 1)))
            found.append([Chunk(rows, [(block, slice(0, len(rows)))]) for rows in runs])
        parts, start = [], stop
    return found


def block_totals(values: np.ndarray, blocks: np.ndarray, n_blocks: int) -> np.ndarray:
    """Add up (row, ...) to (block, ...). Rows of block -1 are left out."""
    rows = np.flatnonzero(blocks >= 0)
    ones = np.ones(len(rows), values.real.dtype)
    members = sparse.csr_array((ones, (blocks[rows], rows)), shape=(n_blocks, len(blocks)))
    totals = members @ values.reshape(len(values), -1)
    return np.asarray(totals.reshape(n_blocks, *values.shape[1:]))
