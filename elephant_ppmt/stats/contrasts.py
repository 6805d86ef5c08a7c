"""Tests and confidence intervals of differences between groups (docs/theory.md, section 8)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import fdtrc

from ..core.numerics import ratio
from .band import Band
from .estimate import FEWEST_DOF, Estimate, Interval, t_quantile
from .timing import Timing


@dataclass(frozen=True)
class Groups:
    """One measure of some pairs in each group. Arrays are (group, pair)."""

    values: np.ndarray
    errors: np.ndarray  # (group, term, pair); groups of the same blocks have the same terms
    dof: np.ndarray
    sizes: np.ndarray  # how much each counts; zero where it has no value
    sets: np.ndarray  # (group,): groups of one set have the same blocks, and others are independent
    most_dof: np.ndarray | float = np.inf  # of one difference

    @classmethod
    def of(cls, measures: list[Estimate], sizes: np.ndarray, sets: np.ndarray) -> Groups:
        """Return the groups of measures (pair, 1).

        A difference gets no more degrees of freedom than one group has. Groups may share their
        blocks, and blocks are fewer than they seem where coupling wanders.
        """
        n_terms = max(len(measure.errors) for measure in measures)
        errors = np.zeros((len(measures), n_terms, len(measures[0].value)))
        for group, measure in enumerate(measures):
            errors[group, : len(measure.errors)] = measure.errors[..., 0]
        values = np.array([measure.value[:, 0] for measure in measures])
        dof = np.array([measure.dof[:, 0] for measure in measures])
        return cls(values, errors, dof, sizes * (dof > FEWEST_DOF), sets, dof.max(axis=0))

    @cached_property
    def covariance(self) -> np.ndarray:
        """The covariance of the values, shape (pair, group, group)."""
        errors = self.errors.transpose(2, 0, 1)
        return np.asarray(errors @ errors.swapaxes(1, 2) * (self.sets[:, None] == self.sets))

    @property
    def is_comparable(self) -> np.ndarray:
        """Mask of the pairs that have a value in two groups or more."""
        return np.asarray(np.count_nonzero(self.sizes, axis=0) > 1)

    def p_of_no_difference(self) -> np.ndarray:
        """Return the test of equal values, by Box's approximation to an F law (Eq. 44)."""
        shares = ratio(self.sizes, self.sizes.sum(axis=0)).T
        centring = np.sqrt(shares)[:, :, None] * (np.eye(shares.shape[1]) - shares[:, None])
        departures = np.einsum("pgh,hp->pg", centring, self.values)
        covariance = centring @ self.covariance @ centring.swapaxes(1, 2)
        expected = np.einsum("pgg->p", covariance)
        dof = self._dof(np.sum(centring**2, axis=1).T)
        squares = np.sum(covariance**2, axis=(1, 2))
        n_groups = np.count_nonzero(shares, axis=1)
        between = ratio(expected**2, squares).clip(1, np.maximum(n_groups - 1, 1))
        p = fdtrc(
            between,
            dof.clip(FEWEST_DOF, between * np.maximum(self.most_dof, 1)),
            ratio(np.sum(departures**2, axis=1), expected),
        )
        return np.where(self.is_comparable, p, np.nan)

    def contrast(self, weights: np.ndarray, level: float) -> Interval:
        """Return a weighted sum of the values, with its limits."""
        value = np.sum(weights * self.values, axis=0)
        variance = np.einsum("gp,pgh,hp->p", weights, self.covariance, weights)
        dof = np.minimum(self._dof(weights**2), np.maximum(self.most_dof, 1))
        margin = t_quantile(dof, level) * np.sqrt(variance.clip(0))
        margin = np.where(self.is_comparable, margin, np.inf)
        return Interval(np.where(self.is_comparable, value, np.nan), value - margin, value + margin)

    def slope(self, predictor: np.ndarray, level: float) -> Interval:
        """Return the slope of the values against the groups' places, by weighted least squares."""
        offsets = predictor[:, None] - ratio(predictor @ self.sizes, self.sizes.sum(axis=0))
        weights = ratio(self.sizes * offsets, np.sum(self.sizes * offsets**2, axis=0))
        return self.contrast(weights, level)

    def _dof(self, squared_weights: np.ndarray) -> np.ndarray:
        """Return Satterthwaite's degrees of freedom of a weighted sum of the groups' variances."""
        parts = squared_weights * np.einsum("pgg->gp", self.covariance)
        return ratio(parts.sum(axis=0) ** 2, ratio(parts**2, self.dof).sum(axis=0))


