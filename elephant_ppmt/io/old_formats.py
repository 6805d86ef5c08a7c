"""Read the sums of formats 1 to 3, which did not keep their data.

Those sums went through weights that were fitted once, so they cannot be split by unit, and all
groups of windows share the weights.

A pooled result of format 2 has no blocks, so its errors come from closed forms. Format 1 linearised
its ensembles to the latent process plus white noise, so they need no link. It kept neither the
units' own products nor the spike count of each segment.
"""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import neo
import numpy as np

from elephant_ppmt_adapters.physical_units import in_seconds

from ..core.analysis import Analysis
from ..core.block_sums import COUNTS, BlockSums, Duration, Key, PowerSums, Profile
from ..core.fitting import ChannelGroup
from ..core.jackknife import block_totals, blocks_of, inflation_of
from ..core.numerics import ratio
from ..core.options import Calibrated
from ..core.spectra import Spectra, by_key, distinct
from ..core.time_course import WindowSpectra
from ..core.windows import Pair, WindowGrid
from .neo_block import find_signal, stored, unstacked

_MARKS = "channel_profiles", "profiles", "raw_psd"  # the measures that formats 3, 2 and 1 have


def has_old_sums(block: neo.Block) -> bool:
    """Tell whether a Block keeps sums in one of these formats."""
    return any(find_signal(block, measure) is not None for measure in _MARKS)


def read_analysis(block: neo.Block, grid: WindowGrid, options: Calibrated | None) -> Analysis:
    """Return the analysis of such a Block, given the grid of its spectra."""
    sums = _read_sums(block, _with_segments(block, grid))
    if sums.grid.pooled:
        return Analysis(by_key([Spectra(sums, options)]), options)
    analysis = SegmentSums({}, options, sums=sums)
    pooled = analysis.pool(ChannelGroup(sums.grid, np.ones(sums.grid.n_segments, dtype=bool)))
    if grid.pooled:
        return Analysis(by_key([pooled]), options)
    windows = dict.fromkeys(sums.index, WindowSpectra(sums, pooled, keeps_events=False))
    return replace(analysis, spectra=by_key([pooled]), windows=windows)


def data_key(analysis: Analysis) -> str:
    """Return the digest by which these formats knew the spans of one analysis."""
    sums = (
        analysis.sums if isinstance(analysis, SegmentSums) else distinct(analysis.spectra)[0].sums
    )
    return hashlib.sha256(sums.power[:, 0, :8].astype(np.float32).tobytes()).hexdigest()[:16]


def _read_sums(block: neo.Block, grid: WindowGrid) -> BlockSums:
    if find_signal(block, "channel_profiles") is not None:
        return _format_3(block, grid)
    if find_signal(block, "profiles") is not None:
        return _format_2(block, grid)
    return _format_1(block, replace(grid, pooled=False))


def _with_segments(block: neo.Block, grid: WindowGrid) -> WindowGrid:
    """Return the grid of the segments whose sums the Block keeps, if it keeps any."""
    signal = None if grid.pooled else find_signal(block, "power_sums")
    if signal is None and (signal := find_signal(block, "raw_psd")) is None:
        return grid
    centres = in_seconds(signal.times[:: signal.annotations.get("n_stacked", 1)], "times")
    windows = np.rint((centres - centres[0]) / grid.step_size).astype(int)
    if (trials := unstacked(block, "row_trials")) is not None:
        return replace(grid, segment_window=windows, segment_trial=trials.ravel().astype(int))
    # Formats 1 and 2 kept only the order of the trials within a window.
    order = np.arange(len(windows)) - np.searchsorted(windows, windows)
    return replace(grid, segment_window=windows, segment_trial=order if order.any() else None)


