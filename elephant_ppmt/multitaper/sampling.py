"""How sums would scatter in a repeat of the recording (docs/theory.md, section 5).

An estimate comes with *deviations* along a first axis: what each block, or each independent source
of noise, adds to its error. The deviations of any smooth function of estimates follow by the chain
rule, and a `Sampling` turns them into errors and tests.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import gammaincc

from .arrays import direction, ratio, squared

_MERGED = 3  # adjacent blocks in each term of a variance, as real coupling wanders over several


@dataclass(frozen=True)
class Blocks:
    """The scatter between blocks. Arrays are (block, item, 1) or (item, 1)."""

    shares: np.ndarray  # of the spikes behind the estimate
    count: np.ndarray  # blocks with usable rows
    inflation: float

    @classmethod
    def with_spikes(cls, amounts: np.ndarray) -> Blocks:
        """Return blocks that do not overlap, given how many spikes each has, on any scale."""
        count = np.sum(amounts > 0, axis=0, dtype=float)
        return cls(ratio(amounts, amounts.sum(axis=0)), count, inflation=1.0)

    def unbiased_square(self, value: np.ndarray, deviations: np.ndarray) -> np.ndarray:
        """Return the squared magnitude without its chance part, from different blocks (Eq. 17)."""
        whole = squared(value)
        between = whole - self._within_blocks(value, deviations)
        unbiased = ratio(between, (1 - np.sum(self.shares**2, axis=0)).round(9))
        return np.asarray(whole - self.inflation * (whole - unbiased))

    def surprise(self, value: np.ndarray, deviations: np.ndarray) -> np.ndarray:
        """Return -log p of the test that a complex value is zero (Eq. 18)."""
        statistic = ratio(squared(value), self.inflation * self._within_blocks(value, deviations))
        rest = 1 - ratio(statistic, self.count)
        return np.asarray(-(self.count - 1).clip(0) * np.log(rest.clip(1e-15)))

    def vector_p(self, values: np.ndarray, deviations: np.ndarray) -> np.ndarray:
        """Return the test that all values along the last axis are zero (Eq. 19)."""
        return self.parts_p(deviations + self.shares * values)

    def parts_p(self, parts: np.ndarray) -> np.ndarray:
        """Return the same test from what each block adds to the values."""
        chance, spread = chance_of_square(parts, between_blocks=True)
        square = squared(parts.sum(axis=0)).sum(axis=-1)
        return _gamma_tail(square / self.inflation, chance, spread)

    def errors(self, deviations: np.ndarray) -> np.ndarray:
        """Return terms whose squares add up to the variance, allowing for slow swings (Eq. 20)."""
        divisor = (_MERGED - self._merged_shares).round(9)
        return _with_neighbours(deviations) * np.sqrt(ratio(1.0, divisor))

    @property
    def dof(self) -> np.ndarray:
        """The degrees of freedom of that variance (Eq. 20)."""
        bartlett = 3 * _MERGED**3 / (2 * _MERGED**2 + 1)
        return np.asarray((ratio(bartlett, self._merged_shares) - 1).clip(0))

    @cached_property
    def _merged_shares(self) -> np.ndarray:
        return np.asarray(np.sum(_with_neighbours(self.shares) ** 2, axis=0))

    def _within_blocks(self, value: np.ndarray, deviations: np.ndarray) -> np.ndarray:
        return np.asarray(squared(deviations + self.shares * value).sum(axis=0))


@dataclass(frozen=True)
class Gaussian:
    """The scatter of a stationary Gaussian process, for data that makes no blocks (Eq. 21)."""

    samples: np.ndarray  # independent tapers, less one; (item, frequency or 1)

    def unbiased_square(self, value: np.ndarray, deviations: np.ndarray) -> np.ndarray:
        """Return the squared magnitude without its chance part."""
        return np.asarray(squared(value) - squared(deviations).sum(axis=0))

    def surprise(self, value: np.ndarray, deviations: np.ndarray) -> np.ndarray:
        """Return -log p of the test that a complex value is zero: the Beta law of coherence."""
        across = (deviations * direction(value).conj()).imag
        variance = 2 * np.sum(across**2, axis=0) + 1e-30 * squared(value)
        return np.asarray(self.samples * np.log1p(ratio(squared(value), self.samples * variance)))

    def vector_p(self, values: np.ndarray, deviations: np.ndarray) -> np.ndarray:
        """Return the test that all values along the last axis are zero."""
        chance, spread = chance_of_square(deviations, between_blocks=False)
        return _gamma_tail(squared(values).sum(axis=-1), chance, spread)

    def errors(self, deviations: np.ndarray) -> np.ndarray:
        """Return terms whose squares add up to the variance."""
        return deviations

    @property
    def dof(self) -> np.ndarray:
        """The degrees of freedom of that variance."""
        return 2 * self.samples


Sampling = Blocks | Gaussian


def chance_of_square(parts: np.ndarray, between_blocks: bool) -> tuple[np.ndarray, np.ndarray]:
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
