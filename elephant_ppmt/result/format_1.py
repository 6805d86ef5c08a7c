"""Read the evidence of format 1, which has one signal for each channel and pair.

Its ensembles were linearised to the latent process plus white noise, so they need no link. It
kept neither the units' own products nor the spikes of each row, and neither can be made up.
"""

from __future__ import annotations

from itertools import chain

import neo
import numpy as np

from ..multitaper.evidence import Profile, RowEvidence, Rows
from ..multitaper.layout import Layout, Pair
from ..storage.blocks import find_signal, stored


def evidence_of_format_1(block: neo.Block, layout: Layout, pair: Pair | None) -> RowEvidence:
    """Return all of a Block's evidence, or that behind one pair, in today's form."""
    asked = [pair] if pair else [*stored(block, "psd"), *stored(block, "csd")]
    channels, pairs = sorted(set(chain(*asked))), [(i, j) for i, j in asked if i != j]
    found = {c: _channel(block, c, layout) for c in channels}
    cross = np.zeros((layout.n_rows, len(pairs), layout.n_frequencies), complex)
    tapers = np.full((3, *cross.shape[1:]), layout.frequency_resolution)
    for place, (i, j) in enumerate(pairs):
        signal = find_signal(block, "raw_csd", (i, j))
        cross[:, place] = np.nan_to_num(signal.magnitude) * found[i][2] * found[j][2]
        tapers[:2, place] = [signal.array_annotations[f"tapers_{k}"] for k in ("alone", "summed")]
    rows = [found[c][0] for c in channels]
    return RowEvidence(
        layout,
        channels,
        pairs,
        np.stack([found[c][1] for c in channels], axis=1),
        np.stack([own.power for own in rows], axis=1),
        np.stack([own.shared for own in rows], axis=1),
        np.stack([own.weights for own in rows], axis=1),
        cross,
        tapers,
    )


def _channel(block: neo.Block, c: int, layout: Layout) -> tuple[Rows, Profile, np.ndarray]:
    """Return a channel's rows and profile, and the factor on its coefficients."""
    power = find_signal(block, "raw_psd", (c, c)).magnitude.astype(float)
    usable = np.isfinite(power[:, 0])
    profile = Profile.plain(np.full(power.shape[1], layout.n_tapers))
    unknown = np.full(len(power), np.nan)
    power, noise = np.nan_to_num(power), find_signal(block, "noise", (c, c))
    if noise is None or not usable.any():
        return Rows.plain(power, usable, unknown), profile, np.ones(1)
    floor, expected = np.nan_to_num(noise.magnitude.astype(float)).T
    precision, weight = usable / np.where(usable, expected, 1), 1.0 * usable
    if 2 * precision[usable].min() < (mean := precision[usable].mean()):
        weight = np.minimum(precision / mean, 1)  # rows with few spikes would drown the others
    gain, typical = weight[:, None] / np.sqrt(layout.binning_gain), 1 / mean
    weights = np.column_stack([usable, weight, weight, (weight * expected / typical) ** 2, unknown])
    shared = weight[:, None] * (power - floor[:, None]) / layout.binning_gain
    return (
        Rows(power * gain**2, shared, weights),
        profile._replace(floor=typical / layout.binning_gain, noise=typical / layout.binning_gain),
        gain,
    )
