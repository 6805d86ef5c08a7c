"""Tests and confidence intervals of differences between groups (docs/theory.md, section 8)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import fdtrc

from ..core.numerics import ratio
from .band import Band, EnsembleBand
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
    systematic: np.ndarray | float = 0.0  # a further error, which no other group shares

    @classmethod
    def of(cls, estimates: list[Estimate], sets: np.ndarray) -> Groups:
        """Return the groups that have some estimates, each of shape (pair, 1).

        A difference gets no more degrees of freedom than one group has. Groups may share their
        blocks, and blocks are fewer than they seem where coupling wanders.
        """
        n_terms = max(len(estimate.errors) for estimate in estimates)
        errors = np.zeros((len(estimates), n_terms, len(estimates[0].value)))
        for group, estimate in enumerate(estimates):
            errors[group, : len(estimate.errors)] = estimate.errors[..., 0]
        values, dof, weights = (_stacked(estimates, name) for name in ("value", "dof", "weight"))
        sizes = weights * (dof > FEWEST_DOF)
        return cls(np.nan_to_num(values), errors, dof, sizes, sets, dof.max(axis=0))

    @cached_property
    def covariance(self) -> np.ndarray:
        """The covariance of the values, shape (pair, group, group)."""
        errors = self.errors.transpose(2, 0, 1)
        shared = errors @ errors.swapaxes(1, 2) * (self.sets[:, None] == self.sets)
        own = np.broadcast_to(self.systematic, self.values.shape).T[..., None] ** 2
        return np.asarray(shared + own * np.eye(len(self.sets)))

    @property
    def is_comparable(self) -> np.ndarray:
        """Mask of the pairs that have a value in two groups or more."""
        return np.asarray(np.count_nonzero(self.sizes, axis=0) > 1)

    def p_of_no_difference(self) -> np.ndarray:
        """Return the p-value of equal values, by Box's approximate F distribution (Eq. 44)."""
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
        """Return a weighted sum of the values, with its confidence interval."""
        value = np.sum(weights * self.values, axis=0)
        variance = np.einsum("gp,pgh,hp->p", weights, self.covariance, weights)
        dof = np.minimum(self._dof(weights**2), np.maximum(self.most_dof, 1))
        margin = t_quantile(dof, level) * np.sqrt(variance.clip(0))
        margin = np.where(self.is_comparable, margin, np.inf)
        return Interval(np.where(self.is_comparable, value, np.nan), value - margin, value + margin)

    def slope(self, predictor: np.ndarray, level: float) -> Interval:
        """Return the slope of the values against a predictor, by weighted least squares."""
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
    coherence_terms = np.max([way.terms for band in bands for way in band.directions], axis=0)
    power_terms = np.max([band.power_terms for band in bands], axis=0)
    powers, coherences, phases = [], [], []
    for band, weights in zip(bands, _shared_unit_weights(bands), strict=True):
        size, timing = _size(band), Timing(band)
        fitted, fullest = (
            band.coupled_power_by(t, weights) for t in (band.power_terms, power_terms)
        )
        powers.append(replace(_with_gap(fitted, fullest), weight=size))
        coherences.append(_coherence(band, coherence_terms))
        phases.append(replace(timing.phase, weight=size * timing.has_phase(0.95)))
    # The link is an assumption, and may be nearer to linear in one group than in another.
    coherence = Groups.of(coherences, sets)
    link_gaps = coherence.values.clip(0, 1) - [band.linear_coherence[:, 0] for band in bands]
    return {
        "coupled_power": at_common_power(powers, sets, scales),
        "coherence": replace(coherence, systematic=link_gaps / 2),
        "phase": unwrapped(Groups.of(phases, sets)),
    }


def _coherence(band: Band, most_terms: np.ndarray) -> Estimate:
    """Return a band's coherence, as the mean of its directions."""
    ways = [
        _with_gap(w.explained.coherence, w.explained_by(most_terms).coherence)
        for w in band.directions
    ]
    is_sound = np.all([way.explained.is_sound for way in band.directions], axis=0)
    return Estimate(
        value=np.mean([way.value for way in ways], axis=0),
        errors=np.mean([way.errors for way in ways], axis=0),
        dof=ways[0].dof,
        weight=np.mean([_size(way) for way in band.directions], axis=0) * is_sound,
    )


def _shared_unit_weights(bands: list[Band]) -> list[np.ndarray | None]:
    """Return weights (pair, unit, 1) for each group that are the same for the same unit.

    They are the harmonic mean of the unit's spikes in the groups, so a change in the mix of units
    is no change in their mean. All are None unless the units that fire in every group have most of
    each group's spikes.
    """
    unweighted: list[np.ndarray | None] = [None] * len(bands)
    ensembles = [band for band in bands if isinstance(band, EnsembleBand)]
    if len(ensembles) < len(bands) or any(len(set(e.labels)) < len(e.n_spikes) for e in ensembles):
        return unweighted
    common = [label for label in ensembles[0].labels if all(label in e.labels for e in ensembles)]
    positions = [[ensemble.labels.index(label) for label in common] for ensemble in ensembles]
    spikes = np.array([e.counted_spikes[:, of] for e, of in zip(ensembles, positions, strict=True)])
    harmonic = ratio(1.0, ratio(1.0, spikes).sum(axis=0)) * (spikes > 0).all(axis=0)
    weights: list[np.ndarray | None] = []
    for ensemble, of_common, counted in zip(ensembles, positions, spikes, strict=True):
        if np.sum(counted * (harmonic > 0)) <= ensemble.counted_spikes.sum() / 2:
            return unweighted
        shares = np.zeros(ensemble.counted_spikes.shape)
        shares[:, of_common] = ratio(harmonic, harmonic.sum(axis=1, keepdims=True))
        weights.append(shares)
    return weights


def _stacked(estimates: list[Estimate], name: str) -> np.ndarray:
    """Return one field of each group's estimate (pair, 1), as (group, pair)."""
    return np.array([np.broadcast_to(getattr(e, name), e.value.shape)[:, 0] for e in estimates])


def _size(band: Band) -> np.ndarray:
    """Return how much a group counts: its spikes, or else its segments. Shape (pair, 1)."""
    sums = band.coupling.first.sums
    n_spikes = sums.n_spikes.sum(axis=0)
    has_data = band.coupling.joint_rate.sum(axis=0) > 0
    return np.where(n_spikes > 0, n_spikes, sums.rate.sum(axis=0)) * has_data


def _with_gap(fitted: Estimate, fullest: Estimate) -> Estimate:
    """Count as error what the terms that only another group asks for would add to a measure."""
    return replace(fitted, errors=np.concatenate([fitted.errors, [fullest.value - fitted.value]]))


def at_common_power(
    squares: list[Estimate], sets: np.ndarray, scales: np.ndarray | float = 1.0
) -> Groups:
    """Return groups of squared magnitudes, with their errors as they would be at the common value.

    The error of a square grows with it, so a test must take it under the null hypothesis.
    """
    groups = Groups.of(squares, sets)
    values, biases = groups.values * scales, _stacked(squares, "bias") * scales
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
