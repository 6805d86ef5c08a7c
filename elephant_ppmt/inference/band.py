"""A band of frequencies as one measurement per pair (docs/theory.md, section 7).

The gain from the second channel to the first is fitted across the band with as few terms as the
data allows: a constant, a parabola, or one for each frequency. Arrays are (pair, frequency or 1).
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..estimators.pooled import Pooled
from ..multitaper.arrays import ratio, squared
from ..multitaper.layout import Layout
from ..multitaper.tapers import frequency_correlation, points_per_estimate, spectral_window
from .explained import Explained, divisor
from .measures import Interval, square_limits

CONSTANT, PARABOLA, FREE = range(3)
_MORE_TERMS = 1e-3  # the p-value from which further terms count; a larger one biases weak coupling
_OF_CONSTANT = 0.9  # its share of the test's false positives, as most coupling needs no more
_LEAKING = 0.3  # the share that a second blur adds to a band that is mostly leakage


def band_widths(layout: Layout, low: float, high: float) -> tuple[slice, np.ndarray]:
    """Return the grid's columns that touch a band, and their widths within it."""
    half, frequencies = layout.frequency_resolution / 2, layout.frequencies
    widths = np.minimum(frequencies + half, high) - np.maximum(frequencies - half, low)
    inside = np.flatnonzero(widths > 1e-9 * half)
    columns = slice(inside[0], inside[-1] + 1)
    return columns, widths[columns]


class _Loss(NamedTuple):
    coupled_power: np.ndarray
    coherence: np.ndarray


