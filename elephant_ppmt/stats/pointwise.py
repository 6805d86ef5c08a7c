"""Tests and confidence intervals at each point of a result's time-frequency plane."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from ..core.hmm import Spans
from ..core.moments import DETECTED, Coupling, Power
from ..core.numerics import ratio, squared
from ..core.spectra import Spectra
from ..core.time_course import WindowSpectra
from . import coherence, rhythm
from .estimate import WIDEST, deviate

Resolved = Spectra | WindowSpectra
_NEXT_TO_NONE = 0.03  # coherence; the smoother cannot tell its lowest three levels apart


def of_pair(
    measure: Callable[[Coupling], np.ndarray], moments: Resolved, index: int, pooled: bool = True
) -> np.ndarray:
    """Return a measure (..., window, frequency) of the windows behind each point, or of its own."""
    indices = np.array([index])
    if isinstance(moments, Spectra):
        return np.where(moments.has_data(indices), measure(moments.coupling(indices)), np.nan)
    if spans := moments.fixed if pooled else Spans.around(moments.grid, 0):
        values = measure(moments.coupling(index, spans))
    else:
        values = measure(moments.pooled.coupling(indices)).repeat(moments.grid.n_windows, axis=-2)
        for time_course in moments.coherency_over_time(index).time_courses:
            values[..., time_course.frequency_bins] = measure(
                moments.coupling(index, time_course.spans, time_course.frequency_bins)
            )
    return moments.where_usable(values, *moments.evidence.entries[index])


def of_channel(measure: Callable[[Power], np.ndarray], moments: Resolved, index: int) -> np.ndarray:
    """Return the same for a measure of a channel's power."""
    indices = np.array([index])
    if isinstance(moments, Spectra):
        power = moments.power(indices)
        return np.where(power.sums.rate.any(), measure(power), np.nan)
    if spans := _fixed_spans(moments, index):
        values = measure(moments.power(index, spans))
    else:
        values = measure(moments.pooled.power(indices)).repeat(moments.grid.n_windows, axis=-2)
        if time_course := moments.power_over_time(index).time_course:
            values[..., time_course.frequency_bins] = measure(
                moments.power(index, time_course.spans, time_course.frequency_bins)
            )
    return moments.where_usable(values, index)


def window_p_values(moments: Resolved, index: int, pooled: bool) -> np.ndarray:
    """Return the test of no coupling; or the smoother's chance of none, if that is less."""
    p = of_pair(coherence.p_values, moments, index, pooled)
    if isinstance(moments, Spectra) or moments.fixed or not pooled:
        return p
    for time_course in moments.coherency_over_time(index).time_courses:
        p[:, time_course.frequency_bins] = np.minimum(
            p[:, time_course.frequency_bins], time_course.probability_below(_NEXT_TO_NONE)
        )
    return moments.where_usable(p, *moments.evidence.entries[index])


def window_power_p_values(moments: Resolved, index: int) -> np.ndarray:
    """Return the same for latent power. Next to none is less than all windows could detect."""
    p = of_channel(rhythm.power_p_values, moments, index)
    if isinstance(moments, Spectra) or moments.fixed:
        return p
    fitted = moments.power_over_time(index)
    if time_course := fitted.time_course:
        none = time_course.probability_below(
            DETECTED * fitted.pooled.error[0, time_course.frequency_bins]
        )
        p[:, time_course.frequency_bins] = np.minimum(p[:, time_course.frequency_bins], none)
    if equal := moments.with_equal_phases(index):  # `n_choices` has allowed for the better of two
        np.minimum(p, window_power_p_values(equal.windows, 0), out=p, where=equal.frequency_bins)
    return moments.where_usable(p, index)


