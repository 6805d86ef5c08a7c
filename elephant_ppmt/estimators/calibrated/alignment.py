"""Weight the units of an ensemble by their own gain and phase, band by band.

Under one drive Z, a unit's coefficients are X_u = b_u Z + its own noise. Scaled to unit power, the
matrix of products between different units is then b b', and its factor b gives the weights. They
use the spikes alone, so no signal can imprint itself. Units keep equal gains and phases until the
data rejects that, and each fold is weighted by what the other folds say.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...multitaper.spans import ratio
from .survey import Survey

_CLEAR = 3.0  # standard errors at which a departure from equal gains, or a drive, is believed
_STEPS = 24  # of the power method; enough where the leading eigenvalue stands clear
_SMOOTH_OVER = 30.0  # Hz; synchrony within some milliseconds is flat over this much
CANCELLING = 0.2  # mean resultant length of the units' phases, below which it has no direction


@dataclass(frozen=True)
class Alignment:
    """Arrays are (fold, band, unit) or (band, unit)."""

    weights: np.ndarray  # on the units' counts; the weighted sum is a relative rate
    shares: np.ndarray  # of the drive in that sum
    power: np.ndarray  # of each unit's counts
    noise: np.ndarray  # the part of it that is the unit's own
    agreement: float = 1.0  # mean resultant length of the phases, where the drive is strongest
    second_drive: int | None = None  # a band in which one drive does not explain the products


def align(survey: Survey, means: np.ndarray, poisson: np.ndarray) -> Alignment:
    """Return the weights of units with these mean counts per bin, and Poisson densities."""
    n_bands = survey.covariance.shape[1]
    reach = _smoothed(np.ones(n_bands))
    total = _smoothed(survey.covariance.sum(axis=0))
    power = np.einsum("buu->bu", total).real / (reach * survey.width * survey.rows.sum())[:, None]
    power = np.maximum(power, 0.05 * poisson)  # even a clock-like unit gets a finite weight
    scale = np.sqrt(power)
    samples = survey.width * survey.independent * reach**2 / _smoothed(np.ones(n_bands), 0.25)

    def products(sums: np.ndarray, rows: float, bands: np.ndarray | slice) -> np.ndarray:
        size = scale * np.sqrt(reach * survey.width * max(rows, 1))[:, None]
        matrices = _off_diagonal(sums / (size[:, :, None] * size[:, None, :]).astype(np.float32))
        return _above_smooth(matrices, survey.hertz)[bands]

    matrix, count = products(total, survey.rows.sum(), slice(None)), samples * survey.rows.sum()
    equal = means / scale
    equal /= np.linalg.norm(equal, axis=1, keepdims=True)
    strength, vector = _leading(matrix)
    driven = np.flatnonzero(strength > _chance_level(len(means), count))
    free = _factor(matrix[driven], vector[driven], equal[driven])
    fitted, differs = _shrunk(free, equal[driven], count[driven])
    bands, fitted = driven[differs], fitted[differs]
    fitted, agreement = _referenced(fitted, scale[bands], means, bands, strength)
    loadings = np.tile(equal.astype(complex), (len(survey.rows), 1, 1))
    for fold, rows in enumerate(survey.rows.sum() - survey.rows if len(bands) else ()):
        others = products(total - _smoothed(survey.covariance[fold]), rows, bands)
        own = _factor(others, _leading(others)[1], equal[bands])
        own = _shrunk(own, equal[bands], samples[bands] * rows)[0]
        own = own * _direction(np.sum(own.conj() * fitted, axis=1, keepdims=True))
        loadings[fold, bands] = np.where(own.any(axis=1, keepdims=True), own, equal[bands])
    explained = np.abs(_scaled_to(matrix, equal)) ** 2
    explained[bands] = np.abs(fitted) ** 2
    loadings /= np.linalg.norm(loadings, axis=2, keepdims=True)
    # The sum is scaled to the units' mean gain, so its power does not depend on the weighting.
    mean_gain = np.sum(np.abs(loadings) * equal, axis=2) / np.linalg.norm(means / scale, axis=1)
    return Alignment(
        loadings.conj() / scale * mean_gain[..., None],
        np.abs(loadings) ** 2,
        power,
        power * (1 - explained).clip(0.05),
        agreement,
        _second_drive(matrix[driven], free, strength[driven], count[driven], driven),
    )


def _smoothed(bands: np.ndarray, weight: float = 0.5) -> np.ndarray:
    """Add part of each neighbouring band."""
    result = bands.copy()
    result[1:] += weight * bands[:-1]
    result[:-1] += weight * bands[1:]
    return result


def _above_smooth(matrices: np.ndarray, hertz: float) -> np.ndarray:
    """Subtract what is smooth in frequency, so that only rhythms decide the weights.

    Two units that fire within some milliseconds of each other do so at all frequencies, and would
    otherwise be taken for the drive.
    """
    for part in np.array_split(matrices, max(round(len(matrices) * hertz / _SMOOTH_OVER), 1)):
        if len(part) >= 6:  # a rhythm fills three bands
            part -= np.median(part.real, axis=0)
    return matrices


def _off_diagonal(matrices: np.ndarray) -> np.ndarray:
    np.einsum("buu->bu", matrices)[:] = 0
    return matrices


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None].astype(matrices.dtype))[..., 0]


def _direction(values: np.ndarray) -> np.ndarray:
    return np.exp(1j * np.angle(values))


def _chance_level(n_units: int, samples: np.ndarray) -> np.ndarray:
    """Return the eigenvalue that independent units stay under: Marchenko and Pastur's edge."""
    return (1 + (np.sqrt(n_units - 1) + _CLEAR / 4) / np.sqrt(samples)) ** 2 - 1


