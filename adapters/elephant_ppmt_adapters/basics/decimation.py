"""Lower the rate of many columns at once by a whole factor, with no phase error."""

from __future__ import annotations

from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy import signal as dsp

from .filtering import bridge
from .intervals import runs_of

PASSBAND = 0.3  # of the new rate; amplitudes under it change by less than 0.01%
_SAMPLES_PER_CYCLE = 5  # of the highest frequency, which leaves room for the tapers' blur
_ATTENUATION_DB = 90.0
_REACH = 8  # new samples to each side, from which a value is made
_ROWS = 16  # new samples that one matrix product gives


def factor_for(rate: float, max_frequency: float) -> int:
    """Return the factor by which a signal can be decimated, to be analysed up to a frequency."""
    return max(int(rate / (_SAMPLES_PER_CYCLE * max_frequency) + 1e-3), 1)


def needed(first: int, stop: int, factor: int) -> tuple[int, int]:
    """Return the range of old samples from which a range of new ones is made."""
    whole = first - (first - stop) // _ROWS * _ROWS
    return (first - _REACH) * factor, (whole - 1 + _REACH) * factor + 1


def decimate(
    samples: np.ndarray, factor: int, padding: tuple[int, int], hidden: Iterable[Any]
) -> np.ndarray:
    """Return the new samples (sample, column) that the `needed` old ones give, and a few more.

    `padding` is the number of old samples that lie before and after the signal's ends. Non-finite
    samples and the (first, stop) pairs of `hidden` ones are bridged by a line, so that they reach
    no other. A new sample is NaN if its whole period is missing, or holds a shorter gap.
    """
    level = np.nan_to_num(samples[:1], posinf=0, neginf=0)  # keeps a constant exact
    values = np.subtract(samples, level, dtype=np.result_type(samples, np.float32))
    hidden, gaps = list(hidden), {}
    is_whole = samples.dtype.kind != "f" or np.isfinite(values.sum(axis=0))
    for column in np.flatnonzero(~np.broadcast_to(is_whole, values.shape[1]) | bool(hidden)):
        gaps[column] = runs_of(bridge(values[:, column], hidden)) + padding[0]
    if any(padding):
        values = np.pad(values, [padding, (0, 0)], "reflect", reflect_type="odd")
    matrix = _matrix(factor, values.dtype)
    n_blocks = (len(values) - matrix.shape[1]) // (_ROWS * factor) + 1
    strides = _ROWS * factor * values.strides[0], *values.strides
    blocks = as_strided(values, (n_blocks, matrix.shape[1], values.shape[1]), strides)
    result = (matrix @ blocks).reshape(-1, values.shape[1]) + level.astype(np.float64)
    for column, runs in gaps.items():
        for start, stop in (runs / factor - _REACH).tolist():
            first, last = int(np.ceil(start)), int(np.floor(stop))
            first, last = (first, last) if last > first else (int(start // 1), int(start // 1) + 1)
            result[max(first, 0) : max(last, 0), column] = np.nan
    return result


@lru_cache(maxsize=8)
def _matrix(factor: int, dtype: np.dtype) -> np.ndarray:
    """Return the low-pass filter once for each of `_ROWS` new samples."""
    window = "kaiser", dsp.kaiser_beta(_ATTENUATION_DB)
    taps = dsp.firwin(2 * _REACH * factor + 1, 1 / factor, window=window)
    matrix = np.zeros((_ROWS, (_ROWS - 1) * factor + len(taps)), dtype)
    for row, weights in enumerate(matrix):
        weights[row * factor : row * factor + len(taps)] = taps
    return matrix
