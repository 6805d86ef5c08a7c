"""The paper's state-space baseline, as a time series for the direct multitaper estimate."""

from __future__ import annotations

import numpy as np
from scipy.special import expit, logit

from ..core.numerics import cache_slices, roughness_gradient, solve_chains
from ..core.windows import WindowGrid
from .published import EnsembleCounts

AR_COEFFICIENT = 0.99
EM_ITERATIONS = 31
INITIAL_VARIANCE = 0.1
_MAX_NEWTON_STEPS = 100


def state_space(spikes: EnsembleCounts, grid: WindowGrid) -> np.ndarray:
    """Return the MAP path x_{k|K} of each segment, as an AR(1) process whose variance EM fits."""
    series = np.full(spikes.counts.shape, np.nan)
    usable = np.flatnonzero(spikes.usable)
    for block in cache_slices(len(usable), grid.window_bins):
        segments = usable[block]
        counts, n_units = spikes.counts[segments].astype(float), spikes.n_units[segments]
        rate = (counts.sum(axis=1) + 0.5) / (n_units.mean(axis=1) * grid.window_bins + 1)
        path = np.repeat(logit(rate)[:, None], grid.window_bins, axis=1)
        variance = np.full((len(segments), 1), INITIAL_VARIANCE)
        for _ in range(EM_ITERATIONS):
            path, diagonal = _map_path(path, counts, n_units, variance)
            variance = _innovation_variance(path, diagonal, variance)
        series[segments] = path
    return series


def _prior_diagonal(n_bins: int) -> np.ndarray:
    """Return d such that a stationary AR(1) has precision (diag(d) + a D'D) / sigma^2."""
    diagonal = np.full(n_bins, (1 - AR_COEFFICIENT) ** 2)
    diagonal[[0, -1]] = 1 - AR_COEFFICIENT
    return diagonal


def _map_path(
    path: np.ndarray, counts: np.ndarray, n_units: np.ndarray, variance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mode, and the d of the posterior precision there, by Newton's method."""
    prior = _prior_diagonal(path.shape[1])
    for _ in range(_MAX_NEWTON_STEPS):
        p = expit(path)
        diagonal = prior + variance * n_units * p * (1 - p)
        pull = prior * path + AR_COEFFICIENT * roughness_gradient(path)
        step = solve_chains(diagonal, AR_COEFFICIENT, variance * (counts - n_units * p) - pull)[0]
        longest = np.abs(step).max(axis=1, keepdims=True)
        path = path + step / np.maximum(longest, 1)
        if longest.max() < 1e-4:
            break
    return path, diagonal


def _innovation_variance(
    path: np.ndarray, diagonal: np.ndarray, variance: np.ndarray
) -> np.ndarray:
    """Return the M step's sigma^2, the mean of E[(x_k - a x_{k-1})^2]."""
    a = AR_COEFFICIENT
    forward = solve_chains(diagonal, a, np.zeros_like(path))[1]
    backward = solve_chains(diagonal[:, ::-1], a, np.zeros_like(path))[1][:, ::-1]
    # A diagonal entry of the inverse follows from the pivots of eliminating from both ends.
    variances = variance / (forward - np.pad(a**2 / backward[:, 1:], ((0, 0), (0, 1))))
    lagged = a / forward[:, :-1] * variances[:, 1:]
    spread = variances[:, 1:] + a**2 * variances[:, :-1] - 2 * a * lagged
    return np.mean((path[:, 1:] - a * path[:, :-1]) ** 2 + spread, axis=1, keepdims=True)
