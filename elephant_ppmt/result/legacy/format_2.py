"""Read the evidence of format 2. Its weighted sums stand in for the summed spikes, which it lacks.

A pooled result of this format has no blocks, so its errors come from closed forms.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import neo
import numpy as np

from ...multitaper.arrays import ratio
from ...multitaper.evidence import BlockEvidence, Profile, RowEvidence, Sums
from ...multitaper.layout import Layout
from ...storage.blocks import find_signal, unstacked
from .stacks import ends_of, members, of_entries


class _Profiles(NamedTuple):
    """The layers of the stored profiles, each (channel, frequency)."""

    tapers: np.ndarray
    floor: np.ndarray
    unused_1: np.ndarray
    unused_2: np.ndarray
    floor_error: np.ndarray
    evoked: np.ndarray
    tilt: np.ndarray  # positive for an ensemble

    def as_profile(self, is_rate: np.ndarray) -> Profile:
        return Profile.plain(self.floor.shape)._replace(
            floor=self.floor,
            floor_error=self.floor_error,
            evoked=self.evoked,
            is_rate=1.0 * is_rate,
        )


def evidence_of_format_2(block: neo.Block, layout: Layout) -> RowEvidence | BlockEvidence:
    """Return a Block's evidence in today's form."""
    return _pooled(block, layout) if layout.pooled else _with_windows(block, layout)


def _with_windows(block: neo.Block, layout: Layout) -> RowEvidence:
    array = partial(_array, block, layout)
    channels, pairs = members(find_signal(block, "profiles"))
    stored = _Profiles(*array("profiles"))
    sums = _rows(array("raw_psd"), array("shared_psd"), array("row_weights"), stored.tilt[:, :1])
    cross = array("raw_csd").astype(np.result_type(sums.power, np.complex64), copy=False)
    return RowEvidence(
        layout=layout,
        channels=channels,
        pairs=pairs,
        profiles=stored.as_profile(is_rate=stored.tilt > 0),
        sums=sums,
        cross=cross,
        summed_cross=cross,
        entries=ends_of(channels, pairs),
        entry_tapers=stored.tapers,
        pair_tapers=array("pair_tapers", 3)[0],
    )


def _pooled(block: neo.Block, layout: Layout) -> BlockEvidence:
    """Return one block, with an entry for each channel and then two for each pair."""
    array = partial(_array, block, layout)
    channels, pairs = members(find_signal(block, "profiles"))
    stored = _Profiles(*array("profiles"))
    owners = np.append(np.arange(len(channels)), ends_of(channels, pairs))
    counts = np.vstack([array("channel_counts")[0], array("pair_counts", 1, 8).reshape(-1, 4)])
    sums = _one_block(_latent_powers(block, layout, owners), stored.floor[owners], counts)
    entries = np.arange(len(channels), len(owners)).reshape(-1, 2)
    n_rows = sums.n_rows[:, entries[:, 0]]
    cross = array("pooled_csd", 1).astype(complex) * n_rows
    profiles = stored.as_profile(is_rate=np.zeros(stored.tilt.shape, dtype=bool))
    n_independent, n_usable = counts[:, 0], counts[:, 2]
    return BlockEvidence(
        layout=layout,
        channels=channels,
        pairs=pairs,
        profiles=of_entries(profiles, ends_of(channels, pairs), entries),
        sums=sums,
        cross=cross,
        summed_cross=cross,
        entries=entries,
        joint_rate=n_rows,
        inflation=float(np.median(ratio(n_usable, n_independent)[n_usable > 0])),
    )


def _array(
    block: neo.Block, layout: Layout, name: str, n_layers: int = 0, n_columns: int = 0
) -> np.ndarray:
    """Return a stacked array. An empty one was not stored, and needs its shape."""
    if (values := unstacked(block, name)) is not None:
        return values
    return np.zeros((n_layers or layout.n_rows, 0, n_columns or layout.n_frequencies))


def _latent_powers(block: neo.Block, layout: Layout, owners: np.ndarray) -> np.ndarray:
    """Return each entry's power, less what the link adds."""
    of_channels, of_link, _ = _array(block, layout, "channel_spectra")
    of_pairs = _array(block, layout, "pair_spectra", 6)[4:].swapaxes(0, 1)
    return np.vstack([of_channels, of_pairs.reshape(-1, layout.n_frequencies)]) - of_link[owners]


def _rows(power: np.ndarray, shared: np.ndarray, weights: np.ndarray, tilt: np.ndarray) -> Sums:
    """Return the rows' sums. Format 2 had divided shared power by the rate, plus one spike."""
    usable, rate, rate_product, _, n_spikes = np.split(weights, 5, axis=2)
    scale = np.where(tilt > 0, rate + ratio(1.0, tilt) - 1, 1)
    with_signals = np.concatenate([shared, power[:, shared.shape[1] :]], axis=1)
    return Sums(
        power=power,
        summed_power=power,
        shared=with_signals * scale.astype(power.dtype),
        n_rows=usable,
        rate=rate,
        rate_product=rate_product * scale,
        n_spikes=n_spikes,
    )


def _one_block(latent: np.ndarray, floor: np.ndarray, counts: np.ndarray) -> Sums:
    """Return the sums that have these means, as (1, entry, ...)."""
    _, floor_factor, n_rows, n_spikes = np.split(counts[None], 4, axis=2)
    power = (latent.clip(0) + floor * floor_factor) * n_rows
    return Sums(
        power=power,
        summed_power=power,
        shared=latent * n_rows,
        n_rows=n_rows,
        rate=n_rows,
        rate_product=n_rows,
        n_spikes=n_spikes,
    )
