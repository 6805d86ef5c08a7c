"""Slepian tapers and Fourier sums on any regular frequency grid."""

from __future__ import annotations

from functools import lru_cache, reduce

import numpy as np
from scipy import fft
from scipy.signal import CZT
from scipy.signal.windows import dpss

from .layout import Layout

_BLOCK = 1 << 17  # values per block of rows: large against call overhead, small enough for cache


def row_blocks(n_rows: int, row_length: int) -> list[slice]:
    """Split rows into blocks whose temporaries stay small."""
    size = max(_BLOCK // row_length, 1)
    return [slice(first, first + size) for first in range(0, n_rows, size)]


def tapers_of(layout: Layout) -> np.ndarray:
    """Return the unit-norm DPSS tapers, shape (taper, bin)."""
    return _dpss(layout.window_bins, layout.nw, layout.n_tapers)


@lru_cache(maxsize=8)
def _dpss(length: int, nw: float, n_tapers: int) -> np.ndarray:
    tapers = np.ascontiguousarray(dpss(length, nw, n_tapers, norm=2))
    tapers.flags.writeable = False
    return tapers


def _period(step: float, length: int) -> int | None:
    """Return the FFT length whose grid has spacing `step`, if one exists and is worth using."""
    period = round(1 / step)
    return period if abs(period * step - 1) < 1e-11 and period <= 16 * length else None


@lru_cache(maxsize=8)
def _chirp(n_in: int, n_out: int, step: float) -> CZT:
    return CZT(n_in, n_out, np.exp(-2j * np.pi * step))


def fourier(values: np.ndarray, step: float, n: int) -> np.ndarray:
    """Return sum_k values[..., k] exp(-2 pi i step j k) for j = 0 .. n - 1, of real values."""
    length = values.shape[-1]
    period = _period(step, length)
    if period is None or n > period + 1:
        return _chirp(length, n, step)(values)
    if length > period:
        folded = values[..., :period].copy()
        for first in range(period, length, period):
            folded[..., : min(period, length - first)] += values[..., first : first + period]
        values = folded
    if n <= period // 2 + 1:
        return fft.rfft(values, period)[..., :n]
    return fft.fft(values, period)[..., np.arange(n) % period]


def synthesise(coefficients: np.ndarray, step: float, length: int) -> np.ndarray:
    """Return Re sum_j coefficients[j] exp(2 pi i step j k) for k = 0 .. length - 1."""
    period = _period(step, length)
    if period is None or 2 * (len(coefficients) - 1) >= period:
        return _chirp(len(coefficients), length, step)(coefficients.conj()).real
    halves = coefficients / 2
    halves[0] = coefficients[0]
    return np.concatenate([fft.irfft(halves, period, norm="forward")] * -(-length // period))[
        :length
    ]


def eigencoefficients(rows: np.ndarray, layout: Layout) -> np.ndarray:
    """Return y^(p) of the demeaned rows on the frequency grid, shape (taper, row, frequency).

    They are scaled so that the sum of conj(y_i) y_j over tapers is the one-sided density.
    """
    scale = np.sqrt(2 * layout.bin_size / layout.n_tapers)
    tapers = (tapers_of(layout) * scale).astype(rows.dtype)
    shape = (layout.n_tapers, len(rows), layout.n_frequencies)
    result = np.empty(shape, np.result_type(rows.dtype, np.complex64))
    for block in row_blocks(*rows.shape):
        centred = rows[block] - rows[block].mean(axis=1, keepdims=True)
        for taper, out in zip(tapers, result, strict=True):
            out[block] = fourier(centred * taper, layout.cycles_per_bin, shape[2] + 1)[:, 1:]
    return result


def power_of(coefficients: np.ndarray) -> np.ndarray:
    """Return the multitaper power, shape (row, frequency)."""
    return reduce(np.add, (y.real**2 + y.imag**2 for y in coefficients))


def overlap_inflation(layout: Layout, n_windows: np.ndarray) -> np.ndarray:
    """Return the factor by which overlap raises the variance of a mean over adjacent windows."""
    if layout.step_bins >= layout.window_bins:
        return np.ones(1)
    correlations = _lag_correlations(
        layout.window_bins, layout.nw, layout.n_tapers, layout.step_bins
    )
    counts = np.arange(max(int(np.max(n_windows)), 1) + 1).clip(1)
    table = np.ones(len(counts))
    for lag, correlation in enumerate(correlations, start=1):
        table += 2 * correlation * np.clip(1 - lag / counts, 0, None)
    return table[np.asarray(n_windows).astype(int)]


@lru_cache(maxsize=8)
def _lag_correlations(length: int, nw: float, n_tapers: int, step: int) -> list[float]:
    """Return the correlation between the estimates of windows 1, 2, ... steps apart."""
    tapers = _dpss(length, nw, n_tapers)
    return [
        float(np.sum((tapers[:, shift:] @ tapers[:, :-shift].T) ** 2)) / n_tapers
        for shift in range(step, length, step)
    ]
