"""Fit a batch's channels to its rows, so that they can be read."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..multitaper.layout import Layout
from ..multitaper.tapers import row_blocks
from ..multitaper.units import Units
from .batches import Batch
from .calibrated.ensemble import NEARLY_ALL, as_source, largest_share
from .data import Data
from .interface import Runner
from .options import Calibrated
from .sources import Series, Source

_HELD_VALUES = 1 << 25  # of the signals' plain transforms, which all populations can then share


def sources_of(
    data: Data,
    batch: Batch,
    layout: Layout,
    blocks: np.ndarray,
    options: Calibrated | None,
    run: Runner,
) -> dict[int, Source]:
    """Return the batch's channels. `layout` and `blocks` are of its rows alone."""
    rows = np.flatnonzero(batch.rows)
    ensembles = [channel for channel in batch.needed if channel in data.ensembles]
    continuous = [channel for channel in batch.needed if channel in data.signals]

    def series(channel: int) -> Series:
        return Series(lambda some: data.signals[channel].read(rows[some]), layout)

    signals = dict(zip(continuous, run.here(series, continuous), strict=True))
    if options is None:
        return {c: _ensemble_mean(data, c, rows, layout) for c in ensembles} | signals

    partners: dict[int, list[int]] = {channel: [] for channel in batch.needed}
    for i, j in batch.pairs:
        partners[i].append(j)
        partners[j].append(i)
    units = {
        c: _in_rows(data.units(c, partners[c][0] if batch.is_disjoined else None), rows, layout)
        for c in ensembles
    }
    leaders = {
        c: [
            j
            for j in partners[c]
            if j in signals and largest_share(units[c], options) <= NEARLY_ALL
        ]
        for c in ensembles
    }
    leading = sorted({signal for listed in leaders.values() for signal in listed})
    can_hold = len(leading) * layout.n_rows * layout.n_fourier <= _HELD_VALUES
    readers: dict[int, Callable[[np.ndarray], np.ndarray]]
    if can_hold:
        held = run.here(lambda signal: _untapered(signals[signal], layout), leading)
        readers = {j: partial(np.take, v, axis=0) for j, v in zip(leading, held, strict=True)}
    else:
        readers = {signal: signals[signal].untapered for signal in leading}

    def task(channel: int) -> Callable[[], Source]:
        needs_own_power = channel in batch.channels or len(leaders[channel]) < len(
            partners[channel]
        )
        led_by = {signal: readers[signal] for signal in leaders[channel]}
        return partial(as_source, units[channel], layout, options, blocks, led_by, needs_own_power)

    if can_hold:
        fitted = list(run(map(task, ensembles), len(ensembles), "ensembles"))
    else:
        fitted = run.here(lambda channel: task(channel)(), ensembles, "ensembles")
    return dict(zip(ensembles, fitted, strict=True)) | signals


def _in_rows(units: Units, rows: np.ndarray, layout: Layout) -> Units:
    """Return the units that fire in some rows, the busiest last."""
    units = units.take(rows)
    if layout.evoked_removed:  # one trial is all mean
        units = replace(units, observed=layout.repeated(units.observed))
    return units.active()


def _untapered(signal: Series, layout: Layout) -> np.ndarray:
    rows = np.arange(layout.n_rows)
    parts = row_blocks(layout.n_rows, layout.window_bins)
    return np.vstack([signal.untapered(rows[part]) for part in parts])


def _ensemble_mean(data: Data, channel: int, rows: np.ndarray, layout: Layout) -> Source:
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
