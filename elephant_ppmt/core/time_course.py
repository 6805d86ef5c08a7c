"""Power and coherency in each window (docs/theory.md, Eq. 28 and 29).

A window's own coherency is the latent one, attenuated by that window's spiking noise. Its
distribution depends on no power, so a burst of power alone is no episode of coupling.

By default a steady frequency has its pooled value in all windows, and the hidden Markov smoother
follows one that changes. A given `time_smoothing` pools so many neighbours instead, and the direct
multitaper estimate pools none. Among trials a brief event is expected, and the smoother may miss
one. So there a steady frequency pools only half a window to each side.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial, reduce
from typing import NamedTuple

import numpy as np

from .alignment import with_equal_phases
from .block_sums import ALL, BlockSums, Key, PowerSums, Profile
from .hmm import (
    Model,
    Spans,
    TimeCourse,
    fit_time_course,
    gamma_deviance,
    overdispersion_p,
    screened_bins,
    window_margins,
)
from .moments import DETECTED, Coupling, Power
from .multitaper import frequency_correlation, overlap_inflation
from .numerics import Index, direction, ratio, squared
from .spectra import RESTING_LEVEL, Spectra, latent_coherency, positive_power
from .windows import Pair, WindowGrid

_N_LEVELS = 32
_FACTORS = np.geomspace(1 / 4, 4, 21)  # by which a window's power may differ from its time course
_LEVELS = np.sin(np.linspace(0, np.pi / 2, 21)) ** 2  # closest where coherence is best measured
_N_PHASES = 16
_HIGHEST = 0.998  # coherency of a window, which keeps its likelihood finite
WindowCoherency = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""Gives each window's coherency over frequencies (neighbour, frequency), and its tapers."""

MANY_TRIALS = 8  # with so many, each window has data enough to stand nearly alone
_KEPT_TIME_COURSES = 16  # of entries, and of pairs: enough for a figure


