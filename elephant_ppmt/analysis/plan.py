"""Lay an analysis out over a recording, and refuse it before any large allocation."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from elephant_ppmt_adapters.arrays.full_rate import PASSBAND_ANNOTATION
from elephant_ppmt_adapters.arrays.recording import Recording
from elephant_ppmt_adapters.arrays.spans import TrialSpan, fixed_bin_size, trial_spans
from elephant_ppmt_adapters.basics.neo_types import n_units
from elephant_ppmt_adapters.basics.notes import Note
from elephant_ppmt_adapters.basics.physical_units import hertz
from elephant_ppmt_adapters.basics.time_grid import check_bins, whole

from ..multitaper.layout import Layout, Pair
from .limits import check_pairs, check_size
from .methods import Method
from .placement import Placement
from .settings import Settings, default_bin_size, ordered, resolve_pairs, window_bins


@dataclass(frozen=True)
class Request:
    """The options of a call that say what is estimated, in seconds."""

    bin_size: float | None
    t_start: float | None
    t_stop: float | None
    pairs: Any
    pool_trials: bool
    average: bool
    subtract_evoked: bool


@dataclass(frozen=True)
class Plan:
    """Where the windows lie, and what is estimated in them."""

    layout: Layout  # of the rows that the estimator sees
    placement: Placement  # of each trial's windows
    spans: list[TrialSpan]
    t_start: float  # on the result's clock
    dropped_tail: float  # the longest, in seconds
    channels: list[int]
    pairs: list[Pair]  # i < j
    pool_trials: bool
    streams: bool  # whether rows are pooled as they come
    single_precision: bool
    seconds: float  # a rough forecast of the work on one core
    notes: list[Note]


def make_plan(recording: Recording, settings: Settings, method: Method, request: Request) -> Plan:
    """Return the plan of an analysis that can be carried out."""
    notes: list[Note] = []
    streams = request.average and method.streams
    channels, pairs = _channels_and_pairs(recording, request.pairs, streams)
    bin_size = fixed_bin_size(recording, request.bin_size) or default_bin_size(
        settings, method.fine_bins
    )
    length = window_bins(settings, bin_size)
    step = _step_bins(length, settings.overlap, notes)
    spans, origin = trial_spans(
        recording, bin_size, request.t_start, request.t_stop, channels, step
    )
    placement = _placement(recording, spans, length, step, notes)
    layout = _layout(placement, bin_size, settings, request)
    ensembles = [channel for channel in channels if channel < recording.n_ensembles]
    _check_signal_rates(recording, channels, settings, notes)
    notes += method.check(
        layout, [sum(n_units(t.ensembles[c]) for t in recording.trials) for c in ensembles]
    )
    return Plan(
        layout=layout,
        placement=placement,
        spans=spans,
        t_start=origin + placement.skipped * step * bin_size,
        dropped_tail=placement.tail * bin_size,
        channels=channels,
        pairs=pairs,
        pool_trials=request.pool_trials,
        streams=streams,
        single_precision=check_size(
            layout,
            len(channels) - len(ensembles),
            len(channels),
            len(pairs),
            streams,
            method.streams,
        ),
        seconds=method.forecast(layout, len(ensembles), len(channels), len(pairs)),
        notes=notes,
    )


def _placement(
    recording: Recording, spans: list[TrialSpan], length: int, step: int, notes: list[Note]
) -> Placement:
    counts = [max((span.grid.n_bins - length) // step + 1, 0) for span in spans]
    bin_size = spans[0].grid.bin_size
    if not max(counts):
        raise ValueError(
            f"window_size is {length * bin_size:g} s, longer than the "
            f"{max(span.grid.n_bins for span in spans) * bin_size:g} s of data that the inputs "
            "share"
        )
    if 0 in counts:
        notes.append(
            Note(
                "trials-dropped",
                f"{counts.count(0)} trials are shorter than a window and were left out",
            )
        )
    check_bins(sum(counts) * length, bin_size)
    return Placement(recording.trials, spans, counts, length, step)


def _layout(placement: Placement, bin_size: float, settings: Settings, request: Request) -> Layout:
    has_trials = len(placement.trials) > 1 and not request.pool_trials
    layout = Layout(
        bin_size=bin_size,
        window_bins=placement.length,
        step_bins=placement.step,
        frequency_resolution=settings.frequency_resolution,
        n_frequencies=settings.n_frequencies,
        nw=settings.nw,
        n_tapers=settings.n_tapers,
        row_window=np.unique(placement.windows) if request.pool_trials else placement.windows,
        row_trial=placement.row_trial if has_trials else None,
        evoked_removed=request.subtract_evoked,
    )
    if request.subtract_evoked and layout.n_rows == layout.n_windows:
        raise ValueError(
            "subtract_evoked needs two or more trials, and cannot go with pool_trials, which keeps "
            "only what it would subtract"
        )
    return layout


def _step_bins(length: int, overlap: float, notes: list[Note]) -> int:
    step = min(max(round(length * (1 - overlap)), 1), length)
    if whole(length * (1 - overlap)) != step:
        notes.append(
            Note(
                "overlap-rounded",
                f"overlap={overlap:g} is no whole number of bins, so {1 - step / length:g} was "
                "used",
            )
        )
    return step


def _channels_and_pairs(
    recording: Recording, pairs: Any, streams: bool
) -> tuple[list[int], list[Pair]]:
    names = recording.channel_names
    asked = None if pairs is None else ordered(resolve_pairs(pairs, names, recording.n_ensembles))
    check_pairs(len(names), math.comb(len(names), 2) if asked is None else len(asked), streams)
    if asked is None:
        return list(range(len(names))), list(combinations(range(len(names)), 2))
    return sorted({c for pair in asked for c in pair}), [(i, j) for i, j in asked if i != j]


def _check_signal_rates(
    recording: Recording, channels: list[int], settings: Settings, notes: list[Note]
) -> None:
    """Refuse a signal that lacks some of the frequencies, and note one that nearly does."""
    signals = {
        id(signal): (signal, recording.channel_names[channel])
        for trial in recording.trials
        for channel in reversed(channels)
        if channel >= recording.n_ensembles
        for signal in trial.items(channel)
    }
    highest = settings.max_frequency
    for signal, name in signals.values():
        rate = hertz(signal.sampling_rate, "sampling_rate")
        passband = signal.annotations.get(PASSBAND_ANNOTATION, math.inf)
        if highest > min(rate / 2, passband) * (1 + 1e-9):
            how = "was decimated to" if passband < rate / 2 else "is sampled at"
            raise ValueError(
                f"max_frequency is {highest:g} Hz, but signal {name!r} {how} {rate:g} Hz and "
                f"holds only up to {min(rate / 2, passband):g} Hz"
            )
        if (reach := highest + settings.nw / settings.window_size) > passband * (1 + 1e-9):
            notes.append(
                Note(
                    "passband-too-narrow",
                    f"the tapers take in frequencies up to {reach:g} Hz, but signal {name!r} was "
                    f"decimated and holds only up to {passband:g} Hz, so its highest frequencies "
                    "may be too weak; read it with a higher max_frequency",
                    [name],
                )
            )
