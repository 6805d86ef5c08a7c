"""A band of frequencies as one measurement per pair (docs/theory.md, section 7).

The gain from the second channel to the first is fitted across the band with as few terms as the
data allows: a constant, a parabola, or one for each frequency. Arrays are (pair, frequency or 1).

No weight is fitted, so few spikes cannot lower it, and neither can the units' phases.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..core.jackknife import Blocks, Sampling
from ..core.moments import Coupling
from ..core.multitaper import correlation_matrix, points_per_estimate, smoothing_matrix
from ..core.numerics import ratio, squared
from ..core.spectra import Spectra
from ..core.windows import Pair, WindowGrid
from .coherence import Explained, divisor
from .estimate import Estimate, Interval, interval_of_square, limit_matching_test

CONSTANT, PARABOLA, FREE = range(3)
_OF_CONSTANT = 0.9  # its share of the test's false positives, as most coupling needs no more
# Further terms count from the p-value at which they alone make a band significant at 5%.
_MORE_TERMS = 0.05 * (1 - _OF_CONSTANT) / 2
_LEAKING = 0.3  # the share that smoothing once more adds to a band that is mostly leakage
Tests = tuple[np.ndarray, ...]
"""The p-values of a constant gain, of what a parabola adds, and of all the rest."""


def band_widths(grid: WindowGrid, low: float, high: float) -> tuple[slice, np.ndarray]:
    """Return the grid's frequency bins that touch a band, and their widths within it."""
    half, frequencies = grid.frequency_resolution / 2, grid.frequencies
    widths = np.minimum(frequencies + half, high) - np.maximum(frequencies - half, low)
    inside = np.flatnonzero(widths > 1e-9 * half)
    frequency_bins = slice(inside[0], inside[-1] + 1)
    return frequency_bins, widths[frequency_bins]


def surrounding(grid: WindowGrid, low: float, high: float) -> slice:
    """Return the frequency bins from which the tapers smooth power into a band."""
    reach = 4 * grid.half_bandwidth
    return band_widths(grid, low - reach, high + reach)[0]


class Loss(NamedTuple):
    """What the tapers' smoothing takes from a band."""

    coupled_power: np.ndarray
    coherence: np.ndarray


