"""Tests and confidence intervals at each point of a result's time-frequency plane.

Each function takes the spectra of single windows, or the pooled ones, which are a map of one
window. It returns arrays that end in the axes (window, frequency). Pairs have i < j.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from ..core.block_sums import Key
from ..core.hmm import Spans
from ..core.moments import DETECTED, Coupling, Power
from ..core.numerics import ratio, squared
from ..core.spectra import Spectra
from ..core.time_course import WindowSpectra
from ..core.windows import Pair
from . import coherence, rhythm
from .estimate import WIDEST, deviate

AnySpectra = Spectra | WindowSpectra
_NEXT_TO_NONE = 0.03  # coherence; the smoother cannot tell its lowest three levels apart


def of_pair(
    measure: Callable[[Coupling], np.ndarray], spectra: AnySpectra, pair: Pair, pooled: bool = True
) -> np.ndarray:
    """Return a pair's measure from all windows that are `pooled` at each point, or from its own."""
    if isinstance(spectra, Spectra):
        return np.where(spectra.has_data([pair]), measure(spectra.coupling([pair])), np.nan)
    if spans := spectra.steady if pooled else Spans.around(spectra.grid, 0):
        values = measure(spectra.coupling(pair, spans))
    else:
        values = measure(spectra.pooled.coupling([pair])).repeat(spectra.grid.n_windows, axis=-2)
    if pooled and not spectra.fixed:
        for time_course in spectra.coherency_over_time(pair).time_courses:
            bins = time_course.frequency_bins
            values[..., bins] = measure(spectra.coupling(pair, time_course.spans, bins))
    return spectra.where_usable(values, pair)


def of_channel(
    measure: Callable[[Power], np.ndarray], spectra: AnySpectra, channel: int
) -> np.ndarray:
    """Return a measure of a channel's power, from all windows that are pooled at each point."""
    if isinstance(spectra, Spectra):
        power = spectra.power([channel])
        return np.where(power.sums.rate.any(), measure(power), np.nan)
    if spans := _fixed_spans(spectra, channel) or spectra.steady:
        values = measure(spectra.power(channel, spans))
    else:
        values = measure(spectra.pooled.power([channel])).repeat(spectra.grid.n_windows, axis=-2)
    if not _fixed_spans(spectra, channel) and (
        fitted := spectra.power_over_time(channel).time_course
    ):
        bins = fitted.frequency_bins
        values[..., bins] = measure(spectra.power(channel, fitted.spans, bins))
    return spectra.where_usable(values, channel)


def classical_coherence(spectra: AnySpectra, pair: Pair) -> np.ndarray:
    """Return the summed spikes' coherence, which pools windows only by a fixed `time_smoothing`."""
    is_fixed = isinstance(spectra, WindowSpectra) and spectra.fixed is not None
    return of_pair(lambda coupling: coupling.classical, spectra, pair, pooled=is_fixed)


def window_p_values(spectra: AnySpectra, pair: Pair, pooled: bool) -> np.ndarray:
    """Return the p-values of no coupling, or the smoother's posterior of none if that is less."""
    p = of_pair(coherence.p_values, spectra, pair, pooled)
    if isinstance(spectra, Spectra) or spectra.fixed or not pooled:
        return p
    for time_course in spectra.coherency_over_time(pair).time_courses:
        bins = time_course.frequency_bins
        p[:, bins] = np.minimum(p[:, bins], time_course.probability_below(_NEXT_TO_NONE))
    return spectra.where_usable(p, pair)


def span_p_values(spectra: WindowSpectra, pair: Pair, span: float) -> np.ndarray:
    """Return the p-values of no coupling in the `span` of seconds around each window."""
    spans = Spans.around(spectra.grid, (span / spectra.grid.window_size - 1) / 2)
    return spectra.where_usable(coherence.p_values(spectra.coupling(pair, spans)), pair)


def window_power_p_values(spectra: AnySpectra, channel: int) -> np.ndarray:
    """Return the p-values of no latent power, or the smoother's posterior of none if that is less.

    To the smoother, none is less than all windows together could detect.
    """
    p = of_channel(rhythm.power_p_values, spectra, channel)
    if isinstance(spectra, Spectra) or spectra.fixed:
        return p
    fitted = spectra.power_over_time(channel)
    if time_course := fitted.time_course:
        bins = time_course.frequency_bins
        none = time_course.probability_below(DETECTED * fitted.pooled.error[0, bins])
        p[:, bins] = np.minimum(p[:, bins], none)
    if equal := spectra.with_equal_phases(channel):  # `n_choices` has allowed for the better of two
        unaligned = window_power_p_values(equal.windows, channel)
        np.minimum(p, unaligned, out=p, where=equal.frequency_bins)
    return spectra.where_usable(p, channel)


