"""Reduce eigencoefficients to the evidence about a pair.

A peak narrower than the bandwidth correlates a channel's tapers, and a still narrower one its
windows. If both channels have such a peak, chance coherence is larger than the taper count
suggests. How much larger is measured here between different rows, where no coupling can be.
"""

from __future__ import annotations

import numpy as np

from .evidence import PairEvidence
from .layout import Layout
from .spans import ratio
from .tapers import power_of, row_blocks

_SAMPLE_ROWS = 256
_TRUSTED_ROWS = 7.0  # rows at which a measured correlation gets half its weight
_LOUDEST = 3.0  # times the median row; an artefact must not decide the measurement
_LARGEST_SERIAL = 0.9


class Coefficients:
    """A channel's eigencoefficients (taper, row, frequency), with their covariances."""

    def __init__(self, values: np.ndarray, layout: Layout) -> None:
        self.values = values
        gap = -(-layout.window_bins // layout.step_bins)  # windows this far apart share no bins
        rows = np.flatnonzero(layout.row_window % gap == 0)
        rows = rows[:: -(-len(rows) // _SAMPLE_ROWS)]
        power = np.nan_to_num(power_of(values[:, rows])).astype(float)
        self.alone = _Covariance(values, rows, rows, np.sqrt(ratio(1.0, power)))
        self.summed = _Covariance(values, rows, rows, _levelling(power))
        followed = (rows + gap < layout.n_windows) & (len(layout.row_window) == layout.n_windows)
        rows, later = rows[followed], rows[followed] + gap
        power = np.sqrt(power[followed] * np.nan_to_num(power_of(values[:, later])))
        self.serial = _Covariance(values, rows, later, _levelling(power))


class _Covariance:
    """The covariance between tapers in some rows and in their partners, after scaling both."""

    def __init__(
        self, values: np.ndarray, rows: np.ndarray, partners: np.ndarray, scale: np.ndarray
    ) -> None:
        self.rows, self.partners, self.weights = rows, partners, scale**2
        ours, theirs = (np.nan_to_num(values[:, r], copy=False) * scale for r in (rows, partners))
        self.power = np.sqrt(power_of(ours) * power_of(theirs))
        self.matrix = np.einsum("prf,qrf->pqf", ours.conj(), theirs)
        self.n_rows = int(np.count_nonzero(self.power.any(axis=1)))


def _levelling(power: np.ndarray) -> np.ndarray:
    """Return a scale (row, 1) that tones down the rows that are far louder than the others."""
    loudness = ratio(power, power.sum(axis=0)).mean(axis=1, keepdims=True)
    if not loudness.any():
        return loudness
    usual = np.median(loudness[loudness > 1e-9 * loudness.mean()])
    return (loudness > 0) / np.sqrt(np.maximum(loudness / usual, _LOUDEST))


def pair_evidence(first: Coefficients, second: Coefficients, single: bool) -> PairEvidence:
    """Return the evidence about two channels, in single precision if asked."""
    n_tapers, n_rows, n_frequencies = first.values.shape
    cross = np.empty((n_rows, n_frequencies), np.complex64 if single else complex)
    for block in row_blocks(n_rows, n_tapers * n_frequencies):
        ours, theirs = first.values[:, block].conj(), second.values[:, block]
        cross[block] = np.multiply(ours, theirs, dtype=complex).sum(axis=0)
    chance = np.array(
        [_chance(first.alone, second.alone, cross), _chance(first.summed, second.summed, cross)]
    )
    sampled = max(min(first.alone.n_rows, second.alone.n_rows) - 1, 0)
    trust = sampled**2 / (sampled**2 + _TRUSTED_ROWS**2)
    tapers = n_tapers / (1 + trust * (n_tapers * chance - 1).clip(0, n_tapers - 1))
    if (sampled := min(first.serial.n_rows, second.serial.n_rows)) > 1:
        serial = _chance(first.serial, second.serial, cross) * tapers[1]
        serial = np.where(serial > 2 * n_tapers / sampled, np.minimum(serial, _LARGEST_SERIAL), 0)
        tapers[1] *= (1 - serial) / (1 + serial)
    return PairEvidence(cross, tapers)


def _chance(a: _Covariance, b: _Covariance, cross: np.ndarray) -> np.ndarray:
    """Return the covariance of cross-products with their partners', over rows m != n.

    It is relative to the power. Where rows are their own partners, it is the coherence that
    chance gives: 1 / tapers for a flat spectrum.
    """
    any_rows = np.sum(a.matrix * b.matrix.conj(), axis=(0, 1)).real
    own = np.multiply(cross[a.rows], cross[a.partners].conj(), dtype=complex).real
    same_row = np.nansum(own * (a.weights * b.weights), axis=0)
    power = a.power.sum(axis=0) * b.power.sum(axis=0) - np.sum(a.power * b.power, axis=0)
    return ratio(any_rows - same_row, power)
