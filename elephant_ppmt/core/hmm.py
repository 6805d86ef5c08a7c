"""A hidden Markov smoother of power or coherency over time (docs/theory.md, section 6).

The state lies on a grid. From one window to the next it stays, or is drawn afresh from a prior.
A *track* is one frequency of one channel or pair, and arrays are (window, track, state).

Each window's state is taken to scatter about a centre with some spread. Neither is known, so all
are tried, and each counts by its likelihood. Much data rules a wide spread out, and little cannot.
The same is done for runs of windows, which show a weak change that lasts.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.interpolate import Akima1DInterpolator
from scipy.ndimage import uniform_filter1d
from scipy.special import chdtrc, ndtr, softmax

from .multitaper import inflation, points_per_estimate
from .numerics import cache_slices, ratio
from .windows import WindowGrid

_SUSPECT = 0.05  # the screen's p-value from which a frequency is smoothed
_CONVINCING = 3.0  # the log-likelihood ratio from which a change is believed, had one been searched
_MOST_STATES = 1 << 22  # of all windows and tracks at a time
_REDRAW_PROBABILITIES = (0.002, 0.008, 0.03, 0.1, 0.25, 0.6)  # per window length
_PRIOR_FITS = 5
_EVEN_SHARE = 0.1  # of the prior stays even, so that no state is ruled out
_MOST_MISFIT = 2.0  # the factor by which a window's variance may miss its model without a change
_RUN = 7  # windows
_SPREADS = np.array([0.2, 0.6, 1, 1.5, 2.2, 3.2, 4.5, 6.5, 9])  # in steps between the states


@dataclass(frozen=True)
class Spans:
    """Point (m, f) pools windows first[m, f] to stop[m, f] - 1. Both broadcast in frequency."""

    grid: WindowGrid
    first: np.ndarray
    stop: np.ndarray

    @classmethod
    def around(cls, grid: WindowGrid, reach: float) -> Spans:
        """Return the spans that reach so many window lengths to each side."""
        steps = round(reach * grid.window_bins / grid.step_bins)
        windows = np.arange(grid.n_windows)[:, None]
        return cls(grid, (windows - steps).clip(0), (windows + steps + 1).clip(0, len(windows)))

    @property
    def n_windows(self) -> np.ndarray:
        """The windows of each span."""
        return self.stop - self.first

    @property
    def inflation(self) -> np.ndarray:
        """The factor on the variance of each span's sums, as segments are not independent."""
        return inflation(self.grid, self.n_windows) * self.grid.evoked_inflation

    def total(self, segments: np.ndarray) -> np.ndarray:
        """Add up (segment, frequency or 1) over each span, as one block: (1, window, frequency)."""
        dtype = np.result_type(segments, np.float64)
        windows = self.grid.sum_trials(segments.astype(dtype, copy=False))
        if self.n_windows.max() == 1:
            return windows[None]
        running = np.cumsum(np.pad(windows, ((1, 0), (0, 0))), axis=0)
        start, stop = (np.take_along_axis(running, end, axis=0) for end in (self.first, self.stop))
        return np.asarray(stop - start)[None]


@dataclass(frozen=True)
class TimeCourse:
    """The posterior of a level at the frequencies that change."""

    frequency_bins: np.ndarray  # those frequencies
    levels: np.ndarray  # (frequency, level), rising
    posterior: np.ndarray  # (window, frequency, level)
    phase: np.ndarray  # (window, frequency); zero for a power
    spans: Spans  # the windows that more likely than not have the same state

    def mean(self, exponent: int = 1) -> np.ndarray:
        """Return the posterior mean (window, frequency) of a power of the level."""
        return np.asarray(np.einsum("mcs,cs->mc", self.posterior, self.levels**exponent))

    def probability_below(self, bound: np.ndarray | float) -> np.ndarray:
        """Return the posterior probability of the lowest level, or of any other up to a bound."""
        is_low = self.levels <= np.maximum(np.reshape(bound, (-1, 1)), self.levels[:, :1])
        return np.asarray(np.einsum("mcs,cs->mc", self.posterior, is_low).clip(0, 1))

    def limits(self, level: float) -> np.ndarray:
        """Return the posterior's limits (low, high)."""
        ends = (1 - level) / 2, (1 + level) / 2
        return np.array([quantile(self.posterior, self.levels, end) for end in ends])


@dataclass(frozen=True)
class Model:
    """A grid of states, which is every level at every phase, and their likelihood."""

    # Both functions take some frequency bins.
    log_likelihood: Callable[[np.ndarray], np.ndarray]  # gives (window, frequency, state)
    levels: Callable[[np.ndarray], np.ndarray]  # gives (frequency, level)
    phases: np.ndarray


