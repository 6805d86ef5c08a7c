"""Lay an analysis out over a recording, and refuse it before any large allocation."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from elephant_ppmt_adapters.grid import TimeGrid, check_bins, whole
from elephant_ppmt_adapters.recording import Recording, n_units
from elephant_ppmt_adapters.spans import fixed_bin_size, trial_grids
from elephant_ppmt_adapters.units import hertz

from ..multitaper.layout import Layout, Pair
from .methods import Method
from .settings import Settings, default_bin_size, resolve_pairs, window_bins

GIB = 2**30
MAX_RESULT_BYTES = 8 * GIB
MAX_SIGNAL_BYTES = 8 * GIB
MAX_PAIRS = 20_000
SINGLE_PRECISION_FROM = 1 * GIB


@dataclass(frozen=True)
class Plan:
    """Where the windows lie, and what is estimated in them."""

    layout: Layout  # of the rows that the estimator sees
    grids: list[TimeGrid]  # per trial, cut to its whole windows
    windows_per_trial: list[int]
    t_start: float  # on the result's clock
    dropped_tail: float  # the longest, in seconds
    channels: list[int]
    pairs: list[Pair]  # i < j
    pool_trials: bool
    single_precision: bool
    seconds: float  # a rough forecast of the work on one core
    notes: list[str]


def make_plan(
    recording: Recording,
    settings: Settings,
    method: Method,
    *,
    bin_size: float | None,
    t_start: float | None,
    t_stop: float | None,
    pairs: Any,
    pool_trials: bool,
) -> Plan:
    """Return the plan of an analysis that can be carried out."""
    notes: list[str] = []
    bin_size = fixed_bin_size(recording, bin_size) or default_bin_size(settings, method.fine_bins)
    length = window_bins(settings, bin_size)
    step = _step_bins(length, settings.overlap, notes)
    grids, origin = trial_grids(recording, bin_size, t_start, t_stop)
    counts = [max((grid.n_bins - length) // step + 1, 0) for grid in grids]
    if not max(counts):
        raise ValueError(
            f"window_size is {settings.window_size:g} s, longer than the "
            f"{max(grid.n_bins for grid in grids) * bin_size:g} s of data that the inputs share"
        )
    if 0 in counts:
        notes.append(f"{counts.count(0)} trials are shorter than a window and were left out")
    check_bins(sum(counts) * length, bin_size)
    covered = [(count - 1) * step + length if count else 0 for count in counts]
    tail = max(grid.n_bins - n for grid, n in zip(grids, covered, strict=True) if n) * bin_size
    windows = [np.arange(count) for count in ([max(counts)] if pool_trials else counts)]
    order = np.argsort(np.concatenate(windows), kind="stable")
    trials = np.repeat(np.arange(len(windows)), list(map(len, windows)))
    layout = Layout(
        bin_size,
        length,
        step,
        settings.frequency_resolution,
        settings.n_frequencies,
        settings.nw,
        settings.n_tapers,
        np.concatenate(windows)[order],
        row_trial=None if len(windows) == 1 else trials[order],
    )
    channels, chosen = _channels_and_pairs(recording.channel_names, pairs)
    n_ensembles = sum(channel < recording.n_ensembles for channel in channels)
    _check_signal_rates(recording, channels, settings.max_frequency)
    _check_signal_bytes(layout, len(channels) - n_ensembles)
    notes += method.check(
        layout,
        [sum(n_units(t.ensembles[c]) for t in recording.trials) for c in channels[:n_ensembles]],
    )
    single = _check_result_bytes(layout, len(channels), len(chosen))
    return Plan(
        layout,
        [TimeGrid(grid.t_start, bin_size, n) for grid, n in zip(grids, covered, strict=True)],
        counts,
        origin,
        tail,
        channels,
        chosen,
        pool_trials,
        single,
        method.forecast(layout, n_ensembles, len(channels), len(chosen)),
        notes,
    )


def _step_bins(length: int, overlap: float, notes: list[str]) -> int:
    step = min(max(round(length * (1 - overlap)), 1), length)
    if whole(length * (1 - overlap)) != step:
        notes.append(
            f"overlap={overlap:g} is no whole number of bins, so {1 - step / length:g} was used"
        )
    return step


def _channels_and_pairs(names: list[str], pairs: Any) -> tuple[list[int], list[Pair]]:
    asked = None if pairs is None else resolve_pairs(pairs, names)
    count = math.comb(len(names), 2) if asked is None else len(asked)
    if count > MAX_PAIRS:
        raise ValueError(
            f"{len(names)} channels make {count:,} pairs, past the limit of {MAX_PAIRS:,}. "
            "Name the ones you need in pairs, or pass fewer channels"
        )
    if asked is None:
        return list(range(len(names))), list(combinations(range(len(names)), 2))
    return sorted({c for pair in asked for c in pair}), [(i, j) for i, j in asked if i != j]


def _check_signal_rates(recording: Recording, channels: list[int], max_frequency: float) -> None:
    wanted = set(channels)
    for trial in recording.trials:
        for channel, (signal, _) in enumerate(trial.columns, start=recording.n_ensembles):
            rate = hertz(signal.sampling_rate, "sampling_rate")
            if channel in wanted and max_frequency > rate / 2 * (1 + 1e-9):
                raise ValueError(
                    f"max_frequency is {max_frequency:g} Hz, but signal "
                    f"{recording.channel_names[channel]!r} is sampled at {rate:g} Hz and holds "
                    f"only up to {rate / 2:g} Hz"
                )


def _check_signal_bytes(layout: Layout, n_signals: int) -> None:
    per_row = 8 * layout.window_bins + 16 * layout.n_tapers * layout.n_frequencies
    if (size := n_signals * len(layout.row_window) * per_row) > MAX_SIGNAL_BYTES:
        raise ValueError(
            f"the resampled signals would take {size / GIB:.1f} GiB, past the limit of "
            f"{MAX_SIGNAL_BYTES // GIB} GiB. Use fewer channels, a shorter span, a lower "
            "max_frequency or a coarser frequency_resolution"
        )


def _check_result_bytes(layout: Layout, n_channels: int, n_pairs: int) -> bool:
    """Refuse a result that is too large; return whether it is kept in single precision."""
    rows = layout.n_windows + len(layout.row_window)  # spectra and evidence
    size = rows * layout.n_frequencies * (8 * n_channels + 16 * n_pairs)
    if size / 2 > MAX_RESULT_BYTES:
        raise ValueError(
            f"the result would take {size / 2 / GIB:.1f} GiB, past the limit of "
            f"{MAX_RESULT_BYTES // GIB} GiB. Name fewer pairs, or use a coarser "
            "frequency_resolution, a lower max_frequency or a shorter span"
        )
    return size > SINGLE_PRECISION_FROM
