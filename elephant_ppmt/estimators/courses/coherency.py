"""The course of a pair's latent coherency (docs/theory.md, Eq. 29).

A window's own coherency is the latent one, attenuated by that window's spiking noise. Its law
depends on no power, so a burst of power alone is no episode of coupling.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ...multitaper.arrays import direction, ratio, squared
from ...multitaper.layout import Layout
from ...multitaper.moments import DETECTED, Coupling
from ...multitaper.tapers import overlap_inflation
from .course import Course, Model, fit_course
from .power import PowerCourse
from .screen import overdispersion_p, screened_columns
from .spread import window_margins

_LEVELS = np.sin(np.linspace(0, np.pi / 2, 21)) ** 2  # closest where coherence is best measured
_N_PHASES = 16
_HIGHEST = 0.998  # coherency of a window, which keeps its likelihood finite

WindowCoherency = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""Gives each window's coherency over frequencies (neighbour, column), and its tapers."""


def _levels(columns: np.ndarray) -> np.ndarray:
    """Return the states (column, level), as shares of the top state's coherence."""
    return np.broadcast_to(_LEVELS, (len(columns), len(_LEVELS)))


@dataclass(frozen=True)
class CoherencyCourse:
    """Two channels, and what their products in each window say."""

    first: PowerCourse
    second: PowerCourse
    of_windows: WindowCoherency
    pooled: Coupling
    layout: Layout

    @cached_property
    def courses(self) -> list[Course]:
        """The frequencies that change: in size alone, and in phase too."""
        along, across = self._overdispersion()
        is_harmonic = self.first.is_harmonic | self.second.is_harmonic
        along[is_harmonic] = across[is_harmonic] = 1
        is_rhythm = squared(self.pooled.cross[0]) > DETECTED**2 * self.pooled.chance[0]
        phases = 2 * np.pi * np.arange(_N_PHASES) / _N_PHASES
        turning = self._fit(across, np.zeros_like(is_rhythm), phases)
        if turning:
            along[turning.columns] = 1
        swelling = self._fit(along, is_rhythm, np.zeros(1))
        return [course for course in (swelling, turning) if course]

    def coherency(self, course: Course) -> np.ndarray:
        """Return the latent coherency (window, column) of a course."""
        coherences = np.minimum(self._scale(course.columns)[..., None] * course.levels, 1)
        coherence = np.sum(course.posterior * coherences, axis=2)
        pooled = direction(self.pooled.cross[:, course.columns])
        return np.asarray(np.sqrt(coherence) * pooled * np.exp(1j * course.phase))

    def limits(self, course: Course, level: float, deviate: float) -> np.ndarray:
        """Return the coherence's limits, which allow for the errors of the latent powers too."""
        low, high = course.limits(level) * self._scale(course.columns)
        for channel in (self.first, self.second):
            power, error = channel.of_rate(course.columns)
            margin = deviate * ratio(error, np.maximum(power, error))
            low = low / (1 + margin)
            high = high / (1 - margin).clip(1e-6)
        return np.array([low, high]).clip(0, 1)

    def margins(self, columns: np.ndarray, level: float) -> np.ndarray:
        """Return how far below and above the pooled coherence each window's may lie."""
        levels = _levels(columns)
        log_likelihood = partial(self._log_likelihood, phases=np.zeros(1))
        margins = window_margins(log_likelihood, levels, columns, self.layout.n_windows, level)
        return np.asarray(margins * self._scale(columns))

    def _fit(
        self, screened: np.ndarray, is_rhythm: np.ndarray, phases: np.ndarray
    ) -> Course | None:
        model = Model(partial(self._log_likelihood, phases=phases), _levels, phases)
        return fit_course(model, screened, is_rhythm, self.layout)

    def _turned(self, columns: np.ndarray | slice, reach: int) -> tuple[np.ndarray, np.ndarray]:
        """Return each window's coherency relative to the pooled phase, and its tapers."""
        n_frequencies = self.layout.n_frequencies
        around = np.arange(n_frequencies)[columns] + np.arange(-reach, reach + 1)[:, None]
        observed, tapers = self.of_windows(around.clip(0, n_frequencies - 1))
        pooled = direction(self.pooled.cross[:, columns]).astype(np.complex64)
        return observed * pooled.conj(), tapers

    def _most_power(self, channel: PowerCourse, columns: np.ndarray | slice) -> np.ndarray:
        """Return the highest power that the rate may have, which the top state is measured by."""
        power, error = channel.of_rate(columns)
        other = self.pooled.second if channel is self.first else self.pooled.first
        explained = ratio(squared(self.pooled.cross), other.total)[:, columns]
        return np.asarray(np.maximum(power, explained) + 2 * error)

    def _attenuation(self, columns: np.ndarray | slice) -> np.ndarray:
        """Return each window's own coherency in the top state."""
        share = np.ones((1, 1), np.float32)
        for channel in (self.first, self.second):
            if channel.pooled.is_noisy.any():
                exposure = ratio(channel.windows.rate**2, channel.windows.n_rows).astype(np.float32)
                power = channel.of_rate(columns)[0].clip(0).astype(np.float32)
                most = self._most_power(channel, columns).astype(np.float32)
                share = share * ratio(exposure * most, exposure * power + channel.noise[:, columns])
        return np.sqrt(share)

    def _scale(self, columns: np.ndarray) -> np.ndarray:
        """Return the latent coherence of the top state."""
        scale = np.broadcast_to(self.pooled.latent_share**2, self.pooled.cross.shape)[:, columns]
        for channel in (self.first, self.second):
            if channel.pooled.is_noisy.any():
                power, error = channel.of_rate(columns)
                latent_share = channel.pooled.calibration.latent_share[:, columns]
                latent = np.maximum(power * latent_share, error)
                most = self._most_power(channel, columns)
                scale = scale * most * ratio(latent, latent**2 + error**2)
        return np.asarray(scale)

    def _overdispersion(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the tests of no change, along the pooled phase and across it."""
        columns = screened_columns(self.layout)
        turned, tapers = self._turned(columns, 0)
        attenuation = self._attenuation(columns)
        weights = tapers * attenuation
        slope = ratio(np.sum(weights * turned, axis=0), np.sum(weights * attenuation, axis=0))
        expected = slope * attenuation
        residuals = turned - expected
        variances = ratio((1 - squared(expected)).clip(0.01), 2 * tapers)
        along = overdispersion_p(residuals.real, weights, variances, self.layout)
        across = overdispersion_p(residuals.imag, weights, variances, self.layout, only_slow=True)
        return along, across

    def _log_likelihood(self, columns: np.ndarray, phases: np.ndarray) -> np.ndarray:
        """Return Goodman's law of each window's own coherency, in each state."""
        turned, tapers = self._turned(columns, round(self.layout.points_per_band / 4))
        sizes = self._attenuation(columns)[..., None] * np.sqrt(_LEVELS, dtype=np.float32)
        sizes = np.minimum(sizes, _HIGHEST)[..., None]
        along = (turned[..., None] * np.exp(-1j * phases).astype(np.complex64)).real[:, :, None]
        tapers = tapers[..., None, None]
        values = tapers * np.log1p(-(sizes**2)) - (2 * tapers - 0.5) * np.log1p(-sizes * along)
        return np.asarray(values.reshape(*values.shape[:2], -1) / overlap_inflation(self.layout))
