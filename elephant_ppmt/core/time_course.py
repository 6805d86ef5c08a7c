"""The power and the coherency of each window (docs/theory.md, Eq. 28 and 29).

A window's own coherency is the latent one, attenuated by that window's spiking noise. Its law
depends on no power, so a burst of power alone is no episode of coupling.

By default a steady frequency has its pooled value in all windows, and the smoother follows one
that changes. A given `time_smoothing` pools so many neighbours instead, and the direct estimate
pools none.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial, reduce
from typing import NamedTuple, TypeVar

import numpy as np

from .alignment import with_equal_phases
from .block_sums import ALL, BlockEvidence, Profile, RowEvidence, Sums
from .hmm import (
    Course,
    Model,
    Spans,
    fit_course,
    gamma_deviance,
    overdispersion_p,
    screened_columns,
    window_margins,
)
from .moments import DETECTED, Coupling, Power
from .multitaper import frequency_correlation, overlap_inflation
from .numerics import direction, ratio, squared
from .spectra import RESTING_LEVEL, Pooled, latent_coherency, positive_power
from .windows import Layout

_N_LEVELS = 32
_FACTORS = np.geomspace(1 / 4, 4, 21)  # by which a window's power may differ from its course
_LEVELS = np.sin(np.linspace(0, np.pi / 2, 21)) ** 2  # closest where coherence is best measured
_N_PHASES = 16
_HIGHEST = 0.998  # coherency of a window, which keeps its likelihood finite
WindowCoherency = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""Gives each window's coherency over frequencies (neighbour, column), and its tapers."""

_KEPT_COURSES = 16  # of entries, and of pairs: enough for a figure
AnyEvidence = TypeVar("AnyEvidence", RowEvidence, BlockEvidence)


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


class EqualPhases(NamedTuple):
    """A channel alone, with equal phases, and the mask of the columns where that matters."""

    windows: Windowed
    columns: np.ndarray


