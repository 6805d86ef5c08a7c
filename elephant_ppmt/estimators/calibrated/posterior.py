"""The latent path behind some rows of counts, under a given latent spectrum.

This solves the fixed point of expectation propagation with one variance per row. There the
posterior mean x maximises a concave function,

    sum(counts x - rate) - sum(|X|^2 / S) / 2,    rate = exp(x + posterior variance / 2),

so conjugate gradients find it. Iterating the messages themselves needs heavy damping, and
diverges on bursts.
"""

from __future__ import annotations

import numpy as np
from scipy import fft

_LARGEST_CAVITY = 1.0  # a larger variance of the log-rate is beyond a Gaussian posterior
_LARGEST_LOSS = 1.6  # beyond this, the expansion behind `lost_power` fails
_LARGEST_STEP = 1.5
_MAX_STEPS = 4
_SETTLED = 0.02  # of the path's length, in the metric of the posterior


class Path:
    """The posterior for a block of rows. Arrays are (row, bin) or (row, 1), single precision."""

    def __init__(
        self, counts: np.ndarray, exposure: np.ndarray, expected: np.ndarray, edge: int
    ) -> None:
        """Start flat. Each row's rate sums to `expected`; `edge` frequencies may hold power."""
        self._counts = counts
        self._exposure = exposure.astype(np.float32) if exposure.shape[1] > 1 else None
        self._mean_rate = (expected[:, None] / counts.shape[1]).astype(np.float32)
        self._spectrum: np.ndarray = np.zeros(
            (len(counts), edge), np.complex64
        )  # X, from frequency 1
        self._mean: np.ndarray = np.zeros(counts.shape, np.float32)  # x
        self._cavity = np.zeros_like(self._mean_rate)  # v
        self._ratio: np.ndarray = np.zeros(self._spectrum.shape, np.float32)  # S / s
        self._rate = self._normalised(np.ones_like(self._mean))
        self.noise = 1 / self._mean_rate  # s, the variance of the series about the latent process

    def series(self) -> np.ndarray:
        """Return r = x + s (counts - rate), which is the latent process plus white noise."""
        series = self._counts - self._rate
        series *= self.noise
        series += self._mean
        return series

    def refine(self, signal_to_noise: np.ndarray, dispersion: float) -> None:
        """Move towards the fixed point for S / (dispersion s), given as (row, frequency)."""
        n_bins, edge = self._mean.shape[1], self._spectrum.shape[1]
        ratio, own = _limited(signal_to_noise, self.noise * np.float32(dispersion), n_bins)
        self._cavity = self.noise * np.float32(dispersion) * own / (1 - own)
        self._ratio = ratio
        stiffness = 1 / (ratio * self.noise)
        preconditioner = self.noise * ratio / (1 + ratio)
        self._update_rate()
        direction = previous = np.zeros_like(self._spectrum)
        last = np.ones_like(self.noise)
        for _ in range(_MAX_STEPS):
            slope = fft.rfft(self._counts - self._rate, norm="ortho", overwrite_x=True)
            gradient = slope[:, 1 : edge + 1] - stiffness * self._spectrum
            scaled = preconditioner * gradient
            decrement = _dot(gradient, scaled)
            size = _dot(self._spectrum, self._spectrum / preconditioner)
            if decrement.sum() <= _SETTLED**2 * size.sum():
                break
            turn = (decrement - _dot(gradient, previous)) / np.maximum(last, 1e-30)  # Polak-Ribiere
            direction = scaled + turn.clip(0, 1) * direction
            previous, last = scaled, decrement
            self._step(direction, gradient, stiffness)
        curvature = self._curvature().mean(axis=1, keepdims=True)
        self.noise = np.maximum(1 / curvature - self._cavity, 1 / self._mean_rate)

    def shot_noise(self, weights: np.ndarray) -> np.ndarray:
        """Return the noise variance that Poisson spikes at these times give under a taper."""
        return (self.noise / self._mean_rate)[:, 0] * (self._counts @ weights)

    def lost_power(self) -> np.ndarray:
        """Return the factor by which each row's series understates the latent power.

        One variance per row takes the rate as even and the posterior as Gaussian, and both make
        the posterior too narrow. To second order, the covariance that is missed at lag t is
        G (exp(C) - 1) - C, with C the posterior's and G the autocorrelation of the curvature.
        """
        n_bins, edge = self._mean.shape[1], self._spectrum.shape[1]
        gain = self._ratio / (1 + self._ratio)
        covariance = fft.irfft(np.pad(gain * self.noise, ((0, 0), (1, 0))), n_bins)
        spectrum = np.abs(fft.rfft(self._curvature())) ** 2
        correlation = fft.irfft(spectrum / spectrum[:, :1], n_bins, norm="forward")
        missed = fft.rfft(correlation * np.expm1(covariance) - covariance).real[:, 1 : edge + 1]
        lost, found = (np.sum(gain**2 * p, axis=1) for p in (missed, self._ratio * self.noise))
        return np.clip(1 + lost / np.maximum(found, 1e-20), 1, _LARGEST_LOSS)

    def _curvature(self) -> np.ndarray:
        return self._rate / (1 + self._cavity * self._rate)

    def _step(self, direction: np.ndarray, gradient: np.ndarray, stiffness: np.ndarray) -> None:
        """Take Newton's step along a direction, in each row."""
        n_bins = self._mean.shape[1]
        padded = np.zeros((len(direction), n_bins // 2 + 1), np.complex64)
        padded[:, 1 : direction.shape[1] + 1] = direction
        change = fft.irfft(padded, n_bins, norm="ortho", overwrite_x=True)
        weighted = self._rate * change
        curvature = np.einsum("rk,rk->r", weighted, change)[:, None]
        curvature -= weighted.sum(axis=1, keepdims=True) ** 2 / (n_bins * self._mean_rate)
        curvature = np.maximum(curvature, 0) + _dot(direction, stiffness * direction)
        length = _dot(gradient, direction) / np.maximum(curvature, 1e-30)
        highest = np.maximum((change.max(axis=1, keepdims=True)), 1e-30)
        length = np.clip(length, 0, _LARGEST_STEP / highest)
        self._spectrum += length * direction
        change *= length
        self._mean += change
        self._update_rate()

    def _update_rate(self) -> None:
        # Half the posterior variance, v / (1 + v rate), from the last rate.
        rate = self._rate
        rate += 1 / np.maximum(self._cavity, 1e-20)
        np.divide(0.5, rate, out=rate)
        rate += self._mean
        rate -= rate.max(axis=1, keepdims=True)
        self._rate = self._normalised(np.exp(rate, out=rate))

    def _normalised(self, rate: np.ndarray) -> np.ndarray:
        if self._exposure is not None:
            rate *= self._exposure
        rate *= self._mean_rate / rate.mean(axis=1, keepdims=True)
        return rate


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return, for each row, the inner product of the two real signals with these spectra."""
    return 2 * np.einsum("rk,rk->r", first.view(np.float32), second.view(np.float32))[:, None]


def _limited(ratio: np.ndarray, noise: np.ndarray, n_bins: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the ratio, lowered to keep the cavity variance in bounds, and the mean Wiener gain."""
    limit = np.minimum(_LARGEST_CAVITY / (_LARGEST_CAVITY + noise), 0.95)
    for _ in range(4):
        own = np.sum(ratio / (1 + ratio), axis=1, keepdims=True) * (2 / n_bins)
        if (own <= limit).all():
            break
        ratio = ratio * np.minimum(limit / np.maximum(own, 1e-30), 1)
    return np.maximum(ratio, 1e-10), np.minimum(own, limit)
