"""Reduce eigencoefficients to the evidence about a pair.

A peak narrower than the bandwidth correlates a channel's tapers, and a still narrower one its
windows. If both channels have such a peak, chance coherence is larger than the taper count
suggests. How much larger is measured here between different rows, where no coupling can be.
"""

from __future__ import annotations

import numpy as np

from .problem import Layout, PairEvidence
from .spans import ratio

_SAMPLE_ROWS = 128
_TRUSTED_ROWS = 7.0  # rows at which a measured correlation gets half its weight
_LOUDEST = 3.0  # times the median row; an artefact must not decide the measurement
_LARGEST_SERIAL = 0.9


def pair_evidence(
    first: np.ndarray, second: np.ndarray, layout: Layout, single_precision: bool
) -> PairEvidence:
    """Return the evidence from two channels' eigencoefficients, each (taper, row, frequency)."""
    cross = np.zeros(first.shape[1:], complex)
    for ours, theirs in zip(first, second, strict=True):
        cross += np.multiply(ours.conj(), theirs, dtype=complex)
    tapers = _independent_tapers(first, second, np.isfinite(cross[:, 0]), layout)
    return PairEvidence(cross.astype(np.complex64) if single_precision else cross, tapers)


def _independent_tapers(
    first: np.ndarray, second: np.ndarray, usable: np.ndarray, layout: Layout
) -> np.ndarray:
    """Return what a row is worth on its own, and in a sum, which its stronger rows dominate."""
    n_tapers = layout.n_tapers
    gap = -(-layout.window_bins // layout.step_bins)  # windows this far apart share no bins
    apart = np.flatnonzero(usable & (layout.row_window % gap == 0))
    if len(apart) < 2:
        return np.full((2, layout.n_frequencies), float(n_tapers))
    rows = _sample(apart)
    a, b = _Rows(first, rows), _Rows(second, rows)
    chance = np.array([_chance(a.unit, b.unit), _chance(a.levelled, b.levelled)])
    trust = len(rows) ** 2 / (len(rows) ** 2 + _TRUSTED_ROWS**2)
    tapers = n_tapers / (1 + trust * (n_tapers * chance - 1).clip(0, n_tapers - 1))
    rows = _sample(apart[np.isin(apart + gap, apart)])
    if len(usable) == layout.n_windows and len(rows) > 1:
        now, later = ([_Rows(y, r).levelled for y in (first, second)] for r in (rows, rows + gap))
        serial = _chance(*now, *later) * tapers[1]
        error = n_tapers / len(rows)
        serial = np.where(serial > 2 * error, np.minimum(serial, _LARGEST_SERIAL), 0)
        tapers[1] *= (1 - serial) / (1 + serial)
    return tapers


def _sample(rows: np.ndarray) -> np.ndarray:
    return rows[:: max(-(-len(rows) // _SAMPLE_ROWS), 1)]


class _Rows:
    """Some rows of a channel as (frequency, taper, row), scaled in two ways."""

    def __init__(self, coefficients: np.ndarray, rows: np.ndarray) -> None:
        self._values = np.ascontiguousarray(coefficients[:, rows].transpose(2, 0, 1), complex)
        self._power = _power(self._values)

    @property
    def unit(self) -> np.ndarray:
        return self._values * np.sqrt(ratio(np.ones(1), self._power))[:, None]

    @property
    def levelled(self) -> np.ndarray:
        loudness = ratio(self._power, self._power.mean(axis=1, keepdims=True)).mean(axis=0)
        usual = np.median(loudness[loudness > 1e-9 * loudness.mean()]) if loudness.any() else 1.0
        return self._values / np.sqrt(np.maximum(loudness, _LOUDEST * usual))


def _power(values: np.ndarray) -> np.ndarray:
    return np.sum(values.real**2 + values.imag**2, axis=1)


def _chance(
    a: np.ndarray, b: np.ndarray, a2: np.ndarray | None = None, b2: np.ndarray | None = None
) -> np.ndarray:
    """Return the mean of (a_m' b_n) conj(a2_m' b2_n) over rows m != n, relative to their power.

    Without a2 and b2 this is the coherence that chance gives, 1 / tapers for a flat spectrum.
    """
    conjugates = a.conj(), b.conj()
    own = np.sum(conjugates[0] * b, axis=1)
    if a2 is None or b2 is None:
        a2, b2, other = a, b, own
    else:
        other = np.sum(a2.conj() * b2, axis=1)
    ours, theirs = conjugates[0] @ a2.swapaxes(1, 2), conjugates[1] @ b2.swapaxes(1, 2)
    products = np.sum(ours * theirs.conj(), axis=(1, 2)) - np.sum(own * other.conj(), axis=1)
    p, q = _power(a), _power(b)
    return ratio(products.real, p.sum(axis=1) * q.sum(axis=1) - np.sum(p * q, axis=1))
