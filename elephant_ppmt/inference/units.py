"""An ensemble's coupled power as the mean of its units' (docs/theory.md, section 7).

No weight is fitted, so few spikes cannot lower it, and neither can the units' phases.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ..estimators.pooled import Pooled
from ..multitaper.arrays import ratio
from ..multitaper.layout import Pair
from ..multitaper.moments import Coupling
from ..multitaper.sampling import Blocks, Sampling
from .band import CONSTANT, FREE, PARABOLA, Band, CoupledPower, Tests
from .explained import Explained
from .measures import Measure


def unit_weights(units: Coupling, n_spikes: np.ndarray) -> np.ndarray:
    """Return weights (pair, unit, 1) by spike count, which make the mean one ratio (Eq. 39).

    A unit counts for as much of its spikes as lie in different blocks.
    """
    kept = np.ones((len(units.tapers), 1))
    if isinstance(units.sampling, Blocks):
        kept = (1 - np.sum(units.sampling.shares**2, axis=0)).round(9)
    weights = n_spikes[:, None] * _by_pair(kept, len(n_spikes))
    return ratio(weights, weights.sum(axis=1, keepdims=True))


def mean_of_units(units: Explained, n_spikes: np.ndarray, sampling: Sampling) -> CoupledPower:
    """Return the mean coupled power of each pair's units, given their ensemble's `sampling`."""
    weights, each = unit_weights(units.coupling, n_spikes), units.coupled_power
    value, errors = _mean(weights, each.value), _mean(weights, each.errors)
    if isinstance(by_unit := units.coupling.sampling, Blocks):
        # A block also moves the mean by which units fire in it.
        departures = each.value - np.repeat(value, len(n_spikes), axis=0)
        errors = errors + sampling.errors(_mean(weights, by_unit.shares * departures))
    measure = Measure(value, errors, sampling.dof * weights.any(axis=1))
    return CoupledPower(measure, _mean(weights, units.chance))


def _by_pair(values: np.ndarray, n_units: int) -> np.ndarray:
    """Return (..., each unit of each pair, column) as (..., pair, unit, column)."""
    return values.reshape(*values.shape[:-2], -1, n_units, values.shape[-1])


def _mean(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.asarray(np.sum(weights * _by_pair(values, weights.shape[1]), axis=-2))


@dataclass(frozen=True)
class EnsembleBand(Band):
    """Pairs of one first channel, which has several units. Coherence is that of a `Band`."""

    unit_moments: Callable[[slice], Coupling]
    n_spikes: np.ndarray  # of each unit

    @cached_property
    def power_tests(self) -> Tests:
        """The better of two tests, at twice the p-value: of the summed spikes, and of the units."""
        moments = self.moments
        summed = Band(self.layout, self.edges, lambda columns: moments(columns).of_summed_spikes())
        if not self.coupling.has_blocks:  # closed forms do not know what the units share
            return summed.tests
        return tuple(
            np.minimum(2 * np.minimum(of_summed, self._test_units(terms)), 1)
            for terms, of_summed in zip((CONSTANT, PARABOLA, FREE), summed.tests, strict=True)
        )

    def coupled_power_by(self, terms: np.ndarray) -> CoupledPower:
        """Return the units' mean coupled power. All have the same terms."""
        units = self._units.explained_by(np.repeat(terms, len(self.n_spikes), axis=0))
        return mean_of_units(units, self.n_spikes, self.coupling.sampling)

    @property
    def lost_power(self) -> np.ndarray:
        """What the blur takes from it."""
        weights = unit_weights(self._units.coupling, self.n_spikes)
        terms = np.repeat(self.power_terms, len(self.n_spikes), axis=0)
        return _mean(weights, self._units.blur(terms).coupled_power)

    @cached_property
    def _units(self) -> Band:
        return Band(self.layout, self.edges, self.unit_moments)

    def _test_units(self, terms: int) -> np.ndarray:
        """Return the test of all units' terms as one vector, in which each has equal noise."""
        sampling = self._units.coupling.sampling
        assert isinstance(sampling, Blocks)
        if not self.has_terms(terms):
            return np.ones((1, 1))
        values, deviations = self._units.beyond(terms)
        parts = _by_pair(deviations + sampling.shares * values, len(self.n_spikes))
        parts *= np.sqrt(self.n_spikes)[:, None]
        return sampling.parts_p(parts.reshape(*parts.shape[:2], -1))[:, None]


def band_of(pooled: Pooled, pairs: list[Pair], edges: tuple[float, float]) -> Band:
    """Return the band of some pairs that all are turned, or all are not.

    If the first channel has several units, it must be that of all the pairs.
    """
    moments = partial(pooled.directed, pairs)
    if (units := pooled.evidence.units.get(pairs[0])) is None:
        return Band(pooled.layout, edges, moments)
    return EnsembleBand(pooled.layout, edges, moments, partial(pooled.units, pairs), units.n_spikes)


def coupled_density(pooled: Pooled, pair: Pair) -> CoupledPower:
    """Return a pair's coupled power per hertz, at each frequency."""
    whole = Explained(pooled.directed([pair]))
    if (units := pooled.evidence.units.get(pair)) is None:
        return CoupledPower(whole.coupled_power, whole.chance)
    return mean_of_units(Explained(pooled.units([pair])), units.n_spikes, whole.coupling.sampling)
