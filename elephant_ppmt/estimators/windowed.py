"""The estimate of each window, from the evidence of all rows.

By default a steady frequency has its pooled value in all windows, and the smoother follows one
that changes. A given `time_smoothing` pools so many neighbours instead, and the direct estimate
pools none.
"""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache, partial, reduce
from typing import NamedTuple, TypeVar

import numpy as np

from ..multitaper.arrays import ratio
from ..multitaper.evidence import ALL, BlockEvidence, Profile, RowEvidence, Sums
from ..multitaper.moments import Coupling, Power
from ..multitaper.spans import Spans
from ..multitaper.tapers import frequency_correlation, overlap_inflation
from .calibrated.coherency import latent_coherency
from .calibrated.phases import with_equal_phases
from .calibrated.whittle import positive_power
from .courses.coherency import CoherencyCourse
from .courses.power import PowerCourse
from .pooled import Pooled

_KEPT_COURSES = 16  # of entries, and of pairs: enough for a figure

AnyEvidence = TypeVar("AnyEvidence", RowEvidence, BlockEvidence)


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