def _leading(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the largest eigenvalue of each matrix, and its vector."""
    sizes = np.linalg.norm(matrices, axis=1)
    vectors = np.eye(matrices.shape[1], dtype=matrices.dtype)[sizes.argmax(axis=1)]
    for _ in range(_STEPS):
        moved = _times(matrices, vectors)
        # The shift keeps a negative eigenvalue from winning.
        vectors = moved + (np.linalg.norm(moved, axis=1, keepdims=True) / 2 + 1e-12) * vectors
        vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    return np.sum(vectors.conj() * _times(matrices, vectors), axis=1).real, vectors


def _scaled_to(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Return the multiples of unit vectors that best fit the matrices off their diagonals."""
    fit = np.sum(vectors.conj() * _times(matrices, vectors), axis=1).real.clip(0)
    return vectors * np.sqrt(ratio(fit, 1 - np.sum(np.abs(vectors) ** 4, axis=1)))[:, None]


def _factor(matrices: np.ndarray, vectors: np.ndarray, equal: np.ndarray) -> np.ndarray:
    """Fit b b' off the diagonal by alternating least squares, from equal gains.

    Two units leave the ratio of their gains open, and then it stays at one.
    """
    factor = _scaled_to(matrices, equal * _direction(vectors))
    for _ in range(_STEPS // 2):
        squares = np.abs(factor) ** 2
        others = squares.sum(axis=1, keepdims=True) - squares
        factor = (factor + ratio(_times(matrices, factor), others)) / 2
        factor /= np.maximum(np.abs(factor), 1)  # no unit shares more than all of its power
    return factor


def _shrunk(
    factor: np.ndarray, equal: np.ndarray, samples: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the factor after James and Stein's shrinkage to equal gains, and where it differs."""
    base = equal * np.sum(equal * factor, axis=1, keepdims=True)
    squares, free = np.abs(factor) ** 2, equal.shape[1] - 1
    others = squares.sum(axis=1, keepdims=True) - squares
    variances = (1 - squares) * (1 - equal**2) * (1 + ratio(1.0, others))
    chance = ratio(variances.sum(axis=1), samples)
    seen = np.sum(np.abs(factor - base) ** 2, axis=1)
    kept = (1 - ratio(chance, seen)).clip(0)[:, None]
    return base + kept * (factor - base), seen > chance * (1 + _CLEAR / np.sqrt(free)) ** 2


def _referenced(
    factor: np.ndarray,
    scale: np.ndarray,
    means: np.ndarray,
    bands: np.ndarray,
    strength: np.ndarray,
) -> tuple[np.ndarray, float]:
    """Give the drive the phase of all spikes together, or of the busiest unit if they cancel."""
    loadings, agreement = factor * scale, 1.0
    reference = loadings.sum(axis=1)
    # The lowest band holds the slow changes of rate, and no rhythm.
    for place in np.flatnonzero(bands == 1 + strength[1:].argmax()) if len(strength) > 1 else ():
        agreement = float(np.abs(reference[place]) / np.abs(loadings[place]).sum())
    if agreement < CANCELLING:
        reference = loadings[:, means.argmax()]
    return factor * _direction(reference).conj()[:, None], agreement


def _second_drive(
    matrices: np.ndarray,
    factor: np.ndarray,
    strength: np.ndarray,
    samples: np.ndarray,
    bands: np.ndarray,
) -> int | None:
    """Return a main band where a third or more of the first drive is left over, if there is one."""
    main = np.flatnonzero((bands > 1) & (2 * strength >= strength[bands > 1].max(initial=0)))
    explained = factor[main, :, None] * factor[main, None, :].conj()
    left = _leading(_off_diagonal(matrices[main] - explained))[0]
    found = (left > _chance_level(factor.shape[1], samples[main])) & (3 * left > strength[main])
    return int(bands[main[found][left[found].argmax()]]) if found.any() else None
