"""Fit a batch's channels to its rows: the weights, phases and floors that their sums need."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..multitaper.blocks import blocks_of
from ..multitaper.layout import Layout
from ..multitaper.tapers import row_blocks
from ..multitaper.units import Units
from .batches import Batch
from .calibrated.ensemble import fit_ensemble, is_population
from .calibrated.survey import Leaders
from .data import Data
from .entries import Entries, entries_of
from .interface import Diagnostics, Runner
from .options import Calibrated
from .sources import Fit, Series, Source

_HELD_VALUES = 1 << 25  # of the signals' plain transforms, which all populations can then share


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
