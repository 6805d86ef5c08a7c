"""A pair's latent coherency, with the attenuation by spiking noise undone."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import expit

from ...multitaper.evidence import Evidence
from ...multitaper.layout import Pair
from ...multitaper.pooling import PairMoments, PairRows
from ...multitaper.spans import Spans, ratio
from ...multitaper.tapers import row_blocks
from ..options import Calibrated
from .neighbourhoods import Track, choose_spans, fixed_spans, thinned

_PRIOR_LOG_ODDS = (-7.0, -1.0)  # that a cell has any coupling, where its latent power is ...
_DETECTION = (1.5, 3.5)  # ... so many standard errors above zero
_RESTING_COHERENCE = 0.06  # reported where the data says nothing; less would claim a deep null


def over_cells(
    measure: Callable[[PairMoments], np.ndarray],
    evidence: Evidence,
    pair: Pair,
    options: Calibrated | None,
) -> np.ndarray:
    """Return a measure of a pair's moments, computed a few frequencies at a time.

    The options decide which windows are pooled; without any, none are.
    """
    layout = evidence.layout
    spans = fixed_spans(layout, options.time_smoothing if options else 0)
    spans = spans or choose_spans(_track(PairRows(evidence, pair, thinned(layout))), layout)
    columns = np.arange(layout.n_frequencies)
    parts = [
        measure(PairMoments(PairRows(evidence, pair, columns[block]), spans.columns(block)))
        for block in row_blocks(layout.n_frequencies, 2 * len(layout.row_window))
    ]
    return np.concatenate(parts, axis=-1)


def latent_coherency(moments: PairMoments) -> np.ndarray:
    """Return the coherency of each cell, of magnitude up to one; NaN without data.

    Dividing by the attenuation would turn noise into perfect coherence wherever there is no
    latent power. This is the posterior mean under a prior that allows for no coupling, which is
    that quotient when the data is good and nearly zero when it says nothing.
    """
    coherency = moments.coherency.copy()
    if moments.latent_shares:
        attenuation = np.prod(positive_shares(moments), axis=0)
        information = moments.dof * attenuation
        shrink = information / (1 + information)
        evidence = moments.strength * shrink - np.log1p(information)
        whole = PairMoments(moments.rows, Spans(replace(moments.rows.layout, pooled=True)))
        detection = np.maximum(_detection(moments), _detection(whole))
        gain = (
            expit(evidence + np.interp(detection, _DETECTION, _PRIOR_LOG_ODDS))
            * shrink
            / np.sqrt(attenuation)
        )
        coherence = gain**2 * moments.coherence + _RESTING_COHERENCE / (1 + information)
        coherency *= np.sqrt(ratio(np.minimum(coherence, 1), moments.coherence))
    coherency[~moments.usable] = np.nan
    return coherency


def _detection(moments: PairMoments) -> np.ndarray:
    """Return by how many standard errors the weaker latent power is above zero."""
    return np.min(moments.latent_shares, axis=0) * np.sqrt(moments.dof)


def positive_shares(moments: PairMoments) -> list[np.ndarray]:
    """Return the latent shares, kept above zero by about their standard error."""
    shares = [np.maximum(share, -1) for share in moments.latent_shares]
    return [
        np.minimum((share + np.sqrt(share**2 + 2 * (1 - share) ** 2 / moments.dof)) / 2, 1)
        for share in shares
    ]


def _track(rows: PairRows) -> Track:
    """Return each window's own coherency, which changes of power alone do not move."""
    layout = rows.layout

    def summed(values: np.ndarray) -> np.ndarray:
        return layout.sum_trials(np.broadcast_to(values, rows.cross.shape))

    scale = np.sqrt(summed(rows.powers[0]) * summed(rows.powers[1]))
    values = ratio(summed(rows.cross), scale).astype(np.complex64)
    dof = (summed(rows.weights) * rows.tapers[:1]).astype(np.float32)
    # 1 - |coherency|^2 has mean (1 - 1 / dof) under no coupling, and falls with coupling.
    spare = np.maximum(dof - 1, 0)
    unexplained = np.sum((1 - np.abs(values) ** 2) * dof * (spare > 0), axis=0)
    variance = (unexplained + 1) / (spare.sum(axis=0) + 1)
    return Track(values, dof, variance.clip(1e-3, 1).astype(np.float32))
