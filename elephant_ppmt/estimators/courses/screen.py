"""Spare the smoother the steady frequencies, which are most (docs/theory.md, Eq. 29)."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.special import chdtrc

from ...multitaper.arrays import ratio
from ...multitaper.layout import Layout


def overdispersion_p(
    residuals: np.ndarray,
    weights: np.ndarray,
    variances: np.ndarray,
    layout: Layout,
    deviance: Callable[[np.ndarray], np.ndarray] = np.square,
) -> np.ndarray:
    """Return the test that residuals (window, frequency) scatter only as their variances say.

    It averages windows in ones, twos, fours and so on, and allows for taking the best of those.
    """
    step = layout.gap  # windows that overlap are not independent
    weights = weights[::step]
    sums, variances = weights * residuals[::step], weights**2 * variances[::step]
    tests = [np.ones(sums.shape[1])]
    while len(sums) > 1:
        total = variances.sum(axis=0)
        count = ratio(total**2, np.einsum("mf,mf->f", variances, variances))
        seen = np.einsum("mf,mf,mf->f", weights, weights, deviance(ratio(sums, weights)))
        tests.append(chdtrc((count - 1).clip(0.5), ratio(count * seen, total)))
        sums, weights, variances = map(_in_twos, (sums, weights, variances))
    return np.asarray(np.min(tests, axis=0) * max(len(tests) - 1, 1))


def gamma_deviance(excess: np.ndarray) -> np.ndarray:
    """Return the deviance of a power that is 1 + `excess` times its mean."""
    excess = excess.clip(-0.95)  # products of different units can go below zero
    return np.asarray(2 * (excess - np.log1p(excess)))


def _in_twos(windows: np.ndarray) -> np.ndarray:
    sums = windows[::2].copy()
    sums[: len(windows) // 2] += windows[1::2]
    return sums
