"""Turn an unbiased power, which may be negative, into a positive spectrum."""

from __future__ import annotations

from typing import Literal

import numpy as np
from scipy.special import ndtr

from ...multitaper.arrays import ratio
from ...multitaper.layout import Layout
from ...multitaper.moments import DETECTED, Power
from ...multitaper.tapers import row_blocks
from ..options import smoothing_weight
from ..tridiagonal import roughness_gradient, solve_chains

RESTING_LEVEL = 0.01  # of the noise: about the standard error of hours of data
_ANCHOR_WEIGHT = 0.005  # towards that level: a deviation of 60 dB, so it acts only without data


def positive_power(power: Power, layout: Layout, smoothing: float | Literal["auto"]) -> np.ndarray:
    """Return a positive spectrum for each item (docs/theory.md, Eq. 23).

    It maximises Whittle's likelihood under the paper's prior, that log power is smooth in
    frequency. That would lower a peak, so "auto" leaves detected power as it was measured.
    """
    noise = power.error * np.sqrt(power.dof)
    values = (1 + ratio(power.beyond_link, noise)).clip(0).astype(np.float32)
    dof = np.broadcast_to(power.dof, values.shape).astype(np.float32)
    rest = np.log(RESTING_LEVEL * ratio(power.noise, noise).clip(1e-6)).astype(np.float32)
    weight, spacing = smoothing_weight(smoothing), 2 / layout.points_per_band
    fitted = np.empty_like(values)
    for part in row_blocks(len(values), 4 * values.shape[1]):
        fitted[part] = _fit(values[part], dof[part], rest[part], weight, spacing)
    spectrum = np.exp(np.maximum(fitted, rest)) * noise  # no data tells lower levels apart
    if smoothing == "auto":
        spectrum += ndtr(power.score - DETECTED) * (power.value.clip(0) - spectrum)
    return spectrum


def _fit(
    values: np.ndarray, dof: np.ndarray, rest: np.ndarray, weight: float, spacing: float
) -> np.ndarray:
    """Return log(S / noise) by Newton's method, for `values` whose mean is 1 + S / noise.

    The terms scale with the `spacing`, in half-bandwidths, so a finer grid poses the same problem.
    """
    counts = dof * min(spacing / 2, 1)
    level = np.log(np.maximum(values - 1, 0.2 / np.sqrt(dof)))
    active = np.arange(len(values))
    for _ in range(60):
        gradient, curvature = _likelihood_slopes(level[active], values[active], counts[active])
        offset, anchor = level[active] - rest[active], _ANCHOR_WEIGHT * spacing
        gradient = gradient + weight / spacing * roughness_gradient(offset) + anchor * offset
        step = solve_chains(curvature + anchor, weight / spacing, gradient)[0]
        level[active] -= step.clip(-1.5, 1.5)
        if not len(active := active[np.abs(step).max(axis=1) > 0.05]):
            break
    return level


def _likelihood_slopes(
    level: np.ndarray, values: np.ndarray, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the gradient of Whittle's cost, and its curvature, but no less than Fisher's."""
    power = np.exp(level)
    inverse = 1 / (1 + power)
    share, misfit = power * inverse, 1 - values * inverse
    curvature = counts * share * (share + np.maximum((1 - 2 * share) * misfit, 0))
    return counts * share * misfit, curvature
