"""The phase and the delay of a band, from its summed spikes (docs/theory.md, Eq. 42 and 43)."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..core.multitaper import blur_variance
from ..core.numerics import direction, ratio, squared
from .band import Band, total
from .estimate import Interval, Measure

_SLOPE_P = 1e-6  # with weaker coupling, the search over slopes finds lines in the noise
_MISFIT_P = 0.01  # under this, the phase is no line, and has no one slope
_LEAST_RESOLVED = 0.5  # of the band's spread in frequency; the rest is the tapers' blur


class Timing:
    """A line through the phase of the cross-spectrum; it is flat unless the data holds a slope."""

    def __init__(self, band: Band) -> None:
        self._band, self._sampling = band, band.coupling.sampling
        self._terms = band.coupling.summed * band.widths
        self._deviations = band.coupling.deviations.summed * band.widths

    @cached_property
    def phase(self) -> Measure:
        """The phase at the band's mean frequency, weighted by the cross-spectrum."""
        slope = np.where(self._has_slope, self._slope.value, 0)
        terms, deviations, offsets = self._lined_up(slope)
        turns = total(deviations.imag + slope * offsets * deviations.real)
        angle = np.angle(total(self._terms * np.exp(-1j * slope * offsets)))
        errors = self._sampling.errors(ratio(turns, total(terms.real)))
        return Measure(angle, errors, self._sampling.dof)

    def has_phase(self, level: float) -> np.ndarray:
        """Return the mask of the pairs whose summed spikes show a phase."""
        is_coupled = self._has_slope | (self._surprise(np.zeros((1, 1))) > -np.log(1 - level))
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
        terms, deviations, offsets = self._lined_up(self._slope.value)
        if terms.shape[1] < 3:
            return np.ones((len(terms), 1))
        across = deviations.imag
        for shape in (np.ones(offsets.shape), offsets):  # the fit has taken these out of the errors
            along = terms.real * shape
            across = across - along * ratio(total(across * shape), total(along * shape))
        return self._sampling.vector_p(terms.imag, across)[:, None]

    def _lined_up(self, slope: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the terms and deviations with the line taken out, and hertz from its centre."""
        frequencies = self._band.frequencies
        turn = np.exp(-1j * slope * frequencies)
        turn = turn * direction(total(self._terms * turn)).conj()
        terms = self._terms * turn
        centre = ratio(total(terms.real * frequencies), total(terms.real))
        return terms, self._deviations * turn, frequencies - centre

    def _surprise(self, slope: np.ndarray) -> np.ndarray:
        terms, deviations, _ = self._lined_up(slope)
        return self._sampling.surprise(total(terms), total(deviations))

    @cached_property
    def _slope(self) -> Measure:
        """The slope of phase, per hertz, that best lines up the terms: a search, then Newton."""
        band = self._band
        step = np.pi / (2 * band.widths.sum())
        # A delay of more than a quarter of the window leaves little coherence to find.
        count = int(band.layout.window_size * band.widths.sum())
        slopes = step * np.arange(-count, count + 1)
        sizes = np.abs(self._terms @ np.exp(-1j * np.outer(band.frequencies, slopes)))
        slope = slopes[sizes.argmax(axis=1), None]
        for _ in range(3):
            terms, deviations, offsets = self._lined_up(slope)
            curvature = total(terms.real * offsets**2)
            slope = slope + ratio(total(terms.imag * offsets), curvature).clip(-step / 2, step / 2)
        errors = self._sampling.errors(ratio(total(deviations.imag * offsets), curvature))
        return Measure(slope, errors, self._sampling.dof * (curvature > 0))

    @cached_property
    def _spread(self) -> tuple[np.ndarray, np.ndarray]:
        """Each frequency's distance from the centre times its share, and their variance."""
        terms, _, offsets = self._lined_up(self._slope.value)
        moments = ratio(terms.real, total(terms.real)) * offsets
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
        square = squared(band.coupling.summed) + band.coupling.chance
        rise = np.gradient(np.log(square.clip(1e-300)) / 2, band.frequencies, axis=1)
        blur = blur_variance(band.layout)
        share = 1 + blur * ratio(total(moments * rise), variance)
        return np.where(variance > blur, share.clip(0, 1), 0)

    @cached_property
    def _has_slope(self) -> np.ndarray:
        slope = self._slope
        is_clear = self._surprise(slope.value) > -np.log(_SLOPE_P)
        # An error of a radian across the band would leave other slopes as likely.
        is_precise = slope.quantile(0.95) * slope.error * np.sqrt(self._spread[1]) < 1
        return np.asarray(
            is_clear & is_precise & slope.is_known & (self._resolved > _LEAST_RESOLVED)
        )
