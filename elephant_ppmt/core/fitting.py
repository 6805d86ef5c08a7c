"""Group channels by their valid segments, and fit a model to each.

A pair uses the segments that both its channels have, and all is fitted on those. So what else is in a
call can share the work, but cannot change a number.

An *entry* is a channel as one estimate needs it. A population has one for its own power, and one
for each signal that leads its weights. Any other channel has one entry for all its uses.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from .block_sums import Profile
from .channels import Fit, Reference, Series, Source, fit_lone_unit
from .data import BinnedSpikes, Data
from .jackknife import blocks_of
from .numerics import cache_slices
from .options import Calibrated, smoothing_weight
from .parallel import Runner
from .population import fit_population
from .weights import References
from .windows import Pair, WindowGrid

if TYPE_CHECKING:
    pass

NEARLY_ALL = 0.8  # of the spikes; a unit with more has too few partners to share power with
_HELD_VALUES = 1 << 25  # of the signals' plain transforms, which all populations can then share
FitReports = dict[int, dict[str, Any]]
"""How the fit of each ensemble went."""


@dataclass(frozen=True)
class ChannelGroup:
    """Channels and pairs that are estimated from the same segments."""

    segments: np.ndarray  # their mask
    channels: list[int] = field(default_factory=list)  # whose own power is asked for
    pairs: list[Pair] = field(default_factory=list)  # i < j
    is_disjoined: bool = False  # whether it is one pair, less the spikes that its ensembles share

    @property
    def needed(self) -> list[int]:
        """All channels that take part."""
        return sorted({*self.channels, *(channel for pair in self.pairs for channel in pair)})


def group_by_valid_segments(
    data: Data,
    pairs: Sequence[Pair],
    channels: Sequence[int] = (),
    chosen: np.ndarray | None = None,
) -> list[ChannelGroup]:
    """Return some pairs and channels, sorted by the segments that they have among the `chosen` ones."""
    pairs = sorted({(min(pair), max(pair)) for pair in pairs})
    needed = {*channels, *(channel for pair in pairs for channel in pair)}
    masks = {channel: data.usable(channel) for channel in needed}
    if chosen is not None:
        masks = {channel: segments & chosen for channel, segments in masks.items()}
    # One channel stands for all that have its segments, as pairs are many and kinds of segments are few.
    firsts: dict[bytes, int] = {}
    like = {
        channel: firsts.setdefault(segments.tobytes(), channel)
        for channel, segments in masks.items()
    }
    by_segments: dict[bytes, ChannelGroup] = {}

    @cache
    def batch_of(i: int, j: int) -> ChannelGroup:
        segments = masks[i] & masks[j]
        if data.grid.evoked_removed:  # one trial is all mean
            segments = data.grid.repeated(segments)
        return by_segments.setdefault(segments.tobytes(), ChannelGroup(segments))

    disjoined = []
    for channel in channels:
        batch_of(like[channel], like[channel]).channels.append(channel)
    for i, j in pairs:
        batch = batch_of(like[i], like[j])
        if data.shares_spikes(i, j):
            disjoined.append(ChannelGroup(batch.segments, pairs=[(i, j)], is_disjoined=True))
        else:
            batch.pairs.append((i, j))
    return [batch for batch in (*by_segments.values(), *disjoined) if batch.needed]


@dataclass(frozen=True)
class Entries:
    """The entries of a batch. Those of the channels' own power come first."""

    profiles: Profile  # (entry, frequency)
    of_channel: dict[int, list[int]]  # each channel's entries
    in_source: dict[int, list[int]]  # and the place of each among those that its source makes
    ends: np.ndarray  # (pair, 2): the entry of each channel of each pair
    summed: dict[int, int]  # where each population's summed spikes lie, after all entries
    summed_ends: np.ndarray  # `ends`, with those in the place of the populations' entries

    def __len__(self) -> int:
        return len(self.profiles.floor)


