"""What one window of one tapered channel says about x = A_m v."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

_SATURATED = 40.0  # above this, log(1 + exp(x)) is x to rounding error


@dataclass(frozen=True)
class Binomial:
    """The likelihood of an ensemble mean; `n_units` is L."""

    mean: np.ndarray
    n_units: np.ndarray

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Return the log-likelihood, and its slope and negative curvature in each x_k."""
        bounded = np.minimum(x, _SATURATED)
        odds = np.exp(bounded)
        total = 1 + odds
        value = (self.n_units * (self.mean * x - np.log(total) - (x - bounded))).sum()
        expected = self.n_units * odds / total
        return float(value), self.n_units * self.mean - expected, expected / total


@dataclass(frozen=True)
class Gaussian:
    """The likelihood of a continuous channel; `variance` is sigma_nu^2."""

    values: np.ndarray
    variance: float

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Return the log-likelihood, and its slope and negative curvature in each x_k."""
        residual = self.values - x
        value = -0.5 * float(residual @ residual) / self.variance
        return value, residual / self.variance, np.full(len(x), 1 / self.variance)


Likelihood = Binomial | Gaussian


def tapered_mean(mean: np.ndarray, taper: np.ndarray) -> np.ndarray:
    """Return logistic(taper logit(mean)), leaving means of 0 and 1 alone (Algorithm 2)."""
    inside = (mean > 0) & (mean < 1)
    return np.where(inside, expit(taper * logit(np.where(inside, mean, 0.5))), mean)
