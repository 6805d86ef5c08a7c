"""Plain means of units or recordings, with errors from their scatter (docs/theory.md, Eq. 45)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Mean(NamedTuple):
    """A mean, and what each item adds to its error."""

    value: float
    errors: np.ndarray  # their squares add up to the variance

    @property
    def dof(self) -> float:
        """The degrees of freedom of that variance."""
        return len(self.errors) - 1.0


def plain_mean(values: np.ndarray) -> Mean:
    """Return the mean in which each item counts alike."""
    return Mean(float(values.mean()), _errors(values - values.mean()))


def circular_mean(angles: np.ndarray) -> Mean:
    """Return the same for phases, as unit vectors. Its errors are huge if those cancel."""
    vectors = np.exp(1j * angles)
    resultant = vectors.mean()
    across = (vectors * resultant.conj()).imag / max(abs(resultant) ** 2, 1e-300)
    return Mean(float(np.angle(resultant)), _errors(across))


def _errors(departures: np.ndarray) -> np.ndarray:
    return np.asarray(departures / np.sqrt(len(departures) * max(len(departures) - 1, 1)))