def entries_of(batch: ChannelGroup, sources: dict[int, Source]) -> Entries:
    """Return the entries that a batch needs."""

    def with_partner(channel: int, partner: int) -> tuple[int, Reference]:
        return channel, partner if partner in sources[channel].profiles else None

    # A population's own power has an entry apart, as its turning may be undone after summing.
    alone = [(c, c if sources[c].is_weighted else None) for c in batch.channels]
    paired = [end for i, j in batch.pairs for end in (with_partner(i, j), with_partner(j, i))]
    numbers = {key: number for number, key in enumerate(dict.fromkeys([*alone, *paired]))}
    ends = np.array([numbers[end] for end in paired], dtype=int).reshape(-1, 2)

    of_channel: dict[int, list[int]] = {channel: [] for channel in sources}
    in_source: dict[int, list[int]] = {channel: [] for channel in sources}
    profiles = []
    for (channel, reference), number in numbers.items():
        made = sources[channel].profiles
        reference = None if reference == channel else reference
        of_channel[channel].append(number)
        in_source[channel].append(list(made).index(reference))
        profiles.append(made[reference])

    weighted = [channel for channel, source in sources.items() if source.is_weighted]
    summed = {channel: len(numbers) + index for index, channel in enumerate(weighted)}
    as_summed = np.array([summed.get(channel, number) for (channel, _), number in numbers.items()])
    return Entries(Profile.stack(profiles), of_channel, in_source, ends, summed, as_summed[ends])


def is_population(units: BinnedSpikes, options: Calibrated) -> bool:
    """Tell whether the drive is to be found in the products of different units."""
    return _largest_share(units, options) <= NEARLY_ALL


def fit_ensemble(
    units: BinnedSpikes,
    grid: WindowGrid,
    options: Calibrated,
    blocks: np.ndarray,
    references: References,
    with_alignment: bool,
) -> Fit:
    """Return an ensemble as a `Population`, or with its spikes summed as one unit."""
    if not units.n_units:
        return Fit(Series.silent(grid), {})
    if is_population(units, options):
        source, diagnostics = fit_population(units, grid, blocks, references, with_alignment)
    else:
        source, diagnostics = fit_lone_unit(units, grid, white=options.noise == "poisson")
    common = {
        "fitted_frequency_smoothing": smoothing_weight(options.frequency_smoothing),
        "largest_unit_share": _largest_share(units, options),
        "second_drive": 0.0,  # no longer searched for; programs may still read it
    }
    return Fit(source, diagnostics | common)


def _largest_share(units: BinnedSpikes, options: Calibrated) -> float:
    """Return the busiest unit's share of the spikes. A white floor takes all for one unit's."""
    if options.noise == "poisson" or not units.n_units:
        return 1.0
    return float(units.counts.sum(axis=1).max() / units.counts.sum())


@dataclass(frozen=True)
class FittedBatch:
    """A batch whose channels are ready to be transformed and summed."""

    batch: ChannelGroup
    grid: WindowGrid  # of its segments alone
    blocks: np.ndarray  # of those
    sources: dict[int, Source]
    entries: Entries
    diagnostics: FitReports
    real: type  # the type of its sums
    run: Runner  # that suits its size

    @property
    def n_blocks(self) -> int:
        """The number of blocks."""
        return int(self.blocks.max()) + 1


def fit_batch(
    data: Data,
    batch: ChannelGroup,
    options: Calibrated | None,
    run: Runner,
    blocks: np.ndarray | None = None,
) -> FittedBatch:
    """Return a fitted batch. Its segments keep the `blocks` of all segments, or else deal their own."""
    segments = np.flatnonzero(batch.segments)
    run = run.part(batch.segments.mean() * len(batch.needed) / len(data.channels))
    if len(segments):
        grid = data.grid.take(segments)
        blocks = blocks_of(grid, batch.segments[segments]) if blocks is None else blocks[segments]
        fits = _fit_channels(data, batch, grid, blocks, options, run)
    else:  # one block, to which nothing is added
        blocks = np.zeros(1, dtype=int)
        grid = replace(data.grid.take(blocks), evoked_removed=False)
        fits = dict.fromkeys(batch.needed, Fit(Series.silent(grid), {}))
    sources = {channel: fit.source for channel, fit in fits.items()}
    return FittedBatch(
        batch=batch,
        grid=grid,
        blocks=blocks,
        sources=sources,
        entries=entries_of(batch, sources),
        diagnostics={channel: fit.diagnostics for channel, fit in fits.items()},
        real=np.float32 if data.single_precision else np.float64,
        run=run,
    )


