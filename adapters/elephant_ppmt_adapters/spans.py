"""Find the time that a recording's inputs share, and lay a grid over each trial."""

from __future__ import annotations

import math
from typing import Any

from .grid import TimeGrid, clock_error, grid_between, whole
from .recording import Recording, Trial, is_binned
from .units import hertz, seconds


def extent(item: Any) -> tuple[float, float]:
    """Return the start and stop of a Neo or Elephant object, in seconds."""
    start = seconds(item.t_start, "t_start of an input")
    if len(getattr(item, "shape", ())) == 2 and not is_binned(item):
        return start, start + item.shape[0] / hertz(item.sampling_rate, "sampling_rate")
    return start, seconds(item.t_stop, "t_stop of an input")


def fixed_bin_size(recording: Recording, bin_size: float | None) -> float | None:
    """Return the bin size that the caller or a BinnedSpikeTrain dictates, if any does."""
    for trial in recording.trials:
        for binned in filter(is_binned, trial.ensembles):
            own = seconds(binned.bin_size, "bin_size")
            if bin_size is not None and not math.isclose(own, bin_size, rel_tol=1e-9):
                raise ValueError(
                    f"a BinnedSpikeTrain has bins of {own:g} s, but bin_size is {bin_size:g} s. "
                    "Use one bin size throughout, or pass the spike trains themselves"
                )
            bin_size = own
    return bin_size


def trial_grids(
    recording: Recording, bin_size: float, t_start: float | None, t_stop: float | None
) -> tuple[list[TimeGrid], float]:
    """Return each trial's grid, and the start of the analysis on the result's clock.

    Trials that start at the same time keep their clock. Otherwise the result's clock, which
    `t_start` and `t_stop` refer to, is zero at each trial's start.
    """
    spans = [_shared_span(trial, recording) for trial in recording.trials]
    first = spans[0][0]
    error = 1e-9 + clock_error(*(time for span in spans for time in span))
    origin = first if all(abs(start - first) <= error for start, _ in spans) else 0.0
    end = max(stop - (start - origin) for start, stop in spans)
    low = origin if t_start is None else t_start
    high = end if t_stop is None else t_stop
    if low < origin - error or high > end + error or low >= high:
        raise ValueError(
            f"t_start and t_stop must be in order and within the time that the inputs share, "
            f"{origin:.12g} to {end:.12g} s; got {low:.12g} to {high:.12g} s"
        )
    grids = []
    for trial, (start, stop) in zip(recording.trials, spans, strict=True):
        shift = start - origin
        begin = _on_binned_edge(trial, low + shift, bin_size, may_move=t_start is None)
        grids.append(grid_between(begin, min(stop, high + shift), bin_size))
    return grids, grids[0].t_start - (first - origin)


def _shared_span(trial: Trial, recording: Recording) -> tuple[float, float]:
    items = [
        (name, item)
        for name, ensemble in zip(recording.channel_names, trial.ensembles, strict=False)
        for item in ([ensemble] if is_binned(ensemble) else ensemble)
    ]
    names = recording.channel_names[recording.n_ensembles :]
    items += [(n, s) for n, (s, column) in zip(names, trial.columns, strict=True) if column == 0]
    if not items:
        raise ValueError("a trial holds neither spike trains nor signals; remove it")
    spans = [(*extent(item), name) for name, item in items]
    latest = max(spans, key=lambda span: span[0])
    earliest = min(spans, key=lambda span: span[1])
    if latest[0] >= earliest[1]:
        raise ValueError(
            f"the inputs share no time: {earliest[2]!r} spans {earliest[0]:.12g} to "
            f"{earliest[1]:.12g} s and {latest[2]!r} spans {latest[0]:.12g} to "
            f"{latest[1]:.12g} s. Put them on one clock, for example with time_shift"
        )
    return latest[0], earliest[1]


def _on_binned_edge(trial: Trial, start: float, bin_size: float, may_move: bool) -> float:
    """Return `start`, moved to the next edge of the trial's BinnedSpikeTrains if allowed."""
    for binned in filter(is_binned, trial.ensembles):
        edge = extent(binned)[0]
        offset = (start - edge) / bin_size
        if whole(offset, 1e-6 + clock_error(start, edge) / bin_size) is None:
            if not may_move:
                raise ValueError(
                    f"the analysis starts at {start:.12g} s, inside a bin of a BinnedSpikeTrain "
                    f"that starts at {edge:.12g} s. Align t_start and all bin edges"
                )
            start = edge + math.ceil(offset) * bin_size
        may_move = False
    return start
