"""The paper's Algorithm 1 for one tapered channel, with its basis and likelihoods.

Q is diagonal, Phi is alpha I and the likelihood is a sum over channels, so each channel has its
own posterior. The filter runs on precisions, which needs one matrix inverse per window.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import lapack
from scipy.special import expit, logit

from ..core.multitaper import fourier, synthesise
from ..core.numerics import roughness_gradient, solve_chains
from ..core.windows import WindowGrid

_SATURATED = 40.0  # above this, log(1 + exp(x)) is x to rounding error
INITIAL_VARIANCE = 0.02
_NEWTON_DECREMENT = 1e-12
_MAX_NEWTON_STEPS = 200


class Basis:
    """A_m for one window. A state is ordered (mean, all cosines p_n, all sines q_n)."""

    def __init__(self, grid: WindowGrid, window: int) -> None:
        self.n = grid.n_frequencies
        self._step = grid.cycles_per_bin
        self._length = grid.window_bins
        self._scale = 4 * np.pi * self._step  # 2 pi / N
        first_sample = window * grid.window_bins + 1  # k counts from 1 over the recording
        turns = self._step * first_sample * np.arange(2 * self.n + 1) % 1
        self._shift = np.exp(-2j * np.pi * turns)

    def apply(self, state: np.ndarray) -> np.ndarray:
        """Return A v."""
        coefficients = state[: self.n + 1].astype(complex)
        coefficients.imag[1:] = state[self.n + 1 :]
        coefficients *= self._scale * self._shift[: self.n + 1].conj()
        return synthesise(coefficients, self._step, self._length)

    def transpose(self, values: np.ndarray) -> np.ndarray:
        """Return A' r."""
        sums = self._sums(values, self.n + 1) * self._scale
        return np.concatenate([sums.real, sums.imag[1:]])

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """Return A' diag(weights) A, which is Toeplitz plus Hankel in each quarter."""
        n = self.n
        sums = self._sums(weights, 2 * n + 1) * (self._scale**2 / 2)
        signed = np.concatenate([sums[n:0:-1].conj(), sums[: n + 1]])
        toeplitz = sliding_window_view(signed, n + 1)[:, ::-1]  # sums[a - b]
        hankel = sliding_window_view(sums, n + 1)  # sums[a + b]
        gram = np.empty((2 * n + 1, 2 * n + 1))
        np.add(toeplitz.real, hankel.real, out=gram[: n + 1, : n + 1])
        np.subtract(toeplitz.real[1:, 1:], hankel.real[1:, 1:], out=gram[n + 1 :, n + 1 :])
        np.add(toeplitz.imag[1:], hankel.imag[1:], out=gram[n + 1 :, : n + 1])
        gram[: n + 1, n + 1 :] = gram[n + 1 :, : n + 1].T
        return gram

    def _sums(self, values: np.ndarray, count: int) -> np.ndarray:
        return fourier(values, self._step, count) * self._shift[:count]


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


@dataclass(frozen=True)
class Posterior:
    """Smoothed moments of the states, each of shape (window, state)."""

    mean: np.ndarray  # w_{m|M}
    variance: np.ndarray  # diagonal of Sigma_{m|M}
    lag_covariance: np.ndarray  # diagonal of Sigma_{m,m-1|M}; zero in the first window
    alpha: float


def fit(
    likelihoods: Sequence[Likelihood | None],
    grid: WindowGrid,
    alpha: float | None,
    rho: float,
    n_iterations: int,
) -> Posterior:
    """Run EM. A window whose likelihood is None has no data; an alpha of None is estimated."""
    bases = [Basis(grid, window) for window in range(len(likelihoods))]
    q = np.full((len(bases), 2 * grid.n_frequencies + 1), INITIAL_VARIANCE)
    modes = np.zeros_like(q)
    current = 0.4 if alpha is None else alpha
    for _ in range(n_iterations):
        modes, conditionals = forward_filter(likelihoods, bases, q, current, modes)
        posterior = smooth(modes, conditionals, q, current)
        if alpha is None:
            current = update_alpha(posterior, q)
        q = update_variances(innovation_moments(posterior, current), rho)
    return posterior


