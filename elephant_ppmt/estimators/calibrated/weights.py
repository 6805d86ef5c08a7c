"""Weight the units of an ensemble by their gain and phase (docs/theory.md, section 3).

A unit's gain is measured against a *leader*: a signal, or else another ensemble's summed spikes.
A leader is far cleaner than any unit, and what two units share privately averages out.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...multitaper.arrays import direction, ratio, squared
from ...multitaper.layout import Layout
from ...multitaper.sampling import chance_of_square

_BAND_WIDTH = 0.15  # of the frequency; with its two neighbours, a band holds a whole rhythm
_CLEAR = 2.5  # standard deviations from which the gains are believed to differ
_LEAST_POWER = 0.3  # of the Poisson power, so that a clock-like unit gets a finite weight
CANCELLING = 0.2  # mean resultant length of the units' phases, below which it has no direction


def band_starts(layout: Layout) -> np.ndarray:
    """Return the first of the window's Fourier frequencies in each band, counted from zero."""
    starts = [0]
    while (
        start := starts[-1] + round(max(_BAND_WIDTH * starts[-1], layout.nw))
    ) < layout.n_fourier:
        starts.append(start)
    return np.array(starts)


@dataclass(frozen=True)
class Survey:
    """Sums over each band and block of the untapered coefficients of units and leaders."""

    cross: np.ndarray  # (block, band, leader, unit)
    leader_power: np.ndarray  # (block, band, leader)
    unit_power: np.ndarray  # (band, unit)

    def added(self, other: Survey | None) -> Survey:
        """Return the sum with other rows of the same block."""
        if other is None:
            return self
        return Survey(
            self.cross + other.cross,
            self.leader_power + other.leader_power,
            self.unit_power + other.unit_power,
        )

    @classmethod
    def joined(cls, blocks: list[Survey]) -> Survey:
        """Return the surveys of single blocks as one."""
        return cls(
            np.concatenate([own.cross for own in blocks]),
            np.concatenate([own.leader_power for own in blocks]),
            np.sum([own.unit_power for own in blocks], axis=0),
        )


class Weights(NamedTuple):
    """The weights of the units' counts, whose weighted sum is a relative rate."""

    values: np.ndarray  # (block, band, unit)
    shares: np.ndarray  # the same shape: each unit's share of the drive in that sum
    own_power: np.ndarray  # (band, unit): the density of each unit's counts
    agreement: float  # mean resultant length of the phases, where the coupling is clearest


def fit_weights(survey: Survey, rates: np.ndarray, n_rows: np.ndarray, layout: Layout) -> Weights:
    """Return the weights, given each (block, unit)'s mean count per bin and each block's rows."""
    means = n_rows @ rates / n_rows.sum()
    own_power = _own_power(survey, means, n_rows.sum(), layout)
    leader_power = _with_neighbours(survey.leader_power, axis=1)[..., None]
    fit = _Gains(
        cross=_with_neighbours(survey.cross, axis=1),
        exposure=leader_power * rates[:, None, None],
        least_variance=own_power[:, None] * leader_power.sum(axis=0),
    )
    of_all, of_rest = fit.of_all_blocks(), fit.of_other_blocks()
    reference, agreement = _phase_reference(of_all, means)
    turned = of_rest * direction(np.sum(of_rest * reference, axis=-1, keepdims=True)).conj()
    gains = np.sum(turned * np.sqrt(leader_power.sum(axis=0)), axis=2)
    gains = np.where(fit.spread.any(axis=1) & gains.any(axis=-1, keepdims=True), gains, 1)
    clarity = np.sum(squared(of_all) * fit.precision, axis=-1)
    clearest = agreement.flat[clarity.argmax()] if clarity.any() else 1.0
    return Weights(*_matched(gains, means, own_power), own_power, float(clearest))


