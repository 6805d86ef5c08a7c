"""Slepian tapers, Fourier sums on any regular grid, and the correlations that tapers cause.

A peak narrower than the bandwidth correlates a channel's tapers. If both channels have one, the
bias of coherence is larger than the taper count suggests. Pairing segments of one channel with
*other* segments of the second measures that, whatever their coupling.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy import fft
from scipy.signal import CZT
from scipy.signal.windows import dpss

from .numerics import cache_slices, ratio
from .windows import WindowGrid

_SAMPLE_SEGMENTS = 128
_FEWEST_SEGMENTS = 16  # fewer measure mostly their own noise


def tapers_of(grid: WindowGrid) -> np.ndarray:
    """Return the unit-norm DPSS tapers, shape (taper, bin)."""
    return _dpss(grid.window_bins, grid.nw, grid.n_tapers)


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
    one_period = fft.irfft(halves, period, norm="forward")
    return np.concatenate([one_period] * -(-length // period))[:length]


def eigencoefficients(segments: np.ndarray, grid: WindowGrid) -> np.ndarray:
    """Return y^(p) of the demeaned segments, shape (taper, segment, frequency).

    They are scaled so that the sum of conj(y_i) y_j over tapers is the one-sided density.
    """
    return tapered_transform(segments, scaled_tapers(grid), grid.cycles_per_bin, grid.n_frequencies)


def scaled_tapers(grid: WindowGrid) -> np.ndarray:
    """Return the tapers that give `eigencoefficients` their scale."""
    return tapers_of(grid) * np.sqrt(2 * grid.bin_size / grid.n_tapers)


def boxcar(grid: WindowGrid) -> np.ndarray:
    """Return one flat taper on the same scale. It leaks, but its frequencies are independent."""
    return np.full((1, grid.window_bins), np.sqrt(2 * grid.bin_size / grid.window_bins))


def tapered_transform(segments: np.ndarray, tapers: np.ndarray, step: float, n: int) -> np.ndarray:
    """Return the demeaned segments' sums under each taper, at 1 .. n times `step` cycles/bin."""
    tapers, shape = tapers.astype(segments.dtype), (len(tapers), len(segments), n)
    result = np.empty(shape, np.result_type(segments.dtype, np.complex64))
    for block in cache_slices(*segments.shape):
        centred = segments[block] - segments[block].mean(axis=1, keepdims=True)
        for taper, out in zip(tapers, result, strict=True):
            out[block] = fourier(centred * taper, step, n + 1)[:, 1:]
    return result


def delayed(bins: float, step: float, n: int) -> np.ndarray:
    """Return the factors that delay the sums of `tapered_transform` by part of a bin."""
    return np.exp(-2j * np.pi * bins * step * np.arange(1, n + 1)).astype(np.complex64)


def power_of(coefficients: np.ndarray, over: tuple[int, ...] = (0,)) -> np.ndarray:
    """Return the sum of squared magnitudes over some axes: over tapers, the multitaper power."""
    if coefficients.strides[-1] != coefficients.itemsize:
        coefficients = np.ascontiguousarray(coefficients)
    parts, axes = coefficients.view(coefficients.real.dtype), list(range(coefficients.ndim))
    squares = np.einsum(parts, axes, parts, axes, [axis for axis in axes if axis not in over])
    return np.asarray(squares[..., ::2] + squares[..., 1::2])


def inflation(grid: WindowGrid, n_windows: np.ndarray | int) -> np.ndarray:
    """Return the factor on the variance of a mean over adjacent windows that overlap."""
    correlations = _lag_correlations(grid.window_bins, grid.nw, grid.n_tapers, grid.step_bins)
    counts = np.arange(max(int(np.max(n_windows)), 1) + 1).clip(1)
    table = np.ones(len(counts))
    for lag, correlation in enumerate(correlations, start=1):
        table += 2 * correlation * np.clip(1 - lag / counts, 0, None)
    return table[np.atleast_2d(n_windows)]


def overlap_inflation(grid: WindowGrid) -> float:
    """Return how many of all the grid's windows are worth one independent one."""
    return float(inflation(grid, grid.n_windows).item())


def frequency_correlation(grid: WindowGrid, distance: np.ndarray) -> np.ndarray:
    """Return the correlation of a flat spectrum's estimates that lie `distance` hertz apart."""
    cycles, correlation = _frequency_kernel(grid.window_bins, grid.nw, grid.n_tapers)
    return np.interp(distance * grid.window_size, cycles, correlation)