@dataclass(frozen=True)
class Band:
    """Some pairs in a band, of which the first channel is to be explained by the second."""

    grid: WindowGrid
    edges: tuple[float, float]  # in hertz
    spectra: Callable[[slice], Coupling]  # of the pairs at some frequency bins
    # For pairs of ensembles, the same pairs the other way round. Neither explains the other more,
    # so their coherence and test come from both.
    reverse: Band | None = field(default=None, kw_only=True)

    @property
    def directions(self) -> list[Band]:
        """The one or two bands whose mean is the coherence."""
        return [self, self.reverse] if self.reverse else [self]

    @cached_property
    def widths(self) -> np.ndarray:
        """The hertz that each of its frequencies stands for."""
        return band_widths(self.grid, *self.edges)[1]

    @cached_property
    def frequencies(self) -> np.ndarray:
        """The grid's frequencies that touch it."""
        return self.grid.frequencies[band_widths(self.grid, *self.edges)[0]]

    @cached_property
    def coupling(self) -> Coupling:
        """The pairs' spectra at those frequencies."""
        coupling = self.spectra(band_widths(self.grid, *self.edges)[0])
        if coupling.has_blocks:
            return coupling
        return replace(coupling, correlation=correlation_matrix(self.grid, self.frequencies))

    @cached_property
    def p(self) -> np.ndarray:
        """The p-value of no coupling: the best of three tests, corrected for that (Eq. 38).

        The two directions of a pair of ensembles are combined by Simes's rule.
        """
        constant, *further = self.power_tests
        of_further = 2 * np.minimum(*further) / (1 - _OF_CONSTANT)
        p = np.minimum(constant / _OF_CONSTANT, of_further).clip(0, 1)
        if not self.reverse:
            return p
        return np.minimum(2 * np.minimum(p, self.reverse.p), np.maximum(p, self.reverse.p))

    @property
    def power_tests(self) -> Tests:
        """The tests that decide `p`, and the terms of coupled power."""
        return self.tests

    @cached_property
    def terms(self) -> np.ndarray:
        """The terms that the data asks for in the coherence."""
        return _terms_of(self.tests)

    @cached_property
    def power_terms(self) -> np.ndarray:
        """And those in the coupled power."""
        return _terms_of(self.power_tests)

    @cached_property
    def explained(self) -> Explained:
        """The coherence with its terms, and the coupled power that it rests on."""
        return self.explained_by(self.terms)

    def explained_by(self, terms: np.ndarray | int) -> Explained:
        """Return the coupled power and the coherence with some terms."""
        n_alike = min(points_per_estimate(self.grid), len(self.widths))
        fitted = partial(_fitted, basis=self._basis, terms=terms)
        return Explained(self.coupling, fitted, total, self.widths, n_alike)

    def coupled_power_by(self, terms: np.ndarray, weights: np.ndarray | None = None) -> Estimate:
        """Return the coupled power with some terms. Only several units have use for `weights`."""
        is_usual = np.array_equal(terms, self.terms)
        explained = self.explained if is_usual else self.explained_by(terms)
        return explained.coupled_power

    def coupled_power(self, level: float) -> Interval:
        """Return the coupled power. Its confidence interval allows for the tapers' smoothing."""
        measure = self.coupled_power_by(self.power_terms)
        value, lost = measure.value, self.lost_power
        low, high = interval_of_square(measure, level)
        high = np.where(self.explained.second_is_detected, high + lost.clip(0), np.inf)
        low = limit_matching_test(low, measure, self.p, level)
        gained = -lost.clip(None, 0)  # a limit above zero stays so, as its test has rejected
        low = np.where(low > 0, low.clip(0) * ratio(value, value + gained), low - gained)
        low, high = np.minimum(low, value), np.maximum(high, value)
        # The test may reject by a part of the coupling that this estimate does not see.
        is_unknown = self.coupling.second.is_noisy & (self.p < 1 - level) & (low <= 0)
        return Interval(*np.where(is_unknown, np.nan, [value, low, high]))

    @property
    def lost_power(self) -> np.ndarray:
        """What the tapers' smoothing takes from the coupled power."""
        return self._smoothing_loss.coupled_power

    def coherence(self, level: float) -> Interval:
        """Return the coherence, NaN unless it is determined, with its confidence interval."""
        found = []
        for band in self.directions:
            lost = band._smoothing_loss.coherence
            value, low, high = band.explained.coherence_interval(level, lost)
            found.append([np.where(band.explained.is_determined(lost), value, np.nan), low, high])
        return Interval(*np.mean(found, axis=0))

    @property
    def linear_coherence(self) -> np.ndarray:
        """The coherence if the rate follows its drive linearly, and not exponentially."""
        return np.asarray(
            np.mean([band.explained.unlinked for band in self.directions], axis=0).clip(0, 1)
        )

    @property
    def classical_coherence(self) -> np.ndarray:
        """The share of the summed spikes' power, with their noise, that the second explains."""
        shares = []
        for band in self.directions:
            power = band.coupling.first.sums.summed_power.sum(axis=0) * self.widths
            shares.append(ratio(total(band.coupling.classical * power), total(power)))
        return np.asarray(np.mean(shares, axis=0))

    @property
    def is_leakage(self) -> np.ndarray:
        """Mask of the pairs whose coupling mostly comes from a stronger neighbour of the band."""
        return np.asarray(
            -self._smoothing_loss.coupled_power > _LEAKING * total(squared(self.explained.whitened))
        )

    @cached_property
    def _basis(self) -> np.ndarray:
        return _polynomials(self.frequencies, divisor(self.coupling.second) * self.widths)

    @cached_property
    def tests(self) -> Tests:
        """The tests of each pair's own terms."""
        sampling = self.coupling.sampling
        neg_log_p = sampling.neg_log_p(*self.beyond(CONSTANT))
        further = [
            sampling.vector_p(*self.beyond(terms))[:, None]
            if self.has_terms(terms)
            else np.ones(neg_log_p.shape)
            for terms in (PARABOLA, FREE)
        ]
        return np.exp(-neg_log_p), *further

    def has_terms(self, terms: int) -> bool:
        """Tell whether the band has enough frequencies for some terms to add anything."""
        return len(self.widths) > (0, 1, 3)[terms]

    def beyond(self, terms: int) -> tuple[np.ndarray, np.ndarray]:
        """Return what some terms add to the whitened cross-spectrum, with its jackknife terms."""
        basis, constant = self._basis, self._constant
        cross = self.coupling.cross * constant.whitening
        if terms == CONSTANT:
            jackknife_terms = self.coupling.jackknife_terms.cross * constant.whitening
            return total(cross * basis[..., 0]), total(jackknife_terms * basis[..., 0])
        values, jackknife_terms = (
            _fitted(part, basis, terms) - _fitted(part, basis, terms - 1)
            for part in (cross, constant.residuals)
        )
        return values, jackknife_terms

    @cached_property
    def _constant(self) -> Explained:
        return self.explained_by(CONSTANT)

    @cached_property
    def _smoothing_loss(self) -> Loss:
        return self.smoothing_loss(self.terms)

    def smoothing_loss(self, terms: np.ndarray) -> Loss:
        """Return what the tapers' smoothing takes from the band, by smoothing again (Eq. 41)."""
        frequency_bins = surrounding(self.grid, *self.edges)
        around, frequencies = self.spectra(frequency_bins), self.grid.frequencies[frequency_bins]
        window = smoothing_matrix(self.grid, frequencies, self.frequencies)
        second = divisor(around.second) @ window * self.widths
        whitened = ratio(around.cross @ window * self.widths, np.sqrt(second))
        smoothed = total(squared(_fitted(whitened, _polynomials(self.frequencies, second), terms)))
        seen = total(squared(self.explained_by(terms).whitened))
        power = total(self.coupling.first.value * self.widths)
        smoothed_power = total(around.first.value @ window * self.widths)
        return Loss(seen - smoothed, ratio(seen, power) - ratio(smoothed, smoothed_power))


