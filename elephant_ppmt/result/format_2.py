"""Read the evidence of format 2. Its weighted sums stand in for the summed spikes, which it lacks.

A pooled result of this format has no blocks, so its errors come from closed forms.
"""

from __future__ import annotations

from typing import Any

import neo
import numpy as np

from ..multitaper.arrays import ratio
from ..multitaper.evidence import BlockEvidence, Profile, RowEvidence, Sums, ends_of
from ..multitaper.layout import Layout
from ..storage.blocks import find_signal, members, unstacked


def evidence_of_format_2(block: neo.Block, layout: Layout) -> RowEvidence | BlockEvidence:
    """Return a Block's evidence in today's form."""

    def array(
        name: str, n_layers: int = layout.n_rows, n_columns: int = layout.n_frequencies
    ) -> Any:
        values = unstacked(block, name)
        return np.zeros((n_layers, 0, n_columns)) if values is None else values

    channels, pairs = members(find_signal(block, "profiles"))
    tapers, floor, _, _, floor_error, evoked, tilt = array("profiles")
    is_rate = 1.0 * (tilt > 0) * (not layout.pooled)  # a pooled one has its link undone below
    common = (
        layout,
        channels,
        pairs,
        Profile(floor, np.ones(floor.shape), floor_error, evoked, is_rate),
    )
    if not layout.pooled:
        sums = _rows(array("raw_psd"), array("shared_psd"), array("row_weights"), tilt[:, :1])
        cross = array("raw_csd").astype(np.result_type(sums.power, np.complex64), copy=False)
        return RowEvidence(*common, sums, cross, cross, tapers, array("pair_tapers", 3)[0])
    value, link, _ = array("channel_spectra")
    ends = ends_of(channels, pairs).ravel()
    of_pairs = array("pair_spectra", 6)[4:].swapaxes(0, 1).reshape(-1, layout.n_frequencies)
    counts = np.vstack([array("channel_counts")[0], array("pair_counts", 1, 8).reshape(-1, 4)])
    owners = np.append(np.arange(len(channels)), ends)
    sums = _one_block(np.vstack([value, of_pairs]) - link[owners], floor[owners], counts)
    entries = len(channels) + np.arange(len(ends)).reshape(-1, 2)
    n_rows = sums.n_rows[:, entries[:, 0]]
    cross = array("pooled_csd", 1).astype(complex) * n_rows
    independent, _, usable, _ = counts.T
    inflation = float(np.median(ratio(usable, independent)[usable > 0]))
    return BlockEvidence(*common, sums, cross, cross, entries, n_rows, inflation)


def _rows(power: np.ndarray, shared: np.ndarray, weights: np.ndarray, tilt: np.ndarray) -> Sums:
    """Return the rows' sums. Format 2 had divided shared power by the rate, plus one spike."""
    usable, rate, rate_product, _, n_spikes = np.split(weights, 5, axis=2)
    scale = np.where(tilt > 0, rate + ratio(1.0, tilt) - 1, 1)
    unscaled = np.concatenate([shared, power[:, shared.shape[1] :]], axis=1) * scale.astype(
        power.dtype
    )
    return Sums(power, power, unscaled, usable, rate, rate_product * scale, n_spikes)


def _one_block(latent: np.ndarray, floor: np.ndarray, counts: np.ndarray) -> Sums:
    """Return the sums that have these means, as (1, entry, ...)."""
    _, loudness, n_rows, n_spikes = np.split(counts[None], 4, axis=2)
    power = (latent.clip(0) + floor * loudness) * n_rows
    return Sums(power, power, latent * n_rows, n_rows, n_rows, n_rows, n_spikes)