@dataclass(frozen=True, kw_only=True)
class SegmentSums(Analysis):
    """An analysis that has the sums of each segment in the place of its data.

    All its pairs are one group, and share that group's blocks.
    """

    sums: BlockSums

    @property
    def has_segments(self) -> bool:
        return True

    @property
    def grid(self) -> WindowGrid:
        return self.sums.grid

    def groups(self, keys: Sequence[Key], chosen: np.ndarray | None = None) -> list[ChannelGroup]:
        segments = self._used if chosen is None else self._used & chosen
        pairs = {(min(key), max(key)) for key in keys if isinstance(key, tuple)}
        return [ChannelGroup(self.grid, segments, pairs=sorted(pairs))]

    def pool(self, group: ChannelGroup, unit_bins: range = range(0)) -> Spectra:
        sums, used = self.sums, self._used & group.segments
        blocks = blocks_of(self.grid, used) if group.whole_blocks is None else group.whole_blocks
        n_blocks, members = int(blocks.max()) + 1, np.where(group.segments, blocks, -1)
        entries, indices, masks = _entries(self._usable & group.segments[:, None], sums.entries)
        of_pairs = partial(block_totals, blocks=members, n_blocks=n_blocks)

        def of_channels(values: np.ndarray) -> np.ndarray:
            totals = [block_totals(values, members, n_blocks)]
            for index, mask in zip(indices, masks.T, strict=True):
                joint = np.where(mask, members, -1)
                totals.append(block_totals(values[:, [index]], joint, n_blocks))
            return np.concatenate(totals, axis=1)

        pooled = sums.with_powers(
            sums.powers.map(of_channels),
            grid=replace(self.grid, pooled=True),
            entries=entries,
            profiles=of_entries(sums.profiles, sums.entries, entries),
            cross=of_pairs(sums.cross),
            summed_cross=None if sums.summed_cross is None else of_pairs(sums.summed_cross),
            joint_rate=of_pairs(sums.joint_rate),
            inflation=inflation_of(self.grid, used, blocks),
            duration=Duration(
                self.grid.seconds_covered(used), float(used.sum() * self.grid.window_size)
            ),
        )
        return Spectra(pooled, self.options)

    def window_spectra(self, key: Key, classical: bool = False) -> WindowSpectra:
        return self.windows[key]

    @cached_property
    def _usable(self) -> np.ndarray:
        return np.asarray(self.sums.n_segments[..., 0] > 0)

    @cached_property
    def _used(self) -> np.ndarray:
        """Mask of the segments that some pair has."""
        ends = self.sums.entries
        if not len(ends):
            return np.asarray(self._usable.any(axis=1))
        firsts, seconds = (self._usable[:, np.unique(side)].any(axis=1) for side in ends.T)
        return np.asarray(firsts & seconds)


