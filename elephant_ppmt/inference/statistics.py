"""Tests and intervals for coherence, from pooled moments. `docs/statistics.md` derives them."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy.special import chndtr, ndtri

from ..estimators.calibrated.coherency import positive_shares
from ..multitaper.evidence import ChannelEvidence
from ..multitaper.layout import Layout
from ..multitaper.pooling import PairMoments, filled, inflation, row_weights
from ..multitaper.spans import Spans, ratio


def p_values(moments: PairMoments) -> np.ndarray:
    """Return the chance of so much ordinary coherence under no coupling; NaN without data."""
    shape = moments.tail_dof
    p = np.clip(1 - moments.strength / shape, 0, 1) ** (shape - 1)
    p[~moments.usable] = np.nan
    return p


def coherence_interval(moments: PairMoments, level: float) -> np.ndarray:
    """Return the limits (low, high) of the latent coherence; NaN without data.

    Its root is |coherency| / sqrt(product of latent shares). Each factor has its own limits,
    and their distances are combined on the log scale, allowing for their correlation.
    """
    magnitude = np.sqrt(moments.coherence).clip(1e-12, 1 - 1e-12)
    # Coupling correlates the two powers, which `dof` takes for uneven power.
    dof = moments.dof + (moments.dof / moments.rows.tapers[0] - 1).clip(0) * moments.coherence
    low, high = _magnitude_limits(magnitude, dof, level)
    centre = np.log(magnitude)
    down, up = [centre - np.log(low.clip(1e-300))], [np.log(high.clip(1e-300)) - centre]
    least, most = _gamma_limits(dof, level)
    for share, positive in zip(moments.latent_shares, positive_shares(moments), strict=True):
        centre = centre - np.log(positive) / 2
        highest, lowest = (1 - (1 - share) * factor for factor in (least, most))
        down.append(np.log(np.maximum(highest / positive, 1)) / 2)
        up.append(np.log(np.maximum(positive / lowest.clip(1e-300), 1)) / 2)
    low = np.where(low > 0, np.exp(2 * np.minimum(centre - _combine(down, magnitude), 0)), 0)
    high = np.exp(2 * np.minimum(centre + _combine(up, magnitude), 0))
    low[~moments.usable] = high[~moments.usable] = np.nan
    return np.array([low, high])


def power_interval(
    channel: ChannelEvidence, layout: Layout, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the limits of a channel's power, or latent power, over a pooled layout."""
    spans, weights = Spans(layout), row_weights(channel)
    rows = filled(channel.power).astype(float) * weights
    total, count = spans.total(rows), spans.total(weights)
    # A row's squared power overstates its mean's square by one part in its tapers.
    dof = (layout.n_tapers + 1) * ratio(total**2, spans.total(rows**2)) - 1
    least, most = _gamma_limits(np.maximum(dof / inflation(weights, spans), 1), level)
    floor, binning = np.zeros((1, 1)), np.ones(1)
    if channel.floor is not None:
        floor = spans.total(weights * filled(channel.floor[:, None]))
        binning = layout.binning_gain
    low, high = (
        ratio(total / f.clip(1e-3) - floor, count).clip(0) / binning for f in (most, least)
    )
    return low, high


def search_corrected(p: float, n_frequencies: int) -> float:
    """Return Bonferroni's p-value for the lowest of a search over frequencies."""
    return min(p * n_frequencies, 1.0)


def _magnitude_limits(
    magnitude: np.ndarray, dof: np.ndarray, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the limits of |coherency|, whose Fisher transform has a Rice law."""
    scale = np.sqrt(2 * np.maximum(dof - 1, 1e-6))
    seen = np.arctanh(magnitude) * scale
    grid, below, above = _rice_table(level)
    low, high = (seen + np.interp(seen, grid, offsets) for offsets in (below, above))
    low = np.where(seen <= np.sqrt(-2 * np.log((1 - level) / 2)), 0, low)
    return np.tanh(low.clip(0) / scale), np.tanh(high / scale)


@lru_cache(maxsize=8)
def _rice_table(level: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return observed radii, and how far the limits of the true radius lie from each."""
    seen = np.linspace(0, 30, 601)
    limits = []
    for probability in ((1 + level) / 2, (1 - level) / 2):
        low, high = np.zeros_like(seen), seen + 10
        for _ in range(24):
            middle = (low + high) / 2
            further = chndtr(seen**2, 2, middle**2) > probability
            low, high = np.where(further, middle, low), np.where(further, high, middle)
        limits.append(low)
    # A radius that is small by luck must not rule out every coherence above it.
    return seen, limits[0] - seen, np.maximum(limits[1], ndtri((1 + level) / 2)) - seen


def _gamma_limits(dof: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the quantiles of estimated over true power, by Wilson and Hilferty's cube."""
    spread = ndtri((1 + level) / 2) / (3 * np.sqrt(dof))
    centre = 1 - 1 / (9 * dof)
    return (centre - spread).clip(0) ** 3, (centre + spread) ** 3


def _combine(distances: list[np.ndarray], magnitude: np.ndarray) -> np.ndarray:
    """Return the distance of a limit, given those of the coherency and of the shares."""
    first, *shares = distances
    square = first**2 + sum(share**2 - np.sqrt(2) * magnitude * first * share for share in shares)
    if len(shares) == 2:
        square += 2 * magnitude**2 * shares[0] * shares[1]
    return np.sqrt(np.maximum(square, 0))