def window_coherence_interval(spectra: AnySpectra, pair: Pair, level: float) -> np.ndarray:
    """Return the coherence's confidence limits (low, high), which allow for a change in time."""
    limits = of_pair(partial(coherence.coherence_interval, level=level), spectra, pair)
    if isinstance(spectra, Spectra) or spectra.fixed:
        return limits
    fitted = spectra.coherency_over_time(pair)
    bins = np.flatnonzero(np.nanmin(limits[1] - limits[0], axis=0, initial=1) < 1)
    if len(bins) and not spectra.steady:
        pooled = squared(spectra.pooled.coherencies[spectra.sums.index[pair], bins])
        margins = fitted.margins(bins, level)
        limits[..., bins] = _widened(limits[..., bins], pooled, margins).clip(0, 1)
    first = fitted.pooled.first
    for time_course in fitted.time_courses:
        bins = time_course.frequency_bins
        low, high = fitted.limits(time_course, level, deviate(level))
        unlinked = np.abs(fitted.coherency(time_course)) ** 2
        unlinked *= ratio(first.value, first.linear)[:, bins].clip(0, 1)
        limits[..., bins] = np.minimum(low, unlinked), high
    return spectra.where_usable(limits, pair)


def window_determined(spectra: AnySpectra, pair: Pair) -> np.ndarray:
    """Return the mask of the points whose coherence the data pins down."""
    mask = of_pair(coherence.determined, spectra, pair) == 1
    if isinstance(spectra, Spectra) or spectra.fixed:
        return mask
    low, high = window_coherence_interval(spectra, pair, 0.95)
    is_narrow = high - low <= WIDEST
    mask &= is_narrow
    for time_course in spectra.coherency_over_time(pair).time_courses:
        bins = time_course.frequency_bins
        behind = spectra.coupling(pair, time_course.spans, bins)
        has_power = np.minimum(behind.first.score, behind.second.score) > DETECTED
        mask[:, bins] = has_power & is_narrow[:, bins]
    return mask


def window_power_interval(spectra: AnySpectra, channel: int, level: float) -> np.ndarray:
    """Return a power's confidence limits (low, high), which allow for a change in time."""
    limits = of_channel(partial(rhythm.power_interval, level=level), spectra, channel)
    if isinstance(spectra, Spectra) or _fixed_spans(spectra, channel):
        return limits
    fitted = spectra.power_over_time(channel)
    if time_course := fitted.time_course:
        bins = time_course.frequency_bins
        low, high = time_course.limits(level)
        low *= low > time_course.levels[:, 0]  # the lowest state stands for no power
        calibration = fitted.pooled.calibration
        limits[0][:, bins] = low * calibration.least_share[:, bins]
        limits[1][:, bins] = high + calibration.unfound[:, bins]
    margins = fitted.margins(level)
    if spectra.steady:  # these spans are too short to hide a change
        margins *= np.isin(
            np.arange(margins.shape[2]), time_course.frequency_bins if time_course else []
        )
    limits = _widened(limits, spectra.spectrum(channel), margins).clip(0)
    if equal := spectra.with_equal_phases(channel):
        unaligned = window_power_interval(equal.windows, channel, level)
        np.maximum(limits, unaligned, out=limits, where=equal.frequency_bins)
    return spectra.where_usable(limits, channel)


def pooled_windows(spectra: WindowSpectra, key: Key) -> np.ndarray:
    """Return how many windows lie behind each point of a channel's power or a pair's coherence."""
    if spans := spectra.fixed if isinstance(key, tuple) else _fixed_spans(spectra, key):
        return spans.n_windows
    grid = spectra.grid
    steady = spectra.steady.n_windows if spectra.steady else grid.n_windows
    counts = np.full((grid.n_windows, grid.n_frequencies), steady)
    time_courses = (
        spectra.coherency_over_time(key).time_courses
        if isinstance(key, tuple)
        else [spectra.power_over_time(key).time_course]
    )
    for time_course in filter(None, time_courses):
        counts[:, time_course.frequency_bins] = time_course.spans.n_windows
    return counts


def _widened(limits: np.ndarray, estimate: np.ndarray, margins: np.ndarray) -> np.ndarray:
    """Return an estimate's confidence limits, widened by the `margins` of an undetected change."""
    centre = estimate.clip(*limits)
    below, above = np.hypot(limits - centre, margins)
    return np.array([centre - below, centre + above])


def _fixed_spans(spectra: WindowSpectra, channel: int) -> Spans | None:
    """Return the spans of windows behind a channel's power, unless the smoother chooses them."""
    return spectra.fixed if spectra.is_noisy(channel) else Spans.around(spectra.grid, 0)
