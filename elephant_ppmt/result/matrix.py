"""A result's spectra as one array of matrices."""

from __future__ import annotations

import math

import neo
import numpy as np

from ..multitaper.definite import repair
from ..storage.blocks import find_signal, spectra, stored
from .annotations import estimator_version

_PAIRWISE_FROM = 4  # the estimator's version; earlier ones repaired the spectra themselves


def spectral_matrix(result: neo.Block) -> np.ndarray:
    """Return the array of `EvolutionarySpectrum.matrix`."""
    notes = result.annotations
    size = len(notes["channel_names"])
    matrix = np.full((*find_signal(result, "psd").shape, size, size), np.nan, complex)
    for (i, j), signal in spectra(result).items():
        matrix[..., j, i] = signal.magnitude.conj()
        matrix[..., i, j] = signal.magnitude
    channels = sorted(i for i, _ in stored(result, "psd"))
    has_all_pairs = len(stored(result, "csd")) == math.comb(len(channels), 2)
    is_pairwise = notes["method"] != "published" and estimator_version(notes) >= _PAIRWISE_FROM
    if has_all_pairs and is_pairwise:
        n_noisy = notes["n_ensembles"] if notes["method"] == "calibrated" else 0
        ensembles = [channel for channel in channels if channel < n_noisy]
        repair(matrix.reshape(-1, size, size), ensembles, channels[len(ensembles) :])
    return matrix
