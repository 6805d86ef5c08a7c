"""The phase and the delay of a band, from its summed spikes (docs/theory.md, Eq. 42 and 43)."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..core.multitaper import smoothing_variance
from ..core.numerics import direction, ratio, squared
from .band import Band, total
from .estimate import Estimate, Interval

_SLOPE_P = 1e-6  # with weaker coupling, the search over slopes finds lines in the noise
_MISFIT_P = 0.01  # under this, the phase is no line, and has no one slope
_LEAST_RESOLVED = 0.5  # of the band's spread in frequency; the rest is the tapers' smoothing


class Timing:
    """A line through the phase of the cross-spectrum; it is flat unless the data holds a slope."""

    def __init__(self, band: Band) -> None:
        self._band, self._sampling = band, band.coupling.sampling
        self._cross = band.coupling.summed * band.widths
        self._jackknife_terms = band.coupling.jackknife_terms.summed * band.widths

    @cached_property
    def phase(self) -> Estimate:
        """The phase at the band's mean frequency, weighted by the cross-spectrum."""
        slope = np.where(self._has_slope, self._slope.value, 0)
        cross, jackknife_terms, offsets = self._lined_up(slope)
        turns = total(jackknife_terms.imag + slope * offsets * jackknife_terms.real)
        angle = np.angle(total(self._cross * np.exp(-1j * slope * offsets)))
        errors = self._sampling.errors(ratio(turns, total(cross.real)))
        return Estimate(angle, errors, self._sampling.dof)

    def has_phase(self, level: float) -> np.ndarray:
        """Return the mask of the pairs whose summed spikes show a phase."""
        is_coupled = self._has_slope | (self._neg_log_p(np.zeros((1, 1))) > -np.log(1 - level))
        is_narrow = self.phase.quantile(level) * self.phase.error < 1
        return np.asarray(is_coupled & is_narrow & self.phase.is_known)

    def phase_interval(self, level: float) -> Interval:
        """Return the phase. Without clear coupling, its limits take in the whole circle."""
        return self.phase.arc(level, self.has_phase(level))

    def delay_interval(self, level: float) -> Interval:
        """Return the slope of the phase as a time, where the band shows one and a line fits."""
        slope, known = self._slope, self._has_slope & (self.p_of_line > _MISFIT_P)
        delay = ratio(-slope.value / (2 * np.pi), self._resolved)
        margin = ratio(slope.quantile(level) * slope.error / (2 * np.pi), self._resolved)
        margin = np.where(known, margin, np.inf)
        return Interval(np.where(known, delay, np.nan), delay - margin, delay + margin)

    @cached_property
    def p_of_line(self) -> np.ndarray:
        """The test that the phase is a line: of what lies across it, by Eq. 19."""
        cross, jackknife_terms, offsets = self._lined_up(self._slope.value)
        if cross.shape[1] < 3:
            return np.ones((len(cross), 1))
        across = jackknife_terms.imag
        for shape in (np.ones(offsets.shape), offsets):  # the fit has taken these out of the errors
            along = cross.real * shape
            across = across - along * ratio(total(across * shape), total(along * shape))
        return self._sampling.vector_p(cross.imag, across)[:, None]

    def _lined_up(self, slope: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the cross-spectrum and its jackknife terms less the line, and hertz off centre."""
        frequencies = self._band.frequencies
        turn = np.exp(-1j * slope * frequencies)
        turn = turn * direction(total(self._cross * turn)).conj()
        cross = self._cross * turn
        centre = ratio(total(cross.real * frequencies), total(cross.real))
        return cross, self._jackknife_terms * turn, frequencies - centre

    def _neg_log_p(self, slope: np.ndarray) -> np.ndarray:
        cross, jackknife_terms, _ = self._lined_up(slope)
        return self._sampling.neg_log_p(total(cross), total(jackknife_terms))

    @cached_property
    def _slope(self) -> Estimate:
        """The slope of phase, per hertz, that best lines up the cross: a search, then Newton."""
        band = self._band
        step = np.pi / (2 * band.widths.sum())
        # A delay of more than a quarter of the window leaves little coherence to find.
        count = int(band.grid.window_size * band.widths.sum())
        slopes = step * np.arange(-count, count + 1)
        sizes = np.abs(self._cross @ np.exp(-1j * np.outer(band.frequencies, slopes)))
        slope = slopes[sizes.argmax(axis=1), None]
        for _ in range(3):
            cross, jackknife_terms, offsets = self._lined_up(slope)
            curvature = total(cross.real * offsets**2)
            slope = slope + ratio(total(cross.imag * offsets), curvature).clip(-step / 2, step / 2)
        errors = self._sampling.errors(ratio(total(jackknife_terms.imag * offsets), curvature))
        return Estimate(slope, errors, self._sampling.dof * (curvature > 0))

    @cached_property
    def _spread(self) -> tuple[np.ndarray, np.ndarray]:
        """Each frequency's distance from the centre times its share, and their variance."""
        cross, _, offsets = self._lined_up(self._slope.value)
        moments = ratio(cross.real, total(cross.real)) * offsets
        return moments, total(moments * offsets).clip(0)

    @cached_property
    def _resolved(self) -> np.ndarray:
        """The share of a true slope that shows.

        On the flanks of a peak, the tapers take their estimate from nearer to its top. By Tweedie's
        formula that shift is their variance times the slope of the log magnitude.
        """
        band, (moments, variance) = self._band, self._spread
        if len(band.frequencies) < 3:
            return np.zeros(variance.shape)
        square = squared(band.coupling.summed) + band.coupling.bias
        rise = np.gradient(np.log(square.clip(1e-300)) / 2, band.frequencies, axis=1)
        smoothing = smoothing_variance(band.grid)
        share = 1 + smoothing * ratio(total(moments * rise), variance)
        return np.where(variance > smoothing, share.clip(0, 1), 0)

    @cached_property
    def _has_slope(self) -> np.ndarray:
        slope = self._slope
        is_clear = self._neg_log_p(slope.value) > -np.log(_SLOPE_P)
        # An error of a radian across the band would leave other slopes as likely.
        is_precise = slope.quantile(0.95) * slope.error * np.sqrt(self._spread[1]) < 1
        return np.asarray(
            is_clear & is_precise & slope.is_known & (self._resolved > _LEAST_RESOLVED)
        )
