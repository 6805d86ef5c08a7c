"""Low-pass regular samples and read them between the samples, with no phase error."""

from __future__ import annotations

import math
from fractions import Fraction
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg, ndimage
from scipy import signal as dsp
from scipy.interpolate import BSpline

BLOCK = 1 << 20
"""Samples to filter at a time."""

_ATTENUATION_DB = 90.0
_SPLINE_ORDER = 5
_SPLINE_OVERSAMPLING = 4.0  # samples per cycle at which that spline errs by 0.15%
_BASIS = BSpline.basis_element(np.arange(-3, 4))
_MOST_FRACTIONS = 16
_SHORT_FILTER = 512  # taps
_SPLINE_HALO = 32  # samples over which its prefilter decays to rounding error


class Resampler:
    """A symmetric FIR filter that also changes the rate by a whole factor, then a spline."""

    def __init__(self, rate: float, new_rate: float, passband: float) -> None:
        """Keep frequencies up to `passband`, and remove all that would fold onto them."""
        self._taps, self._up, self._down = _lowpass(rate, new_rate, passband)
        self._width = rate / new_rate
        self._padding = math.ceil((len(self._taps) // 2 + _SPLINE_HALO * self._down) / self._up)
        self.halo = self._padding + math.ceil(self._width)  # samples that reach an output
        self.block = max(int(max(BLOCK, 8 * self.halo) / max(self._width, 1)), 1)  # outputs

    def __call__(
        self,
        samples: np.ndarray,
        positions: np.ndarray,
        error: float,
        hidden: np.ndarray | None = None,
    ) -> np.ndarray:
        """Return the values at `positions`, in samples; `samples` may be overwritten.

        An output is NaN if its period overlaps, by more than `error`, that of a non-finite
        sample. Such samples are bridged by a line first, so they reach no other output. The
        (first, stop) rows of `hidden` samples are bridged too, but make no output NaN.
        """
        missing = ~np.isfinite(samples)
        bridged = missing.copy()
        for first, stop in () if hidden is None else hidden:
            bridged[first:stop], missing[first:stop] = True, False
        if not bridged.any():
            return self._interpolate(samples, positions)
        if bridged.all():
            return np.full(len(positions), np.nan)
        known = np.flatnonzero(~bridged)
        samples[bridged] = np.interp(np.flatnonzero(bridged), known, samples[known])
        before = np.append(0, np.cumsum(missing))
        first = np.floor(positions - self._width / 2 + error).clip(0, len(missing)).astype(int)
        stop = np.ceil(positions + self._width / 2 - error).clip(0, len(missing)).astype(int)
        return np.where(before[stop] > before[first], np.nan, self._interpolate(samples, positions))

    def _interpolate(self, samples: np.ndarray, positions: np.ndarray) -> np.ndarray:
        taps, up, down = self._taps, self._up, self._down
        level = samples[0]  # exact for a constant signal, and keeps an offset out of the filter
        samples -= level
        padded = np.pad(samples, self._padding, mode="reflect", reflect_type="odd")
        filtered = _filtered(taps, padded, up, down) if len(taps) > 1 else padded
        places = ((positions + self._padding) * up + len(taps) // 2) / down
        return level + _spline(filtered, places)


def _filtered(taps: np.ndarray, samples: np.ndarray, up: int, down: int) -> np.ndarray:
    """Return `scipy.signal.upfirdn`. With a short filter, matrix products are thrice as quick."""
    if up > 1 or len(taps) > _SHORT_FILTER:
        return dsp.upfirdn(taps, samples, up, down)
    width = down * -(-len(taps) // down)
    matrix = linalg.convolution_matrix(np.pad(taps, (0, width + 1 - len(taps))), width)[::down].T
    rows = np.pad(samples, (0, width + -len(samples) % width)).reshape(-1, width)
    own, carried = (np.ascontiguousarray(half) for half in np.hsplit(matrix, 2))
    result = rows @ own
    result[1:] += rows[:-1] @ carried
    return result.ravel()[: (len(samples) + len(taps) - 2) // down + 1]


def _spline(samples: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return the spline through some samples, at places that are away from their ends.

    Between two regular grids the places repeat a few fractions, each with its own fixed weights.
    """
    n = len(places)
    step = Fraction((places[-1] - places[0]) / max(n - 1, 1)).limit_denominator(_MOST_FRACTIONS)
    stride, period = step.as_integer_ratio()
    if (
        n < 64 * period
        or np.abs(places[0] + np.arange(n) * (stride / period) - places).max() > 1e-7
    ):
        return ndimage.map_coordinates(samples, [places], order=_SPLINE_ORDER, mode="mirror")
    coefficients = ndimage.spline_filter1d(samples, _SPLINE_ORDER, mode="mirror")
    values = np.empty(n)
    for first, place in enumerate(places[:period]):
        near = int(place) + np.arange(-2, 4)
        runs = sliding_window_view(coefficients[near[0] :], len(near))[::stride]
        out = values[first::period]
        np.einsum("nk,k->n", runs[: len(out)], _BASIS(place - near), out=out)
    return values


@lru_cache(maxsize=16)
def _lowpass(rate: float, new_rate: float, passband: float) -> tuple[np.ndarray, int, int]:
    """Return (taps, up, down) of a filter that leaves few enough frequencies for the spline."""
    passband = min(passband, 0.49 * rate, 0.49 * new_rate)
    needed = _SPLINE_OVERSAMPLING * passband
    up, down = max(math.ceil(needed / rate - 1e-9), 1), max(int(rate / needed + 1e-9), 1)
    # Whatever is above this would fold into the passband at one of the rates on the way.
    stopband = min(rate, rate * up / down, new_rate) - passband
    if up == 1 and passband + stopband >= rate * (1 - 1e-9):
        return np.ones(1), 1, 1
    if down > 1 or rate > new_rate:
        stopband = min(stopband, 2.5 * passband)  # the spline's images must not fold back either
    length, beta = dsp.kaiserord(_ATTENUATION_DB, (stopband - passband) / (rate * up / 2))
    taps = dsp.firwin(length | 1, (passband + stopband) / 2, window=("kaiser", beta), fs=rate * up)
    return taps * up, up, down
