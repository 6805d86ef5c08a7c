"""The frequency of a spectrum's peak within a band (docs/theory.md, section 10).

The tapers make a line flat-topped, so its highest point says little. The frequency is the centre of
what stands above half of the peak's height.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ..core.multitaper import correlation_matrix
from ..core.numerics import ratio
from ..core.windows import WindowGrid
from .band import band_widths
from .estimate import Estimate, deviate, t_quantile

_FALSE_PEAKS = 0.05  # the highest probability of a peak in a spectrum that has none
_STEPS = 4  # points of the smoothed spectrum within one standard deviation of its kernel
_GRID_ERROR = 0.05  # of the default grid's spacing; between its points, a line is off by twice that


class Peak(NamedTuple):
    """Three points of a smoothed spectrum."""

    left: int  # the lowest point on that side
    top: int
    right: int


@dataclass(frozen=True)
class Scale:
    """One width of smoothing. Segments of `kernel` give the spectrum at the finer `frequencies`."""

    frequencies: np.ndarray
    kernel: np.ndarray
    correlation: np.ndarray  # between the points of the grid
    n_tries: float  # pairs of a top and a side that are about independent

    @cached_property
    def scatter(self) -> np.ndarray:
        """The standard deviation of each smoothed point, relative to that of the grid's."""
        return np.sqrt(np.sum(self.kernel @ self.correlation * self.kernel, axis=1))

    def scatter_of_rise(self, top: int, side: int) -> float:
        """Return the same for the difference of two points."""
        contrast = self.kernel[top] - self.kernel[side]
        return float(np.sqrt(contrast @ self.correlation @ contrast))


class PeakSearch:
    """Looks for a band's peak. A peak's flanks may lie beyond the band, but not its centre."""

    def __init__(self, grid: WindowGrid, edges: tuple[float, float]) -> None:
        self._grid, self._edges = grid, edges
        half_width, width = grid.half_bandwidth, edges[1] - edges[0]
        reach = max(width, 4 * half_width)
        # Each window loses its mean, so any spectrum rises from zero to the half-bandwidth.
        lowest = min(max(edges[0] - reach, half_width), grid.frequencies[-1])
        self.frequency_bins = band_widths(grid, lowest, edges[1] + reach)[0]
        self._grid_error = _GRID_ERROR * grid.frequency_resolution**2 * grid.window_size
        finest = max(half_width / 2, 0.6 * grid.frequency_resolution)
        n_scales = 1 + int(np.log2(max(width / (5 * finest), 1)))
        self._scales = [self._scale(finest * 2**step, n_scales) for step in range(n_scales)]

    def frequencies(self, spectra: Estimate, noise: np.ndarray) -> Estimate:
        """Return the peak frequency (item, 1), or NaN, of spectra over some `noise`."""
        n_terms, n_items, _ = spectra.errors.shape
        values, errors = np.full((n_items, 1), np.nan), np.zeros((n_terms + 1, n_items, 1))
        for item in np.flatnonzero(spectra.is_known[:, 0]):
            spectrum = Estimate(spectra.value[item], spectra.errors[:, item], spectra.dof[item, 0])
            if found := self._of_one(spectrum, noise[item]):
                values[item], errors[:, item, 0] = found
        return Estimate(values, errors, spectra.dof * np.isfinite(values))

    def _scale(self, deviation: float, n_scales: int) -> Scale:
        grid = self._grid.frequencies[self.frequency_bins]
        frequencies = np.arange(grid[0], grid[-1] + 1e-9, deviation / _STEPS)
        kernel = np.exp(-0.5 * ((frequencies[:, None] - grid) / deviation) ** 2)
        correlation = correlation_matrix(self._grid, grid)
        apart = np.hypot(2 * deviation, self._grid.half_bandwidth)
        n_tops = 1 + (self._edges[1] - self._edges[0]) / apart
        n_sides = 1 + (grid[-1] - grid[0]) / (2 * apart)
        kernel /= kernel.sum(axis=1, keepdims=True)
        return Scale(frequencies, kernel, correlation, n_scales * n_tops * n_sides)

    def _of_one(self, spectrum: Estimate, noise: np.ndarray) -> tuple[float, np.ndarray] | None:
        """Return the centre and errors of the tallest clear peak, at the finest scale with one."""
        scatter = float(np.median(ratio(spectrum.error, spectrum.value.clip(0) + noise)))
        for scale in self._scales:
            smoothed = _Smoothed(scale, spectrum, noise, scatter)
            for peak in filter(smoothed.is_clear, smoothed.peaks(*self._edges)):
                centre, errors = smoothed.centre(peak)
                if self._edges[0] <= centre <= self._edges[1]:
                    errors[-1] = np.hypot(errors[-1], self._grid_error)
                    return centre, errors
        return None