def _own_power(survey: Survey, means: np.ndarray, n_rows: float, layout: Layout) -> np.ndarray:
    """Return each unit's mean power (band, unit), which is p of Eq. 3 and 6."""
    n_points = _with_neighbours(np.diff(band_starts(layout), append=layout.n_fourier), axis=0)
    power = _with_neighbours(survey.unit_power, axis=0) / (n_points[:, None] * n_rows)
    return np.asarray(np.maximum(power, _LEAST_POWER * 2 * layout.bin_size * means))


@dataclass(frozen=True)
class _Gains:
    """The sums s and E of Eq. 2, each (block, band, leader, unit)."""

    cross: np.ndarray
    exposure: np.ndarray
    least_variance: np.ndarray

    @cached_property
    def precision(self) -> np.ndarray:
        """One over the squared error of each unit's gain (Eq. 3)."""
        whole = self.exposure.sum(axis=0)
        gains = ratio(self.cross.sum(axis=0), whole)
        variance = squared(self.cross - gains * self.exposure).sum(axis=0)
        return ratio(whole**2, np.maximum(variance, self.least_variance))

    @cached_property
    def spread(self) -> np.ndarray:
        """The variance of the true gains about their common value; zero until clear (Eq. 4)."""
        whole, precision = self.exposure.sum(axis=0), self.precision
        common = _common(ratio(self.cross.sum(axis=0), whole), precision)
        departures = (self.cross - common * self.exposure) * ratio(np.sqrt(precision), whole)
        chance, scatter = chance_of_square(departures, between_blocks=True)
        excess = squared(departures.sum(axis=0)).sum(axis=-1) - chance - _CLEAR * scatter
        total = precision.sum(axis=-1)
        return ratio(excess.clip(0), total - ratio(np.sum(precision**2, axis=-1), total))[..., None]

    def of_all_blocks(self) -> np.ndarray:
        """Return the shrunk gains."""
        gains = ratio(self.cross.sum(axis=0), self.exposure.sum(axis=0))
        return _shrunk(gains, self.precision, self.spread)

    def of_other_blocks(self) -> np.ndarray:
        """Return them for each block, fitted without it."""
        whole = self.exposure.sum(axis=0)
        rest = whole - self.exposure
        gains = ratio(self.cross.sum(axis=0) - self.cross, rest)
        return _shrunk(gains, self.precision * ratio(rest, whole), self.spread)


def _with_neighbours(bands: np.ndarray, axis: int) -> np.ndarray:
    """Add to each band the one below and the one above."""
    own = np.moveaxis(bands, axis, 0)
    total = own.copy()
    total[1:] += own[:-1]
    total[:-1] += own[1:]
    return np.moveaxis(total, 0, axis)


def _common(gains: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """Return the units' gains averaged by their precision."""
    total = np.sum(gains * precision, axis=-1, keepdims=True)
    return ratio(total, precision.sum(axis=-1, keepdims=True))


def _shrunk(gains: np.ndarray, precision: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Return the gains, drawn to their common value by their own errors (Eq. 5)."""
    trust = spread * precision / (1 + spread * precision)
    common = _common(gains, precision * (1 - trust))
    return np.asarray(common + trust * (gains - common))


def _phase_reference(gains: np.ndarray, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return what gives the phase of all spikes, or of the strongest unit if those cancel."""
    parts = gains * means
    agreement = ratio(np.abs(parts.sum(axis=-1)), np.abs(parts).sum(axis=-1))
    is_strongest = np.arange(len(means)) == np.abs(parts).argmax(axis=-1)[..., None]
    return np.where(agreement[..., None] < CANCELLING, is_strongest, means), agreement


def _matched(
    gains: np.ndarray, means: np.ndarray, own_power: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return weights that give the sum the units' mean gain, and their shares of it (Eq. 6)."""
    weights = gains * means / own_power
    parts = np.abs(weights * gains) * means
    total = parts.sum(axis=-1, keepdims=True)
    mean_gain = np.abs(gains) @ means / means.sum()
    return weights * mean_gain[..., None] / total, parts / total
