"""Group channels by their valid segments, and fit a model to each.

A pair uses the segments that both its channels have, and all is fitted on those. So the other
channels of a call can share the work, but cannot change a number.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial

import numpy as np

from .block_sums import Duration
from .channels import ChannelModel, SignalModel, fit_signal, fit_single_unit, silent_model
from .data import BinnedSpikes, Data
from .jackknife import blocks_of
from .numerics import cache_slices
from .options import Calibrated, smoothing_weight
from .parallel import Workers
from .population import fit_population
from .weights import References
from .windows import Pair, WindowGrid

NEARLY_ALL = 0.8  # of the spikes; a unit with more has too few partners to share power with
_HELD_VALUES = 1 << 25  # of the signals' plain transforms, which all populations can then share


@dataclass(frozen=True)
class ChannelGroup:
    """Channels and pairs that are estimated from the same segments."""

    whole_grid: WindowGrid
    segments: np.ndarray  # mask of the valid ones
    channels: list[int] = field(default_factory=list)  # whose own power is asked for
    pairs: list[Pair] = field(default_factory=list)  # i < j
    drops_duplicates: bool = False  # whether it is one pair, less the spikes that both sides have
    whole_blocks: np.ndarray | None = None  # the block of each segment; None: its own are made

    @property
    def needed(self) -> list[int]:
        """All channels that take part."""
        return sorted({*self.channels, *(channel for pair in self.pairs for channel in pair)})

    @cached_property
    def indices(self) -> np.ndarray:
        """The indices of its segments in the whole grid."""
        return np.flatnonzero(self.segments)

    @cached_property
    def grid(self) -> WindowGrid:
        """The grid of its segments alone. Without any, it has one, to which nothing is added."""
        if not len(self.indices):
            return replace(self.whole_grid.take(np.zeros(1, dtype=int)), evoked_removed=False)
        return self.whole_grid.take(self.indices)

    @cached_property
    def blocks(self) -> np.ndarray:
        """The jackknife block of each segment of `grid`."""
        if self.whole_blocks is None or not len(self.indices):
            return blocks_of(self.grid, np.ones(self.grid.n_segments, dtype=bool))
        return np.asarray(self.whole_blocks[self.indices])


def group_by_valid_segments(
    data: Data,
    pairs: Sequence[Pair],
    channels: Sequence[int] = (),
    chosen: np.ndarray | None = None,
) -> list[ChannelGroup]:
    """Group pairs and channels by their valid segments, among a mask of `chosen` ones."""
    pairs = sorted({(min(pair), max(pair)) for pair in pairs})
    needed = {*channels, *(channel for pair in pairs for channel in pair)}
    masks = {channel: data.usable(channel) for channel in needed}
    if chosen is not None:
        masks = {channel: mask & chosen for channel, mask in masks.items()}
    # One channel stands for all that have its segments, as pairs are many and such masks are few.
    firsts: dict[bytes, int] = {}
    like = {channel: firsts.setdefault(mask.tobytes(), channel) for channel, mask in masks.items()}
    groups: dict[bytes, ChannelGroup] = {}

    @cache
    def group_of(i: int, j: int) -> ChannelGroup:
        segments = masks[i] & masks[j]
        if data.grid.evoked_removed:  # one trial is all mean
            segments = data.grid.repeated(segments)
        return groups.setdefault(segments.tobytes(), ChannelGroup(data.grid, segments))

    with_duplicates = []
    for channel in channels:
        group_of(like[channel], like[channel]).channels.append(channel)
    for i, j in pairs:
        group = group_of(like[i], like[j])
        if data.shares_spikes(i, j):
            alone = replace(group, channels=[], pairs=[(i, j)], drops_duplicates=True)
            with_duplicates.append(alone)
        else:
            group.pairs.append((i, j))
    return [group for group in (*groups.values(), *with_duplicates) if group.needed]


def fit_channels(
    data: Data, group: ChannelGroup, options: Calibrated | None, workers: Workers
) -> dict[int, ChannelModel]:
    """Return the model of each channel of a group. Without options, ensembles count as signals."""
    if not len(group.indices):
        return dict.fromkeys(group.needed, silent_model(group.grid))
    continuous = [channel for channel in group.needed if channel in data.signals]
    fitted = workers.here(partial(signal_model, data, group), continuous)
    signals = dict(zip(continuous, fitted, strict=True))
    ensembles = [channel for channel in group.needed if channel in data.ensembles]
    if options is None:
        return {**{c: _ensemble_mean(data, group, c) for c in ensembles}, **signals}

    partners: dict[int, list[int]] = {channel: [] for channel in group.needed}
    for i, j in group.pairs:
        partners[i].append(j)
        partners[j].append(i)
    units = {channel: units_in(data, group, channel).active() for channel in ensembles}
    references = {
        channel: [j for j in partners[channel] if j in signals]
        if _is_population(units[channel], options)
        else []
        for channel in ensembles
    }

    needed = {j: signals[j] for listed in references.values() for j in listed}
    can_hold = len(needed) * group.grid.n_segments * group.grid.n_fourier <= _HELD_VALUES
    readers: References = {j: model.untapered for j, model in needed.items()}
    if can_hold:
        readers = _held_transforms(needed, group.grid, workers)

    def task(channel: int) -> Callable[[], ChannelModel]:
        has_other_partners = len(references[channel]) < len(partners[channel])
        return partial(
            _fit_ensemble,
            units[channel],
            group.grid,
            options,
            group.blocks,
            references={j: readers[j] for j in references[channel]},
            with_alignment=channel in group.channels or has_other_partners,
        )

    if can_hold:
        models = list(workers(map(task, ensembles), len(ensembles), "ensembles"))
    else:  # the signals are read from the inputs, which no other process has
        models = workers.here(lambda channel: task(channel)(), ensembles, "ensembles")
    return dict(zip(ensembles, models, strict=True)) | signals


def signal_model(data: Data, group: ChannelGroup, channel: int) -> SignalModel:
    """Return the model of a signal in a group's segments."""
    return fit_signal(lambda some: data.signals[channel].read(group.indices[some]), group.grid)


