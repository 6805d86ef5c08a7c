"""Group channels by their valid segments, and fit a model to each.

A pair uses the rows that both its channels have, and all is fitted on those. So what else is in a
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
from .channels import Fit, Leader, Series, Source, fit_lone_unit
from .data import Data, Units
from .jackknife import blocks_of
from .numerics import row_blocks
from .options import Calibrated, smoothing_weight
from .parallel import Runner
from .population import fit_population
from .weights import Leaders
from .windows import Layout, Pair

if TYPE_CHECKING:
    pass

NEARLY_ALL = 0.8  # of the spikes; a unit with more has too few partners to share power with
_HELD_VALUES = 1 << 25  # of the signals' plain transforms, which all populations can then share
Diagnostics = dict[int, dict[str, Any]]
"""How the fit of each ensemble went."""


@dataclass(frozen=True)
class Batch:
    """Channels and pairs that are estimated from the same rows."""

    rows: np.ndarray  # their mask
    channels: list[int] = field(default_factory=list)  # whose own power is asked for
    pairs: list[Pair] = field(default_factory=list)  # i < j
    is_disjoined: bool = False  # whether it is one pair, less the spikes that its ensembles share

    @property
    def needed(self) -> list[int]:
        """All channels that take part."""
        return sorted({*self.channels, *(channel for pair in self.pairs for channel in pair)})


def batches_of(
    data: Data,
    pairs: Sequence[Pair],
    channels: Sequence[int] = (),
    chosen: np.ndarray | None = None,
) -> list[Batch]:
    """Return some pairs and channels, sorted by the rows that they have among the `chosen` ones."""
    pairs = sorted({(min(pair), max(pair)) for pair in pairs})
    needed = {*channels, *(channel for pair in pairs for channel in pair)}
    masks = {channel: data.usable(channel) for channel in needed}
    if chosen is not None:
        masks = {channel: rows & chosen for channel, rows in masks.items()}
    # One channel stands for all that have its rows, as pairs are many and kinds of rows are few.
    firsts: dict[bytes, int] = {}
    like = {channel: firsts.setdefault(rows.tobytes(), channel) for channel, rows in masks.items()}
    by_rows: dict[bytes, Batch] = {}

    @cache
    def batch_of(i: int, j: int) -> Batch:
        rows = masks[i] & masks[j]
        if data.layout.evoked_removed:  # one trial is all mean
            rows = data.layout.repeated(rows)
        return by_rows.setdefault(rows.tobytes(), Batch(rows))

    disjoined = []
    for channel in channels:
        batch_of(like[channel], like[channel]).channels.append(channel)
    for i, j in pairs:
        batch = batch_of(like[i], like[j])
        if data.shares_spikes(i, j):
            disjoined.append(Batch(batch.rows, pairs=[(i, j)], is_disjoined=True))
        else:
            batch.pairs.append((i, j))
    return [batch for batch in (*by_rows.values(), *disjoined) if batch.needed]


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


def entries_of(batch: Batch, sources: dict[int, Source]) -> Entries:
    """Return the entries that a batch needs."""

    def with_partner(channel: int, partner: int) -> tuple[int, Leader]:
        return channel, partner if partner in sources[channel].profiles else None

    # A population's own power has an entry apart, as its turning may be undone after summing.
    alone = [(c, c if sources[c].is_weighted else None) for c in batch.channels]
    paired = [end for i, j in batch.pairs for end in (with_partner(i, j), with_partner(j, i))]
    numbers = {key: number for number, key in enumerate(dict.fromkeys([*alone, *paired]))}
    ends = np.array([numbers[end] for end in paired], dtype=int).reshape(-1, 2)

    of_channel: dict[int, list[int]] = {channel: [] for channel in sources}
    in_source: dict[int, list[int]] = {channel: [] for channel in sources}
    profiles = []
    for (channel, leader), number in numbers.items():
        made = sources[channel].profiles
        leader = None if leader == channel else leader
        of_channel[channel].append(number)
        in_source[channel].append(list(made).index(leader))
        profiles.append(made[leader])

    weighted = [channel for channel, source in sources.items() if source.is_weighted]
    summed = {channel: len(numbers) + place for place, channel in enumerate(weighted)}
    as_summed = np.array([summed.get(channel, number) for (channel, _), number in numbers.items()])
    return Entries(Profile.stack(profiles), of_channel, in_source, ends, summed, as_summed[ends])


def is_population(units: Units, options: Calibrated) -> bool:
    """Tell whether the drive is to be found in the products of different units."""
    return _largest_share(units, options) <= NEARLY_ALL


def fit_ensemble(
    units: Units,
    layout: Layout,
    options: Calibrated,
    blocks: np.ndarray,
    leaders: Leaders,
    turned: bool,
) -> Fit:
    """Return an ensemble as a `Population`, or with its spikes summed as one unit."""
    if not units.n_units:
        return Fit(Series.silent(layout), {})
    if is_population(units, options):
        source, diagnostics = fit_population(units, layout, blocks, leaders, turned)
    else:
        source, diagnostics = fit_lone_unit(units, layout, white=options.noise == "poisson")
    common = {
        "fitted_frequency_smoothing": smoothing_weight(options.frequency_smoothing),
        "largest_unit_share": _largest_share(units, options),
        "second_drive": 0.0,  # no longer searched for; programs may still read it
    }
    return Fit(source, diagnostics | common)


def _largest_share(units: Units, options: Calibrated) -> float:
    """Return the busiest unit's share of the spikes. A white floor takes all for one unit's."""
    if options.noise == "poisson" or not units.n_units:
        return 1.0
    return float(units.counts.sum(axis=1).max() / units.counts.sum())


@dataclass(frozen=True)
class FittedBatch:
    """A batch whose channels are ready to be transformed and summed."""

    batch: Batch
    layout: Layout  # of its rows alone
    blocks: np.ndarray  # of those
    sources: dict[int, Source]
    entries: Entries
    diagnostics: Diagnostics
    real: type  # the type of its sums
    run: Runner  # that suits its size

    @property
    def n_blocks(self) -> int:
        """The number of blocks."""
        return int(self.blocks.max()) + 1


def fit_batch(
    data: Data,
    batch: Batch,
    options: Calibrated | None,
    run: Runner,
    blocks: np.ndarray | None = None,
) -> FittedBatch:
    """Return a fitted batch. Its rows keep the `blocks` of all rows, or else deal their own."""
    rows = np.flatnonzero(batch.rows)
    run = run.part(batch.rows.mean() * len(batch.needed) / len(data.channels))
    if len(rows):
        layout = data.layout.take(rows)
        blocks = blocks_of(layout, batch.rows[rows]) if blocks is None else blocks[rows]
        fits = _fit_channels(data, batch, layout, blocks, options, run)
    else:  # one block, to which nothing is added
        blocks = np.zeros(1, dtype=int)
        layout = replace(data.layout.take(blocks), evoked_removed=False)
        fits = dict.fromkeys(batch.needed, Fit(Series.silent(layout), {}))
    sources = {channel: fit.source for channel, fit in fits.items()}
    return FittedBatch(
        batch=batch,
        layout=layout,
        blocks=blocks,
        sources=sources,
        entries=entries_of(batch, sources),
        diagnostics={channel: fit.diagnostics for channel, fit in fits.items()},
        real=np.float32 if data.single_precision else np.float64,
        run=run,
    )


def _fit_channels(
    data: Data,
    batch: Batch,
    layout: Layout,
    blocks: np.ndarray,
    options: Calibrated | None,
    run: Runner,
) -> dict[int, Fit]:
    rows = np.flatnonzero(batch.rows)
    ensembles = [channel for channel in batch.needed if channel in data.ensembles]
    continuous = [channel for channel in batch.needed if channel in data.signals]

    def series(channel: int) -> Series:
        return Series(lambda some: data.signals[channel].read(rows[some]), layout)

    signals = dict(zip(continuous, run.here(series, continuous), strict=True))
    of_signals = {channel: Fit(signal, {}) for channel, signal in signals.items()}
    if options is None:
        return {c: Fit(_ensemble_mean(data, c, rows, layout), {}) for c in ensembles} | of_signals

    partners: dict[int, list[int]] = {channel: [] for channel in batch.needed}
    for i, j in batch.pairs:
        partners[i].append(j)
        partners[j].append(i)
    units, leaders = dict[int, Units](), dict[int, list[int]]()
    for channel in ensembles:
        without = partners[channel][0] if batch.is_disjoined else None
        units[channel] = _in_rows(data.units(channel, without), rows, layout)
        can_be_led = is_population(units[channel], options)
        leaders[channel] = [j for j in partners[channel] if can_be_led and j in signals]

    leading = {signal: signals[signal] for listed in leaders.values() for signal in listed}
    can_hold = len(leading) * layout.n_rows * layout.n_fourier <= _HELD_VALUES
    readers = (
        _held(leading, layout, run) if can_hold else {j: signals[j].untapered for j in leading}
    )

    def task(channel: int) -> Callable[[], Fit]:
        has_other_partners = len(leaders[channel]) < len(partners[channel])
        is_turned = channel in batch.channels or has_other_partners
        led_by = {signal: readers[signal] for signal in leaders[channel]}
        return partial(fit_ensemble, units[channel], layout, options, blocks, led_by, is_turned)

    if can_hold:
        fits = list(run(map(task, ensembles), len(ensembles), "ensembles"))
    else:  # the signals are read from the inputs, which no other process has
        fits = run.here(lambda channel: task(channel)(), ensembles, "ensembles")
    return dict(zip(ensembles, fits, strict=True)) | of_signals


def _in_rows(units: Units, rows: np.ndarray, layout: Layout) -> Units:
    """Return the units that fire in some rows, the busiest last."""
    units = units.take(rows)
    if layout.evoked_removed:  # one trial is all mean
        units = replace(units, observed=layout.repeated(units.observed))
    return units.active()


def _held(signals: dict[int, Series], layout: Layout, run: Runner) -> Leaders:
    """Return readers of the signals' plain transforms, which are made once for all rows."""
    rows = np.arange(layout.n_rows)
    parts = row_blocks(layout.n_rows, layout.window_bins)
    transforms = run.here(
        lambda channel: np.vstack([signals[channel].untapered(rows[part]) for part in parts]),
        list(signals),
    )
    return {
        channel: partial(np.take, values, axis=0)
        for channel, values in zip(signals, transforms, strict=True)
    }


def _ensemble_mean(data: Data, channel: int, rows: np.ndarray, layout: Layout) -> Series:
    """Return an ensemble's spikes per unit and bin, which method "psth" takes for a signal."""
    units = data.binned(data.ensembles[channel])
    n_observed = units.observed.sum(axis=0)
    if data.pool_trials:
        summed = units.regrouped(np.zeros((1, 1), dtype=int), data.trials.windows).take(rows)
        n_observed = data.trials.sum_trials(n_observed)
    else:
        summed = units.take(rows).merged()

    def read(some: np.ndarray) -> np.ndarray:
        return np.asarray(summed.dense(some)[0] / n_observed[rows[some], None])

    return Series(read, layout, summed.counts[0], units.lateness)
