"""Read the evidence of format 1, which has one signal for each channel and pair.

Its ensembles were linearised to the latent process plus white noise, so they need no link. It
kept neither the units' own products nor the spikes of each row, and neither can be made up.
"""

from __future__ import annotations

import neo
import numpy as np

from ...multitaper.evidence import Profile, RowEvidence, Sums
from ...multitaper.layout import Layout
from ...storage.blocks import find_signal, stored
from .stacks import ends_of


def evidence_of_format_1(block: neo.Block, layout: Layout) -> RowEvidence:
    """Return a Block's evidence in today's form."""
    channels = sorted(i for i, _ in stored(block, "psd"))
    pairs = sorted(stored(block, "csd"))
    sums, profiles, gains = zip(*(_channel(block, c, layout) for c in channels), strict=True)
    gain = dict(zip(channels, gains, strict=True))
    cross = np.zeros((layout.n_rows, len(pairs), layout.n_frequencies), complex)
    tapers = np.zeros(cross.shape[1:])
    for place, (i, j) in enumerate(pairs):
        signal = find_signal(block, "raw_csd", (i, j))
        cross[:, place] = np.nan_to_num(signal.magnitude) * gain[i] * gain[j]
        tapers[place] = signal.array_annotations["tapers_alone"]
    return RowEvidence(
        layout=layout,
        channels=channels,
        pairs=pairs,
        entries=ends_of(channels, pairs),
        profiles=Profile.stack(profiles),
        sums=Sums.stack(sums),
        cross=cross,
        summed_cross=cross,
        entry_tapers=np.full((len(channels), layout.n_frequencies), float(layout.n_tapers)),
        pair_tapers=tapers,
    )


def _channel(block: neo.Block, c: int, layout: Layout) -> tuple[Sums, Profile, np.ndarray]:
    """Return a channel's rows and profile, and the factor on its coefficients."""
    power = find_signal(block, "raw_psd", (c, c)).magnitude.astype(float)
    usable = np.isfinite(power[:, 0])
    power = np.nan_to_num(power)
    profile = Profile.plain(layout.n_frequencies)
    sums = Sums.plain(power, usable, np.full(len(power), np.nan))
    noise = find_signal(block, "noise", (c, c))
    if noise is None or not usable.any():
        return sums, profile, np.ones(1)
    floor, expected = np.nan_to_num(noise.magnitude.astype(float)).T
    weight, mean_precision = _row_weights(expected, usable)
    gain = weight / np.sqrt(layout.binning_gain)
    power, shared = power * gain**2, (power - floor[:, None]) * gain**2
    sums = sums._replace(
        power=power, summed_power=power, shared=shared, rate=weight, rate_product=weight**2
    )
    return sums, profile._replace(floor=1 / (mean_precision * layout.binning_gain)), gain


def _row_weights(noise: np.ndarray, usable: np.ndarray) -> tuple[np.ndarray, float]:
    """Return weights (row, 1) by which rows of few spikes drown no others, and mean 1 / noise."""
    precision = usable / np.where(usable, noise, 1)
    mean = precision[usable].mean()
    is_uneven = 2 * precision[usable].min() < mean
    weights = np.minimum(precision / mean, 1) if is_uneven else usable.astype(float)
    return weights[:, None], mean
