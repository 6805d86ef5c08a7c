"""Make a matrix of pairwise cross-spectra positive semi-definite, changing little.

The best-known entries are protected. Signal-signal entries depend on signals alone, a
spike-signal entry on that ensemble and the signals alone, and spike-spike entries take what
room is left. So a noisy ensemble never dilutes another's coherence with the LFP.
"""

from __future__ import annotations

import numpy as np

from .numerics import cache_slices, ratio

_SLACK = 1e-13  # a matrix this close to semi-definite is left alone


def repair(matrices: np.ndarray, ensembles: list[int], signals: list[int]) -> None:
    """Repair in place the entries between some channels, in matrices (point, channel, channel).

    The diagonal stays, and so does every NaN.
    """
    order = np.array([*signals, *ensembles])
    if len(order) < 3:
        return
    is_diagonal = np.eye(len(order), dtype=bool)
    for part in cache_slices(len(matrices), len(order) ** 2):
        entries = np.ix_(np.arange(len(matrices))[part], order, order)
        spectra = matrices[entries]
        roots = np.sqrt(np.nan_to_num(np.einsum("pii->pi", spectra).real))
        sizes = roots[:, :, None] * roots[:, None, :]
        coherencies = np.where(is_diagonal, 1, ratio(np.nan_to_num(spectra), sizes))
        broken = ~is_semidefinite(coherencies.transpose(1, 2, 0))
        mended = _mend(coherencies[broken], len(signals)) * sizes[broken]
        mended = (mended + _adjoint(mended)) / 2
        stays = is_diagonal | np.isnan(spectra[broken])
        spectra[broken] = np.where(stays, spectra[broken], mended)
        matrices[entries] = spectra


def is_semidefinite(matrices: np.ndarray) -> np.ndarray:
    """Test Hermitian matrices of shape (n, n, point), by elimination on all points at once."""
    rest, passed = matrices.copy(), np.ones(matrices.shape[2], dtype=bool)
    for k in range(len(rest)):
        pivot = rest[k, k].real + _SLACK
        passed &= pivot > 0
        column = rest[k + 1 :, k] * np.divide(1, pivot, out=np.zeros_like(pivot), where=passed)
        for row in range(k + 1, len(rest)):
            rest[row, k + 1 : row + 1] -= rest[row, k] * column[: row - k].conj()
    return passed


def _mend(matrices: np.ndarray, n_signals: int) -> np.ndarray:
    """Mend matrices of shape (point, n, n) whose first channels are the signals."""
    s, e = slice(n_signals), slice(n_signals, None)
    if not n_signals:
        return _clip(matrices)
    matrices[:, s, s] = _clip(matrices[:, s, s])
    if n_signals == matrices.shape[1]:
        return matrices
    variances, axes = np.linalg.eigh(matrices[:, s, s])
    variances = np.maximum(variances, 1e-30)[:, :, None]
    loadings = _into_ellipsoid(_adjoint(axes) @ matrices[:, s, e], variances)
    matrices[:, s, e] = axes @ (loadings * np.sqrt(variances))
    matrices[:, e, s] = _adjoint(matrices[:, s, e])
    explained = _adjoint(loadings) @ loadings
    spare = np.sqrt(np.maximum(1 - np.einsum("cii->ci", explained).real, 0))
    room = spare[:, :, None] * spare[:, None, :]
    residual = matrices[:, e, e] - explained
    partial = residual / np.maximum(np.maximum(room, np.abs(residual)), 1e-30)
    np.einsum("cii->ci", partial)[:] = 1
    matrices[:, e, e] = explained + room * _clip(partial)
    return matrices


def _adjoint(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(1, 2)


def _clip(matrices: np.ndarray) -> np.ndarray:
    """Zero the negative eigenvalues of matrices with a unit diagonal, and restore it."""
    broken = ~is_semidefinite(matrices.transpose(1, 2, 0))
    values, vectors = np.linalg.eigh(matrices[broken])
    roots = vectors * np.sqrt(np.maximum(values, 0))[:, None, :]
    roots /= np.linalg.norm(roots, axis=2, keepdims=True)
    matrices[broken] = roots @ _adjoint(roots)
    return matrices


def _into_ellipsoid(columns: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Return, whitened, the nearest columns c for which sum(|c|^2 / variances) <= 1."""
    weights = variances * np.abs(columns) ** 2
    ridge = np.maximum((np.sqrt(weights) - variances).max(axis=1, keepdims=True), 0)
    for _ in range(8):  # Newton's method on 1 / norm, which is nearly linear in the ridge
        terms = weights / (variances + ridge) ** 2
        square = terms.sum(axis=1, keepdims=True)
        slope = np.maximum((terms / (variances + ridge)).sum(axis=1, keepdims=True), 1e-300)
        ridge += np.maximum(np.sqrt(square) - 1, 0) * square / slope
    whitened = columns * np.sqrt(variances) / (variances + ridge)
    return whitened / np.maximum(np.linalg.norm(whitened, axis=1, keepdims=True), 1)