def _entries(usable: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each pair's entries, and the channel and segments of those beyond the channels' own.

    A pair needs a further entry for a channel that has segments which its partner lacks.
    """
    kinds: dict[bytes, int] = {}
    kind = np.array(
        [kinds.setdefault(segments.tobytes(), n) for n, segments in enumerate(usable.T)]
    )
    sides = np.column_stack([ends.ravel(), kind[ends[:, ::-1].ravel()]])
    distinct, inverse = np.unique(sides, axis=0, return_inverse=True)
    indices, partners = distinct.T
    joint = usable[:, indices] & usable[:, partners]
    has_fewer = (joint != usable[:, indices]).any(axis=0)
    entries = np.where(has_fewer, usable.shape[1] + np.cumsum(has_fewer) - 1, indices)
    return entries[inverse].reshape(-1, 2), indices[has_fewer], joint[:, has_fewer]


def _of_segments(**arrays: Any) -> BlockSums:
    """Return the sums of single segments, given all their fields but the pairs' joint rates."""
    return BlockSums(**arrays, joint_rate=arrays["rate"][:, arrays["entries"]].prod(axis=2))


def members(profiles: Any) -> tuple[list[int], list[Pair]]:
    """Return the channels and the pairs along the stacks, which the signal of profiles lists."""
    channels, pairs = (str(profiles.annotations[key]).split() for key in ("channels", "pairs"))
    ends = [pair.split(":") for pair in pairs if ":" in pair]
    return [int(channel) for channel in channels], [(int(i), int(j)) for i, j in ends]


def ends_of(channels: list[int], pairs: Sequence[Pair]) -> np.ndarray:
    """Return where the pairs' channels lie in a sorted list, shape (pair, 2)."""
    return np.searchsorted(channels, np.reshape(pairs, (-1, 2)))


def of_entries(profiles: Profile, ends: np.ndarray, entries: np.ndarray) -> Profile:
    """Return a profile for each entry, which is its channel's. The channels' own come first."""
    owners = np.arange(max(len(profiles.floor), entries.max(initial=0) + 1))
    owners[entries] = ends
    return Profile(*(values[owners] for values in profiles))


def _format_3(block: neo.Block, grid: WindowGrid) -> BlockSums:
    """Return a Block's sums in today's form."""

    def array(name: str, otherwise: Any = None) -> np.ndarray:
        return otherwise if (values := unstacked(block, name)) is None else values

    listed = find_signal(block, "channel_profiles")
    channels, pairs = members(listed)
    ends, layers = ends_of(channels, pairs), array("channel_profiles")
    profiles = Profile(*layers, *Profile.plain(layers.shape[1:])[len(layers) :])
    power = array("power_sums")
    sums = PowerSums(
        power=power,
        summed_power=array("summed_power_sums", power),
        shared=array("shared_sums", power),
        **dict(zip(COUNTS, np.split(array("count_sums"), len(COUNTS), axis=2), strict=True)),
    )
    cross = array("cross_sums", np.zeros((len(power), 0, grid.n_frequencies), complex))
    common: dict[str, Any] = {
        "grid": grid,
        "channels": channels,
        "pairs": pairs,
        **sums._asdict(),
        "cross": cross,
        "summed_cross": array("summed_cross_sums"),
    }
    if not grid.pooled:
        of_channels, of_pairs = np.split(array("taper_counts")[0], [len(channels)])
        return _of_segments(
            **common,
            entries=ends,
            profiles=profiles,
            entry_tapers=of_channels,
            pair_tapers=of_pairs,
        )
    entries = array("pair_entries", np.zeros((1, 0, 2)))[0].astype(int)
    return BlockSums(
        **common,
        entries=entries,
        profiles=of_entries(profiles, ends, entries),
        joint_rate=array("joint_rates", np.zeros((len(power), 0, 1))),
        inflation=float(listed.annotations["inflation"]),
    )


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


def _format_2(block: neo.Block, grid: WindowGrid) -> BlockSums:
    """Return a Block's sums in today's form."""
    return _pooled(block, grid) if grid.pooled else _with_windows(block, grid)


def _with_windows(block: neo.Block, grid: WindowGrid) -> BlockSums:
    array = partial(_array, block, grid)
    channels, pairs = members(find_signal(block, "profiles"))
    stored = _Profiles(*array("profiles"))
    sums = _segments(
        array("raw_psd"), array("shared_psd"), array("row_weights"), stored.tilt[:, :1]
    )
    cross = array("raw_csd").astype(np.result_type(sums.power, np.complex64), copy=False)
    return _of_segments(
        grid=grid,
        channels=channels,
        pairs=pairs,
        profiles=stored.as_profile(is_rate=stored.tilt > 0),
        **sums._asdict(),
        cross=cross,
        entries=ends_of(channels, pairs),
        entry_tapers=stored.tapers,
        pair_tapers=array("pair_tapers", 3)[0],
    )


def _pooled(block: neo.Block, grid: WindowGrid) -> BlockSums:
    """Return one block, with an entry for each channel and then two for each pair."""
    array = partial(_array, block, grid)
    channels, pairs = members(find_signal(block, "profiles"))
    stored = _Profiles(*array("profiles"))
    owners = np.append(np.arange(len(channels)), ends_of(channels, pairs))
    counts = np.vstack([array("channel_counts")[0], array("pair_counts", 1, 8).reshape(-1, 4)])
    sums = _one_block(_latent_powers(block, grid, owners), stored.floor[owners], counts)
    entries = np.arange(len(channels), len(owners)).reshape(-1, 2)
    n_segments = sums.n_segments[:, entries[:, 0]]
    cross = array("pooled_csd", 1).astype(complex) * n_segments
    profiles = stored.as_profile(is_rate=np.zeros(stored.tilt.shape, dtype=bool))
    n_independent, n_usable = counts[:, 0], counts[:, 2]
    return BlockSums(
        grid=grid,
        channels=channels,
        pairs=pairs,
        profiles=of_entries(profiles, ends_of(channels, pairs), entries),
        **sums._asdict(),
        cross=cross,
        entries=entries,
        joint_rate=n_segments,
        inflation=float(np.median(ratio(n_usable, n_independent)[n_usable > 0])),
    )


def _array(
    block: neo.Block, grid: WindowGrid, name: str, n_layers: int = 0, n_bins: int = 0
) -> np.ndarray:
    """Return a stacked array. An empty one was not stored, and needs its shape."""
    if (values := unstacked(block, name)) is not None:
        return values
    return np.zeros((n_layers or grid.n_segments, 0, n_bins or grid.n_frequencies))


def _latent_powers(block: neo.Block, grid: WindowGrid, owners: np.ndarray) -> np.ndarray:
    """Return each entry's power, less what the link adds."""
    of_channels, of_link, _ = _array(block, grid, "channel_spectra")
    of_pairs = _array(block, grid, "pair_spectra", 6)[4:].swapaxes(0, 1)
    return np.vstack([of_channels, of_pairs.reshape(-1, grid.n_frequencies)]) - of_link[owners]


def _segments(
    power: np.ndarray, shared: np.ndarray, weights: np.ndarray, tilt: np.ndarray
) -> PowerSums:
    """Return the segments' sums. Format 2 had divided shared power by the rate, plus one spike."""
    usable, rate, rate_product, _, n_spikes = np.split(weights, 5, axis=2)
    scale = np.where(tilt > 0, rate + ratio(1.0, tilt) - 1, 1)
    with_signals = np.concatenate([shared, power[:, shared.shape[1] :]], axis=1)
    return PowerSums(
        power=power,
        summed_power=power,
        shared=with_signals * scale.astype(power.dtype),
        n_segments=usable,
        rate=rate,
        rate_product=rate_product * scale,
        n_spikes=n_spikes,
    )


def _one_block(latent: np.ndarray, floor: np.ndarray, counts: np.ndarray) -> PowerSums:
    """Return the sums that have these means, as (1, entry, ...)."""
    _, floor_factor, n_segments, n_spikes = np.split(counts[None], 4, axis=2)
    power = (latent.clip(0) + floor * floor_factor) * n_segments
    return PowerSums(
        power=power,
        summed_power=power,
        shared=latent * n_segments,
        n_segments=n_segments,
        rate=n_segments,
        rate_product=n_segments,
        n_spikes=n_spikes,
    )


def _format_1(block: neo.Block, grid: WindowGrid) -> BlockSums:
    """Return a Block's sums in today's form."""
    channels = sorted(i for i, _ in stored(block, "psd"))
    pairs = sorted(stored(block, "csd"))
    sums, profiles, gains = zip(*(_channel(block, c, grid) for c in channels), strict=True)
    gain = dict(zip(channels, gains, strict=True))
    cross = np.zeros((grid.n_segments, len(pairs), grid.n_frequencies), complex)
    tapers = np.zeros(cross.shape[1:])
    for index, (i, j) in enumerate(pairs):
        signal = find_signal(block, "raw_csd", (i, j))
        cross[:, index] = np.nan_to_num(signal.magnitude) * gain[i] * gain[j]
        tapers[index] = signal.array_annotations["tapers_alone"]
    return _of_segments(
        grid=grid,
        channels=channels,
        pairs=pairs,
        entries=ends_of(channels, pairs),
        profiles=Profile.stack(profiles),
        **PowerSums(*(np.stack(arrays, axis=1) for arrays in zip(*sums, strict=True)))._asdict(),
        cross=cross,
        entry_tapers=np.full((len(channels), grid.n_frequencies), float(grid.n_tapers)),
        pair_tapers=tapers,
    )


def _channel(block: neo.Block, c: int, grid: WindowGrid) -> tuple[PowerSums, Profile, np.ndarray]:
    """Return a channel's segments and profile, and the factor on its coefficients."""
    power = find_signal(block, "raw_psd", (c, c)).magnitude.astype(float)
    usable = np.isfinite(power[:, 0])
    power = np.nan_to_num(power)
    profile = Profile.plain(grid.n_frequencies)
    ones, unknown = usable[:, None].astype(float), np.full((len(power), 1), np.nan)
    sums = PowerSums(power, power, power, ones, ones, ones, n_spikes=unknown)
    noise = find_signal(block, "noise", (c, c))
    if noise is None or not usable.any():
        return sums, profile, np.ones(1)
    floor, expected = np.nan_to_num(noise.magnitude.astype(float)).T
    weight, mean_precision = _segment_weights(expected, usable)
    gain = weight / np.sqrt(grid.binning_gain)
    power, shared = power * gain**2, (power - floor[:, None]) * gain**2
    sums = sums._replace(
        power=power, summed_power=power, shared=shared, rate=weight, rate_product=weight**2
    )
    return sums, profile._replace(floor=1 / (mean_precision * grid.binning_gain)), gain


def _segment_weights(noise: np.ndarray, usable: np.ndarray) -> tuple[np.ndarray, float]:
    """Return weights (segment, 1) that keep noisy segments small, and the mean of 1 / noise."""
    precision = usable / np.where(usable, noise, 1)
    mean = precision[usable].mean()
    is_uneven = 2 * precision[usable].min() < mean
    weights = np.minimum(precision / mean, 1) if is_uneven else usable.astype(float)
    return weights[:, None], mean
