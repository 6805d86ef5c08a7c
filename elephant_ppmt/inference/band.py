"""A band of frequencies as one measurement per pair, with errors. `docs/statistics.md` derives it.

Arrays are (pair, frequency) or (pair,). Each variance is a double sum over frequencies of the
single estimates' deviations, times the correlation that the tapers give them.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincc

from ..estimators.calibrated.coherency import reciprocal
from ..multitaper.evidence import SPACING, WITH_NOISE, PooledEvidence
from ..multitaper.moments import DETECTED
from ..multitaper.spans import ratio
from ..multitaper.sums import pair_coupling
from ..multitaper.tapers import frequency_correlation
from .statistics import WIDEST, deviate, surprise

_NARROW = 64  # frequencies; the sum of more is near enough to any gamma law


class Measured(NamedTuple):
    """Estimates, NaN where the data does not determine them, with their limits."""

    value: np.ndarray
    low: np.ndarray
    high: np.ndarray


class Band:
    """The pairs at some places of pooled evidence, from `low` to `high` hertz.

    In the pairs that are `turned`, the second channel is the one to be explained.
    """

    def __init__(
        self,
        evidence: PooledEvidence,
        places: np.ndarray,
        turned: np.ndarray,
        low: float,
        high: float,
    ) -> None:
        self.layout = layout = evidence.layout
        half = layout.frequency_resolution / 2
        widths = np.minimum(layout.frequencies + half, high) - np.maximum(
            layout.frequencies - half, low
        )
        inside = np.flatnonzero(widths > 1e-9 * half)
        columns = slice(inside[0], inside[-1] + 1)
        self.frequencies, self.widths = layout.frequencies[columns], widths[columns]
        self.coupling = pair_coupling(evidence, places, columns).reversed_where(turned[:, None])
        explained = [
            evidence.place[evidence.pairs[n][own]]
            for n, own in zip(places, turned.tolist(), strict=True)
        ]
        self._with_noise = evidence.channel_spectra[WITH_NOISE, explained, columns] * self.widths
        spacing = evidence.pair_spectra[SPACING, places, columns].astype(float)
        position = np.cumsum(spacing, axis=1) - spacing
        lags = range(1, min(len(inside), int(2 * layout.points_per_band) + 2))
        self._correlations = [
            frequency_correlation(layout, position[:, n:] - position[:, :-n]) for n in lags
        ]

    def covariance(
        self, a: np.ndarray, b: np.ndarray | None = None, exponent: int = 1
    ) -> np.ndarray:
        """Return the covariance of two sums whose terms have deviations `a` and `b`."""
        b = a if b is None else b
        total = np.sum(a * b, axis=1)
        for n, correlation in enumerate(self._correlations, start=1):
            total += np.sum(
                correlation**exponent * (a[:, n:] * b[:, :-n] + a[:, :-n] * b[:, n:]), axis=1
            )
        return total

    @cached_property
    def p(self) -> np.ndarray:
        """The test of no coupling: Fisher's sum over the frequencies, with a gamma law's tail.

        That law has the sum's variance, and in a narrow band its skewness too.
        """
        mean, terms, n = self.widths.sum(), surprise(self.coupling), len(self.widths)
        variance = self.covariance(np.broadcast_to(self.widths, terms.shape), exponent=2)
        scale = variance / mean
        if n <= _NARROW:
            matrices = np.tile(np.eye(n), (len(terms), 1, 1))
            for lag, correlation in enumerate(self._correlations, start=1):
                upper = np.arange(n - lag), np.arange(lag, n)
                matrices[:, upper[0], upper[1]] = matrices[:, upper[1], upper[0]] = correlation
            matrices *= self.widths
            scale = np.einsum("pij,pji->p", matrices @ matrices, matrices) / variance
        shape = variance / scale**2
        return gammaincc(shape, ((terms @ self.widths - mean) / scale + shape).clip(0))

    @cached_property
    def residual(self) -> np.ndarray:
        """The variance of each cross-spectrum, given the second channel."""
        c = self.coupling
        plain = np.maximum(ratio(c.first.total * c.second.total, c.chance), 1)
        return c.chance * (1 - c.ordinary) * plain / np.maximum(c.dof - 1, c.dof / 2)

    @property
    def classical_coherence(self) -> np.ndarray:
        """The share of the first channel's power, with its noise, that the second explains."""
        return ratio(
            np.sum(self.coupling.classical * self._with_noise, axis=1), self._with_noise.sum(axis=1)
        )

    def coupled_power(self, level: float) -> Measured:
        """Return the first channel's power that the second explains, and its score interval."""
        z, value, second = deviate(level), self._explained, self.coupling.second
        constant, linear = self._chance_variance, self._variance_per_power(1)
        square = self.covariance(self.shape * np.abs(self._noise_ratio - 1) / np.sqrt(second.dof))
        # The limits t solve (value - t)^2 = z^2 (constant + linear t + square t^2).
        seen = value.clip(0)
        a, b, c = 1 - z**2 * square, seen + z**2 * linear / 2, seen**2 - z**2 * constant
        root = b + np.sqrt((b**2 - a * c).clip(0))
        low = np.where(c > 0, ratio(c, root), value - z * np.sqrt(constant))
        return Measured(value, low, np.where(a > 0, ratio(root, a), np.inf))

    def coherence(self, level: float) -> Measured:
        """Return `coupled_power` over all latent power, and Fieller's interval."""
        power, error = self._latent
        low, high, sound = self._coherence_limits(0.95)
        estimate = ratio(self._explained * power, power**2 + error**2).clip(0, 1)
        estimate = np.where(sound & (high - low <= WIDEST), estimate, np.nan)
        if level != 0.95:
            low, high, _ = self._coherence_limits(level)
        return Measured(estimate, np.fmin(low, estimate), np.fmax(high, estimate))

    @cached_property
    def _inverse(self) -> np.ndarray:
        return reciprocal(self.coupling.second, self.coupling) * self.widths

    @cached_property
    def _explained(self) -> np.ndarray:
        return np.sum((self.coupling.squared - self.residual) * self._inverse, axis=1)

    @cached_property
    def shape(self) -> np.ndarray:
        """How the explained power is spread over the band; it sums to one."""
        c = self.coupling
        parts = c.squared * self._inverse * c.strength / (1 + c.strength)
        return ratio(parts, parts.sum(axis=1, keepdims=True))

    @cached_property
    def _noise_ratio(self) -> np.ndarray:
        second = self.coupling.second
        return ratio(second.noise, np.maximum(second.value, second.error))

    @cached_property
    def _chance_variance(self) -> np.ndarray:
        return self.covariance(self.residual * self._inverse, exponent=2)

    def _variance_per_power(self, share: np.ndarray | float) -> np.ndarray:
        return 2 * self.covariance(np.sqrt(self.shape * self.residual * self._inverse * share))

    @cached_property
    def _floor_variance(self) -> np.ndarray:
        """What the first channel's floor adds, as its errors do not average out over the band."""
        common = np.sqrt(self.coupling.first.common) * self.widths
        return common.sum(axis=1) ** 2 - self.covariance(common)

    @cached_property
    def _latent(self) -> tuple[np.ndarray, np.ndarray]:
        """The first channel's latent power in the band, and its standard error if there is none."""
        first = self.coupling.first
        variance = self.covariance(first.error * self.widths) + self._floor_variance
        return first.value @ self.widths, np.sqrt(variance.clip(0))

    def _coherence_limits(self, level: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the limits, and whether both channels show the power that the coupling needs."""
        c, z, (power, error) = self.coupling, deviate(level), self._latent
        noise, scale = self._noise_ratio, 1 / np.sqrt(c.first.dof)
        total, shape = c.first.total * self.widths * scale, self.shape * scale
        rest = [self.covariance(*pair) for pair in ((total, total), (total, shape), (shape, shape))]
        # The second channel's own noise does not cancel between the two powers, as the rest does.
        linear = [self._variance_per_power(share / (1 + noise)) for share in (1, noise)]
        square = [self.covariance(self.shape * own / np.sqrt(c.second.dof)) for own in (1, noise)]

        def margin(coherence: np.ndarray | float) -> np.ndarray:
            """Return how far explained - coherence * power may lie from zero."""
            t = coherence * power.clip(0)
            own = self._chance_variance + linear[0] * t + square[0] * t**2
            unexplained = rest[0] - 2 * t * rest[1] + t**2 * rest[2] + self._floor_variance
            variance = (
                (1 - coherence) ** 2 * own
                + coherence**2 * unexplained
                + linear[1] * t
                + square[1] * t**2
            )
            return z * np.sqrt(variance.clip(0))

        second = np.sum(self.shape * np.minimum(c.second.score, 10), axis=1)
        sound = (
            (power > DETECTED * error)
            & (second > DETECTED)
            & (self._explained - power <= margin(1.0) + 1e-9 * power)
        )
        seen = self._explained.clip(0, power.clip(0))

        def inside(coherence: np.ndarray) -> np.ndarray:
            return np.abs(seen - coherence * power) <= margin(coherence)

        low, high = (_boundary(inside, ratio(seen, power), end) for end in (0.0, 1.0))
        # Without the noise floor, the channels' whole power still bounds the coherence from below.
        whole = np.sum(self.shape * (1 + noise), axis=1) * (c.first.total @ self.widths)
        least = ratio(self.coupled_power(level).low, whole).clip(0, WIDEST)
        return np.where(sound, low, least), np.where(sound, high, 1), sound


def _boundary(
    inside: Callable[[np.ndarray], np.ndarray], start: np.ndarray, end: float
) -> np.ndarray:
    """Return, by bisection, how far from `start` towards `end` a condition holds."""
    stop = np.full_like(start, end)
    for _ in range(20):
        holds = inside(middle := (start + stop) / 2)
        start, stop = np.where(holds, middle, start), np.where(holds, stop, middle)
    return stop
