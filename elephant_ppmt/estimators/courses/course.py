"""The course of some frequencies, and how it is fitted."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.interpolate import Akima1DInterpolator

from ...multitaper.layout import Layout
from ...multitaper.spans import Spans
from ...multitaper.tapers import points_per_estimate
from .smoother import quantile, smooth

_SUSPECT = 0.05  # the screen's p-value from which a frequency is smoothed
_CONVINCING = 3.0  # the log-likelihood ratio from which a change is believed, had one been searched
_MOST_STATES = 1 << 22  # of all windows and tracks at a time


@dataclass(frozen=True)
class Course:
    """The posterior of a level at the frequencies that change."""

    columns: np.ndarray  # those frequencies
    levels: np.ndarray  # (column, level), rising
    posterior: np.ndarray  # (window, column, level)
    phase: np.ndarray  # (window, column); zero for a power
    spans: Spans  # the windows that more likely than not have the same state

    def mean(self, exponent: int = 1) -> np.ndarray:
        """Return the posterior mean (window, column) of a power of the level."""
        return np.asarray(np.einsum("mcs,cs->mc", self.posterior, self.levels**exponent))

    def chance_below(self, bound: np.ndarray | float) -> np.ndarray:
        """Return the posterior chance of the lowest level, or of any other up to a bound."""
        is_low = self.levels <= np.maximum(np.reshape(bound, (-1, 1)), self.levels[:, :1])
        return np.asarray(np.einsum("mcs,cs->mc", self.posterior, is_low).clip(0, 1))

    def limits(self, level: float) -> np.ndarray:
        """Return the posterior's limits (low, high)."""
        ends = (1 - level) / 2, (1 + level) / 2
        return np.array([quantile(self.posterior, self.levels, end) for end in ends])


@dataclass(frozen=True)
class Model:
    """A grid of states, which is every level at every phase, and their likelihood."""

    log_likelihood: Callable[[np.ndarray], np.ndarray]  # of columns: (window, column, state)
    levels: Callable[[np.ndarray], np.ndarray]  # of columns: (column, level)
    phases: np.ndarray


class _Fit(NamedTuple):
    columns: np.ndarray
    posterior: np.ndarray  # (window, column, level)
    redrawn: np.ndarray  # (window, column): the chance of a new state
    phase: np.ndarray
    support: np.ndarray  # (column,): the log-likelihood beyond that of the best constant


def fit_course(
    model: Model, screened: np.ndarray, is_rhythm: np.ndarray, layout: Layout
) -> Course | None:
    """Return the course of the frequencies that change, given the screen's p; None if none does.

    The few rhythms are searched apart from all other frequencies, and so need less support.
    """
    n_searched = np.where(is_rhythm, is_rhythm.sum(), len(screened)) / points_per_estimate(layout)
    n_searched = n_searched.clip(1)
    suspected = screened < _SUSPECT / np.where(is_rhythm, 1, n_searched)
    if not suspected.any():
        return None
    fit = _fit_in_parts(model, np.flatnonzero(_with_flanks(suspected, layout)), layout)
    if fit is None:
        return None
    changing = np.zeros(len(suspected), dtype=bool)
    changing[fit.columns] = fit.support > _CONVINCING + np.log(n_searched[fit.columns])
    kept = _with_flanks(changing & suspected, layout)[fit.columns]
    if not kept.any():
        return None
    return Course(
        columns=fit.columns[kept],
        levels=model.levels(fit.columns[kept]),
        posterior=fit.posterior[:, kept],
        phase=fit.phase[:, kept],
        spans=_spans(fit.redrawn[:, kept], layout),
    )


def _fit_in_parts(model: Model, columns: np.ndarray, layout: Layout) -> _Fit | None:
    n_states = layout.n_windows * model.levels(columns[:1]).size * len(model.phases)
    parts = np.array_split(columns, min(-(-len(columns) * n_states // _MOST_STATES), len(columns)))
    fits = [found for part in parts if (found := _fit(model, part, layout))]
    return _Fit(*map(np.hstack, zip(*fits, strict=True))) if fits else None


def _with_flanks(changing: np.ndarray, layout: Layout) -> np.ndarray:
    """Add the frequencies that the tapers join to these, or a rhythm shows before its onset."""
    return np.asarray(ndimage.maximum_filter1d(changing, 2 * round(layout.points_per_band / 2) + 1))


def _fit(model: Model, columns: np.ndarray, layout: Layout) -> _Fit | None:
    """Return the smoother's fit; None if no column can beat a constant."""
    levels = model.levels(columns)
    shape = *levels.shape, len(model.phases)
    log_likelihood = model.log_likelihood(columns)
    steady = _highest(log_likelihood.sum(axis=0, dtype=float).reshape(shape).max(axis=2))
    found = smooth(log_likelihood, layout.step_bins / layout.window_bins, steady - _CONVINCING)
    if found is None:
        return None
    posterior = found.posterior.reshape(-1, *shape)
    by_phase = np.einsum("mcsp,cs->mcp", posterior, np.sqrt(levels))
    phase = np.angle(by_phase @ np.exp(1j * model.phases))
    return _Fit(columns, posterior.sum(axis=3), found.redrawn, phase, found.log_likelihood - steady)


def _highest(by_level: np.ndarray) -> np.ndarray:
    """Return the top of each track's log-likelihood, which may lie between two levels."""
    places = np.arange(by_level.shape[1])
    between = np.linspace(0, places[-1], 16 * len(places))
    return np.asarray(Akima1DInterpolator(places, by_level, axis=1)(between).max(axis=1))


def _spans(redrawn: np.ndarray, layout: Layout) -> Spans:
    """Return the windows that are joined to each one with a chance of a half or more (Eq. 33)."""
    hazard = np.cumsum(-np.log1p(-redrawn.clip(0, 0.99).astype(float)), axis=0)
    first = [np.searchsorted(cumulative, cumulative - np.log(2)) for cumulative in hazard.T]
    stop = [np.searchsorted(cumulative, cumulative + np.log(2)) for cumulative in hazard.T]
    return Spans(layout, np.transpose(first), np.transpose(stop))
