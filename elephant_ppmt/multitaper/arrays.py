"""Small operations on arrays that all the equations use."""

from __future__ import annotations

import numpy as np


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