def _terms_of(tests: Tests) -> np.ndarray:
    _, parabola, free = tests
    return np.select([free < _MORE_TERMS, parabola < _MORE_TERMS], [FREE, PARABOLA], CONSTANT)


def total(values: np.ndarray) -> np.ndarray:
    """Add up the frequencies."""
    return np.asarray(values.sum(axis=-1, keepdims=True))


def _polynomials(frequencies: np.ndarray, power: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis (pair, frequency, term) of gains up to a parabola (Eq. 37)."""
    monomials = np.vander(np.linspace(-1, 1, len(frequencies)), min(3, len(frequencies)), True)
    return np.asarray(np.linalg.qr(np.sqrt(power.astype(float))[..., None] * monomials)[0])


def _fitted(values: np.ndarray, basis: np.ndarray, terms: np.ndarray | int) -> np.ndarray:
    """Return the part of whitened cross-spectra (..., pair, frequency) that some terms span."""
    if np.all(terms == FREE):
        return values
    if np.all(terms == CONSTANT):
        return np.einsum("...pf,pf->...p", values, basis[..., 0])[..., None] * basis[..., 0]
    kept = (np.arange(basis.shape[-1]) == 0) | (np.reshape(terms, (-1, 1)) == PARABOLA)
    by_pair = np.moveaxis(values.reshape(-1, *values.shape[-2:]), 1, 0)
    shapes = basis.astype(np.result_type(values, basis))
    fitted = by_pair @ (shapes * kept[:, None]) @ shapes.swapaxes(1, 2)
    fitted = np.moveaxis(fitted, 0, 1).reshape(values.shape)
    return np.where(terms == FREE, values, fitted) if np.any(terms == FREE) else fitted


def counted_spikes(units: Coupling, n_spikes: np.ndarray) -> np.ndarray:
    """Return as much of each unit's spikes as lie in different blocks, shape (pair, unit, 1)."""
    kept = np.ones((len(units.tapers), 1))
    if isinstance(units.sampling, Blocks):
        kept = (1 - np.sum(units.sampling.shares**2, axis=0)).round(9)
    return np.asarray(n_spikes[:, None] * _by_pair(kept, len(n_spikes)))


def unit_weights(units: Coupling, n_spikes: np.ndarray) -> np.ndarray:
    """Return weights (pair, unit, 1) by spike count, which make the mean one ratio (Eq. 39)."""
    weights = counted_spikes(units, n_spikes)
    return ratio(weights, weights.sum(axis=1, keepdims=True))


def mean_of_units(
    units: Explained, n_spikes: np.ndarray, sampling: Sampling, fixed: np.ndarray | None = None
) -> Estimate:
    """Return the mean coupled power of each pair's units, given their ensemble's `sampling`.

    Units count by their spikes, or by `fixed` weights (pair, unit, 1).
    """
    weights = unit_weights(units.coupling, n_spikes) if fixed is None else fixed
    each = units.coupled_power
    value, errors = _mean(weights, each.value), _mean(weights, each.errors)
    if fixed is None and isinstance(by_unit := units.coupling.sampling, Blocks):
        # A block also moves the mean by which units fire in it.
        departures = each.value - np.repeat(value, len(n_spikes), axis=0)
        errors = errors + sampling.errors(_mean(weights, by_unit.shares * departures))
    bias = _mean(weights, np.asarray(each.bias))
    return Estimate(value, errors, sampling.dof * weights.any(axis=1), bias)


def _by_pair(values: np.ndarray, n_units: int) -> np.ndarray:
    """Return (..., each unit of each pair, frequency) as (..., pair, unit, frequency)."""
    return values.reshape(*values.shape[:-2], -1, n_units, values.shape[-1])


def _mean(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.asarray(np.sum(weights * _by_pair(values, weights.shape[1]), axis=-2))


@dataclass(frozen=True)
class EnsembleBand(Band):
    """Pairs of one first channel, which has several units. Coherence is that of a `Band`."""

    unit_spectra: Callable[[slice], Coupling]
    n_spikes: np.ndarray  # of each unit
    labels: tuple[str | int, ...] = ()  # of the units, if they are known

    @property
    def counted_spikes(self) -> np.ndarray:
        """The spikes (pair, unit, 1) by which the units count in their mean."""
        return counted_spikes(self._units.coupling, self.n_spikes)

    @cached_property
    def power_tests(self) -> Tests:
        """The better of two tests, at twice the p-value: of the summed spikes, and of the units."""
        spectra = self.spectra
        summed = Band(
            self.grid, self.edges, lambda frequency_bins: spectra(frequency_bins).of_summed_spikes()
        )
        if not self.coupling.has_blocks:  # closed forms do not know what the units share
            return summed.tests
        return tuple(
            np.minimum(2 * np.minimum(of_summed, self._test_units(terms)), 1)
            for terms, of_summed in zip((CONSTANT, PARABOLA, FREE), summed.tests, strict=True)
        )

    def coupled_power_by(self, terms: np.ndarray, weights: np.ndarray | None = None) -> Estimate:
        """Return the units' mean coupled power with the same terms, by spikes or by `weights`."""
        units = self._units.explained_by(np.repeat(terms, len(self.n_spikes), axis=0))
        return mean_of_units(units, self.n_spikes, self.coupling.sampling, weights)

    @property
    def lost_power(self) -> np.ndarray:
        """What the tapers' smoothing takes from the units' mean coupled power."""
        weights = unit_weights(self._units.coupling, self.n_spikes)
        terms = np.repeat(self.power_terms, len(self.n_spikes), axis=0)
        return _mean(weights, self._units.smoothing_loss(terms).coupled_power)

    @cached_property
    def _units(self) -> Band:
        return Band(self.grid, self.edges, self.unit_spectra)

    def _test_units(self, terms: int) -> np.ndarray:
        """Return the test of all units' terms as one vector, in which each has equal noise."""
        sampling = self._units.coupling.sampling
        assert isinstance(sampling, Blocks)
        if not self.has_terms(terms):
            return np.ones((1, 1))
        values, jackknife_terms = self._units.beyond(terms)
        parts = _by_pair(jackknife_terms + sampling.shares * values, len(self.n_spikes))
        parts *= np.sqrt(self.n_spikes)[:, None]
        return sampling.parts_p(parts.reshape(*parts.shape[:2], -1))[:, None]


def band_of(
    pooled: Spectra, pairs: list[Pair], edges: tuple[float, float], is_mutual: bool = False
) -> Band:
    """Return the band of some pairs, which all have i < j or all have i > j.

    A first channel of several units must be that of all the pairs. So must a second one, if the
    pairs are `is_mutual`: of two ensembles.
    """
    reverse = band_of(pooled, [(j, i) for i, j in pairs], edges) if is_mutual else None
    spectra = partial(pooled.coupling, pairs)
    if (units := pooled.sums.units.get(pairs[0])) is None:
        return Band(pooled.grid, edges, spectra, reverse=reverse)
    of_units = partial(pooled.units, pairs)
    return EnsembleBand(
        pooled.grid, edges, spectra, of_units, units.n_spikes, units.labels, reverse=reverse
    )


def coupled_density(pooled: Spectra, pair: Pair) -> Estimate:
    """Return a pair's coupled power per hertz, at each frequency."""
    whole = Explained(pooled.coupling([pair]))
    if (units := pooled.sums.units.get(pair)) is None:
        return whole.coupled_power
    return mean_of_units(Explained(pooled.units([pair])), units.n_spikes, whole.coupling.sampling)
