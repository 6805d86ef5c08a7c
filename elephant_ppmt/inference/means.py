"""Means across units or recordings that count each by its precision (docs/theory.md, section 9)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from ..multitaper.arrays import ratio

_CHANCE_PER_SPIKE = 4.0  # coupled power by chance, times the spikes: 2.4 if Poisson, more if bursty


class Mean(NamedTuple):
    """A weighted mean, and what each item adds to its error."""

    value: float
    errors: np.ndarray  # their squares add up to the variance
    dof: float
    variance: float  # that the items' precisions imply, whatever their scatter


def coupled_power_variances(values: np.ndarray, n_spikes: np.ndarray) -> np.ndarray:
    """Return units' sampling variances at their common coupled power, not at their own (Eq. 39)."""
    if not np.isfinite(n_spikes).all():
        return np.zeros(len(values))
    chance = _CHANCE_PER_SPIKE / n_spikes.clip(1)
    common = max(float(np.average(values, weights=1 / chance)), 0)
    return np.asarray(chance * (chance + 2 * common))


def weighted_mean(values: np.ndarray, variances: np.ndarray) -> Mean:
    """Return the random-effects mean, with errors from the items' own scatter (Eq. 40)."""
    weights = _weights(values, variances)
    shares = weights / weights.sum()
    value = float(shares @ values)
    return _mean(value, shares * (values - value), shares, weights)


def circular_mean(angles: np.ndarray, variances: np.ndarray) -> Mean:
    """Return the same for phases. Without a clear direction it has no degrees of freedom."""
    vectors = np.exp(1j * angles)
    turns = np.angle(vectors * np.sum(vectors / (variances + 0.1)).conj())
    weights = _weights(turns, variances)
    shares = weights / weights.sum()
    resultant = shares @ vectors
    across = (vectors * resultant.conj()).imag / max(abs(resultant) ** 2, 1e-300)
    return _mean(float(np.angle(resultant)), shares * across, shares, weights)


def _mean(value: float, deviations: np.ndarray, shares: np.ndarray, weights: np.ndarray) -> Mean:
    errors = deviations * np.sqrt(ratio(1.0, (1 - shares).round(12)))
    return Mean(value, errors, float(1 / (shares @ shares) - 1), float(1 / weights.sum()))


def _weights(values: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Return one over each item's variance plus that between items, by Paule and Mandel's rule."""
    variances = variances + 1e-12 * (variances.max() or np.ptp(values) ** 2 or 1)

    def excess(between: float) -> float:
        weights = 1 / (variances + between)
        return float(
            weights @ (values - np.average(values, weights=weights)) ** 2 - (len(values) - 1)
        )

    if len(values) < 2 or excess(0) <= 0:
        return 1 / variances
    most = 2 * float(np.var(values, ddof=1))
    return np.asarray(1 / (variances + brentq(excess, 0, most, xtol=1e-9 * most)))
