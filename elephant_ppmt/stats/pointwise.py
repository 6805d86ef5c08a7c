"""Tests and confidence intervals at each point of a result's time-frequency plane."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from ..core.hmm import Spans
from ..core.moments import DETECTED, Coupling, Power
from ..core.numerics import ratio, squared
from ..core.spectra import Pooled
from ..core.time_course import Windowed
from . import coherence, rhythm
from .estimate import WIDEST, deviate

Resolved = Pooled | Windowed
_NEXT_TO_NONE = 0.03  # coherence; the smoother cannot tell its lowest three levels apart


def of_pair(
    measure: Callable[[Coupling], np.ndarray], moments: Resolved, place: int, pooled: bool = True
) -> np.ndarray:
    """Return a measure (..., window, frequency) of the windows behind each point, or of its own."""
    places = np.array([place])
    if isinstance(moments, Pooled):
        return np.where(moments.has_data(places), measure(moments.coupling(places)), np.nan)
    if spans := moments.fixed if pooled else Spans.around(moments.layout, 0):
        values = measure(moments.coupling(place, spans))
    else:
        values = measure(moments.pooled.coupling(places)).repeat(moments.layout.n_windows, axis=-2)
        for course in moments.coherency_course(place).courses:
            values[..., course.columns] = measure(
                moments.coupling(place, course.spans, course.columns)
            )
    return moments.where_usable(values, *moments.evidence.entries[place])


def of_channel(measure: Callable[[Power], np.ndarray], moments: Resolved, place: int) -> np.ndarray:
    """Return the same for a measure of a channel's power."""
    places = np.array([place])
    if isinstance(moments, Pooled):
        power = moments.power(places)
        return np.where(power.sums.rate.any(), measure(power), np.nan)
    if spans := _fixed_spans(moments, place):
        values = measure(moments.power(place, spans))
    else:
        values = measure(moments.pooled.power(places)).repeat(moments.layout.n_windows, axis=-2)
        if course := moments.power_course(place).course:
            values[..., course.columns] = measure(
                moments.power(place, course.spans, course.columns)
            )
    return moments.where_usable(values, place)


def window_p_values(moments: Resolved, place: int, pooled: bool) -> np.ndarray:
    """Return the test of no coupling; or the smoother's chance of none, if that is less."""
    p = of_pair(coherence.p_values, moments, place, pooled)
    if isinstance(moments, Pooled) or moments.fixed or not pooled:
        return p
    for course in moments.coherency_course(place).courses:
        p[:, course.columns] = np.minimum(p[:, course.columns], course.chance_below(_NEXT_TO_NONE))
    return moments.where_usable(p, *moments.evidence.entries[place])


def window_power_p_values(moments: Resolved, place: int) -> np.ndarray:
    """Return the same for latent power. Next to none is less than all windows could detect."""
    p = of_channel(rhythm.power_p_values, moments, place)
    if isinstance(moments, Pooled) or moments.fixed:
        return p
    fitted = moments.power_course(place)
    if course := fitted.course:
        none = course.chance_below(DETECTED * fitted.pooled.error[0, course.columns])
        p[:, course.columns] = np.minimum(p[:, course.columns], none)
    if equal := moments.with_equal_phases(place):  # `n_choices` has allowed for the better of two
        np.minimum(p, window_power_p_values(equal.windows, 0), out=p, where=equal.columns)
    return moments.where_usable(p, place)


def window_coherence_interval(moments: Resolved, place: int, level: float) -> np.ndarray:
    """Return the limits (low, high) of the coherence. They allow for a change in time."""
    limits = of_pair(partial(coherence.coherence_interval, level=level), moments, place)
    if isinstance(moments, Pooled) or moments.fixed:
        return limits
    fitted = moments.coherency_course(place)
    first = fitted.pooled.first
    if len(columns := np.flatnonzero(np.nanmin(limits[1] - limits[0], axis=0, initial=1) < 1)):
        pooled = squared(moments.pooled.coherencies[place, columns])
        margins = fitted.margins(columns, level)
        limits[..., columns] = _widened(limits[..., columns], pooled, margins).clip(0, 1)
    for course in fitted.courses:
        low, high = fitted.limits(course, level, deviate(level))
        unlinked = np.abs(fitted.coherency(course)) ** 2
        unlinked *= ratio(first.value, first.linear)[:, course.columns].clip(0, 1)
        limits[..., course.columns] = np.minimum(low, unlinked), high
    return moments.where_usable(limits, *moments.evidence.entries[place])


def window_determined(moments: Resolved, place: int) -> np.ndarray:
    """Return the mask of the points whose coherence the data pins down."""
    mask = of_pair(coherence.determined, moments, place) == 1
    if isinstance(moments, Pooled) or moments.fixed:
        return mask
    low, high = window_coherence_interval(moments, place, 0.95)
    mask &= high - low <= WIDEST
    for course in moments.coherency_course(place).courses:
        behind = moments.coupling(place, course.spans, course.columns)
        has_power = np.minimum(behind.first.score, behind.second.score) > DETECTED
        mask[:, course.columns] = has_power & ((high - low)[:, course.columns] <= WIDEST)
    return mask


def window_power_interval(moments: Resolved, place: int, level: float) -> np.ndarray:
    """Return the limits (low, high) of a power. They allow for a change in time."""
    limits = of_channel(partial(rhythm.power_interval, level=level), moments, place)
    if isinstance(moments, Pooled) or _fixed_spans(moments, place):
        return limits
    fitted = moments.power_course(place)
    if course := fitted.course:
        low, high = course.limits(level)
        low *= low > course.levels[:, 0]  # the lowest state stands for no power
        calibration = moments.pooled.calibration.take(np.array([place]), course.columns)
        limits[..., course.columns] = low * calibration.least_share, high + calibration.unfound
    limits = _widened(limits, moments.spectrum(place), fitted.margins(level)).clip(0)
    if equal := moments.with_equal_phases(place):
        np.maximum(
            limits, window_power_interval(equal.windows, 0, level), out=limits, where=equal.columns
        )
    return moments.where_usable(limits, place)


def pooled_windows(moments: Windowed, place: int, is_pair: bool) -> np.ndarray:
    """Return how many windows lie behind each point of a pair, or else of a channel."""
    layout = moments.layout
    if spans := moments.fixed if is_pair else _fixed_spans(moments, place):
        return spans.n_windows
    counts = np.full((layout.n_windows, layout.n_frequencies), layout.n_windows)
    courses = (
        moments.coherency_course(place).courses if is_pair else [moments.power_course(place).course]
    )
    for course in filter(None, courses):
        counts[:, course.columns] = course.spans.n_windows
    return counts


def _widened(limits: np.ndarray, estimate: np.ndarray, margins: np.ndarray) -> np.ndarray:
    """Return the limits of an estimate, with the `margins` for an undetected change."""
    centre = estimate.clip(*limits)
    below, above = np.hypot(limits - centre, margins)
    return np.array([centre - below, centre + above])


def _fixed_spans(moments: Windowed, place: int) -> Spans | None:
    """Return the spans of a channel's power, unless the smoother chooses them."""
    return moments.fixed if moments.evidence.is_noisy[place] else Spans.around(moments.layout, 0)
