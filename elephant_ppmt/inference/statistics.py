"""Tests and intervals at each frequency, from its moments (docs/theory.md, section 5)."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

from ..multitaper.arrays import ratio
from ..multitaper.moments import Coupling, Power
from ..multitaper.sampling import Blocks
from .explained import Explained
from .measures import deviate, t_quantile


def surprise(coupling: Coupling) -> np.ndarray:
    """Return minus the logarithm of `p_values`, which is exponential under no coupling."""
    return coupling.sampling.surprise(coupling.cross, coupling.deviations.cross)


def p_values(coupling: Coupling) -> np.ndarray:
    """Return the chance of so large a cross-spectrum under no coupling."""
    return np.exp(-surprise(coupling))


def power_p_values(power: Power) -> np.ndarray:
    """Return the chance of so much power above the spiking noise without any latent power."""
    return ndtr(-power.score)


def coherence_interval(coupling: Coupling, level: float) -> np.ndarray:
    """Return the limits (low, high) of the latent coherence."""
    return np.array(Explained(coupling).coherence_interval(level)[1:])


def determined(coupling: Coupling) -> np.ndarray:
    """Return 1 where the data pins the coherence down, and 0 elsewhere."""
    return 1.0 * Explained(coupling).is_determined()


def power_interval(power: Power, level: float) -> np.ndarray:
    """Return the limits (low, high) of a power, by the cube root that makes a gamma law normal."""
    total = power.of_rate.clip(0) + power.noise
    margin = deviate(level) / np.sqrt(power.dof)
    if len(power.sums.rate) > 1:
        blocks = Blocks.with_spikes(power.sums.rate)
        error = np.linalg.norm(blocks.errors(power.deviations), axis=0)
        measured = t_quantile(blocks.dof, level) * ratio(error, power.total)
        margin = np.maximum(measured, margin * power.is_noisy)
    margin = np.hypot(margin, deviate(level) * ratio(power.calibration.floor_error, total))
    centre = 1 - 1 / (9 * power.dof)
    low = (power.of_rate + power.noise) / (centre + margin / 3) ** 3 - power.noise
    high = total / ((centre - margin / 3) ** 3).clip(1e-3) - power.noise
    latent_share = power.calibration.latent_share
    # The link is an assumption, so the upper limit reaches to the power without it.
    high = np.maximum(high * latent_share, power.of_rate) + power.calibration.unfound
    high = np.where(power.is_noisy & (total == 0), np.inf, high)  # no two units fired in one row
    return np.array([(low * power.calibration.least_share).clip(0), high])
