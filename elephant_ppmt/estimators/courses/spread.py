"""How far single windows may lie from the pooled value where no change is believed (Eq. 34).

Each window's state is taken to scatter about a centre with some spread. Neither is known, so all
are tried, and each counts by its likelihood. Much data rules a wide spread out, and little cannot.
The same is done for runs of windows, which show a weak change that lasts.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import ndtr, softmax

from ...multitaper.tapers import row_blocks

_RUN = 7  # windows
_SPREADS = np.array([0.2, 0.6, 1, 1.5, 2.2, 3.2, 4.5, 6.5, 9])  # in steps between the states


def window_margins(
    log_likelihood: Callable[[np.ndarray], np.ndarray],
    levels: np.ndarray,
    columns: np.ndarray,
    n_windows: int,
    level: float,
) -> np.ndarray:
    """Return how far each window may lie below and above the centre, as (2, window, column).

    `log_likelihood` gives (window, column, state) of some columns, and `levels` is (column, state).
    """
    margins = np.empty((2, n_windows, len(columns)))
    for part in row_blocks(len(columns), n_windows * levels.shape[1] * len(_SPREADS) // 16):
        of_windows = log_likelihood(columns[part])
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
    """Return a normal law (law, state) for each centre and spread, and the spreads it stands for.

    What lies beyond the lowest or the highest state counts for that state.
    """
    edges = np.hstack([-np.inf, np.arange(n_states - 1) + 0.5, np.inf])
    deviates = (edges - np.arange(n_states)[:, None, None]) / _SPREADS[:, None]
    priors = np.diff(ndtr(deviates)).reshape(-1, n_states)
    return priors.clip(1e-12).astype(np.float32), np.tile(np.gradient(_SPREADS), n_states)


def _quantile(weights: np.ndarray, levels: np.ndarray, probability: float) -> np.ndarray:
    """Return a quantile of weights (..., column, state), each spread over the step around it."""
    below = np.cumsum(weights, axis=-1)
    wanted = probability * below[..., -1:]
    place = np.sum((1 - (below - wanted) / weights.clip(1e-30)).clip(0, 1), axis=-1) - 0.5
    place = place.clip(0, levels.shape[1] - 1)
    lower = place.astype(int).clip(0, levels.shape[1] - 2)
    low, high = (levels[np.arange(len(levels)), lower + step] for step in (0, 1))
    return np.asarray(low + (place - lower) * (high - low))
