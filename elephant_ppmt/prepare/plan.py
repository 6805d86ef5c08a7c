"""Lay an analysis out over a recording, and refuse it before any large allocation."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any

import neo
import numpy as np

from elephant_ppmt_adapters.artifacts import PASSBAND_ANNOTATION
from elephant_ppmt_adapters.diagnostics import Diagnostic
from elephant_ppmt_adapters.neo_types import n_units
from elephant_ppmt_adapters.on_grid import TrialSpan, fixed_bin_size, trial_spans
from elephant_ppmt_adapters.physical_units import hertz
from elephant_ppmt_adapters.recording import Recording, Trial
from elephant_ppmt_adapters.time_grid import TimeGrid, check_bins, touched_windows, whole

from ..core.data import grid_with_trials
from ..core.parallel import Workers
from ..core.windows import Pair, Trials, WindowGrid
from .methods import Method
from .settings import (
    Settings,
    check_pairs,
    check_size,
    default_bin_size,
    resolve_pairs,
    window_bins,
)


class Placement(Trials):
    """The trials that hold a window, each with a grid that is cut to its whole windows."""

    def __init__(
        self, trials: list[Trial], spans: list[TrialSpan], counts: list[int], length: int, step: int
    ) -> None:
        kept = [entry for entry in zip(trials, spans, counts, strict=True) if entry[2]]
        self.trials = [
            (trial, TimeGrid(span.grid.t_start, span.grid.bin_size, (count - 1) * step + length))
            for trial, span, count in kept
        ]
        self.tail = max((span.grid.n_bins - length) % step for _, span, _ in kept)  # bins
        first_windows = np.array([span.first_window for _, span, _ in kept])
        self.skipped = int(first_windows.min())
        n_windows = np.array([count for *_, count in kept])
        super().__init__(first_windows - self.skipped, n_windows, length, step)
        if (np.diff(self.windows) > 1).any():
            raise ValueError(
                "no trial covers a whole window across time 0; use a shorter window_size"
            )
        self.unmarked = self.untouched([trial.excluded for trial, _ in self.trials])

    @property
    def windows_alone(self) -> Trials:
        """The same windows without the recording, for a result to keep."""
        return Trials(self.first_windows, self.n_windows, self.length, self.step)

    def untouched(self, intervals: list[np.ndarray | None]) -> np.ndarray:
        """Return the mask of the segments that none of their trial's (start, stop) rows overlaps."""
        if not any(of_trial is not None and len(of_trial) for of_trial in intervals):
            return np.ones(len(self.order), dtype=bool)
        touched = [
            touched_windows(
                grid, np.empty((0, 2)) if of_trial is None else of_trial, self.length, self.step
            )
            for (_, grid), of_trial in zip(self.trials, intervals, strict=True)
        ]
        return ~np.concatenate(touched)[self.order]

    def seconds(self, segments: np.ndarray) -> float:
        """Return the time that a mask of segments covers."""
        bins = np.diff(np.sort(self.starts[segments]), append=np.inf).clip(None, self.length).sum()
        return float(bins * self.trials[0][1].bin_size)


@dataclass(frozen=True)
class Plan:
    """Where the windows lie, and what is estimated in them."""

    settings: Settings
    method: Method
    grid: WindowGrid  # of the segments that the estimator sees
    placement: Placement  # of each trial's windows
    spans: list[TrialSpan]
    t_start: float  # on the result's clock
    names: list[str]  # of all the recording's channels
    ensembles: list[int]  # those that are estimated
    signals: list[int]
    pairs: list[Pair]  # i < j
    streams: bool  # whether segments are pooled as they come
    single_precision: bool
    workers: Workers
    diagnostics: list[Diagnostic]

    @cached_property
    def seconds_offered(self) -> float:
        """What any input holds of the time that was asked for, in all trials."""
        return float(sum(span.seconds_offered for span in self.spans))


