"""Read the evidence of format 3: sums for each row or, if pooled, for each block."""

from __future__ import annotations

from typing import Any

import neo
import numpy as np

from ...multitaper.evidence import COUNTS, BlockEvidence, Profile, RowEvidence, Sums
from ...multitaper.layout import Layout
from ...storage.blocks import find_signal, unstacked
from .stacks import ends_of, members, of_entries


def evidence_of_format_3(block: neo.Block, layout: Layout) -> RowEvidence | BlockEvidence:
    """Return a Block's evidence in today's form."""

    def array(name: str, otherwise: Any = None) -> np.ndarray:
        return otherwise if (values := unstacked(block, name)) is None else values

    listed = find_signal(block, "channel_profiles")
    channels, pairs = members(listed)
    ends, layers = ends_of(channels, pairs), array("channel_profiles")
    profiles = Profile(*layers, *Profile.plain(layers.shape[1:])[len(layers) :])
    power = array("power_sums")
    sums = Sums(
        power=power,
        summed_power=array("summed_power_sums", power),
        shared=array("shared_sums", power),
        **dict(zip(COUNTS, np.split(array("count_sums"), len(COUNTS), axis=2), strict=True)),
    )
    cross = array("cross_sums", np.zeros((len(power), 0, layout.n_frequencies), complex))
    common: dict[str, Any] = {
        "layout": layout,
        "channels": channels,
        "pairs": pairs,
        "sums": sums,
        "cross": cross,
        "summed_cross": array("summed_cross_sums", cross),
    }
    if not layout.pooled:
        of_channels, of_pairs = np.split(array("taper_counts")[0], [len(channels)])
        return RowEvidence(
            **common,
            entries=ends,
            profiles=profiles,
            entry_tapers=of_channels,
            pair_tapers=of_pairs,
        )
    entries = array("pair_entries", np.zeros((1, 0, 2)))[0].astype(int)
    return BlockEvidence(
        **common,
        entries=entries,
        profiles=of_entries(profiles, ends, entries),
        joint_rate=array("joint_rates", np.zeros((len(power), 0, 1))),
        inflation=float(listed.annotations["inflation"]),
    )
