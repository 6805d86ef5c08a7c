"""The level of the white spiking noise, from the frequencies above the latent band."""

from __future__ import annotations

import numpy as np
from scipy.special import gammaincinv

from ...multitaper.layout import Layout
from ...multitaper.tapers import overlap_inflation

_POISSON_WITHIN = 2.5  # standard errors


def noise_floor(
    power: np.ndarray, shot: np.ndarray, expected: np.ndarray, layout: Layout
) -> tuple[np.ndarray, float]:
    """Return each row's noise floor, and the dispersion: the floor over that of Poisson spikes.

    `power` is (row, frequency) above the band. `shot` is the floor that each row's spikes give
    if they are Poisson, and `expected` its mean. The measured floor takes in bursts, synchrony
    and refractoriness. The Poisson one has no sampling error, and is kept where the two agree.
    """
    weights = 1 / expected
    profile = weights**2 @ power
    rows = weights.sum() ** 2 / np.sum(weights**2)
    dof = layout.n_tapers * rows / overlap_inflation(layout, np.array(layout.n_windows)).item()
    limit = gammaincinv(dof, 0.9995) / gammaincinv(dof, 0.5)
    white = (profile <= limit * np.median(profile)).astype(np.float32)  # a rhythm is no floor
    measured = power @ white / white.sum()
    dispersion = float(measured @ weights**2 / max(shot @ weights**2, 1e-30))
    error = np.sqrt(layout.points_per_band / (dof * white.sum()))
    poisson = float(np.exp(-(min(abs(dispersion - 1) / error / _POISSON_WITHIN, 5) ** 4)))
    return poisson * shot + (1 - poisson) * measured, max(
        poisson + (1 - poisson) * dispersion, 1e-3
    )
