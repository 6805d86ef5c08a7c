"""The phase and the delay of a band's coupling, from a line through the cross-spectrum's phase."""

from __future__ import annotations

import numpy as np

from ..multitaper.spans import ratio
from ..multitaper.tapers import blur_variance
from .band import Band, Measured
from .statistics import deviate

_SLOPE_P = 1e-6  # with weaker coupling, the search over slopes finds lines in the noise
_LEAST_RESOLVED = 0.5  # of the band's spread in frequency; the rest is the tapers' blur


def phase_and_delay(band: Band, level: float) -> tuple[Measured, Measured]:
    """Return the phase at the centre of coupling, and the time by which the second channel lags.

    Without clear coupling the phase's limits take in the whole circle, and the delay is unknown.
    """
    c, z = band.coupling, deviate(level)
    # Frequencies count by how far they stand out, so that those without coupling add no noise.
    weights = band.widths * c.strength * (c.strength / (4 + c.strength)) ** 2
    weights = ratio(weights, weights.sum(axis=1, keepdims=True))
    offsets = band.frequencies - (weights @ band.frequencies)[:, None]
    factors = np.sqrt(weights * band.widths)
    terms = factors * ratio(c.cross, np.sqrt(c.chance))
    noise = factors * np.sqrt(ratio(band.residual, c.chance) / 2)
    resolved = _resolved(band, weights, offsets)
    sloped = (resolved > _LEAST_RESOLVED) & (band.p < _SLOPE_P)
    slope = np.zeros(len(terms))
    slope[sloped] = _best_slope(band, terms[sloped], offsets[sloped])
    turned = terms * np.exp(-1j * slope[:, None] * offsets)
    along = (turned * np.exp(-1j * np.angle(turned.sum(axis=1, keepdims=True)))).real
    along *= 1 - 1 / c.strength.clip(1)  # noise lengthens each term, but does not hold it in line
    curvature = np.sum(along * offsets**2, axis=1)
    slope_error = ratio(np.sqrt(band.covariance(noise * offsets).clip(0)), curvature)
    # A line that may turn by a radian across the band could as well be another one.
    sloped &= (curvature > 0) & (
        z * slope_error * np.sqrt(np.sum(weights * offsets**2, axis=1)) < 1
    )
    delay = np.where(sloped, ratio(-slope / (2 * np.pi), resolved), np.nan)
    margin = z * ratio(slope_error / (2 * np.pi), resolved)

    # The centre is that of the coupled power, and has its own error.
    centre = np.sum(band.shape * offsets, axis=1)
    scatter = band.shape * (offsets - centre[:, None]) * np.sqrt(2 / c.strength.clip(1) + 1 / c.dof)
    variance = ratio(band.covariance(noise), along.sum(axis=1) ** 2)
    variance += sloped * (centre * slope_error) ** 2 + slope**2 * band.covariance(scatter)
    phase = np.angle(turned.sum(axis=1) * np.exp(1j * slope * centre))
    sine = z * np.sqrt(variance)
    width = np.where((band.p < 1 - level) & (sine < 1), np.arcsin(sine.clip(0, 1)), np.pi)
    return (
        Measured(phase, phase - width, phase + width),
        Measured(
            delay,
            np.where(sloped, delay - margin, -np.inf),
            np.where(sloped, delay + margin, np.inf),
        ),
    )


def _resolved(band: Band, weights: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Return the share of a true slope that shows.

    On the flanks of a peak, the tapers take their estimate from nearer to its top. By Tweedie's
    formula that shift is their variance times the slope of the log magnitude.
    """
    if len(band.frequencies) < 3:
        return np.zeros(len(weights))
    squared = band.coupling.squared + band.coupling.chance
    rise = np.gradient(np.log(squared.clip(1e-300)) / 2, band.frequencies, axis=1)
    spread = np.sum(weights * offsets**2, axis=1)
    blur = blur_variance(band.layout)
    share = 1 + blur * ratio(np.sum(weights * offsets * rise, axis=1), spread)
    return np.where(spread > blur, share.clip(0, 1), 0)


def _best_slope(band: Band, terms: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Return the slope of phase, per hertz, that best lines up the terms: a search, then Newton."""
    # A delay of more than a quarter of the window leaves little coherence to find.
    step, longest = 1 / (4 * band.widths.sum()), band.layout.window_size / 4
    slopes = 2 * np.pi * step * np.arange(-int(longest / step), int(longest / step) + 1)
    slope = slopes[np.abs(terms @ np.exp(-1j * np.outer(band.frequencies, slopes))).argmax(axis=1)]
    for _ in range(4):
        turned = terms * np.exp(-1j * slope[:, None] * offsets)
        turned *= np.exp(-1j * np.angle(turned.sum(axis=1, keepdims=True)))
        change = ratio(
            np.sum(turned.imag * offsets, axis=1), np.sum(turned.real * offsets**2, axis=1)
        )
        slope = slope + change.clip(-np.pi * step, np.pi * step)
    return slope
