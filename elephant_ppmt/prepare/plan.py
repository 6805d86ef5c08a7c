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
from elephant_ppmt_adapters.recording import Recording
from elephant_ppmt_adapters.time_grid import TimeGrid, check_bins, touched_windows, whole

from ..core.parallel import Workers
from ..core.windows import Pair, WindowGrid
from .methods import Method, TrialGrids
from .settings import (
    Settings,
    check_pairs,
    check_size,
    default_bin_size,
    resolve_pairs,
    window_bins,
)


@dataclass(frozen=True)
class Plan:
    """Where the windows lie, and what is estimated in them."""

    settings: Settings
    method: Method
    grid: WindowGrid  # with a segment for each window of each trial
    trials: TrialGrids  # those that hold a window
    spans: list[TrialSpan]  # of all trials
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

    @property
    def dropped_tail(self) -> float:
        """The most seconds that any trial has after its last whole window."""
        grid = self.grid
        spare_bins = [span.grid.n_bins - grid.window_bins for span in self.spans]
        return max(count % grid.step_bins for count in spare_bins if count >= 0) * grid.bin_size

    @cached_property
    def not_excluded(self) -> np.ndarray:
        """Mask of the segments that touch no excluded time."""
        return self.untouched([trial.excluded for trial, _ in self.trials])

    def untouched(self, intervals: list[np.ndarray | None]) -> np.ndarray:
        """Return the mask of the segments that overlap none of their trial's (start, stop) rows."""
        grid = self.grid
        if not any(of_trial is not None and len(of_trial) for of_trial in intervals):
            return np.ones(grid.n_segments, dtype=bool)
        touched = []
        for (_, bins), of_trial in zip(self.trials, intervals, strict=True):
            rows = np.empty((0, 2)) if of_trial is None else of_trial
            touched.append(touched_windows(bins, rows, grid.window_bins, grid.step_bins))
        return ~grid.from_trials(touched)

    def seconds(self, segments: np.ndarray) -> float:
        """Return the time that a mask of segments covers, with overlapping time counted once."""
        steps = np.diff(np.sort(self.grid.starts[segments]), append=np.inf)
        return float(steps.clip(None, self.grid.window_bins).sum() * self.grid.bin_size)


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
    counts = _windows_per_trial(spans, length, step, diagnostics)
    trial_grid, n_skipped = _window_grid(spans, counts, length, step, settings)
    trials = [
        (trial, TimeGrid(span.grid.t_start, bin_size, (count - 1) * step + length))
        for trial, span, count in zip(recording.trials, spans, counts.tolist(), strict=True)
        if count
    ]
    grid = trial_grid.without_trials() if settings.pool_trials else trial_grid
    if settings.subtract_evoked and grid.n_segments == grid.n_windows:
        raise ValueError(
            "subtract_evoked needs two or more trials, and cannot go with pool_trials, which keeps "
            "only what it would subtract"
        )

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
        grid=trial_grid,
        trials=trials,
        spans=spans,
        t_start=origin + n_skipped * step * bin_size,
        names=recording.channel_names,
        ensembles=ensembles,
        signals=signals,
        pairs=pairs,
        streams=streams,
        single_precision=is_large,
        workers=workers,
        diagnostics=diagnostics,
    )


def _windows_per_trial(
    spans: list[TrialSpan], length: int, step: int, diagnostics: list[Diagnostic]
) -> np.ndarray:
    """Return how many whole windows of `length` bins, `step` bins apart, each trial holds."""
    counts = [max((span.grid.n_bins - length) // step + 1, 0) for span in spans]
    bin_size = spans[0].grid.bin_size
    if not max(counts):
        raise ValueError(
            f"window_size is {length * bin_size:g} s, longer than the "
            f"{max(span.grid.n_bins for span in spans) * bin_size:g} s of data that the inputs "
            "share"
        )
    if 0 in counts:
        message = f"{counts.count(0)} trials are shorter than a window and were left out"
        diagnostics.append(Diagnostic("trials-dropped", message))
    check_bins(sum(counts) * length, bin_size)
    return np.array(counts)


def _window_grid(
    spans: list[TrialSpan], counts: np.ndarray, length: int, step: int, settings: Settings
) -> tuple[WindowGrid, int]:
    """Return the grid of all trials, and the steps from the clock's origin to its first window."""
    first_windows = np.array([span.first_window for span in spans])[counts > 0]
    n_skipped = int(first_windows.min())
    grid = WindowGrid(
        bin_size=spans[0].grid.bin_size,
        window_bins=length,
        step_bins=step,
        frequency_resolution=settings.frequency_resolution,
        n_frequencies=settings.n_frequencies,
        nw=settings.nw,
        n_tapers=settings.n_tapers,
        segment_window=np.arange(0),
        evoked_removed=settings.subtract_evoked,
    ).with_trials(first_windows - n_skipped, counts[counts > 0])
    if (np.diff(grid.segment_window) > 1).any():
        raise ValueError("no trial covers a whole window across time 0; use a shorter window_size")
    return grid, n_skipped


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
    """Refuse a signal that lacks some of the frequencies, and warn of one that nearly does."""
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
