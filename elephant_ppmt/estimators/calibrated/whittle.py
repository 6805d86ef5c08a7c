"""Fit a positive spectrum, smooth in its logarithm, to power that is seen on a noise floor."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...multitaper.tapers import row_blocks
from ..tridiagonal import roughness_gradient, solve_chains

WEIGHTS = (0.15, 0.5, 1.5)
"""Candidates for `frequency_smoothing`.

Heavier ones would often win, since most frequencies hold no rhythm, and erase a weak one.
"""

RESTING_LEVEL = float(np.log(0.01))
"""Log of S / noise at which power settles where the data cannot tell it from zero."""

_ANCHOR_WEIGHT = 0.005  # per taper half-bandwidth
_SETTLED = 0.05  # in log power; the next Newton step is far shorter
_MAX_STEPS = 60
_SELECTION_CELLS = 6000


@dataclass(frozen=True)
class Periodogram:
    """Pooled power relative to its noise, so that its mean is 1 + S / noise."""

    values: np.ndarray  # (window, frequency)
    dof: np.ndarray  # independent tapers behind each value
    spacing: float  # of the frequencies, in taper half-bandwidths
    guide: np.ndarray  # the prior mean of log(S / noise); roughness is counted from it

    def rows(self, index: slice | np.ndarray) -> Periodogram:
        """Return some of the windows."""
        return Periodogram(self.values[index], self.dof[index], self.spacing, self.guide[index])


def fit_log_power(
    data: Periodogram, weight: float, start: np.ndarray | None = None, max_steps: int = _MAX_STEPS
) -> np.ndarray:
    """Return the u = log(S / noise) that maximises the penalised Whittle likelihood."""
    if start is None:
        start = np.log(np.maximum(data.values - 1, 0.5 / np.sqrt(data.dof)))
    u = start.copy()
    for block in row_blocks(*u.shape):
        active = np.arange(len(u))[block]
        for _ in range(max_steps):
            step, _ = _newton(data.rows(active), weight, u[active])
            u[active] -= step.clip(-1.5, 1.5)
            active = active[np.abs(step).max(axis=1) > _SETTLED]
            if not len(active):
                break
    return u


def choose_weight(data: Periodogram) -> float:
    """Return the candidate weight with the highest Laplace marginal likelihood."""
    n_windows, n_frequencies = data.values.shape
    count = min(n_windows, max(_SELECTION_CELLS // n_frequencies, 8))
    sample = data.rows(np.linspace(0, n_windows - 1, count).round().astype(int))
    costs, u = [], None
    for weight in WEIGHTS:
        u = fit_log_power(sample, weight, u)
        costs.append(_cost(sample, weight, u))
    return WEIGHTS[int(np.argmin(costs))]


def _weights(data: Periodogram, weight: float) -> tuple[np.ndarray, float, float]:
    """Return the weights of likelihood, roughness and anchor per grid point.

    They scale with the spacing so that a finer grid poses the same problem.
    """
    return data.dof * min(data.spacing / 2, 1), weight / data.spacing, _ANCHOR_WEIGHT * data.spacing


def _newton(data: Periodogram, weight: float, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the Newton step, with no less curvature than Fisher's, and its system's pivots."""
    k, smooth, anchor = _weights(data, weight)
    power = np.exp(u)
    inverse = 1 / (1 + power)
    share, misfit = power * inverse, 1 - data.values * inverse
    offset = u - data.guide
    gradient = k * share * misfit + smooth * roughness_gradient(offset) + anchor * offset
    curvature = k * share * (share + np.maximum((1 - 2 * share) * misfit, 0)) + anchor
    return solve_chains(curvature, smooth, gradient)


def _cost(data: Periodogram, weight: float, u: np.ndarray) -> float:
    k, smooth, anchor = _weights(data, weight)
    total = 1 + np.exp(u)
    misfit = np.sum(k * (np.log(total) + data.values / total), dtype=float)
    offset = u - data.guide
    penalty = smooth * np.sum(np.diff(offset) ** 2) + anchor * np.sum(offset**2)
    prior = solve_chains(np.full(u.shape, anchor), smooth, np.zeros(u.shape))[1]
    return float(misfit + penalty / 2 + np.sum(np.log(_newton(data, weight, u)[1] / prior)) / 2)