def window_coherence_interval(moments: Resolved, index: int, level: float) -> np.ndarray:
    """Return the limits (low, high) of the coherence. They allow for a change in time."""
    limits = of_pair(partial(coherence.coherence_interval, level=level), moments, index)
    if isinstance(moments, Spectra) or moments.fixed:
        return limits
    fitted = moments.coherency_over_time(index)
    first = fitted.pooled.first
    if len(
        frequency_bins := np.flatnonzero(np.nanmin(limits[1] - limits[0], axis=0, initial=1) < 1)
    ):
        pooled = squared(moments.pooled.coherencies[index, frequency_bins])
        margins = fitted.margins(frequency_bins, level)
        limits[..., frequency_bins] = _widened(limits[..., frequency_bins], pooled, margins).clip(
            0, 1
        )
    for time_course in fitted.time_courses:
        low, high = fitted.limits(time_course, level, deviate(level))
        unlinked = np.abs(fitted.coherency(time_course)) ** 2
        unlinked *= ratio(first.value, first.linear)[:, time_course.frequency_bins].clip(0, 1)
        limits[..., time_course.frequency_bins] = np.minimum(low, unlinked), high
    return moments.where_usable(limits, *moments.evidence.entries[index])


def window_determined(moments: Resolved, index: int) -> np.ndarray:
    """Return the mask of the points whose coherence the data pins down."""
    mask = of_pair(coherence.determined, moments, index) == 1
    if isinstance(moments, Spectra) or moments.fixed:
        return mask
    low, high = window_coherence_interval(moments, index, 0.95)
    mask &= high - low <= WIDEST
    for time_course in moments.coherency_over_time(index).time_courses:
        behind = moments.coupling(index, time_course.spans, time_course.frequency_bins)
        has_power = np.minimum(behind.first.score, behind.second.score) > DETECTED
        mask[:, time_course.frequency_bins] = has_power & (
            (high - low)[:, time_course.frequency_bins] <= WIDEST
        )
    return mask


def window_power_interval(moments: Resolved, index: int, level: float) -> np.ndarray:
    """Return the limits (low, high) of a power. They allow for a change in time."""
    limits = of_channel(partial(rhythm.power_interval, level=level), moments, index)
    if isinstance(moments, Spectra) or _fixed_spans(moments, index):
        return limits
    fitted = moments.power_over_time(index)
    if time_course := fitted.time_course:
        low, high = time_course.limits(level)
        low *= low > time_course.levels[:, 0]  # the lowest state stands for no power
        calibration = moments.pooled.calibration.take(np.array([index]), time_course.frequency_bins)
        limits[..., time_course.frequency_bins] = (
            low * calibration.least_share,
            high + calibration.unfound,
        )
    limits = _widened(limits, moments.spectrum(index), fitted.margins(level)).clip(0)
    if equal := moments.with_equal_phases(index):
        np.maximum(
            limits,
            window_power_interval(equal.windows, 0, level),
            out=limits,
            where=equal.frequency_bins,
        )
    return moments.where_usable(limits, index)


def pooled_windows(moments: WindowSpectra, index: int, is_pair: bool) -> np.ndarray:
    """Return how many windows lie behind each point of a pair, or else of a channel."""
    grid = moments.grid
    if spans := moments.fixed if is_pair else _fixed_spans(moments, index):
        return spans.n_windows
    counts = np.full((grid.n_windows, grid.n_frequencies), grid.n_windows)
    time_courses = (
        moments.coherency_over_time(index).time_courses
        if is_pair
        else [moments.power_over_time(index).time_course]
    )
    for time_course in filter(None, time_courses):
        counts[:, time_course.frequency_bins] = time_course.spans.n_windows
    return counts


def _widened(limits: np.ndarray, estimate: np.ndarray, margins: np.ndarray) -> np.ndarray:
    """Return the limits of an estimate, with the `margins` for an undetected change."""
    centre = estimate.clip(*limits)
    below, above = np.hypot(limits - centre, margins)
    return np.array([centre - below, centre + above])


def _fixed_spans(moments: WindowSpectra, index: int) -> Spans | None:
    """Return the spans of a channel's power, unless the smoother chooses them."""
    return moments.fixed if moments.evidence.is_noisy[index] else Spans.around(moments.grid, 0)