class Windowed:
    """The moments and courses of a batch's rows. Entries and pairs are given by their places."""

    def __init__(self, evidence: RowEvidence, pooled: Pooled) -> None:
        self.evidence, self.pooled, self.layout = evidence, pooled, evidence.layout
        self.options = pooled.options
        smoothing = self.options.time_smoothing if self.options else 0
        self.fixed = None if smoothing == "auto" else Spans.around(self.layout, float(smoothing))
        self.power_course = lru_cache(_KEPT_COURSES)(self._power_course)
        self.with_equal_phases = lru_cache(_KEPT_COURSES)(self._with_equal_phases)
        self.coherency_course = lru_cache(_KEPT_COURSES)(self._coherency_course)

    def spectrum(self, place: int) -> np.ndarray:
        """Return a channel's positive spectrum (window, frequency). A signal's is not smoothed."""
        if not (self.options and self.evidence.is_noisy[place]):
            values = self.power(place, Spans.around(self.layout, 0)).value
        elif self.fixed:
            smoothing = self.options.frequency_smoothing
            values = positive_power(self.power(place, self.fixed), self.layout, smoothing)
        else:
            values = np.tile(self.pooled.spectra[place], (self.layout.n_windows, 1))
            if course := self.power_course(place).course:
                latent_share = self.pooled.calibration.latent_share[place, course.columns]
                values[:, course.columns] = course.mean() * latent_share
            if equal := self.with_equal_phases(place):
                np.maximum(values, equal.windows.spectrum(0), out=values, where=equal.columns)
        return self.where_usable(values, place).astype(self.pooled.evidence.sums.power.dtype)

    def coherency(self, place: int) -> np.ndarray:
        """Return a pair's latent coherency (window, frequency)."""
        dtype = self.pooled.evidence.cross.dtype
        if self.fixed:
            values = latent_coherency(self.coupling(place, self.fixed)).astype(dtype)
        else:
            values = np.tile(self.pooled.coherencies[place], (self.layout.n_windows, 1))
            fitted = self.coherency_course(place)
            for course in fitted.courses:
                values[:, course.columns] = fitted.coherency(course)
        return self.where_usable(values, *self.evidence.entries[place])

    def _with_equal_phases(self, place: int) -> EqualPhases | None:
        """Return a channel as if no unit were turned, if its power then changes in time.

        Phases are fitted to all windows, so a time in which they are equal looks like lost power.
        """
        sums = self.pooled.evidence.sums
        is_turned = (sums.power[:, place] != sums.summed_power[:, place]).any(axis=0)
        if self.fixed or not (self.evidence.profiles.n_choices[place, is_turned] > 1).any():
            return None
        pooled = Pooled(_summed_spikes(self.pooled.evidence, place), self.options)
        rows = _summed_spikes(self.evidence, place)
        windows = Windowed(replace(rows, entry_tapers=rows.entry_tapers[[place]]), pooled)
        columns = np.zeros(len(is_turned), dtype=bool)
        if course := windows.power_course(0).course:
            columns[course.columns] = is_turned[course.columns]
        return EqualPhases(windows, columns) if columns.any() else None

    def where_usable(self, values: np.ndarray, *places: int) -> np.ndarray:
        """Put NaN into the windows of (..., window, frequency) that some channels lack."""
        sums = self.evidence.sums
        rows = sums.n_rows[:, places, 0].prod(axis=1) * sums.rate[:, places].any(axis=0).all()
        values[..., self.layout.sum_trials(rows) == 0, :] = np.nan
        return values

    def power(
        self,
        place: int,
        spans: Spans,
        columns: np.ndarray | slice = ALL,
        partner: int | None = None,
    ) -> Power:
        """Return a channel's power in some spans, over the rows that a `partner` has too."""
        sums = self._rows(place, partner, columns).map(spans.total)
        pooled = self.pooled.calibration.take(np.array([place]), columns)
        tapers = self.evidence.entry_tapers[place, columns]
        if self.evidence.is_noisy[place]:
            tapers = pooled.tapers * overlap_inflation(self.layout)
        return Power(sums, np.ones((1, 1, 1)), pooled._replace(tapers=tapers / spans.inflation))

    def coupling(self, place: int, spans: Spans, columns: np.ndarray | slice = ALL) -> Coupling:
        """Return a pair's moments in some spans, with the errors of closed forms."""
        evidence, (i, j) = self.evidence, self.evidence.entries[place]
        first, second = self.power(i, spans, columns, j), self.power(j, spans, columns, i)
        cross = summed = spans.total(evidence.cross[:, place, columns])
        if evidence.summed_cross is not None and evidence.summed_cross is not evidence.cross:
            summed = spans.total(evidence.summed_cross[:, place, columns])
        power = evidence.sums.power
        products = spans.total(power[:, i, columns].astype(float) * power[:, j, columns])
        n_even_rows = ratio(first.sums.power * second.sums.power, products)[0]  # Eq. 27
        return Coupling(
            first=first,
            second=second,
            cross_sums=cross,
            summed_sums=summed,
            joint_rate=spans.total(evidence.sums.rate[:, i] * evidence.sums.rate[:, j]),
            latent_share=self._latent_share(place)[:, columns],
            inflation=1.0,
            tapers=evidence.pair_tapers[place, columns] * (n_even_rows / spans.inflation).clip(1),
        )

    def _latent_share(self, place: int) -> np.ndarray:
        pooled = self.pooled.coupling(np.array([place]))
        return np.broadcast_to(pooled.latent_share, pooled.cross.shape)

    def _rows(self, place: int, partner: int | None, columns: np.ndarray | slice) -> Sums:
        sums = self.evidence.sums
        rows = sums.map(lambda values: values[:, place]).columns(columns)
        if partner is None or (sums.n_rows[:, partner] >= rows.n_rows).all():
            return rows
        return rows.map(lambda values: values * (sums.n_rows[:, partner] > 0))

    def _power_course(self, place: int) -> PowerCourse:
        windows = self._rows(place, None, ALL).map(self.layout.sum_trials)
        pooled = self.pooled.power(np.array([place]))
        return PowerCourse(windows, pooled, self.evidence.entry_tapers[place], self.layout)

    def _coherency_course(self, place: int) -> CoherencyCourse:
        first, second = map(self.power_course, self.evidence.entries[place].tolist())
        pooled = self.pooled.coupling(np.array([place]))
        return CoherencyCourse(
            first, second, partial(self._window_coherency, place), pooled, self.layout
        )

    def _window_coherency(self, place: int, around: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each window's coherency with the noise left in, and its independent tapers.

        It adds up the frequencies of `around`, which is (neighbour, column).
        """
        evidence, layout = self.evidence, self.layout
        i, j = evidence.entries[place].tolist()

        def added(rows: np.ndarray, dtype: type) -> np.ndarray:
            return reduce(np.add, (rows[:, columns].astype(dtype) for columns in around))

        first = added(self._rows(i, j, ALL).power, np.float32)
        second = added(self._rows(j, i, ALL).power, np.float32)
        size = np.sqrt(layout.sum_trials(first)) * np.sqrt(layout.sum_trials(second))
        cross = layout.sum_trials(added(evidence.cross[:, place], np.complex64))
        n_rows = 1.0 * (size[:, :1] > 0)
        if layout.n_rows > layout.n_windows:  # trials of uneven power count as fewer (Eq. 27)
            products = layout.sum_trials(first.astype(float) * second)
            n_rows = ratio(size.astype(float) ** 2, products) / layout.evoked_inflation
        tapers = self._tapers_around(place, around)
        return ratio(cross, size), n_rows.astype(np.float32) * tapers.astype(np.float32)

    def _tapers_around(self, place: int, around: np.ndarray) -> np.ndarray:
        """Return a row's independent tapers. Neighbours add fewer, the narrower the rhythm is."""
        layout = self.layout
        distances = np.abs(around[:, None] - around) * layout.frequency_resolution
        gain = 1 / frequency_correlation(layout, distances).mean(axis=(0, 1))
        tapers = self.evidence.pair_tapers[place, around[len(around) // 2]]
        return np.asarray(tapers * (1 + (gain - 1) * (tapers - 1) / max(layout.n_tapers - 1, 1)))


def _summed_spikes(evidence: AnyEvidence, place: int) -> AnyEvidence:
    """Return the evidence of one ensemble's own power, with equal phases in place of its own."""
    sums = evidence.sums.map(lambda values: values[:, [place]])
    profile = Profile(*(values[[place]] for values in evidence.profiles))
    equal = with_equal_phases(sums, profile.scatter)
    return replace(evidence, channels=[0], pairs=[], sums=equal, profiles=profile)
