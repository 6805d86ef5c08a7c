"""Make a matrix of pairwise coherencies positive semi-definite, changing little.

The best-known entries are protected. Signal-signal entries depend on signals alone, a
spike-signal entry on that ensemble and the signals alone, and spike-spike entries take what
room is left. So a noisy ensemble never dilutes another's coherence with the LFP.
"""

from __future__ import annotations

import math

import numpy as np

from ...multitaper.layout import Pair

_BLOCK = 1 << 19  # matrix entries at a time
_SLACK = 1e-13  # a matrix this close to semi-definite is left alone


def as_spectra(
    powers: dict[int, np.ndarray], coherencies: dict[Pair, np.ndarray], noisy: list[int], mend: bool
) -> dict[Pair, np.ndarray]:
    """Scale coherencies, in place, to sqrt(S_i S_j) C_ij. A full matrix is mended."""
    coherencies = {pair: np.require(c, requirements=["C", "W"]) for pair, c in coherencies.items()}
    if mend and len(coherencies) == math.comb(len(powers), 2):
        repair(coherencies, noisy, sorted(powers.keys() - noisy))
    roots = {channel: np.sqrt(power) for channel, power in powers.items()}
    for (i, j), coherency in coherencies.items():
        coherency *= roots[i] * roots[j]
    return {(c, c): power for c, power in powers.items()} | coherencies


def repair(coherencies: dict[Pair, np.ndarray], ensembles: list[int], signals: list[int]) -> None:
    """Repair, in place, the coherencies (window, frequency) of all pairs of the given channels."""
    order = [*signals, *ensembles]
    if len(order) < 3:
        return
    entries = {
        (order.index(i), order.index(j)): own.reshape(-1) for (i, j), own in coherencies.items()
    }
    changes = _changes(list(coherencies.values()))
    points = np.flatnonzero(changes)
    size = max(_BLOCK // len(order) ** 2, 16)
    parts = np.array_split(points, -(-len(points) // size))
    n_mended = sum(_repair_points(entries, part, len(order), len(signals)) for part in parts)
    if n_mended and not changes.all():
        origins = np.maximum.accumulate(changes * np.arange(changes.size).reshape(changes.shape))
        for values in entries.values():
            values[:] = values.take(origins.ravel())


def _changes(coherencies: list[np.ndarray]) -> np.ndarray:
    """Return the mask of the points that differ from the window before. Others share its repair."""
    changes = np.zeros(coherencies[0].shape, dtype=bool)
    changes[0] = True
    for values in coherencies:
        changes[1:] |= values[1:] != values[:-1]
    return changes


def _repair_points(
    entries: dict[Pair, np.ndarray], points: np.ndarray, n_channels: int, n_signals: int
) -> int:
    """Repair the matrices of some points in place; return how many needed it."""
    matrices = np.ones((n_channels, n_channels, len(points)), complex)
    for (a, b), values in entries.items():
        matrices[a, b] = np.nan_to_num(values[points], posinf=0, neginf=0)
        matrices[b, a] = matrices[a, b].conj()
    if len(broken := np.flatnonzero(~is_semidefinite(matrices))):
        mended = _mend(matrices[:, :, broken].transpose(2, 0, 1), n_signals)
        for (a, b), values in entries.items():
            known = ~np.isnan(values[points[broken]])
            values[points[broken[known]]] = mended[known, a, b]
    return len(broken)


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
