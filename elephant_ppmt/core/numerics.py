"""Small numerical tools that the equations share: safe ratios, slices and tridiagonal systems."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack

_BLOCK = 1 << 17  # values per block of rows: large against call overhead, small enough for cache
Index = slice | np.ndarray


def ratio(top: np.ndarray | float, bottom: np.ndarray) -> np.ndarray:
    """Return top / bottom, with zero wherever the bottom is not positive, or underflows."""
    tiny = np.finfo(bottom.dtype).tiny
    if bottom.size and bottom.min() > tiny:
        return top * (1 / bottom)
    return top * np.divide(1, bottom, out=np.zeros_like(bottom), where=bottom > tiny)


def squared(values: np.ndarray) -> np.ndarray:
    """Return the squared magnitude."""
    return np.abs(values) ** 2


def direction(values: np.ndarray) -> np.ndarray:
    """Return complex numbers of the same phase and magnitude one."""
    return np.exp(1j * np.angle(values))


def coherence_of(cross: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the coherence of a cross-spectrum and two powers, in double precision."""
    return np.minimum(ratio(squared(cross.astype(complex)), first.astype(float) * second), 1)


def cache_slices(n_rows: int, row_length: int) -> list[slice]:
    """Split rows into blocks whose temporaries stay small."""
    size = max(_BLOCK // row_length, 1)
    return [slice(first, first + size) for first in range(0, n_rows, size)]


def as_index(numbers: Sequence[int]) -> Index:
    """Return numbers as a slice if they follow each other, which spares copies."""
    is_a_run = list(numbers) == list(range(numbers[0], numbers[-1] + 1))
    return slice(numbers[0], numbers[-1] + 1) if is_a_run else np.array(numbers)


def flat(coefficients: np.ndarray, segments: slice) -> np.ndarray:
    """Return some segments of (frequency, series, taper, segment), with the last axes joined."""
    return coefficients[..., segments].reshape(*coefficients.shape[:2], -1)


def solve_chains(
    diagonal: np.ndarray, weight: float, right: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Solve (diag(diagonal) + weight D'D) x = right along each row; D takes first differences.

    Returns x and the pivots, whose product is the determinant.
    """
    full = diagonal + 2.0 * weight
    full[:, 0] -= weight
    full[:, -1] -= weight
    if full.shape[1] == 1:
        return right / full, full
    links = np.full(full.shape, -weight, dtype=full.dtype)
    links[:, -1] = 0.0
    (ptsv,) = lapack.get_lapack_funcs(("ptsv",), (full,))
    pivots, _, solution, info = ptsv(
        full.ravel(), links.ravel()[:-1], right.ravel(), overwrite_d=True, overwrite_e=True
    )
    if info:
        raise np.linalg.LinAlgError("a smoothing system is not positive definite")
    return solution.reshape(full.shape), pivots.reshape(full.shape)


def roughness_gradient(values: np.ndarray) -> np.ndarray:
    """Return D'D values along each row: the gradient of half the summed squared differences."""
    differences = np.diff(values, axis=1)
    gradient = np.zeros_like(values)
    gradient[:, 1:] = differences
    gradient[:, :-1] -= differences
    return gradient
