"""Find the signature of a unit's waveform in a signal: coherence at all high frequencies."""

from __future__ import annotations

import numpy as np

from ..multitaper.arrays import ratio, squared
from ..multitaper.evidence import BlockEvidence
from ..multitaper.layout import Pair

_FROM = 70.0  # Hz; above most rhythms, and where a waveform's power begins
_LEAST_RANGE = 10.0  # Hz
_N_PROBES = 16
_CLEAR = 3.0  # times the coherence of chance; its p-value is 0.05


def leaking_pairs(evidence: BlockEvidence) -> list[Pair]:
    """Return the pairs that are clearly coherent over the high frequencies, up to the last.

    A rhythm falls off on its upper side. Leakage does not.
    """
    frequencies = evidence.layout.frequencies
    if frequencies[-1] < _FROM + _LEAST_RANGE or not evidence.pairs:
        return []
    columns = np.linspace(np.searchsorted(frequencies, _FROM), len(frequencies) - 1, _N_PROBES)
    cross = evidence.summed_cross[..., columns.astype(int)]
    chance = squared(cross).sum(axis=0) * evidence.inflation
    strength = ratio(squared(cross.sum(axis=0)), chance)
    quarters = strength.reshape(len(strength), 4, -1).mean(axis=2)
    clear = (quarters[:, 2:] > _CLEAR).all(axis=1) & (3 * quarters[:, 3] > quarters.max(axis=1))
    clear &= quarters.mean(axis=1) > 2 * _CLEAR
    return [pair for pair, found in zip(evidence.pairs, clear, strict=True) if found]
