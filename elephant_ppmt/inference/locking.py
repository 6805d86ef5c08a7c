"""Classical phase locking, with errors from blocks of time (docs/theory.md, section 11)."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..multitaper.arrays import direction, ratio, squared
from ..multitaper.sampling import Blocks
from .measures import Interval, Measure, agreeing, square_limits


class Locking:
    """The sums (block, item) of spikes, and of their phases as unit vectors. Results: (item, 1)."""

    def __init__(self, vectors: np.ndarray, counts: np.ndarray) -> None:
        vectors, counts = vectors[..., None], counts[..., None].astype(float)
        self.n_spikes = counts.sum(axis=0)
        self._mean = ratio(vectors.sum(axis=0), self.n_spikes)
        self._deviations = ratio(vectors - self._mean * counts, self.n_spikes)
        self._blocks = Blocks.with_spikes(counts)

    @cached_property
    def p(self) -> np.ndarray:
        """The test of no locking by blocks (Eq. 18); NaN where one block has all spikes."""
        p = np.exp(-self._blocks.surprise(self._mean, self._deviations))
        return np.where(self._blocks.count > 1, p, np.nan)

    @property
    def rayleigh_p(self) -> np.ndarray:
        """Rayleigh's test, by the usual approximation for any number of spikes."""
        n = self.n_spikes
        return np.exp(np.sqrt(1 + 4 * n + 4 * n**2 * (1 - squared(self._mean))) - (1 + 2 * n))

    @property
    def ppc(self) -> np.ndarray:
        """The pairwise phase consistency: the mean cosine between two different spikes (Eq. 49)."""
        n = self.n_spikes
        return np.where(n > 1, ratio(n * squared(self._mean) - 1, n - 1), np.nan)

    @cached_property
    def chance(self) -> np.ndarray:
        """What chance adds to the squared resultant length, as the blocks show it."""
        unbiased = self._blocks.unbiased_square(self._mean, self._deviations)
        return np.asarray(squared(self._mean) - unbiased).clip(0)

    @cached_property
    def between_blocks(self) -> Measure:
        """The consistency between spikes of different blocks, which bursts do not raise.

        A few spikes may line up so as to show no error along their mean. So unless they are locked,
        that error is at least half of the chance in all directions.
        """
        errors = self._blocks.errors(2 * (self._mean.conj() * self._deviations).real)
        lacking = 2 * squared(self._mean) * self.chance - np.sum(errors**2, axis=0)
        errors = np.concatenate([errors, [np.sqrt(lacking.clip(0)) * (self.p >= 0.05)]])
        return Measure(squared(self._mean) - self.chance, errors, self._blocks.dof)

    def ppc_interval(self, level: float) -> Interval:
        """Return the consistency, with limits from spikes of different blocks."""
        low, high = square_limits(self.between_blocks, self.chance, level)
        low = agreeing(low, self.between_blocks, np.nan_to_num(self.p, nan=1), level)
        low, high = np.minimum(low, self.ppc), np.maximum(high, self.ppc)
        return Interval(self.ppc, low.clip(-1, 1), high.clip(-1, 1))

    def plv_interval(self, level: float) -> Interval:
        """Return the resultant length, with the limits of its value for endless spikes."""
        value = np.abs(self._mean)
        low, high = np.sqrt(np.nan_to_num(self.ppc_interval(level)[1:], nan=0).clip(0))
        return Interval(value, low, np.maximum(high, value))

    @cached_property
    def phase(self) -> Measure:
        """The mean phase."""
        across = (self._deviations * direction(self._mean).conj()).imag
        errors = self._blocks.errors(ratio(across, np.abs(self._mean)))
        return Measure(np.angle(self._mean), errors, self._blocks.dof)

    def has_phase(self, level: float) -> np.ndarray:
        """Return the mask of the items that are locked clearly enough to have a phase."""
        is_narrow = self.phase.quantile(level) * self.phase.error < 1
        return np.asarray((self.p < 1 - level) & is_narrow & self.phase.is_known)

    def phase_interval(self, level: float) -> Interval:
        """Return the mean phase. Without clear locking, its limits take in the whole circle."""
        return self.phase.arc(level, self.has_phase(level))