class _Smoothed:
    """One spectrum at one scale. `scatter` is its usual relative error on the grid."""

    def __init__(self, scale: Scale, spectrum: Estimate, noise: np.ndarray, scatter: float) -> None:
        self._scale, self._spectrum, self._scatter = scale, spectrum, scatter
        self._values, self._noise = scale.kernel @ spectrum.value, scale.kernel @ noise

    def peaks(self, low: float, high: float) -> list[Peak]:
        """Return the local maxima in a band, the most prominent first."""
        from scipy.signal import find_peaks

        tops, found = find_peaks(self._values, prominence=0)
        reaches = np.minimum(tops - found["left_bases"], found["right_bases"] - tops)
        peaks = []
        for index in np.argsort(-found["prominences"]):
            top, reach = tops[index], reaches[index]
            if low <= self._scale.frequencies[top] <= high:
                left = top - reach + self._values[top - reach : top].argmin()
                right = top + self._values[top : top + reach + 1].argmin()
                peaks.append(Peak(left, top, right))
        return peaks

    def is_clear(self, peak: Peak) -> bool:
        """Tell whether the spectrum falls to both sides by more than chance (Eq. 47)."""
        threshold = -ndtri(_FALSE_PEAKS / self._scale.n_tries)
        for side in (peak.left, peak.right):
            points = [peak.top, side]
            top, bottom = (self._values[points] + self._noise[points].mean()).clip(1e-300)
            by_chance = self._scatter * self._scale.scatter_of_rise(*points)
            # The blocks must agree too, or one artefact would make a rhythm.
            errors = self._spectrum.errors @ np.subtract(*self._scale.kernel[points])
            by_blocks = t_quantile(self._spectrum.dof, 0.95) * np.linalg.norm(errors)
            if np.log(top / bottom) <= threshold * by_chance or top - bottom <= by_blocks:
                return False
        return True

    def centre(self, peak: Peak) -> tuple[float, np.ndarray]:
        """Return the centre above the background, and its errors (Eq. 48).

        The background is taken to be a line. The last error is half of what that changes.
        """
        span = slice(peak.left, peak.right + 1)
        frequencies, values = self._scale.frequencies[span], self._values[span]
        scatter = self._scatter * self._scale.scatter[span] * (values.clip(0) + self._noise[span])
        errors = self._spectrum.errors @ self._scale.kernel[span].T
        excess, errors = (
            part - np.linspace(part[..., 0], part[..., -1], len(values), axis=-1)
            for part in (values, errors)
        )
        top = peak.top - peak.left
        weights = _above_half(excess, top, scatter)
        centre = np.average(frequencies, weights=weights)
        moments = (weights > 0) * (frequencies - centre) / weights.sum()
        of_centre = (errors - errors[:, [top]] / 2) @ moments
        # The centre is a ratio to the height, so a weak peak's errors grow as in Eq. 26.
        of_height = np.hypot(scatter[top], scatter[[0, -1]].mean()) / excess[top]
        of_centre /= np.sqrt(1 - min(deviate(0.95) * of_height, 0.9) ** 2)
        level = _above_half(values - values[[0, -1]].max(), top, scatter)
        shift = centre - np.average(frequencies, weights=level)
        return float(centre), np.append(of_centre, shift / 2)


def _above_half(values: np.ndarray, top: int, scatter: np.ndarray) -> np.ndarray:
    """Return what stands above half of a top's height, as far as a clear dip on each side."""
    above = values - values[top] / 2
    stretches = np.cumsum(above < -2 * scatter)
    return np.asarray(above.clip(0) * (stretches == stretches[top]))