def forward_filter(
    likelihoods: Sequence[Likelihood | None],
    bases: Sequence[Basis],
    q: np.ndarray,
    alpha: float,
    starts: np.ndarray,
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return w_{m|m}, and G_m = Cov(w_m | w_{m+1}, data to m), which is Sigma_{M|M} at the end."""
    modes, conditionals = np.empty_like(q), []
    diagonal = np.diag_indices(q.shape[1])
    predicted, precision = np.zeros(q.shape[1]), np.diag(1 / q[0])
    for m, (likelihood, basis) in enumerate(zip(likelihoods, bases, strict=True)):
        if likelihood is None:
            modes[m] = predicted
        else:
            modes[m], curvature = find_mode(likelihood, basis, predicted, precision, starts[m])
            precision += basis.gram(curvature)
        if m + 1 == len(bases):
            conditionals.append(_inverse(precision))
            break
        link = alpha / q[m + 1]
        precision[diagonal] += alpha * link
        conditionals.append(_inverse(precision))
        # The inverse of alpha^2 Sigma_{m|m} + Q_{m+1}, by Woodbury's identity.
        precision = conditionals[m] * link
        precision *= -link[:, None]
        precision[diagonal] += 1 / q[m + 1]
        predicted = alpha * modes[m]
    return modes, conditionals


def find_mode(
    likelihood: Likelihood,
    basis: Basis,
    predicted: np.ndarray,
    precision: np.ndarray,
    start: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Maximise a window's log posterior; return the mode and the likelihood's curvature there.

    Newton's method, which keeps a Cholesky factor for as long as it converges quickly.
    """

    def evaluate(state: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        value, slope, curvature = likelihood(basis.apply(state))
        pull = precision @ (state - predicted)
        return value - 0.5 * pull @ (state - predicted), basis.transpose(slope) - pull, curvature

    state = start
    value, gradient, curvature = evaluate(state)
    factor, last = None, np.inf
    for _ in range(_MAX_NEWTON_STEPS):
        if factor is None:
            factor = _cholesky(precision + basis.gram(curvature))
        step = lapack.dpotrs(factor, gradient, lower=True)[0]
        decrement = gradient @ step
        rounding = 1e-13 * (1 + abs(value))
        if decrement < _NEWTON_DECREMENT or last <= decrement < rounding:
            return state + step, curvature
        if decrement > 0.01 * last:
            factor = None
        last, length = decrement, 1.0
        while (trial := evaluate(state + length * step))[0] < (
            value + 1e-4 * length * decrement - rounding
        ):
            length /= 2
        state = state + length * step
        value, gradient, curvature = trial
    raise RuntimeError("the forward filter found no mode; try a larger noise_variance")


def smooth(
    modes: np.ndarray, conditionals: list[np.ndarray], q: np.ndarray, alpha: float
) -> Posterior:
    """Run the fixed-interval and covariance smoothers, using up `conditionals`."""
    mean, variance, lagged = modes.copy(), np.empty_like(q), np.zeros_like(q)
    covariance = conditionals.pop()
    variance[-1] = covariance.diagonal()
    for m in reversed(range(len(q) - 1)):
        conditional = conditionals.pop()
        gain = conditional * (alpha / q[m + 1])  # B_m
        mean[m] += gain @ (mean[m + 1] - alpha * modes[m])
        between = gain @ covariance
        lagged[m + 1] = between.diagonal()
        covariance = between @ gain.T
        covariance += conditional
        variance[m] = covariance.diagonal()
    return Posterior(mean, variance, lagged, alpha)


def _second_moments(posterior: Posterior) -> tuple[np.ndarray, np.ndarray]:
    """Return the diagonals of E[w_m w_m'], and of E[w_m w_{m-1}'] from the second window on."""
    mean = posterior.mean
    return posterior.variance + mean**2, posterior.lag_covariance[1:] + mean[1:] * mean[:-1]


def innovation_moments(posterior: Posterior, alpha: float) -> np.ndarray:
    """Return the diagonal of P_m = E[(w_m - alpha w_{m-1})(w_m - alpha w_{m-1})']."""
    unlagged, lagged = _second_moments(posterior)
    unlagged[1:] += alpha**2 * unlagged[:-1] - 2 * alpha * lagged
    return unlagged


def update_alpha(posterior: Posterior, q: np.ndarray) -> float:
    """Return the alpha from 0 to 1 that maximises the Q-function for the current Q_m.

    The mean is left out. It hardly changes between windows, and would draw alpha to 1.
    """
    if len(q) == 1:
        return posterior.alpha
    unlagged, lagged = _second_moments(posterior)
    shared, total = (np.sum((moment / q[1:])[:, 1:]) for moment in (lagged, unlagged[:-1]))
    return float(np.clip(shared / total, 0, 1))


def update_variances(moments: np.ndarray, rho: float) -> np.ndarray:
    """Return the Q_m of the M step, given the diagonals of P_m.

    In u = log Q this minimises sum(u + P exp(-u)) / 2 + rho sum(diff(u)^2), which is convex,
    over the cosines and over the sines. The mean has no prior.
    """
    chains = moments[:, 1:].reshape(2 * len(moments), -1)

    def cost(u: np.ndarray) -> np.ndarray:
        return np.sum(u + chains * np.exp(-u), axis=1) / 2 + rho * np.sum(np.diff(u) ** 2, axis=1)

    u = np.log(chains)
    for _ in range(_MAX_NEWTON_STEPS):
        curvature = chains * np.exp(-u) / 2
        gradient = 0.5 - curvature + 2 * rho * roughness_gradient(u)
        step = solve_chains(curvature, 2 * rho, gradient)[0]
        step /= np.maximum(np.abs(step).max(axis=1, keepdims=True) / 5, 1)
        before = cost(u)
        while (worse := cost(u - step) > before + 1e-11 * (1 + np.abs(before))).any():
            step[worse] /= 2
        u -= step
        if np.abs(step).max() < 1e-9:
            break
    return np.column_stack([moments[:, 0], np.exp(u).reshape(len(moments), -1)])


def _cholesky(matrix: np.ndarray) -> np.ndarray:
    """Factor a symmetric matrix in place. Its transpose is the grid that LAPACK wants."""
    factor, info = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
    if info:
        raise np.linalg.LinAlgError("a posterior precision is not positive definite")
    return factor


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """Invert a symmetric positive definite matrix, which is overwritten."""
    lower = lapack.dpotri(_cholesky(matrix), lower=True, overwrite_c=True)[0]
    inverse = np.add(lower, lower.T, order="C")
    np.fill_diagonal(inverse, lower.diagonal())
    return inverse