class Band:
    """The pairs at some places, from `low` to `high` hertz. If `turned`, j is to be explained."""

    def __init__(
        self, pooled: Pooled, places: np.ndarray, turned: bool, low: float, high: float
    ) -> None:
        self.layout = layout = pooled.layout
        reach = 4 * layout.half_bandwidth
        self._columns, self.widths = band_widths(layout, low, high)
        self._around = band_widths(layout, low - reach, high + reach)[0]
        self.frequencies = layout.frequencies[self._columns]
        self.coupling = pooled.coupling(places, self._columns)
        self._surroundings = pooled.coupling(places, self._around)
        if turned:
            self.coupling, self._surroundings = self.coupling.turned(), self._surroundings.turned()
        if not self.coupling.has_blocks:
            distances = np.abs(self.frequencies - self.frequencies[:, None])
            self.coupling = replace(
                self.coupling, correlation=frequency_correlation(layout, distances)
            )

    @cached_property
    def p(self) -> np.ndarray:
        """The test of no coupling: the best of three, corrected for that (Eq. 34)."""
        constant, *further = self._tests
        return np.minimum(
            constant / _OF_CONSTANT, 2 * np.minimum(*further) / (1 - _OF_CONSTANT)
        ).clip(0, 1)

    @cached_property
    def terms(self) -> np.ndarray:
        """The terms that the data asks for."""
        _, parabola, free = self._tests
        return np.select([free < _MORE_TERMS, parabola < _MORE_TERMS], [FREE, PARABOLA], CONSTANT)

    @cached_property
    def explained(self) -> Explained:
        """The coupled power and the coherence with those terms."""
        return self.explained_by(self.terms)

    def explained_by(self, terms: np.ndarray | int) -> Explained:
        """Return the coupled power and the coherence with some terms."""
        n_alike = min(points_per_estimate(self.layout), len(self.widths))
        fitted = partial(_fitted, basis=self._basis, terms=terms)
        return Explained(self.coupling, fitted, total, self.widths, n_alike)

    def coupled_power(self, level: float) -> Interval:
        """Return the coupled power. Its limits allow for the blur."""
        explained = self.explained
        value = explained.coupled_power.value
        low, high = square_limits(explained.coupled_power, explained.chance, level)
        lost = self._blur.coupled_power
        high = np.where(explained.second_is_detected, high + lost.clip(0), np.inf)
        return Interval(value, np.minimum(low + lost.clip(None, 0), value), np.maximum(high, value))

    def coherence(self, level: float) -> Interval:
        """Return the coherence, which is NaN unless it is determined, and its limits."""
        lost = self._blur.coherence
        found = self.explained.coherence_interval(level, lost)
        return found._replace(
            value=np.where(self.explained.is_determined(lost), found.value, np.nan)
        )

    @property
    def classical_coherence(self) -> np.ndarray:
        """The share of the summed spikes' power, with their noise, that the second explains."""
        power = self.coupling.first.sums.summed_power.sum(axis=0) * self.widths
        return ratio(total(self.coupling.classical * power), total(power))

    @property
    def is_leakage(self) -> np.ndarray:
        """Mask of the pairs whose coupling mostly comes from a stronger neighbour of the band."""
        return np.asarray(
            -self._blur.coupled_power > _LEAKING * total(squared(self.explained.whitened))
        )

    @cached_property
    def _basis(self) -> np.ndarray:
        return _polynomials(self.frequencies, divisor(self.coupling.second) * self.widths)

    @cached_property
    def _tests(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The p-values of a constant gain, of what a parabola adds, and of all the rest."""
        sampling, basis = self.coupling.sampling, self._basis
        constant = self.explained_by(CONSTANT)
        cross = self.coupling.cross * constant.whitening
        deviations = self.coupling.deviations.cross * constant.whitening
        surprise = sampling.surprise(
            total(cross * basis[..., 0]), total(deviations * basis[..., 0])
        )

        def test(terms: int) -> np.ndarray:
            if len(self.widths) <= (1 if terms == PARABOLA else basis.shape[-1]):
                return np.ones(surprise.shape)
            values, residuals = (
                _fitted(own, basis, terms) - _fitted(own, basis, terms - 1)
                for own in (cross, constant.residuals)
            )
            return sampling.vector_p(values, residuals)[:, None]

        return np.exp(-surprise), test(PARABOLA), test(FREE)

    @cached_property
    def _blur(self) -> _Loss:
        """What the blur takes from coupled power and coherence, by blurring again (Eq. 35)."""
        around, frequencies = self._surroundings, self.layout.frequencies[self._around]
        window = spectral_window(self.layout, frequencies[:, None] - self.frequencies)
        window /= window.sum(axis=0)
        second = divisor(around.second) @ window * self.widths
        whitened = ratio(around.cross @ window * self.widths, np.sqrt(second))
        blurred = total(
            squared(_fitted(whitened, _polynomials(self.frequencies, second), self.terms))
        )
        seen = total(squared(self.explained.whitened))
        power = total(self.coupling.first.value * self.widths)
        blurred_power = total(around.first.value @ window * self.widths)
        return _Loss(seen - blurred, ratio(seen, power) - ratio(blurred, blurred_power))


def total(values: np.ndarray) -> np.ndarray:
    """Add up the frequencies."""
    return np.asarray(values.sum(axis=-1, keepdims=True))


def _polynomials(frequencies: np.ndarray, power: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis (pair, frequency, term) of gains up to a parabola (Eq. 33)."""
    monomials = np.vander(np.linspace(-1, 1, len(frequencies)), min(3, len(frequencies)), True)
    return np.asarray(np.linalg.qr(np.sqrt(power.astype(float))[..., None] * monomials)[0])


def _fitted(values: np.ndarray, basis: np.ndarray, terms: np.ndarray | int) -> np.ndarray:
    """Return the part of whitened cross-spectra (..., pair, frequency) that some terms span."""
    if np.all(terms == FREE):
        return values
    kept = (np.arange(basis.shape[-1]) == 0) | (np.reshape(terms, (-1, 1)) == PARABOLA)
    coefficients = np.einsum("...pf,pft->...pt", values, basis) * kept
    return np.where(terms == FREE, values, np.einsum("...pt,pft->...pf", coefficients, basis))
