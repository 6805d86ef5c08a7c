"""Estimates with their jackknife errors, and confidence intervals (docs/theory.md, Eq. 25, 26)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from ..core.numerics import ratio

WIDEST = 0.5  # an interval that spans more of the range pins no coherence down
FEWEST_DOF = 0.5  # with fewer, one block holds nearly all spikes, and there is no error to be had


class Interval(NamedTuple):
    """Estimates, NaN where the data does not determine them, with their limits."""

    value: np.ndarray
    low: np.ndarray
    high: np.ndarray


@dataclass(frozen=True)
class Estimate:
    """An estimate, with `errors` along a first axis whose squares add up to its variance."""

    value: np.ndarray
    errors: np.ndarray
    dof: np.ndarray

    @property
    def error(self) -> np.ndarray:
        """The standard error."""
        return np.asarray(np.sqrt(np.sum(self.errors**2, axis=0)))

    @property
    def is_known(self) -> np.ndarray:
        """Mask of the estimates that have an error."""
        return np.broadcast_to(self.dof > FEWEST_DOF, self.value.shape)

    def quantile(self, level: float) -> np.ndarray:
        """Return the t law's factor on the standard error, for a two-sided interval."""
        return t_quantile(self.dof, level)

    def where(self, mask: np.ndarray, other: Estimate) -> Estimate:
        """Return this estimate where a mask holds, and another elsewhere."""
        return Estimate(
            value=np.where(mask, self.value, other.value),
            errors=np.where(mask, self.errors, other.errors),
            dof=np.where(mask, self.dof, other.dof),
        )

    def arc(self, level: float, has_phase: np.ndarray) -> Interval:
        """Return a phase with its limits, which take in the whole circle unless it `has_phase`."""
        sine = (self.quantile(level) * self.error).clip(0, 1)
        margin = np.where(has_phase, np.arcsin(sine), np.pi)
        return Interval(self.value, self.value - margin, self.value + margin)

    def interval(self, level: float) -> Interval:
        """Return the estimate with the t law's limits."""
        margin = np.where(self.is_known, self.quantile(level) * self.error, np.inf)
        return Interval(self.value, self.value - margin, self.value + margin)


def t_quantile(dof: np.ndarray, level: float) -> np.ndarray:
    """Return the t law's two-sided quantile. A table in 1 / dof spares the slow function."""
    grid, logs = _t_table(level)
    return np.asarray(np.exp(np.interp(1 / np.maximum(dof, FEWEST_DOF), grid, logs)))


@lru_cache(maxsize=16)
def _t_table(level: float) -> tuple[np.ndarray, np.ndarray]:
    grid = np.linspace(1e-9, 1 / FEWEST_DOF, 257)
    return grid, np.log(stdtrit(1 / grid, (1 + level) / 2))


def deviate(level: float) -> float:
    """Return the normal deviate of a two-sided interval."""
    return float(ndtri((1 + level) / 2))


def interval_of_square(
    square: Estimate, bias: np.ndarray, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the limits of a squared magnitude, from those of the magnitude (Eq. 25)."""
    magnitude = np.sqrt((square.value + bias).clip(0))
    margin = square.quantile(level) * ratio(square.error, 2 * magnitude)
    low = (magnitude - margin).clip(0) ** 2 - bias
    high = (magnitude + margin) ** 2 - bias
    return np.where(square.is_known, low, -np.inf), np.where(square.is_known, high, np.inf)


def limit_matching_test(
    low: np.ndarray, square: Estimate, p: np.ndarray, level: float
) -> np.ndarray:
    """Return a squared magnitude's lower limit that is above zero just where its test rejects.

    The test is inverted (Eq. 40): -log p grows as the square, which gives the magnitude that would
    just be significant. Its errors are those of no coupling, so the estimate's own bound it too.
    """
    critical = np.sqrt(ratio(-np.log(1 - level), -np.log(p.clip(1e-300))))
    margin = square.quantile(level) * ratio(square.error, 2 * square.value)
    kept = np.minimum((1 - critical).clip(0) ** 2, np.exp(-2 * (margin + margin**2).clip(0, 10)))
    return np.where(p < 1 - level, np.maximum(low, kept * square.value), np.minimum(low, 0))


def fieller_interval(
    quotient: Estimate, bias: np.ndarray, relative_error: np.ndarray, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return Fieller's limits of a squared magnitude over a power with some error (Eq. 26)."""
    value = quotient.value.clip(0, 1)
    margin = quotient.quantile(level) * quotient.error
    suspicion = np.minimum(deviate(level) * relative_error, 0.999) ** 2
    root = np.sqrt((suspicion * value) ** 2 + (1 - suspicion) * margin**2)
    skew = ratio(margin**2, 4 * (quotient.value + bias)) * (1 - value)
    return (value - root) / (1 - suspicion), (value + root) / (1 - suspicion) + skew


class Mean(NamedTuple):
    """A mean, and what each item adds to its error."""

    value: float
    errors: np.ndarray  # their squares add up to the variance

    @property
    def dof(self) -> float:
        """The degrees of freedom of that variance."""
        return len(self.errors) - 1.0


def plain_mean(values: np.ndarray) -> Mean:
    """Return the mean in which each item counts alike."""
    return Mean(float(values.mean()), _errors(values - values.mean()))


def circular_mean(angles: np.ndarray) -> Mean:
    """Return the same for phases, as unit vectors. Its errors are huge if those cancel."""
    vectors = np.exp(1j * angles)
    resultant = vectors.mean()
    across = (vectors * resultant.conj()).imag / max(abs(resultant) ** 2, 1e-300)
    return Mean(float(np.angle(resultant)), _errors(across))


def _errors(departures: np.ndarray) -> np.ndarray:
    return np.asarray(departures / np.sqrt(len(departures) * max(len(departures) - 1, 1)))