def _fit_channels(
    data: Data,
    batch: ChannelGroup,
    grid: WindowGrid,
    blocks: np.ndarray,
    options: Calibrated | None,
    run: Runner,
) -> dict[int, Fit]:
    segments = np.flatnonzero(batch.segments)
    ensembles = [channel for channel in batch.needed if channel in data.ensembles]
    continuous = [channel for channel in batch.needed if channel in data.signals]

    def series(channel: int) -> Series:
        return Series(lambda some: data.signals[channel].read(segments[some]), grid)

    signals = dict(zip(continuous, run.here(series, continuous), strict=True))
    of_signals = {channel: Fit(signal, {}) for channel, signal in signals.items()}
    if options is None:
        return {c: Fit(_ensemble_mean(data, c, segments, grid), {}) for c in ensembles} | of_signals

    partners: dict[int, list[int]] = {channel: [] for channel in batch.needed}
    for i, j in batch.pairs:
        partners[i].append(j)
        partners[j].append(i)
    units, references = dict[int, BinnedSpikes](), dict[int, list[int]]()
    for channel in ensembles:
        without = partners[channel][0] if batch.is_disjoined else None
        units[channel] = _in_segments(data.units(channel, without), segments, grid)
        is_weighted = is_population(units[channel], options)
        references[channel] = [j for j in partners[channel] if is_weighted and j in signals]

    reference_signals = {
        signal: signals[signal] for listed in references.values() for signal in listed
    }
    can_hold = len(reference_signals) * grid.n_segments * grid.n_fourier <= _HELD_VALUES
    readers = (
        _held(reference_signals, grid, run)
        if can_hold
        else {j: signals[j].untapered for j in reference_signals}
    )

    def task(channel: int) -> Callable[[], Fit]:
        has_other_partners = len(references[channel]) < len(partners[channel])
        is_aligned = channel in batch.channels or has_other_partners
        of_references = {signal: readers[signal] for signal in references[channel]}
        return partial(
            fit_ensemble, units[channel], grid, options, blocks, of_references, is_aligned
        )

    if can_hold:
        fits = list(run(map(task, ensembles), len(ensembles), "ensembles"))
    else:  # the signals are read from the inputs, which no other process has
        fits = run.here(lambda channel: task(channel)(), ensembles, "ensembles")
    return dict(zip(ensembles, fits, strict=True)) | of_signals


def _in_segments(units: BinnedSpikes, segments: np.ndarray, grid: WindowGrid) -> BinnedSpikes:
    """Return the units that fire in some segments, the busiest last."""
    units = units.take(segments)
    if grid.evoked_removed:  # one trial is all mean
        units = replace(units, observed=grid.repeated(units.observed))
    return units.active()


def _held(signals: dict[int, Series], grid: WindowGrid, run: Runner) -> References:
    """Return readers of the signals' plain transforms, which are made once for all segments."""
    segments = np.arange(grid.n_segments)
    parts = cache_slices(grid.n_segments, grid.window_bins)
    transforms = run.here(
        lambda channel: np.vstack([signals[channel].untapered(segments[part]) for part in parts]),
        list(signals),
    )
    return {
        channel: partial(np.take, values, axis=0)
        for channel, values in zip(signals, transforms, strict=True)
    }


def _ensemble_mean(data: Data, channel: int, segments: np.ndarray, grid: WindowGrid) -> Series:
    """Return an ensemble's spikes per unit and bin, which method "psth" takes for a signal."""
    units = data.ensembles[channel].binned(data.trial_grid, data.t_start)
    n_observed = units.observed.sum(axis=0)
    if data.pool_trials:
        summed = units.regrouped(np.zeros((1, 1), dtype=int), data.trial_grid.segment_window).take(
            segments
        )
        n_observed = data.trial_grid.sum_trials(n_observed)
    else:
        summed = units.take(segments).merged()

    def read(some: np.ndarray) -> np.ndarray:
        return np.asarray(summed.dense(some)[0] / n_observed[segments[some], None])

    return Series(read, grid, summed.counts[0], units.lateness)
