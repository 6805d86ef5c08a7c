"""Tests and intervals of a cell, from its moments. `docs/statistics.md` derives them."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy.special import chndtr, ndtr, ndtri

from ..multitaper.moments import DETECTED, Coupling, Power
from ..multitaper.spans import ratio

WIDEST = 0.5  # an interval that spans more of the range pins no coherence down


def deviate(level: float) -> float:
    """Return the normal deviate of a two-sided interval."""
    return float(ndtri((1 + level) / 2))


def p_values(coupling: Coupling) -> np.ndarray:
    """Return the chance of so much ordinary coherence under no coupling."""
    return np.exp(-surprise(coupling))


def surprise(coupling: Coupling) -> np.ndarray:
    """Return minus the logarithm of `p_values`, which is exponential under no coupling."""
    shape = coupling.tail
    return (1 - shape) * np.log((1 - coupling.strength / shape).clip(1e-300, 1))


def power_p_values(power: Power) -> np.ndarray:
    """Return the chance of so much power above the spiking noise without any latent power."""
    return ndtr(-power.score)


def coherence_interval(coupling: Coupling, level: float) -> np.ndarray:
    """Return the limits (low, high) of the latent coherence, and whether its model holds.

    Its root is |coherency| / sqrt(product of latent shares). Each factor has its own limits,
    and their distances are combined on the log scale, allowing for their correlation. Where no
    latent power is seen, or less than the coupling needs, only the ordinary coherence bounds it.
    """
    magnitude = np.sqrt(coupling.ordinary).clip(1e-12, 1 - 1e-12)
    least, most = _magnitude_limits(magnitude, coupling.dof, level)
    centre, sound = np.log(magnitude), np.ones(magnitude.shape, dtype=bool)
    down, up = [centre - np.log(least.clip(1e-300))], [np.log(most.clip(1e-300)) - centre]
    for power in (coupling.first, coupling.second):
        if power.is_noisy:
            noise = ratio(power.noise, power.total)
            share = (1 - noise).clip(1e-12)
            highest, lowest = (1 - noise * factor for factor in _gamma_limits(power.dof, level))
            centre, sound = centre - np.log(share) / 2, sound & (power.score > DETECTED)
            down.append(np.log(np.maximum(highest / share, 1)) / 2)
            up.append(np.log(np.maximum(share / lowest.clip(1e-300), 1)) / 2)
    below = _combine(down, magnitude)
    sound &= centre < below
    low = np.where(sound & (least > 0), np.exp(2 * (np.minimum(centre, 0) - below)), least**2)
    high = np.where(sound, np.exp(2 * np.minimum(centre + _combine(up, magnitude), 0)), 1)
    return np.array([low, high, sound])


def determined(coupling: Coupling) -> np.ndarray:
    """Return 1 where the data pins the coherence down, and 0 elsewhere."""
    low, high, sound = coherence_interval(coupling, 0.95)
    return sound * (high - low <= WIDEST)


def power_interval(power: Power, level: float) -> np.ndarray:
    """Return the limits (low, high) of a power, or latent power."""
    least, most = _gamma_limits(power.dof, level)
    low = (power.value + power.noise) / most - power.noise
    return np.array([low.clip(0), power.total / least.clip(1e-3) - power.noise])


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
    return seen, limits[0] - seen, np.maximum(limits[1], deviate(level)) - seen


def _gamma_limits(dof: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the quantiles of estimated over true power, by Wilson and Hilferty's cube."""
    spread = deviate(level) / (3 * np.sqrt(dof))
    centre = 1 - 1 / (9 * dof)
    return (centre - spread).clip(0) ** 3, (centre + spread) ** 3


def _combine(distances: list[np.ndarray], magnitude: np.ndarray) -> np.ndarray:
    """Return the distance of a limit, given those of the coherency and of the shares."""
    first, *shares = distances
    square = first**2 + sum(share**2 - np.sqrt(2) * magnitude * first * share for share in shares)
    if len(shares) == 2:
        square += 2 * magnitude**2 * shares[0] * shares[1]
    return np.sqrt(np.maximum(square, 0))
