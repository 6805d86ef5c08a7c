"""Estimates with their jackknife errors, and confidence intervals (docs/theory.md, Eq. 25, 26)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from ..core.numerics import ratio

WIDEST = 0.5  # an interval that spans more of the range pins no coherence down
FEWEST_DOF = 0.5  # with fewer, one block holds nearly all spikes, and there is no error to be had


class Interval(NamedTuple):
    """Estimates with their confidence limits. A value is NaN where it is undetermined."""

    value: np.ndarray
    low: np.ndarray
    high: np.ndarray


@dataclass(frozen=True)
class Estimate:
    """A value with its jackknife errors. Confidence intervals and contrasts are functions of it."""

    value: np.ndarray
    errors: np.ndarray  # (term, ...): their squares add up to the variance
    dof: np.ndarray  # the degrees of freedom of that variance
    bias: np.ndarray | float = 0.0  # what was subtracted to make a squared magnitude unbiased
    weight: np.ndarray | float = 1.0  # in a comparison of groups; zero where there is no value

    @property
    def error(self) -> np.ndarray:
        """The standard error."""
        return np.asarray(np.sqrt(np.sum(self.errors**2, axis=0)))

    @property
    def is_known(self) -> np.ndarray:
        """Mask of the estimates that have an error."""
        return np.broadcast_to(self.dof > FEWEST_DOF, self.value.shape)

    def quantile(self, level: float) -> np.ndarray:
        """Return Student's factor on the standard error, for a two-sided confidence interval."""
        return t_quantile(self.dof, level)

    def where(self, mask: np.ndarray, other: Estimate) -> Estimate:
        """Return this estimate where a mask holds, and another elsewhere."""
        return Estimate(
            value=np.where(mask, self.value, other.value),
            errors=np.where(mask, self.errors, other.errors),
            dof=np.where(mask, self.dof, other.dof),
        )

    def arc(self, level: float, has_phase: np.ndarray) -> Interval:
        """Return a phase with its confidence interval: the whole circle, unless it `has_phase`."""
        sine = (self.quantile(level) * self.error).clip(0, 1)
        margin = np.where(has_phase, np.arcsin(sine), np.pi)
        return Interval(self.value, self.value - margin, self.value + margin)

    def interval(self, level: float) -> Interval:
        """Return the estimate with its confidence interval from Student's t distribution."""
        margin = np.where(self.is_known, self.quantile(level) * self.error, np.inf)
        return Interval(self.value, self.value - margin, self.value + margin)


def t_quantile(dof: np.ndarray, level: float) -> np.ndarray:
    """Return the two-sided quantile of Student's t. A table in 1 / dof spares the slow function."""
    grid, logs = _t_table(level)
    return np.asarray(np.exp(np.interp(1 / np.maximum(dof, FEWEST_DOF), grid, logs)))


@lru_cache(maxsize=16)
def _t_table(level: float) -> tuple[np.ndarray, np.ndarray]:
    grid = np.linspace(1e-9, 1 / FEWEST_DOF, 257)
    return grid, np.log(stdtrit(1 / grid, (1 + level) / 2))


def deviate(level: float) -> float:
    """Return the normal deviate of a two-sided interval."""
    return float(ndtri((1 + level) / 2))


def interval_of_square(square: Estimate, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the confidence limits of a squared magnitude, from the magnitude's (Eq. 25)."""
    bias = square.bias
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
    quotient: Estimate, relative_error: np.ndarray, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return Fieller's confidence limits of a squared magnitude over a noisy power (Eq. 26)."""
    value = quotient.value.clip(0, 1)
    margin = quotient.quantile(level) * quotient.error
    suspicion = np.minimum(deviate(level) * relative_error, 0.999) ** 2
    root = np.sqrt((suspicion * value) ** 2 + (1 - suspicion) * margin**2)
    skew = ratio(margin**2, 4 * (quotient.value + quotient.bias)) * (1 - value)
    return (value - root) / (1 - suspicion), (value + root) / (1 - suspicion) + skew


def plain_mean(values: np.ndarray) -> Estimate:
    """Return the mean of independent values, with one error term for each."""
    return _mean_with_errors(values.mean(), values - values.mean())


def circular_mean(angles: np.ndarray) -> Estimate:
    """Return the mean direction of independent phases. Its errors are huge if those cancel."""
    vectors = np.exp(1j * angles)
    resultant = vectors.mean()
    across = (vectors * resultant.conj()).imag / max(abs(resultant) ** 2, 1e-300)
    return _mean_with_errors(np.angle(resultant), across)


def _mean_with_errors(mean: Any, departures: np.ndarray) -> Estimate:
    n = len(departures)
    return Estimate(np.asarray(mean), departures / np.sqrt(n * max(n - 1, 1)), np.array(n - 1.0))


def concatenated(estimates: Sequence[Estimate], order: np.ndarray) -> Estimate:
    """Join estimates of shape (item, 1) along their items, and put those into an `order`."""

    def joined(name: str) -> np.ndarray:
        parts = [np.broadcast_to(getattr(part, name), part.value.shape) for part in estimates]
        return np.concatenate(parts)[order]

    n_terms = max(len(part.errors) for part in estimates)
    errors = [np.pad(p.errors, [(0, n_terms - len(p.errors)), (0, 0), (0, 0)]) for p in estimates]
    return Estimate(
        value=joined("value"),
        errors=np.concatenate(errors, axis=1)[:, order],
        dof=joined("dof"),
        bias=joined("bias"),
        weight=joined("weight"),
    )
