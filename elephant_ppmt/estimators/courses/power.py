"""The course of an ensemble's latent power (docs/theory.md, Eq. 28)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...multitaper.arrays import ratio
from ...multitaper.evidence import Sums
from ...multitaper.layout import Layout
from ...multitaper.moments import DETECTED, Power
from ...multitaper.tapers import overlap_inflation
from ..calibrated.whittle import RESTING_LEVEL
from .course import Course, Model, fit_course
from .screen import gamma_deviance, overdispersion_p, screened_columns
from .spread import window_margins

_N_LEVELS = 32
_FACTORS = np.geomspace(1 / 4, 4, 21)  # by which a window's power may differ from its course


@dataclass(frozen=True)
class PowerCourse:
    """A channel's sums in each window (window, frequency), beside its `pooled` power."""

    windows: Sums
    pooled: Power
    tapers: np.ndarray  # the independent ones in one row
    layout: Layout

    @cached_property
    def noise(self) -> np.ndarray:
        """The spiking noise in each window: the pooled spectrum of it, at the window's height."""
        shape = self.pooled.noise[0].astype(np.float32)
        weights = ratio(1 / len(shape), shape)
        height = (self.windows.power @ weights - self.windows.shared @ weights).astype(np.float32)
        return np.outer(height.clip(0), shape)

    @cached_property
    def course(self) -> Course | None:
        """The rate's power at the frequencies where it changes."""
        if not self.pooled.is_noisy.any():
            return None
        columns = screened_columns(self.layout)
        steady = self.pooled.of_rate[:, columns].clip(0).astype(np.float32)
        total = self.pooled.total[:, columns].astype(np.float32)
        expected = self._product * steady + self.noise[:, columns]
        dof = self._dof[:, columns]
        weights = dof * ratio(self._product * total, expected)
        relative = ratio(self._seen[:, columns], expected)
        relative *= ratio(weights.sum(axis=0), np.sum(weights * relative, axis=0))
        variances = ratio(1 + ratio(1 / 6, dof), dof)  # with Bartlett's correction
        p = overdispersion_p(relative - 1, weights, variances, self.layout, gamma_deviance)
        p[self.is_harmonic] = 1
        model = Model(self._log_likelihood, self._levels, np.zeros(1))
        return fit_course(model, p, self.pooled.score[0] > DETECTED, self.layout)

    @property
    def is_harmonic(self) -> np.ndarray:
        """Mask of where most power is the link's. That swings with the square of its rhythm."""
        return np.asarray(self.pooled.calibration.latent_share[0] < 0.5)

    def of_rate(self, columns: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray]:
        """Return the rate's power in each window, and the part of its error that noise causes."""
        value, error = self._of_rate
        return value[:, columns], error[:, columns]

    @cached_property
    def _of_rate(self) -> tuple[np.ndarray, np.ndarray]:
        if self.course is None:
            return self.pooled.of_rate, self.pooled.error
        value = np.repeat(self.pooled.of_rate, self.layout.n_windows, axis=0)
        error = np.repeat(self.pooled.error, self.layout.n_windows, axis=0)
        changing, mean = self.course.columns, self.course.mean()
        noise = self.pooled.noise[:, changing]
        deviation = np.sqrt((self.course.mean(2) - mean**2).clip(0))
        value[:, changing] = mean
        error[:, changing] = np.hypot(error[:, changing], deviation * noise / (mean + noise))
        return value, error

    def margins(self, level: float) -> np.ndarray:
        """Return how far each window's power of the rate may lie below and above its estimate.

        A course takes a gradual change for steps, so windows may scatter about that too.
        """
        columns = np.arange(self.layout.n_frequencies)
        levels, n_windows = self._levels(columns), self.layout.n_windows
        margins = window_margins(self._log_likelihood, levels, columns, n_windows, level)
        if course := self.course:
            mean, places = course.mean(), np.arange(len(course.columns))

            def about_course(some: np.ndarray) -> np.ndarray:
                return self._log_likelihood(course.columns[some], mean[:, some, None] * _FACTORS)

            factors = np.broadcast_to(_FACTORS, (len(places), len(_FACTORS)))
            relative = window_margins(about_course, factors, places, n_windows, level)
            margins[..., course.columns] = mean * relative
        return margins

    @cached_property
    def _seen(self) -> np.ndarray:
        return np.asarray(self.windows.shared.astype(np.float32, copy=False) + self.noise)

    @cached_property
    def _product(self) -> np.ndarray:
        return self.windows.rate_product.clip(0).astype(np.float32)

    @cached_property
    def _dof(self) -> np.ndarray:
        return self.windows.n_rows.astype(np.float32) * self.tapers.astype(np.float32)

    def _levels(self, columns: np.ndarray) -> np.ndarray:
        """The states, which with the noise rise by equal factors to twice the highest window."""
        noise = self.pooled.noise[0, columns]
        exposure = self._product + ratio(self.noise[:, columns], noise)
        highest = ratio(self._seen[:, columns], exposure * noise / 4).max(axis=0).clip(2)
        factors = np.geomspace(1 + RESTING_LEVEL, highest, _N_LEVELS, axis=1)
        return np.asarray(noise[:, None] * (factors - 1))

    def _log_likelihood(self, columns: np.ndarray, levels: np.ndarray | None = None) -> np.ndarray:
        """Return the gamma law's, of each window's power in each state or at other `levels`."""
        levels = (self._levels(columns) if levels is None else levels).astype(np.float32)
        expected = self._product[..., None] * levels + self.noise[:, columns, None]
        relative = ratio(self._seen[:, columns, None].clip(0), expected)
        dof = self._dof[:, columns, None] / overlap_inflation(self.layout)
        return np.asarray(-dof * (np.log(expected.clip(1e-30)) + relative))