class _Fit(NamedTuple):
    frequency_bins: np.ndarray
    posterior: np.ndarray  # (window, frequency, level)
    redrawn: np.ndarray  # (window, frequency): the probability of a new state
    phase: np.ndarray
    support: np.ndarray  # (frequency,): the log-likelihood beyond that of the best constant


def fit_time_course(
    model: Model,
    screened: np.ndarray,
    is_rhythm: np.ndarray,
    grid: WindowGrid,
    keeps_events: bool = False,
) -> TimeCourse | None:
    """Return the time course of the frequencies that change, given p-values of no change.

    The few rhythms are searched apart from all other frequencies, and so need less support. With
    `keeps_events`, a frequency is left out if the smoother pools all windows at some point of it.
    """
    n_searched = np.where(is_rhythm, is_rhythm.sum(), len(screened)) / points_per_estimate(grid)
    n_searched = n_searched.clip(1)
    suspected = screened < _SUSPECT / np.where(is_rhythm, 1, n_searched)
    if not suspected.any():
        return None
    fit = _fit_in_parts(model, np.flatnonzero(_with_flanks(suspected, grid)), grid)
    if fit is None:
        return None
    changing = np.zeros(len(suspected), dtype=bool)
    needed = _CONVINCING + np.log(n_searched[fit.frequency_bins])
    changing[fit.frequency_bins] = fit.support > needed
    kept = _with_flanks(changing & suspected, grid)[fit.frequency_bins]
    if keeps_events and kept.any():
        kept &= _spans(fit.redrawn, grid).n_windows.max(axis=0) < grid.n_windows
    if not kept.any():
        return None
    return TimeCourse(
        frequency_bins=fit.frequency_bins[kept],
        levels=model.levels(fit.frequency_bins[kept]),
        posterior=fit.posterior[:, kept],
        phase=fit.phase[:, kept],
        spans=_spans(fit.redrawn[:, kept], grid),
    )


