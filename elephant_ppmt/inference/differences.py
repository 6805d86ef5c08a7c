"""Differences between independent measurements, and the correction for many tests."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

from ..multitaper.spans import ratio
from .band import Measured
from .statistics import deviate


def difference(first: Measured, second: Measured, circular: bool = False) -> Measured:
    """Return second - first, with limits from the variances that the two intervals imply.

    Where either is undetermined, the limits are those that the intervals allow.
    """
    value = second.value - first.value
    down = np.hypot(second.value - second.low, first.high - first.value)
    up = np.hypot(second.high - second.value, first.value - first.low)
    if circular:
        value, down, up = np.angle(np.exp(1j * value)), down.clip(0, np.pi), up.clip(0, np.pi)
    known = np.isfinite(value)
    return Measured(
        value,
        np.where(known, value - down, second.low - first.high),
        np.where(known, value + up, second.high - first.low),
    )


def p_of_no_difference(found: Measured, level: float) -> np.ndarray:
    """Return the two-sided p-value that agrees with an interval of some level."""
    margin = np.where(found.value > 0, found.value - found.low, found.high - found.value)
    return 2 * ndtr(-ratio(np.abs(found.value), margin / deviate(level)))


def q_values(p: np.ndarray) -> np.ndarray:
    """Return Benjamini and Hochberg's adjusted p-values, leaving NaN out of the count."""
    from scipy.stats import false_discovery_control

    q, known = np.full(p.shape, np.nan), np.isfinite(p)
    if known.any():
        q[known] = false_discovery_control(p[known].clip(0, 1))
    return q
