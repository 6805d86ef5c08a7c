"""Products with the paper's harmonic basis A_m, computed by FFT without forming it."""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...multitaper.layout import Layout
from ...multitaper.tapers import fourier, synthesise


class Basis:
    """A_m for one window. A state is ordered (mean, all cosines p_n, all sines q_n)."""

    def __init__(self, layout: Layout, window: int) -> None:
        self.n = layout.n_frequencies
        self._step = layout.cycles_per_bin
        self._length = layout.window_bins
        self._scale = 4 * np.pi * self._step  # 2 pi / N
        first_sample = window * layout.window_bins + 1  # k counts from 1 over the recording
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