def make_plan(recording: Recording, settings: Settings, method: Method) -> Plan:
    """Return the plan of an analysis that can be carried out."""
    diagnostics: list[Diagnostic] = []
    if not recording.n_ensembles:
        method = Method()
    streams = settings.average and method.streams
    channels, pairs = _channels_and_pairs(recording, settings.pairs, streams)
    ensembles = [channel for channel in channels if channel < recording.n_ensembles]
    signals = channels[len(ensembles) :]

    bin_size = fixed_bin_size(recording, settings.bin_size)
    bin_size = bin_size or default_bin_size(settings, method.fine_bins)
    length = window_bins(settings, bin_size)
    step = _step_bins(length, settings.overlap, diagnostics)
    spans, origin = trial_spans(
        recording, bin_size, settings.t_start, settings.t_stop, channels, step
    )
    placement = _placement(recording, spans, length, step, diagnostics)
    grid = _grid(placement, bin_size, settings)

    sources = _sources_of(recording, signals)
    diagnostics += _check_signal_rates(sources, settings)
    sizes = [sum(n_units(trial.ensembles[c]) for trial in recording.trials) for c in ensembles]
    diagnostics += method.check(grid, sizes)
    is_large = check_size(grid, len(signals), len(channels), len(pairs), streams, method.streams)
    workers = Workers(
        n_jobs=settings.n_jobs,
        progress=settings.progress,
        seconds=method.forecast(grid, len(ensembles), len(channels), len(pairs)),
        holds_lock=method.holds_lock,
        # A proxy's file may not bear two readers.
        threaded_inputs=all(isinstance(signal, neo.AnalogSignal) for signal, _ in sources),
        lean=method.streams,
    )
    return Plan(
        settings=settings,
        method=method,
        grid=grid,
        placement=placement,
        spans=spans,
        t_start=origin + placement.skipped * step * bin_size,
        names=recording.channel_names,
        ensembles=ensembles,
        signals=signals,
        pairs=pairs,
        streams=streams,
        single_precision=is_large,
        workers=workers,
        diagnostics=diagnostics,
    )


def _placement(
    recording: Recording,
    spans: list[TrialSpan],
    length: int,
    step: int,
    diagnostics: list[Diagnostic],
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
        diagnostics.append(
            Diagnostic(
                "trials-dropped",
                f"{counts.count(0)} trials are shorter than a window and were left out",
            )
        )
    check_bins(sum(counts) * length, bin_size)
    return Placement(recording.trials, spans, counts, length, step)


def _grid(placement: Placement, bin_size: float, settings: Settings) -> WindowGrid:
    grid = WindowGrid(
        bin_size=bin_size,
        window_bins=placement.length,
        step_bins=placement.step,
        frequency_resolution=settings.frequency_resolution,
        n_frequencies=settings.n_frequencies,
        nw=settings.nw,
        n_tapers=settings.n_tapers,
        segment_window=placement.windows,
        evoked_removed=settings.subtract_evoked,
    )
    grid = grid_with_trials(grid, placement, settings.pool_trials)
    if settings.subtract_evoked and grid.n_segments == grid.n_windows:
        raise ValueError(
            "subtract_evoked needs two or more trials, and cannot go with pool_trials, which keeps "
            "only what it would subtract"
        )
    return grid


def _step_bins(length: int, overlap: float, diagnostics: list[Diagnostic]) -> int:
    step = min(max(round(length * (1 - overlap)), 1), length)
    if whole(length * (1 - overlap)) != step:
        diagnostics.append(
            Diagnostic(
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
    if pairs is None:
        check_pairs(len(names), math.comb(len(names), 2), streams)
        return list(range(len(names))), list(combinations(range(len(names)), 2))
    given = resolve_pairs(pairs, names, recording.n_ensembles)
    asked = sorted({(min(pair), max(pair)) for pair in given})
    check_pairs(len(names), len(asked), streams)
    channels = sorted({channel for pair in asked for channel in pair})
    return channels, [(i, j) for i, j in asked if i != j]


def _sources_of(recording: Recording, channels: list[int]) -> list[tuple[Any, str]]:
    """Return the Neo signals behind some channels, each with the name of its first channel."""
    sources = {
        id(signal): (signal, recording.channel_names[channel])
        for trial in recording.trials
        for channel in reversed(channels)
        for signal in trial.items(channel)
    }
    return list(sources.values())


def _check_signal_rates(sources: list[tuple[Any, str]], settings: Settings) -> list[Diagnostic]:
    """Refuse a signal that lacks some of the frequencies, and note one that nearly does."""
    highest, diagnostics = settings.max_frequency, []
    for signal, name in sources:
        rate = hertz(signal.sampling_rate, "sampling_rate")
        passband = signal.annotations.get(PASSBAND_ANNOTATION, math.inf)
        if highest > min(rate / 2, passband) * (1 + 1e-9):
            how = "was decimated to" if passband < rate / 2 else "is sampled at"
            raise ValueError(
                f"max_frequency is {highest:g} Hz, but signal {name!r} {how} {rate:g} Hz and "
                f"holds only up to {min(rate / 2, passband):g} Hz"
            )
        if (reach := highest + settings.nw / settings.window_size) > passband * (1 + 1e-9):
            diagnostics.append(
                Diagnostic(
                    "passband-too-narrow",
                    f"the tapers take in frequencies up to {reach:g} Hz, but signal {name!r} was "
                    f"decimated and holds only up to {passband:g} Hz, so its highest frequencies "
                    "may be too weak; read it with a higher max_frequency",
                    [name],
                )
            )
    return diagnostics