@dataclass(frozen=True)
class PowerOverTime:
    """A channel's sums in each window (window, frequency), beside its `pooled` power."""

    windows: PowerSums
    pooled: Power
    tapers: np.ndarray  # the independent ones in one segment
    grid: WindowGrid
    keeps_events: bool = False  # as in `fit_time_course`

    @cached_property
    def noise(self) -> np.ndarray:
        """The spiking noise in each window: the pooled spectrum of it, at the window's height."""
        shape = self.pooled.noise[0].astype(np.float32)
        weights = ratio(1 / len(shape), shape)
        height = (self.windows.power @ weights - self.windows.shared @ weights).astype(np.float32)
        return np.outer(height.clip(0), shape)

    @cached_property
    def time_course(self) -> TimeCourse | None:
        """The rate's power at the frequencies where it changes."""
        if not self.pooled.is_noisy.any():
            return None
        frequency_bins = screened_bins(self.grid)
        steady = self.pooled.of_rate[:, frequency_bins].clip(0).astype(np.float32)
        total = self.pooled.total[:, frequency_bins].astype(np.float32)
        expected = self._product * steady + self.noise[:, frequency_bins]
        dof = self._dof[:, frequency_bins]
        weights = dof * ratio(self._product * total, expected)
        relative = ratio(self._seen[:, frequency_bins], expected)
        relative *= ratio(weights.sum(axis=0), np.sum(weights * relative, axis=0))
        variances = ratio(1 + ratio(1 / 6, dof), dof)  # with Bartlett's correction
        p = overdispersion_p(relative - 1, weights, variances, self.grid, gamma_deviance)
        p[self.is_harmonic] = 1
        model = Model(self._log_likelihood, self._levels, np.zeros(1))
        return fit_time_course(
            model, p, self.pooled.score[0] > DETECTED, self.grid, self.keeps_events
        )

    @property
    def is_harmonic(self) -> np.ndarray:
        """Mask of where most power is the link's. That swings with the square of its rhythm."""
        return np.asarray(self.pooled.calibration.latent_share[0] < 0.5)

    def of_rate(self, frequency_bins: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray]:
        """Return the rate's power in each window, and the part of its error that noise causes."""
        value, error = self._of_rate
        return value[:, frequency_bins], error[:, frequency_bins]

    @cached_property
    def _of_rate(self) -> tuple[np.ndarray, np.ndarray]:
        if self.time_course is None:
            return self.pooled.of_rate, self.pooled.error
        value = np.repeat(self.pooled.of_rate, self.grid.n_windows, axis=0)
        error = np.repeat(self.pooled.error, self.grid.n_windows, axis=0)
        changing, mean = self.time_course.frequency_bins, self.time_course.mean()
        noise = self.pooled.noise[:, changing]
        deviation = np.sqrt((self.time_course.mean(2) - mean**2).clip(0))
        value[:, changing] = mean
        error[:, changing] = np.hypot(error[:, changing], deviation * noise / (mean + noise))
        return value, error

    def margins(self, level: float) -> np.ndarray:
        """Return how far each window's power of the rate may lie below and above its estimate.

        A time course takes a gradual change for steps, so windows may scatter about that too.
        """
        frequency_bins = np.arange(self.grid.n_frequencies)
        levels, n_windows = self._levels(frequency_bins), self.grid.n_windows
        margins = window_margins(self._log_likelihood, levels, frequency_bins, n_windows, level)
        if time_course := self.time_course:
            mean, indices = time_course.mean(), np.arange(len(time_course.frequency_bins))

            def about_time_course(some: np.ndarray) -> np.ndarray:
                return self._log_likelihood(
                    time_course.frequency_bins[some], mean[:, some, None] * _FACTORS
                )

            factors = np.broadcast_to(_FACTORS, (len(indices), len(_FACTORS)))
            relative = window_margins(about_time_course, factors, indices, n_windows, level)
            margins[..., time_course.frequency_bins] = mean * relative
        return margins

    @cached_property
    def _seen(self) -> np.ndarray:
        return np.asarray(self.windows.shared.astype(np.float32, copy=False) + self.noise)

    @cached_property
    def _product(self) -> np.ndarray:
        return self.windows.rate_product.clip(0).astype(np.float32)

    @cached_property
    def _dof(self) -> np.ndarray:
        return self.windows.n_segments.astype(np.float32) * self.tapers.astype(np.float32)

    def _levels(self, frequency_bins: np.ndarray) -> np.ndarray:
        """The states, which with the noise rise by equal factors to twice the highest window."""
        noise = self.pooled.noise[0, frequency_bins]
        exposure = self._product + ratio(self.noise[:, frequency_bins], noise)
        highest = ratio(self._seen[:, frequency_bins], exposure * noise / 4).max(axis=0).clip(2)
        factors = np.geomspace(1 + RESTING_LEVEL, highest, _N_LEVELS, axis=1)
        return np.asarray(noise[:, None] * (factors - 1))

    def _log_likelihood(
        self, frequency_bins: np.ndarray, levels: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the gamma log-likelihood of each window's power, in each state or at `levels`."""
        levels = (self._levels(frequency_bins) if levels is None else levels).astype(np.float32)
        expected = self._product[..., None] * levels + self.noise[:, frequency_bins, None]
        relative = ratio(self._seen[:, frequency_bins, None].clip(0), expected)
        dof = self._dof[:, frequency_bins, None] / overlap_inflation(self.grid)
        return np.asarray(-dof * (np.log(expected.clip(1e-30)) + relative))


def _levels(frequency_bins: np.ndarray) -> np.ndarray:
    """Return the states (frequency, level), as shares of the top state's coherence."""
    return np.broadcast_to(_LEVELS, (len(frequency_bins), len(_LEVELS)))


@dataclass(frozen=True)
class CoherencyOverTime:
    """Two channels, and what their products in each window say."""

    first: PowerOverTime
    second: PowerOverTime
    of_windows: WindowCoherency
    pooled: Coupling
    grid: WindowGrid

    @cached_property
    def time_courses(self) -> list[TimeCourse]:
        """The frequencies that change: in size alone, and in phase too."""
        along, across = self._overdispersion()
        is_harmonic = self.first.is_harmonic | self.second.is_harmonic
        along[is_harmonic] = across[is_harmonic] = 1
        is_rhythm = squared(self.pooled.cross[0]) > DETECTED**2 * self.pooled.bias[0]
        phases = 2 * np.pi * np.arange(_N_PHASES) / _N_PHASES
        in_phase_too = self._fit(across, np.zeros_like(is_rhythm), phases)
        if in_phase_too:
            along[in_phase_too.frequency_bins] = 1
        in_size = self._fit(along, is_rhythm, np.zeros(1))
        return [time_course for time_course in (in_size, in_phase_too) if time_course]

    def coherency(self, time_course: TimeCourse) -> np.ndarray:
        """Return the latent coherency (window, frequency) of a time course."""
        coherences = np.minimum(
            self._scale(time_course.frequency_bins)[..., None] * time_course.levels, 1
        )
        coherence = np.sum(time_course.posterior * coherences, axis=2)
        pooled = direction(self.pooled.cross[:, time_course.frequency_bins])
        return np.asarray(np.sqrt(coherence) * pooled * np.exp(1j * time_course.phase))

    def limits(self, time_course: TimeCourse, level: float, deviate: float) -> np.ndarray:
        """Return the coherence's limits, which allow for the errors of the latent powers too."""
        low, high = time_course.limits(level) * self._scale(time_course.frequency_bins)
        for channel in (self.first, self.second):
            power, error = channel.of_rate(time_course.frequency_bins)
            margin = deviate * ratio(error, np.maximum(power, error))
            low = low / (1 + margin)
            high = high / (1 - margin).clip(1e-6)
        return np.array([low, high]).clip(0, 1)

    def margins(self, frequency_bins: np.ndarray, level: float) -> np.ndarray:
        """Return how far below and above the pooled coherence each window's may lie."""
        levels = _levels(frequency_bins)
        log_likelihood = partial(self._log_likelihood, phases=np.zeros(1))
        margins = window_margins(log_likelihood, levels, frequency_bins, self.grid.n_windows, level)
        return np.asarray(margins * self._scale(frequency_bins))

    def _fit(
        self, screened: np.ndarray, is_rhythm: np.ndarray, phases: np.ndarray
    ) -> TimeCourse | None:
        model = Model(partial(self._log_likelihood, phases=phases), _levels, phases)
        return fit_time_course(model, screened, is_rhythm, self.grid, self.first.keeps_events)

    def _relative_coherency(
        self, frequency_bins: np.ndarray | slice, reach: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each window's coherency relative to the pooled phase, and its tapers."""
        n_frequencies = self.grid.n_frequencies
        around = np.arange(n_frequencies)[frequency_bins] + np.arange(-reach, reach + 1)[:, None]
        observed, tapers = self.of_windows(around.clip(0, n_frequencies - 1))
        pooled = direction(self.pooled.cross[:, frequency_bins]).astype(np.complex64)
        return observed * pooled.conj(), tapers

    def _most_power(self, channel: PowerOverTime, frequency_bins: np.ndarray | slice) -> np.ndarray:
        """Return the highest power that the rate may have, which the top state is measured by."""
        power, error = channel.of_rate(frequency_bins)
        other = self.pooled.second if channel is self.first else self.pooled.first
        explained = ratio(squared(self.pooled.cross), other.total)[:, frequency_bins]
        return np.asarray(np.maximum(power, explained) + 2 * error)

    def _attenuation(self, frequency_bins: np.ndarray | slice) -> np.ndarray:
        """Return each window's own coherency in the top state."""
        share = np.ones((1, 1), np.float32)
        for channel in (self.first, self.second):
            if channel.pooled.is_noisy.any():
                exposure = ratio(channel.windows.rate**2, channel.windows.n_segments)
                exposure = exposure.astype(np.float32)
                power = channel.of_rate(frequency_bins)[0].clip(0).astype(np.float32)
                most = self._most_power(channel, frequency_bins).astype(np.float32)
                share = share * ratio(
                    exposure * most, exposure * power + channel.noise[:, frequency_bins]
                )
        return np.sqrt(share)

    def _scale(self, frequency_bins: np.ndarray) -> np.ndarray:
        """Return the latent coherence of the top state."""
        scale = np.broadcast_to(self.pooled.latent_share**2, self.pooled.cross.shape)
        scale = scale[:, frequency_bins]
        for channel in (self.first, self.second):
            if channel.pooled.is_noisy.any():
                power, error = channel.of_rate(frequency_bins)
                latent_share = channel.pooled.calibration.latent_share[:, frequency_bins]
                latent = np.maximum(power * latent_share, error)
                most = self._most_power(channel, frequency_bins)
                scale = scale * most * ratio(latent, latent**2 + error**2)
        return np.asarray(scale)

    def _overdispersion(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the tests of no change, along the pooled phase and across it."""
        frequency_bins = screened_bins(self.grid)
        coherency, tapers = self._relative_coherency(frequency_bins, 0)
        attenuation = self._attenuation(frequency_bins)
        weights = tapers * attenuation
        slope = ratio(np.sum(weights * coherency, axis=0), np.sum(weights * attenuation, axis=0))
        expected = slope * attenuation
        residuals = coherency - expected
        variances = ratio((1 - squared(expected)).clip(0.01), 2 * tapers)
        along = overdispersion_p(residuals.real, weights, variances, self.grid)
        across = overdispersion_p(residuals.imag, weights, variances, self.grid, only_slow=True)
        return along, across

    def _log_likelihood(self, frequency_bins: np.ndarray, phases: np.ndarray) -> np.ndarray:
        """Return Goodman's log-likelihood of each window's own coherency, in each state."""
        coherency, tapers = self._relative_coherency(
            frequency_bins, round(self.grid.points_per_band / 4)
        )
        sizes = self._attenuation(frequency_bins)[..., None] * np.sqrt(_LEVELS, dtype=np.float32)
        sizes = np.minimum(sizes, _HIGHEST)[..., None]
        along = (coherency[..., None] * np.exp(-1j * phases).astype(np.complex64)).real[:, :, None]
        tapers = tapers[..., None, None]
        values = tapers * np.log1p(-(sizes**2)) - (2 * tapers - 0.5) * np.log1p(-sizes * along)
        return np.asarray(values.reshape(*values.shape[:2], -1) / overlap_inflation(self.grid))


class EqualPhases(NamedTuple):
    """An ensemble's spectra without phase alignment, and where they matter."""

    windows: WindowSpectra
    frequency_bins: np.ndarray  # a mask


class WindowSpectra:
    """The spectra in each window, from the `sums` of single segments and their `pooled` spectra.

    `fixed` has the spans that the options prescribe, and is None where the smoother runs. `steady`
    has the spans wherever the smoother follows no change, and is None for all windows. Results of
    releases before 0.5 were made without `keeps_events`, and pooled all windows of trials too.
    """

    def __init__(self, sums: BlockSums, pooled: Spectra, keeps_events: bool = True) -> None:
        self.sums, self.pooled, self.grid = sums, pooled, sums.grid
        self.options, self._keeps_events = pooled.options, keeps_events
        smoothing = self.options.time_smoothing if self.options else 0
        self.fixed = None if smoothing == "auto" else Spans.around(self.grid, float(smoothing))
        self.steady = self.fixed
        if not self.fixed and keeps_events and self.grid.n_trials >= MANY_TRIALS:
            self.steady = Spans.around(self.grid, 0.5)
        self._of_entry = lru_cache(_KEPT_TIME_COURSES)(self._power_over_time)
        self.with_equal_phases = lru_cache(_KEPT_TIME_COURSES)(self._with_equal_phases)
        self.coherency_over_time = lru_cache(_KEPT_TIME_COURSES)(self._coherency_over_time)

    @property
    def has_classical(self) -> bool:
        """Whether the sums include the cross-products of the summed spikes."""
        return self.sums.summed_cross is not None or self.sums.summed_power is None

    def is_noisy(self, channel: int) -> bool:
        """Tell whether a channel has spiking noise."""
        return bool(self.sums.is_noisy[self.sums.index[channel]])

    def power_over_time(self, channel: int) -> PowerOverTime:
        """Return a channel's power in each window, with the smoother's time course."""
        return self._of_entry(self.sums.index[channel])

    def spectrum(self, channel: int) -> np.ndarray:
        """Return a channel's positive spectrum (window, frequency). A signal's is not smoothed."""
        entry = self.sums.index[channel]
        if not (self.options and self.is_noisy(channel)):
            values = self.power(channel, Spans.around(self.grid, 0)).value
        elif self.steady:
            smoothing = self.options.frequency_smoothing
            values = positive_power(self.power(channel, self.steady), self.grid, smoothing)
        else:
            values = np.tile(self.pooled.positive_powers[entry], (self.grid.n_windows, 1))
        if self.is_noisy(channel) and not self.fixed:
            if time_course := self.power_over_time(channel).time_course:
                bins = time_course.frequency_bins
                values[:, bins] = (
                    time_course.mean() * self.pooled.calibration.latent_share[entry, bins]
                )
            if equal := self.with_equal_phases(channel):
                unaligned = equal.windows.spectrum(channel)
                np.maximum(values, unaligned, out=values, where=equal.frequency_bins)
        return self.where_usable(values, channel).astype(self.pooled.sums.power.dtype)

    def coherency(self, pair: Pair) -> np.ndarray:
        """Return the latent coherency (window, frequency) of a pair i < j."""
        if self.steady:
            values = latent_coherency(self.coupling(pair, self.steady))
            values = values.astype(self.pooled.sums.cross.dtype)
        else:
            pooled = self.pooled.coherencies[self.sums.index[pair]]
            values = np.tile(pooled, (self.grid.n_windows, 1))
        if not self.fixed:
            fitted = self.coherency_over_time(pair)
            for time_course in fitted.time_courses:
                values[:, time_course.frequency_bins] = fitted.coherency(time_course)
        return self.where_usable(values, pair)

    def where_usable(self, values: np.ndarray, key: Key) -> np.ndarray:
        """Put NaN into the windows of (..., window, frequency) that a channel or pair lacks."""
        entries = self._entries(key)
        has_spikes = self.sums.rate[:, entries].any(axis=0).all()
        segments = self.sums.n_segments[:, entries, 0].prod(axis=1) * has_spikes
        values[..., self.grid.sum_trials(segments) == 0, :] = np.nan
        return values

    def power(self, channel: int, spans: Spans, frequency_bins: Index = ALL) -> Power:
        """Return a channel's power in some spans of windows, with errors from closed forms."""
        return self._power(self.sums.index[channel], None, spans, frequency_bins)

    def coupling(self, pair: Pair, spans: Spans, frequency_bins: Index = ALL) -> Coupling:
        """Return the spectra of a pair i < j in some spans, with errors from closed forms."""
        sums, index, (i, j) = self.sums, self.sums.index[pair], self._entries(pair)
        first = self._power(i, j, spans, frequency_bins)
        second = self._power(j, i, spans, frequency_bins)
        summed = None
        if sums.summed_cross is not None:
            summed = spans.total(sums.summed_cross[:, index, frequency_bins])
        products = sums.power[:, i, frequency_bins].astype(float) * sums.power[:, j, frequency_bins]
        n_even_segments = ratio(first.sums.power * second.sums.power, spans.total(products))[0]
        n_independent = (n_even_segments / spans.inflation).clip(1)  # Eq. 27
        pooled = self.pooled.coupling([pair])
        return Coupling(
            first=first,
            second=second,
            cross_sums=spans.total(sums.cross[:, index, frequency_bins]),
            summed_sums=summed,
            joint_rate=spans.total(sums.joint_rate[:, index]),
            latent_share=np.broadcast_to(pooled.latent_share, pooled.cross.shape)[
                :, frequency_bins
            ],
            inflation=1.0,
            tapers=sums.pair_tapers[index, frequency_bins] * n_independent,
        )

    def _entries(self, key: Key) -> list[int]:
        """Return the entry of a channel's own power, or the two of a pair."""
        index = self.sums.index[key]
        return self.sums.entries[index].tolist() if isinstance(key, tuple) else [index]

    def _with_equal_phases(self, channel: int) -> EqualPhases | None:
        """Return an ensemble without phase alignment, if its power then changes in time.

        Phases are fitted to all windows, so a time in which they are equal looks like lost power.
        """
        entry, blocks = self.sums.index[channel], self.pooled.sums.powers
        is_aligned = (blocks.power[:, entry] != blocks.summed_power[:, entry]).any(axis=0)
        if self.fixed or not (self.sums.profiles.n_choices[entry, is_aligned] > 1).any():
            return None
        pooled = Spectra(_summed_spikes(self.pooled.sums, channel), self.options)
        segments = _summed_spikes(self.sums, channel)
        segments = replace(segments, entry_tapers=segments.entry_tapers[[entry]])
        windows = WindowSpectra(segments, pooled, self._keeps_events)
        matters = np.zeros(len(is_aligned), dtype=bool)
        if time_course := windows.power_over_time(channel).time_course:
            matters[time_course.frequency_bins] = is_aligned[time_course.frequency_bins]
        return EqualPhases(windows, matters) if matters.any() else None

    def _power(self, entry: int, partner: int | None, spans: Spans, frequency_bins: Index) -> Power:
        """Return an entry's power in some spans, over the segments that a `partner` has too."""
        sums = self._segments(entry, partner, frequency_bins).map(spans.total)
        pooled = self.pooled.calibration.take(np.array([entry]), frequency_bins)
        tapers = self.sums.entry_tapers[entry, frequency_bins]
        if self.sums.is_noisy[entry]:
            tapers = pooled.tapers * overlap_inflation(self.grid)
        return Power(sums, np.ones((1, 1, 1)), pooled._replace(tapers=tapers / spans.inflation))

    def _segments(self, entry: int, partner: int | None, frequency_bins: Index) -> PowerSums:
        """Return an entry's sums (segment, frequency), with zeros where a `partner` has no data."""
        n_segments = self.sums.n_segments
        segments = self.sums.powers.map(lambda values: values[:, entry]).at(frequency_bins)
        if partner is None or (n_segments[:, partner] >= segments.n_segments).all():
            return segments
        return segments.map(lambda values: values * (n_segments[:, partner] > 0))

    def _power_over_time(self, entry: int) -> PowerOverTime:
        windows = self._segments(entry, None, ALL).map(self.grid.sum_trials)
        pooled = self.pooled.entry_power(np.array([entry]))
        tapers = self.sums.entry_tapers[entry]
        return PowerOverTime(
            windows, pooled, tapers, self.grid, keeps_events=self.steady is not None
        )

    def _coherency_over_time(self, pair: Pair) -> CoherencyOverTime:
        first, second = map(self._of_entry, self._entries(pair))
        of_windows = partial(self._window_coherency, self.sums.index[pair])
        return CoherencyOverTime(first, second, of_windows, self.pooled.coupling([pair]), self.grid)

    def _window_coherency(self, index: int, around: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a pair's coherency in each window with the noise left in, and its tapers.

        It adds up the frequency bins of `around`, which is (neighbour, frequency).
        """
        sums, grid = self.sums, self.grid
        i, j = sums.entries[index].tolist()

        def added(segments: np.ndarray, dtype: type) -> np.ndarray:
            return reduce(np.add, (segments[:, bins].astype(dtype) for bins in around))

        first = added(self._segments(i, j, ALL).power, np.float32)
        second = added(self._segments(j, i, ALL).power, np.float32)
        size = np.sqrt(grid.sum_trials(first)) * np.sqrt(grid.sum_trials(second))
        cross = grid.sum_trials(added(sums.cross[:, index], np.complex64))
        n_segments = 1.0 * (size[:, :1] > 0)
        if grid.n_segments > grid.n_windows:  # trials of uneven power count as fewer (Eq. 27)
            products = grid.sum_trials(first.astype(float) * second)
            n_segments = ratio(size.astype(float) ** 2, products) / grid.evoked_inflation
        tapers = self._tapers_around(index, around)
        return ratio(cross, size), n_segments.astype(np.float32) * tapers.astype(np.float32)

    def _tapers_around(self, index: int, around: np.ndarray) -> np.ndarray:
        """Return a segment's independent tapers. In a narrow rhythm, neighbours add fewer."""
        grid = self.grid
        distances = np.abs(around[:, None] - around) * grid.frequency_resolution
        gain = 1 / frequency_correlation(grid, distances).mean(axis=(0, 1))
        tapers = self.sums.pair_tapers[index, around[len(around) // 2]]
        return np.asarray(tapers * (1 + (gain - 1) * (tapers - 1) / max(grid.n_tapers - 1, 1)))


def _summed_spikes(sums: BlockSums, channel: int) -> BlockSums:
    """Return the sums of one ensemble's own power, with equal phases in place of aligned ones."""
    entry = sums.index[channel]
    profile = Profile(*(values[[entry]] for values in sums.profiles))
    equal = with_equal_phases(sums.powers.map(lambda values: values[:, [entry]]), profile.scatter)
    return sums.with_powers(equal, channels=[channel], pairs=[], profiles=profile)
