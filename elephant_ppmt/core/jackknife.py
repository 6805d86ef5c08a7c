"""The block jackknife (docs/theory.md, sections 2 and 5).

An estimate comes with *jackknife terms* along a first axis: what each block, or each independent
source of noise, adds to its error. The terms of any smooth function of estimates follow by the
chain rule, and a `Sampling` turns them into errors and tests.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import gammaincc

from .multitaper import inflation
from .numerics import direction, ratio, squared
from .windows import WindowGrid

N_BLOCKS = 20  # more would be shorter than the swings of real coupling, and fewer weaken the tests
FEWEST_BLOCKS = 8  # with fewer, closed forms say more than the blocks' scatter does
_MERGED = 3  # adjacent blocks in each term of a variance, as real coupling wanders over several


def blocks_of(grid: WindowGrid, used: np.ndarray) -> np.ndarray:
    """Return each segment's block: runs of equally many `used` segments, or of whole trials."""
    order = grid.time_order
    counted = used[order]
    n_independent = int(counted.sum()) // grid.gap
    if grid.segment_trial is not None:
        trials = grid.segment_trial[order]
        used_trials = np.unique(trials[counted])
        if len(used_trials) >= N_BLOCKS:
            counted = counted & False
            counted[np.searchsorted(trials, used_trials)] = True
            n_independent = len(used_trials)
    blocks = np.zeros(grid.n_segments, dtype=int)
    if n_independent >= FEWEST_BLOCKS:
        rank = (np.cumsum(counted) - 1).clip(0)
        blocks[order] = rank * min(n_independent, N_BLOCKS) // counted.sum()
    return blocks