def _fit_in_parts(model: Model, frequency_bins: np.ndarray, grid: WindowGrid) -> _Fit | None:
    n_states = grid.n_windows * model.levels(frequency_bins[:1]).size * len(model.phases)
    parts = np.array_split(
        frequency_bins, min(-(-len(frequency_bins) * n_states // _MOST_STATES), len(frequency_bins))
    )
    fits = [found for part in parts if (found := _fit(model, part, grid))]
    return _Fit(*map(np.hstack, zip(*fits, strict=True))) if fits else None


def _with_flanks(changing: np.ndarray, grid: WindowGrid) -> np.ndarray:
    """Add the frequencies that the tapers join to these, or a rhythm shows before its onset."""
    return np.asarray(ndimage.maximum_filter1d(changing, 2 * round(grid.points_per_band / 2) + 1))


def _fit(model: Model, frequency_bins: np.ndarray, grid: WindowGrid) -> _Fit | None:
    """Return the smoother's fit; None if no frequency can beat a constant."""
    levels = model.levels(frequency_bins)
    shape = *levels.shape, len(model.phases)
    log_likelihood = model.log_likelihood(frequency_bins)
    steady = _highest(log_likelihood.sum(axis=0, dtype=float).reshape(shape).max(axis=2))
    found = smooth(log_likelihood, grid.step_bins / grid.window_bins, steady - _CONVINCING)
    if found is None:
        return None
    posterior = found.posterior.reshape(-1, *shape)
    by_phase = np.einsum("mcsp,cs->mcp", posterior, np.sqrt(levels))
    phase = np.angle(by_phase @ np.exp(1j * model.phases))
    return _Fit(
        frequency_bins, posterior.sum(axis=3), found.redrawn, phase, found.log_likelihood - steady
    )


def _highest(by_level: np.ndarray) -> np.ndarray:
    """Return the top of each track's log-likelihood, which may lie between two levels."""
    indices = np.arange(by_level.shape[1])
    between = np.linspace(0, indices[-1], 16 * len(indices))
    return np.asarray(Akima1DInterpolator(indices, by_level, axis=1)(between).max(axis=1))


def _spans(redrawn: np.ndarray, grid: WindowGrid) -> Spans:
    """Return the windows that share each one's state with probability 1/2 or more (Eq. 33)."""
    hazard = np.cumsum(-np.log1p(-redrawn.clip(0, 0.99).astype(float)), axis=0)
    first = [np.searchsorted(cumulative, cumulative - np.log(2)) for cumulative in hazard.T]
    stop = [np.searchsorted(cumulative, cumulative + np.log(2)) for cumulative in hazard.T]
    return Spans(grid, np.transpose(first), np.transpose(stop))


class Smoothed(NamedTuple):
    """What all windows say about each one."""

    posterior: np.ndarray  # (window, track, state)
    redrawn: np.ndarray  # (window, track): the probability that the state is new in a window
    log_likelihood: np.ndarray  # (track,): of all windows


def smooth(log_likelihood: np.ndarray, step: float, enough: np.ndarray) -> Smoothed | None:
    """Fit the probability of a new state and the prior over states; return the posterior.

    It gives up at once if no track's log-likelihood begins above `enough`.
    `step` is the time from one window to the next, in window lengths.
    """
    top = log_likelihood.max(axis=2, keepdims=True)
    likelihood = np.exp((log_likelihood - top).clip(-30), dtype=np.float32)
    probabilities = step * np.array(_REDRAW_PROBABILITIES, np.float32)
    prior = np.full(likelihood.shape[1:], 1 / likelihood.shape[2], np.float32)
    offset = top.sum(axis=(0, 2), dtype=float)
    for _ in range(_PRIOR_FITS):
        fits = _filter(likelihood, prior, probabilities[:, None, None]) + offset
        if (fits.max(axis=0) < enough).all():
            return None
        redraw_probability = probabilities[fits.argmax(axis=0), None]
        posterior, redrawn = _posterior(likelihood, prior, redraw_probability)
        prior = _refitted(prior, posterior)
    return Smoothed(posterior, redrawn, fits.max(axis=0))


def _refitted(prior: np.ndarray, posterior: np.ndarray) -> np.ndarray:
    """Move the prior towards the states' mean posterior, by twice EM's slow step."""
    fitted = posterior.mean(axis=0) ** 2 / prior
    fitted /= fitted.sum(axis=1, keepdims=True)
    return np.asarray((1 - _EVEN_SHARE) * fitted + _EVEN_SHARE / prior.shape[1], np.float32)


def _filter(
    likelihood: np.ndarray,
    prior: np.ndarray,
    redraw_probability: np.ndarray,
    states: np.ndarray | None = None,
) -> np.ndarray:
    """Return the log-likelihood of all windows, and write out the filtered `states` (Eq. 30)."""
    fresh, stays = redraw_probability * prior, 1 - redraw_probability
    state = np.broadcast_to(prior, fresh.shape).copy()
    totals = np.empty((len(likelihood), *state.shape[:-1], 1), np.float32)
    ones = np.ones((state.shape[-1], 1), np.float32)
    for window, of_window in enumerate(likelihood):
        state *= stays
        state += fresh
        state *= of_window
        state /= np.matmul(state, ones, out=totals[window])
        if states is not None:
            states[window] = state
    return np.asarray(np.log(totals).sum(axis=0, dtype=float)[..., 0])


def _posterior(
    likelihood: np.ndarray, prior: np.ndarray, redraw_probability: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each window's posterior and probability of a new state: forward-backward (Eq. 31)."""
    earlier, later = np.empty((2, *likelihood.shape), np.float32)
    _filter(likelihood, prior, redraw_probability, earlier)
    _filter(likelihood[::-1], prior, redraw_probability, later[::-1])
    predicted = np.concatenate(
        [prior[None], (1 - redraw_probability) * earlier[:-1] + redraw_probability * prior]
    )
    posterior = predicted * later / prior
    total = posterior.sum(axis=2, keepdims=True)
    return posterior / total, (redraw_probability / total)[..., 0]


def quantile(posterior: np.ndarray, levels: np.ndarray, probability: float) -> np.ndarray:
    """Return a quantile (window, track) of states at `levels` (track, state), which rise.

    It is taken one level further out, since the truth may lie anywhere between two.
    """
    index = np.sum(np.cumsum(posterior, axis=2) < probability, axis=2).clip(0, levels.shape[1] - 1)
    outer = (index + (1 if probability > 0.5 else -1)).clip(0, levels.shape[1] - 1)
    return np.asarray(levels[np.arange(len(levels)), outer])


def screened_bins(grid: WindowGrid) -> slice:
    """Return frequencies that lie close enough to speak for those between them."""
    return slice(None, None, max(round(points_per_estimate(grid) / 2), 1))


def overdispersion_p(
    residuals: np.ndarray,
    weights: np.ndarray,
    variances: np.ndarray,
    grid: WindowGrid,
    deviance: Callable[[np.ndarray], np.ndarray] = np.square,
    only_slow: bool = False,
) -> np.ndarray:
    """Return each frequency's test that the `screened_bins` scatter as their variances say.

    It averages windows in ones, twos, fours and so on, and allows for taking the best of those.
    Scatter from window to window does not count if most frequencies have it, or if `only_slow`.
    """
    weights = weights[:: grid.gap]  # windows that overlap are not independent
    sums = weights * residuals[:: grid.gap]
    variances = weights**2 * variances[:: grid.gap]
    p, misfit, n_tests = np.ones(sums.shape[1]), None, 0
    while len(sums) > 1:
        total = variances.sum(axis=0)
        count = ratio(total**2, np.einsum("mf,mf->f", variances, variances))
        seen = np.einsum("mf,mf,mf->f", weights, weights, deviance(ratio(sums, weights)))
        dispersion = ratio(seen, total)
        if misfit is None:
            misfit = np.clip(dispersion if only_slow else np.median(dispersion), 1, _MOST_MISFIT)
        p = np.minimum(p, chdtrc((count - 1).clip(0.5), count * dispersion / misfit))
        sums, weights, variances = map(_in_twos, (sums, weights, variances))
        n_tests += 1
    all_p = np.ones(grid.n_frequencies)
    all_p[screened_bins(grid)] = p * max(n_tests, 1)
    return all_p


def gamma_deviance(excess: np.ndarray) -> np.ndarray:
    """Return the deviance of a power that is 1 + `excess` times its mean."""
    excess = excess.clip(-0.95)  # products of different units can go below zero
    return np.asarray(2 * (excess - np.log1p(excess)))


def _in_twos(windows: np.ndarray) -> np.ndarray:
    sums = windows[::2].copy()
    sums[: len(windows) // 2] += windows[1::2]
    return sums


def window_margins(
    log_likelihood: Callable[[np.ndarray], np.ndarray],
    levels: np.ndarray,
    frequency_bins: np.ndarray,
    n_windows: int,
    level: float,
) -> np.ndarray:
    """Return how far each window may lie below and above the centre, as (2, window, frequency).

    `log_likelihood` gives (window, frequency, state) of some frequency bins, and `levels` is
    (frequency, state).
    """
    margins = np.empty((2, n_windows, len(frequency_bins)))
    for part in cache_slices(
        len(frequency_bins), n_windows * levels.shape[1] * len(_SPREADS) // 16
    ):
        of_windows = log_likelihood(frequency_bins[part])
        of_runs = uniform_filter1d(of_windows, _RUN, axis=0, mode="constant") * _RUN
        margins[..., part] = np.maximum(
            _margins(of_windows, 1, levels[part], level),
            _margins(of_runs, _RUN, levels[part], level),
        )
    return margins.clip(0)


def _margins(log_likelihood: np.ndarray, step: int, levels: np.ndarray, level: float) -> np.ndarray:
    """Return the margins, given each window's likelihood. Those a `step` apart are independent."""
    priors, widths = _priors(levels.shape[1])
    relative = log_likelihood - log_likelihood.max(axis=2, keepdims=True)
    likelihood = np.exp(relative.clip(-30), dtype=np.float32)
    independent = likelihood[min(step // 2, len(likelihood) - 1) :: step]
    fits = np.log(independent.reshape(-1, priors.shape[1]) @ priors.T)
    fits = fits.reshape(len(independent), -1, len(priors)).sum(axis=0, dtype=float)
    typical = softmax(fits + np.log(widths), axis=1) @ priors
    centre = _quantile(typical, levels, 0.5)
    low, high = (_quantile(likelihood * typical, levels, (1 + s * level) / 2) for s in (-1, 1))
    return np.array([centre - low, high - centre])


def _priors(n_states: int) -> tuple[np.ndarray, np.ndarray]:
    """Return normal distributions (candidate, state), and the spreads that each stands for.

    What lies beyond the lowest or the highest state counts for that state.
    """
    edges = np.hstack([-np.inf, np.arange(n_states - 1) + 0.5, np.inf])
    deviates = (edges - np.arange(n_states)[:, None, None]) / _SPREADS[:, None]
    priors = np.diff(ndtr(deviates)).reshape(-1, n_states)
    return priors.clip(1e-12).astype(np.float32), np.tile(np.gradient(_SPREADS), n_states)


def _quantile(weights: np.ndarray, levels: np.ndarray, probability: float) -> np.ndarray:
    """Return a quantile of weights (..., frequency, state), each spread over the step around it."""
    below = np.cumsum(weights, axis=-1)
    wanted = probability * below[..., -1:]
    index = np.sum((1 - (below - wanted) / weights.clip(1e-30)).clip(0, 1), axis=-1) - 0.5
    index = index.clip(0, levels.shape[1] - 1)
    lower = index.astype(int).clip(0, levels.shape[1] - 2)
    low, high = (levels[np.arange(len(levels)), lower + step] for step in (0, 1))
    return np.asarray(low + (index - lower) * (high - low))
