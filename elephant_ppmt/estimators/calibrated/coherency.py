"""A pair's latent coherency, without the attenuation by spiking noise (docs/theory.md, Eq. 24)."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

from ...multitaper.arrays import direction, ratio, squared
from ...multitaper.moments import DETECTED, Coupling, Power


def latent_coherency(coupling: Coupling) -> np.ndarray:
    """Return the cross-spectrum over the latent powers, of magnitude up to one."""
    square, first, second = squared(coupling.cross), coupling.first, coupling.second
    is_noisy = first.is_noisy | second.is_noisy
    if not is_noisy.any():
        coherence = ratio(square, first.value * second.value)
    else:
        chance = coupling.chance
        strength = np.sqrt(ratio(square, chance))
        # Half of what chance adds to the square is the least that is left of it.
        square = np.where(is_noisy, np.maximum(square - chance, chance / 2), square)
        coherence = square * _reciprocal(first, strength) * _reciprocal(second, strength)
    return np.asarray(direction(coupling.cross) * np.sqrt(np.minimum(coherence, 1)))


def _reciprocal(power: Power, strength: np.ndarray) -> np.ndarray:
    """Return one over a latent power, without the blow-up where it may be zero.

    S / (S^2 + error^2) is unbiased to second order. S counts as one standard error at least. It is
    weighted by the chance that the rate has any power, which a coupling of some `strength` shows
    too, so that noise over noise stays small.
    """
    if not power.is_noisy.any():
        return ratio(1.0, power.value)
    value = np.maximum(power.value, power.error)
    score = np.maximum(ratio(power.of_rate, power.error) - 1, strength - DETECTED)
    weight = np.where(power.is_noisy, ndtr(score.clip(-1)), 1)
    return ratio(value * weight, value**2 + power.error**2)
