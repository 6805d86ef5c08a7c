"""The spiking noise of a single unit (docs/theory.md, Eq. 11).

Its own dynamics are taken to be smooth in frequency, and a rhythm to be a peak. The floor is the
posterior mean of a Gaussian process about the Poisson level, seen outside the peaks. That is
linear in the power, so each segment has its own floor, and pooling segments pools their floors.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import ndimage

from .multitaper import fourier, points_per_estimate, tapers_of
from .windows import WindowGrid

_LAG_SPREAD = 0.01  # seconds over which a unit's spikes depend on each other, as in a burst
_PEAK = 2.5  # standard errors; leaving out too much costs less than leaving a peak in
_TROUGH = 4.0  # standard errors; the lowest of a few hundred deviates stays above it


@dataclass(frozen=True)
class Floor:
    """The floor of a segment is `dip` * (shot + (power / dip - shot) @ analysis @ synthesis)."""

    analysis: np.ndarray  # (frequency, term)
    synthesis: np.ndarray  # (term, frequency)
    dip: np.ndarray  # what subtracting a segment's mean leaves of a flat spectrum
    dispersion: float  # on the Poisson power `shot`
    level: np.ndarray  # the mean floor, relative to the Poisson one
    error: np.ndarray  # that pooling does not reduce, relative to the Poisson floor

    def of(self, power: np.ndarray, shot: np.ndarray) -> np.ndarray:
        """Return the floor under each segment's power, before the dip."""
        shot = (self.dispersion * shot[:, None]).astype(np.float32)
        return shot + (power / self.dip - shot) @ self.analysis @ self.synthesis


def measures_white_floor(grid: WindowGrid) -> bool:
    """Tell whether the bins hold two bandwidths above the grid, to measure a white floor in."""
    return grid.window_bins // 2 - grid.n_fourier >= 4 * grid.nw


def white_floor(periodogram: np.ndarray, n_segments: float, grid: WindowGrid) -> Floor:
    """Return a flat floor: that above the grid, or the Poisson one if the two agree."""
    dispersion, n = 1.0, grid.n_frequencies
    if measures_white_floor(grid):
        above = periodogram[grid.n_fourier :]
        rhythms_from = np.median(above) * (1 + _TROUGH / np.sqrt(n_segments)) ** 2
        above = above[above < rhythms_from]
        if len(above) and abs(above.mean() - 1) > _PEAK / np.sqrt(n_segments * len(above)):
            dispersion = float(above.mean())
    none = np.zeros((n, 0), np.float32)
    return Floor(none, none.T, _dip(grid), dispersion, np.full(n, dispersion), np.zeros(n))


def smooth_floor(periodogram: np.ndarray, n_segments: float, grid: WindowGrid) -> Floor:
    """Return a smooth floor under the peaks of the unit's spectrum (Eq. 11).

    The periodogram is relative to the Poisson floor, and the mean of `n_segments` independent ones.
    """
    cycles = grid.frequencies * grid.window_size
    seen = ndimage.uniform_filter1d(periodogram, 2 * round(grid.nw) + 1, mode="reflect")
    seen = np.interp(cycles, 1 + np.arange(len(seen)), seen)
    dof = n_segments * grid.n_tapers
    spectrum = _Spectrum(seen, dof, points_per_estimate(grid), cycles < 2 * grid.nw)
    basis = _basis(grid.n_frequencies, grid.frequency_resolution)
    analysis, level = spectrum.fit(basis)
    unseen = np.linalg.norm(basis - basis @ analysis @ basis, axis=0)
    error = np.hypot(unseen, spectrum.misfit(level) * level)
    analysis, synthesis = analysis.astype(np.float32), basis.astype(np.float32)
    return Floor(analysis, synthesis, _dip(grid), 1.0, level, error)


@dataclass(frozen=True)
class _Spectrum:
    values: np.ndarray  # relative to the Poisson floor
    dof: float  # of each value
    points: float  # that are worth one value
    lowest: np.ndarray  # mask of the frequencies within a half-bandwidth of zero

    def fit(self, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the map from a spectrum to its floor's terms, and the floor, without peaks."""
        peaks, level = self.lowest, self.values.clip(0.05)
        for count in range(12):
            weighted = basis * (~peaks * self.dof / self.points / level**2)
            analysis = np.linalg.solve(weighted @ basis.T + np.eye(len(basis)), weighted).T
            last, level = level, (1 + (self.values - 1) @ analysis @ basis).clip(0.05)
            if not count:  # without these, peaks could join up and leave the floor no support
                valleys = self._valleys(level)
            wider = peaks | self._peaks(level) & ~valleys
            if (wider == peaks).all() and np.allclose(level, last, rtol=0.1):
                break
            peaks = wider
        return analysis, level

    def misfit(self, level: np.ndarray) -> float:
        """Return how far the deepest trough lies under the floor, which no drive can explain."""
        depth = -self._excess(level, 1) - _TROUGH * self._error(1)
        return float(depth[~self.lowest].max(initial=0))

    def _excess(self, level: np.ndarray, bands: int) -> np.ndarray:
        """Return the relative power above the floor, averaged over some bandwidths."""
        return ndimage.uniform_filter1d(self.values / level - 1, self._size(bands), mode="nearest")

    def _error(self, bands: int) -> float:
        """Return the standard error of `_excess`."""
        return 1 / np.sqrt(self.dof * max(self._size(bands) / self.points, 1))

    def _size(self, bands: int) -> int:
        return 2 * int(bands * self.points / 2) + 1

    def _valleys(self, level: np.ndarray) -> np.ndarray:
        """Return a bandwidth around each lowest point that lies under a floor fitted to all."""
        smooth = ndimage.uniform_filter1d(self.values, self._size(3), mode="nearest")
        lowest = smooth == ndimage.minimum_filter1d(smooth, self._size(6), mode="nearest")
        return ndimage.maximum_filter1d(lowest & (smooth < level), self._size(1))

    def _peaks(self, level: np.ndarray) -> np.ndarray:
        """Return each stretch above the floor that stands out somewhere, with its skirts."""
        narrow, broad = self._excess(level, 1), self._excess(level, 3)
        clear = (narrow > _PEAK * self._error(1)) | (broad > _PEAK * self._error(3))
        edges = np.flatnonzero(
            np.diff(clear | (broad > self._error(3)), prepend=False, append=False)
        )
        found = np.zeros_like(clear)
        for first, stop in edges.reshape(-1, 2):
            skirt = (stop - first + 2) // 4
            found[max(first - skirt, 0) : stop + skirt] |= clear[first:stop].any()
        return found


@lru_cache(maxsize=8)
def _basis(n_frequencies: int, resolution: float) -> np.ndarray:
    """Return cosines (term, frequency) whose standard normal sum has variance one."""
    frequencies = np.arange(1, n_frequencies + 1) * resolution
    lags = np.arange(0, 3 * _LAG_SPREAD, 1 / (2 * frequencies[-1] + 1 / _LAG_SPREAD))
    variances = np.exp(-0.5 * (lags / _LAG_SPREAD) ** 2) * np.where(lags, 2, 1)
    cosines = np.cos(2 * np.pi * np.outer(lags, frequencies))
    return np.sqrt(variances / variances.sum())[:, None] * cosines


def _dip(grid: WindowGrid) -> np.ndarray:
    sums = fourier(tapers_of(grid), grid.cycles_per_bin, grid.n_frequencies + 1)[:, 1:]
    return (1 - np.mean(np.abs(sums) ** 2, axis=0) / grid.window_bins).astype(np.float32)