def q_values(p: np.ndarray) -> np.ndarray:
    """Return Benjamini and Hochberg's adjusted p-values, leaving NaN out of the count."""
    from scipy.stats import false_discovery_control

    q, known = np.full(p.shape, np.nan), np.isfinite(p)
    if known.any():
        q[known] = false_discovery_control(p[known].clip(0, 1))
    return q


def compared(bands: list[Band], sets: np.ndarray, scales: np.ndarray) -> dict[str, Groups]:
    """Return each measure's groups. `scales` (group, pair) bring coupled power to one unit."""
    sizes = np.array([_size(band) for band in bands])
    most_terms = np.max([band.terms for band in bands], axis=0)
    found = [(band.explained, band.explained_by(most_terms)) for band in bands]
    coherences = [_with_gap(fitted.coherence, fullest.coherence) for fitted, fullest in found]
    most_terms = np.max([band.power_terms for band in bands], axis=0)
    coupled = [band.coupled_power_by(band.power_terms) for band in bands]
    powers = [
        _with_gap(power.measure, band.coupled_power_by(most_terms).measure)
        for power, band in zip(coupled, bands, strict=True)
    ]
    biases = np.array([power.bias[:, 0] for power in coupled])
    is_sound = np.array([fitted.is_sound[:, 0] for fitted, _ in found])
    timings = [Timing(band) for band in bands]
    has_phase = np.array([timing.has_phase(0.95)[:, 0] for timing in timings])
    return {
        "coupled_power": at_common_power(Groups.of(powers, sizes, sets), biases, scales),
        "coherence": Groups.of(coherences, sizes * is_sound, sets),
        "phase": unwrapped(
            Groups.of([timing.phase for timing in timings], sizes * has_phase, sets)
        ),
    }


def _size(band: Band) -> np.ndarray:
    """Return how much a group counts: its spikes, or its segments where it has no count of those."""
    sums = band.coupling.first.sums
    n_spikes = sums.n_spikes.sum(axis=0)[:, 0]
    has_data = band.coupling.joint_rate.sum(axis=0)[:, 0] > 0
    return np.where(n_spikes > 0, n_spikes, sums.rate.sum(axis=0)[:, 0]) * has_data


def _with_gap(fitted: Estimate, fullest: Estimate) -> Estimate:
    """Count as error what the terms that only another group asks for would add to a measure."""
    return replace(fitted, errors=np.concatenate([fitted.errors, [fullest.value - fitted.value]]))


def at_common_power(groups: Groups, biases: np.ndarray, scales: np.ndarray) -> Groups:
    """Return the errors as they would be at the groups' common value, since they grow with it."""
    values, biases = groups.values * scales, biases * scales
    common = ratio(np.sum(groups.sizes * values, axis=0), groups.sizes.sum(axis=0))
    growth = np.sqrt(ratio(common.clip(0) + biases, values + biases))
    return replace(groups, values=values, errors=groups.errors * (scales * growth)[:, None])


def unwrapped(groups: Groups) -> Groups:
    """Return phases that go the short way round from each group that has one to the next."""
    values = groups.values.copy()
    last = values[(groups.sizes > 0).argmax(axis=0), np.arange(values.shape[1])]
    for group, has_phase in enumerate(groups.sizes > 0):
        values[group] = last + np.angle(np.exp(1j * (values[group] - last)))
        last = np.where(has_phase, values[group], last)
    return replace(groups, values=values)