def inflation_of(grid: WindowGrid, used: np.ndarray, blocks: np.ndarray) -> float:
    """Return the factor on a variance from the dependence of segments that blocks do not see."""
    n_windows = max(len(np.unique(grid.segment_window[used])), 1)
    n_blocks = len(np.unique(blocks[used]))
    within = min(int(used.sum()) // n_blocks, n_windows) if n_blocks > 1 else 1
    overlap = inflation(grid, n_windows) / inflation(grid, within)
    return float(overlap.item() * grid.evoked_inflation)


class Chunk(NamedTuple):
    """Some segments in the order of time, which are read together."""

    segments: np.ndarray
    parts: list[tuple[int, slice]]  # each of their blocks, and where its segments lie among them

    def totals(self, values: np.ndarray) -> np.ndarray:
        """Add up (segment, ...) to (part, ...)."""
        if len(self.parts) == 1:
            return np.asarray(values.sum(axis=0, keepdims=True))
        return np.add.reduceat(values, [segments.start for _, segments in self.parts])

    @property
    def blocks(self) -> list[int]:
        """The block of each part."""
        return [block for block, _ in self.parts]


def chunks_of(grid: WindowGrid, blocks: np.ndarray, least: int, most: int) -> list[list[Chunk]]:
    """Return all segments as chunks, in lists that have no block in common.

    Small blocks are joined until they have the `least` segments, and none has more than the `most`.
    """
    order = grid.time_order[np.argsort(blocks[grid.time_order], kind="stable")]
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
            found.append([Chunk(segments, [(block, slice(0, len(segments)))]) for segments in runs])
        parts, start = [], stop
    return found


def block_totals(values: np.ndarray, blocks: np.ndarray, n_blocks: int) -> np.ndarray:
    """Add up (segment, ...) to (block, ...). Segments of block -1 are left out."""
    segments = np.flatnonzero(blocks >= 0)
    ones = np.ones(len(segments), values.real.dtype)
    members = sparse.csr_array((ones, (blocks[segments], segments)), shape=(n_blocks, len(blocks)))
    totals = members @ values.reshape(len(values), -1)
    return np.asarray(totals.reshape(n_blocks, *values.shape[1:]))


@dataclass(frozen=True)
class Blocks:
    """The scatter between blocks. Arrays are (block, item, 1) or (item, 1)."""

    shares: np.ndarray  # of the spikes behind the estimate
    count: np.ndarray  # blocks with usable segments
    inflation: float

    @classmethod
    def with_spikes(cls, amounts: np.ndarray) -> Blocks:
        """Return blocks that do not overlap, given how many spikes each has, on any scale."""
        count = np.sum(amounts > 0, axis=0, dtype=float)
        return cls(ratio(amounts, amounts.sum(axis=0)), count, inflation=1.0)

    def unbiased_square(self, value: np.ndarray, jackknife_terms: np.ndarray) -> np.ndarray:
        """Return the squared magnitude without bias, from products of different blocks (Eq. 17)."""
        whole = squared(value)
        between = whole - self._within_blocks(value, jackknife_terms)
        unbiased = ratio(between, (1 - np.sum(self.shares**2, axis=0)).round(9))
        return np.asarray(whole - self.inflation * (whole - unbiased))

    def neg_log_p(self, value: np.ndarray, jackknife_terms: np.ndarray) -> np.ndarray:
        """Return -log p of the test that a complex value is zero (Eq. 18)."""
        statistic = ratio(
            squared(value), self.inflation * self._within_blocks(value, jackknife_terms)
        )
        rest = 1 - ratio(statistic, self.count)
        return np.asarray(-(self.count - 1).clip(0) * np.log(rest.clip(1e-15)))

    def vector_p(self, values: np.ndarray, jackknife_terms: np.ndarray) -> np.ndarray:
        """Return the test that all values along the last axis are zero (Eq. 19)."""
        return self.parts_p(jackknife_terms + self.shares * values)

    def parts_p(self, parts: np.ndarray) -> np.ndarray:
        """Return the same test from what each block adds to the values."""
        null_value, spread = null_moments_of_square(parts, between_blocks=True)
        square = squared(parts.sum(axis=0)).sum(axis=-1)
        return _gamma_tail(square / self.inflation, null_value, spread)

    def errors(self, jackknife_terms: np.ndarray) -> np.ndarray:
        """Return terms whose squares add up to the variance, allowing for slow swings (Eq. 20)."""
        divisor = (_MERGED - self._merged_shares).round(9)
        return _with_neighbours(jackknife_terms) * np.sqrt(ratio(1.0, divisor))

    @property
    def dof(self) -> np.ndarray:
        """The degrees of freedom of that variance (Eq. 20)."""
        bartlett = 3 * _MERGED**3 / (2 * _MERGED**2 + 1)
        return np.asarray((ratio(bartlett, self._merged_shares) - 1).clip(0))

    @cached_property
    def _merged_shares(self) -> np.ndarray:
        return np.asarray(np.sum(_with_neighbours(self.shares) ** 2, axis=0))

    def _within_blocks(self, value: np.ndarray, jackknife_terms: np.ndarray) -> np.ndarray:
        return np.asarray(squared(jackknife_terms + self.shares * value).sum(axis=0))


@dataclass(frozen=True)
class Gaussian:
    """The scatter of a stationary Gaussian process, for data that makes no blocks (Eq. 21)."""

    samples: np.ndarray  # independent tapers, less one; (item, frequency or 1)

    def unbiased_square(self, value: np.ndarray, jackknife_terms: np.ndarray) -> np.ndarray:
        """Return the squared magnitude less its finite-sample bias."""
        return np.asarray(squared(value) - squared(jackknife_terms).sum(axis=0))

    def neg_log_p(self, value: np.ndarray, jackknife_terms: np.ndarray) -> np.ndarray:
        """Return -log p of the test that a complex value is zero, by a Beta distribution."""
        across = (jackknife_terms * direction(value).conj()).imag
        variance = 2 * np.sum(across**2, axis=0) + 1e-30 * squared(value)
        return np.asarray(self.samples * np.log1p(ratio(squared(value), self.samples * variance)))

    def vector_p(self, values: np.ndarray, jackknife_terms: np.ndarray) -> np.ndarray:
        """Return the test that all values along the last axis are zero."""
        null_value, spread = null_moments_of_square(jackknife_terms, between_blocks=False)
        return _gamma_tail(squared(values).sum(axis=-1), null_value, spread)

    def errors(self, jackknife_terms: np.ndarray) -> np.ndarray:
        """Return terms whose squares add up to the variance."""
        return jackknife_terms

    @property
    def dof(self) -> np.ndarray:
        """The degrees of freedom of that variance."""
        return 2 * self.samples


Sampling = Blocks | Gaussian


def null_moments_of_square(
    parts: np.ndarray, between_blocks: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and standard deviation of |sum of the vectors|^2, if their phases are random.

    `parts` is (block, ..., component). Blocks are as observed, so their own squares do not scatter.
    """
    vectors = np.moveaxis(parts, 0, -2)
    products = np.abs(vectors.conj() @ vectors.swapaxes(-1, -2))
    squares = np.einsum("...bb->...b", products)
    variance = np.sum(products**2, axis=(-1, -2)) - between_blocks * np.sum(squares**2, axis=-1)
    variance *= 1 if np.iscomplexobj(parts) else 2  # a real number has one random sign, not a phase
    return squares.sum(axis=-1), np.sqrt(variance.clip(0))


def _gamma_tail(value: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
    shape = ratio(mean, spread).clip(1e-9) ** 2
    return np.where(spread > 1e-6 * mean, gammaincc(shape, shape * ratio(value, mean)), 1.0)


def _with_neighbours(blocks: np.ndarray) -> np.ndarray:
    """Return the sums of all runs of adjacent blocks, also of those that reach past an end."""
    sums = np.zeros((len(blocks) + _MERGED - 1, *blocks.shape[1:]), blocks.dtype)
    for shift in range(_MERGED):
        sums[shift : shift + len(blocks)] += blocks
    return sums


def independent_sources(correlation: np.ndarray) -> np.ndarray:
    """Return the errors (source, value) that give some values a correlation, less tiny ones."""
    variances, shapes = np.linalg.eigh(correlation)
    return np.asarray((shapes * np.sqrt(variances.clip(0))).T[variances > 0.01])
