"""Many independent symmetric tridiagonal systems, solved in one LAPACK call."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack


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