def correlation_matrix(grid: WindowGrid, frequencies: np.ndarray) -> np.ndarray:
    """Return the same between each two of some frequencies."""
    return frequency_correlation(grid, np.abs(frequencies - frequencies[:, None]))


def smoothing_matrix(grid: WindowGrid, sources: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Return the matrix (source, target) that smooths a spectrum as the tapers do."""
    window = spectral_window(grid, sources[:, None] - targets)
    return np.asarray(window / window.sum(axis=0))


def points_per_estimate(grid: WindowGrid) -> float:
    """Return how many grid points of a flat spectrum are worth one independent estimate."""
    distances = np.arange(1, 2 * grid.points_per_band + 1) * grid.frequency_resolution
    return float(1 + 2 * frequency_correlation(grid, distances).sum())


@lru_cache(maxsize=8)
def _frequency_kernel(length: int, nw: float, n_tapers: int) -> tuple[np.ndarray, np.ndarray]:
    """Return distances in cycles per window, and the falling correlation at each."""
    tapers, n = _dpss(length, nw, n_tapers), int(8 * (2 * nw + 1))
    kernel = sum(
        np.sum(np.abs(fourier(taper * tapers, 1 / (8 * length), n)) ** 2, axis=0)
        for taper in tapers
    )
    return np.arange(n + 1) / 8, np.append(np.minimum.accumulate(kernel) / n_tapers, 0)


@lru_cache(maxsize=8)
def _lag_correlations(length: int, nw: float, n_tapers: int, step: int) -> list[float]:
    """Return the correlation between the estimates of windows 1, 2, ... steps apart."""
    tapers = _dpss(length, nw, n_tapers)
    return [
        float(np.sum((tapers[:, shift:] @ tapers[:, :-shift].T) ** 2)) / n_tapers
        for shift in range(step, length, step)
    ]


def spectral_window(grid: WindowGrid, distance: np.ndarray) -> np.ndarray:
    """Return the weight with which the tapers take in power from `distance` hertz away."""
    cycles = np.abs(distance) * grid.window_size
    n = int(8 * cycles.max()) + 2
    return np.interp(8 * cycles, np.arange(n), _gain(grid.window_bins, grid.nw, grid.n_tapers, n))


@lru_cache(maxsize=16)
def _gain(length: int, nw: float, n_tapers: int, n: int) -> np.ndarray:
    """Return the tapers' summed power at the first `n` eighths of a cycle per window."""
    return power_of(fourier(_dpss(length, nw, n_tapers), 1 / (8 * length), n))


def smoothing_variance(grid: WindowGrid) -> float:
    """Return the variance, in hertz squared, of the main lobe by which the tapers smooth."""
    distance = np.linspace(-1, 1, 65) * (grid.nw + 1) / grid.window_size
    return float(np.average(distance**2, weights=spectral_window(grid, distance)))


def sample_halves(grid: WindowGrid) -> np.ndarray:
    """Draw segments that do not overlap; return each one's half, 0 or 1, and -1 for the rest."""
    halves = np.full(grid.n_segments, -1)
    segments = grid.time_order[:: grid.gap]
    if len(segments) >= _FEWEST_SEGMENTS:
        sample = segments[:: -(-len(segments) // _SAMPLE_SEGMENTS)]
        halves[sample] = 2 * np.arange(len(sample)) // len(sample)
    return halves


def taper_products(coefficients: np.ndarray, halves: np.ndarray) -> np.ndarray:
    """Return the products (half, frequency, taper, taper) of (frequency, taper, segment).

    `halves` has the half of the sample, 0 or 1, that each segment is in.
    """
    parts = [coefficients[..., halves == half].astype(complex, order="C") for half in (0, 1)]
    return np.array([part.conj() @ part.swapaxes(1, 2) for part in parts])


def independent_tapers(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the count at each frequency, from `taper_products` (half, frequency, taper, taper)."""
    first, second = (
        ratio(products, np.einsum("hfkk->hf", products).real[..., None, None])
        for products in (first, second)
    )
    null_coherence = np.sum((first * second[::-1].conj()).real, axis=(0, 2, 3)) / 2
    return np.asarray(1 / null_coherence.clip(1 / first.shape[-1], 1))
