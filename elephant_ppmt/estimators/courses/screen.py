"""Spare the smoother the steady frequencies, which are most (docs/theory.md, Eq. 32)."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.special import chdtrc

from ...multitaper.arrays import ratio
from ...multitaper.layout import Layout
from ...multitaper.tapers import points_per_estimate

_MOST_MISFIT = 2.0  # the factor by which a window's variance may miss its model without a change


def screened_columns(layout: Layout) -> slice:
    """Return frequencies that lie close enough to speak for those between them."""
    return slice(None, None, max(round(points_per_estimate(layout) / 2), 1))


def overdispersion_p(
    residuals: np.ndarray,
    weights: np.ndarray,
    variances: np.ndarray,
    layout: Layout,
    deviance: Callable[[np.ndarray], np.ndarray] = np.square,
    only_slow: bool = False,
) -> np.ndarray:
    """Return each frequency's test that the `screened_columns` scatter as their variances say.

    It averages windows in ones, twos, fours and so on, and allows for taking the best of those.
    Scatter from window to window does not count if most frequencies have it, or if `only_slow`.
    """
    weights = weights[:: layout.gap]  # windows that overlap are not independent
    sums = weights * residuals[:: layout.gap]
    variances = weights**2 * variances[:: layout.gap]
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
    all_p = np.ones(layout.n_frequencies)
    all_p[screened_columns(layout)] = p * max(n_tests, 1)
    return all_p


def gamma_deviance(excess: np.ndarray) -> np.ndarray:
    """Return the deviance of a power that is 1 + `excess` times its mean."""
    excess = excess.clip(-0.95)  # products of different units can go below zero
    return np.asarray(2 * (excess - np.log1p(excess)))


def _in_twos(windows: np.ndarray) -> np.ndarray:
    sums = windows[::2].copy()
    sums[: len(windows) // 2] += windows[1::2]
    return sums