def duration_of(data: Data, group: ChannelGroup) -> Duration:
    """Return the time in a group's segments. Pooled trials count where a unit was observed."""
    grid, segments = data.trial_grid, group.segments
    if data.pool_trials:
        observed = [
            data.ensembles[c].observed.any(axis=0) for c in group.needed if c in data.ensembles
        ]
        segments = segments[grid.segment_window] & np.all(observed, axis=0)
    return Duration(grid.seconds_covered(segments), float(segments.sum() * grid.window_size))


def units_in(data: Data, group: ChannelGroup, channel: int) -> BinnedSpikes:
    """Return all units of an ensemble in a group's segments."""
    partner = sum(group.pairs[0]) - channel if group.drops_duplicates else None
    units = data.units(channel, partner).take(group.indices)
    if group.grid.evoked_removed:  # one trial is all mean
        units = replace(units, observed=group.grid.repeated(units.observed))
    return units


def _fit_ensemble(
    units: BinnedSpikes,
    grid: WindowGrid,
    options: Calibrated,
    blocks: np.ndarray,
    references: References,
    with_alignment: bool,
) -> ChannelModel:
    """Return the model of an ensemble: as a population, or with its spikes summed as one unit."""
    if not units.n_units:
        return silent_model(grid)
    model: ChannelModel
    if _is_population(units, options):
        model = fit_population(units, grid, blocks, references, with_alignment)
    else:
        model = fit_single_unit(units, grid, white=options.noise == "poisson")
    common = {
        "fitted_frequency_smoothing": smoothing_weight(options.frequency_smoothing),
        "largest_unit_share": _largest_share(units, options),
        "second_drive": 0.0,  # no longer searched for; programs may still read it
    }
    return replace(model, report=model.report | common)


def _is_population(units: BinnedSpikes, options: Calibrated) -> bool:
    """Tell whether the drive is to be found in the products of different units."""
    return _largest_share(units, options) <= NEARLY_ALL


def _largest_share(units: BinnedSpikes, options: Calibrated) -> float:
    """Return the busiest unit's share of the spikes. A white floor takes all for one unit's."""
    if options.noise == "poisson" or not units.n_units:
        return 1.0
    return float(units.n_spikes.max() / units.n_spikes.sum())


def _held_transforms(
    signals: dict[int, SignalModel], grid: WindowGrid, workers: Workers
) -> References:
    """Return readers of the signals' plain transforms, which are made once for all segments."""
    segments = np.arange(grid.n_segments)
    parts = cache_slices(grid.n_segments, grid.window_bins)
    transforms = workers.here(
        lambda channel: np.vstack([signals[channel].untapered(segments[part]) for part in parts]),
        list(signals),
    )
    return {
        channel: partial(np.take, values, axis=0)
        for channel, values in zip(signals, transforms, strict=True)
    }


def _ensemble_mean(data: Data, group: ChannelGroup, channel: int) -> SignalModel:
    """Return an ensemble's spikes per unit and bin, which method "psth" takes for a signal."""
    trial_grid, segments = data.trial_grid, group.indices
    units = data.ensembles[channel].binned(trial_grid, data.t_start)
    n_observed = units.observed.sum(axis=0)
    if data.pool_trials:
        one_unit = np.zeros((1, 1), dtype=int)
        summed = units.regrouped(one_unit, trial_grid.segment_window).take(segments)
        n_observed = trial_grid.sum_trials(n_observed)
    else:
        summed = units.take(segments).merged()

    def read(some: np.ndarray) -> np.ndarray:
        return np.asarray(summed.dense(some)[0] / n_observed[segments[some], None])

    return replace(
        fit_signal(read, group.grid),
        n_spikes=summed.counts[0],
        has_data=bool(summed.counts.any()),
        lateness=units.lateness,
    )
