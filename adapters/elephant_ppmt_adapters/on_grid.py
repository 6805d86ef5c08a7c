"""Lay a time grid over the time that the inputs share, and give spikes and signals on it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import neo
import numpy as np
import quantities as pq

from .binning import count_spikes
from .diagnostics import warn_once
from .neo_types import Epochs, Signals, SpikeInput, extent, is_a, is_binned
from .physical_units import hertz, optional_seconds, precision, seconds
from .recording import EVENT_ANNOTATION, Recording, Trial, as_recording
from .resampling import Samples, resampled
from .time_grid import TimeGrid, check_bins, clock_error, grid_between, whole


def fixed_bin_size(recording: Recording, bin_size: float | None) -> float | None:
    """Return the bin size that the caller or a BinnedSpikeTrain dictates, if any does."""
    for trial in recording.trials:
        for binned in filter(is_binned, trial.ensembles):
            binned_size = seconds(binned.bin_size, "bin_size")
            if bin_size is not None and not math.isclose(binned_size, bin_size, rel_tol=1e-9):
                raise ValueError(
                    f"a BinnedSpikeTrain has bins of {binned_size:g} s, but bin_size is "
                    f"{bin_size:g} s. Use one bin size throughout, or pass the spike trains "
                    "themselves"
                )
            bin_size = binned_size
    return bin_size


@dataclass(frozen=True)
class TrialSpan:
    """A trial's part of an analysis, in seconds on the trial's own clock."""

    grid: TimeGrid
    first_window: int  # of the result
    offered: tuple[float, float]  # what any input holds of the time asked for
    shared: float  # how much of that they all hold
    shortest: str  # the channel that holds least

    @property
    def seconds_offered(self) -> float:
        """The length of `offered`."""
        return max(self.offered[1] - self.offered[0], 0.0)


class _Shared(NamedTuple):
    start: float
    stop: float
    error: float  # how well those are known
    whole: tuple[float, float]
    shortest: str


class _Clock(NamedTuple):
    """The result's clock, in seconds."""

    origin: float  # where the data begins on it
    starts: np.ndarray  # of each trial, on the trial's clock
    shifts: np.ndarray  # each trial's time when the result's is zero
    error: float  # of rounding


class _Asked(NamedTuple):
    t_start: float | None
    t_stop: float | None
    first: float  # `t_start`, or else the clock's origin


def trial_spans(
    recording: Recording,
    bin_size: float,
    t_start: float | None,
    t_stop: float | None,
    channels: Sequence[int] | None = None,
    step_bins: int = 1,
) -> tuple[list[TrialSpan], float]:
    """Return each trial's span, and the start of the analysis on the result's clock.

    Trials keep their clock if they start together, were aligned, or all lie around time zero.
    Otherwise the result's clock, which `t_start` and `t_stop` refer to, is zero at each start.
    """
    channels = channels or range(len(recording.channel_names))
    shared = [_shared_span(trial, recording, channels) for trial in recording.trials]
    is_aligned = any(EVENT_ANNOTATION in trial.annotations for trial in recording.trials)
    clock = _result_clock(shared, is_aligned)
    asked = _Asked(t_start, t_stop, _first_time(clock, shared, t_start, t_stop))
    step = step_bins * bin_size
    spans = [
        _trial_span(trial, span._replace(start=start), shift, asked, bin_size, step, clock.error)
        for trial, span, start, shift in zip(
            recording.trials, shared, clock.starts.tolist(), clock.shifts.tolist(), strict=True
        )
    ]
    return spans, spans[0].grid.t_start - spans[0].first_window * step - float(clock.shifts[0])


def _result_clock(shared: list[_Shared], is_aligned: bool) -> _Clock:
    starts = np.array([span.start for span in shared])
    stops = np.array([span.stop for span in shared])
    errors = np.array([span.error for span in shared])
    error, usual = 1e-9 + clock_error(*starts, *stops), float(np.median(starts))
    zeros = np.zeros(len(shared))
    if (np.abs(starts - usual) <= errors + error).all():
        origin = _roundest(np.max(starts - errors), np.min(starts + errors), usual)
        return _Clock(origin, zeros + origin, zeros, error)
    if is_aligned or starts.max() <= 0 <= stops.min():
        return _Clock(float(starts.min()), starts, zeros, error)
    return _Clock(0.0, starts, starts, error)


def _first_time(
    clock: _Clock, shared: list[_Shared], t_start: float | None, t_stop: float | None
) -> float:
    """Return where the analysis starts on the result's clock, or refuse a span outside the data."""
    end = float(np.max([span.stop for span in shared] - clock.shifts))
    low = clock.origin if t_start is None else t_start
    high = end if t_stop is None else t_stop
    error = clock.error + max(span.error for span in shared)
    if low < clock.origin - error or high > end + error or low >= high:
        raise ValueError(
            f"t_start and t_stop must be in order and within the time that the inputs share, "
            f"{clock.origin:.12g} to {end:.12g} s; got {low:.12g} to {high:.12g} s"
        )
    return low


def _trial_span(
    trial: Trial,
    span: _Shared,
    shift: float,
    asked: _Asked,
    bin_size: float,
    step: float,
    error: float,
) -> TrialSpan:
    """Return a trial's grid, from the first of the result's windows that it covers."""
    first = max(math.ceil((span.start - shift - asked.first - error - span.error) / step), 0)
    may_move = asked.t_start is None and not first
    begin = _on_binned_edge(trial, asked.first + shift + first * step, bin_size, may_move)
    low = -math.inf if asked.t_start is None else asked.t_start + shift
    high = math.inf if asked.t_stop is None else asked.t_stop + shift
    offered = max(span.whole[0], low), min(span.whole[1], high)
    return TrialSpan(
        grid=grid_between(begin, min(span.stop + span.error, high), bin_size),
        first_window=first,
        offered=offered,
        shared=max(min(offered[1], span.stop) - max(offered[0], span.start), 0),
        shortest=span.shortest,
    )


def _roundest(low: float, high: float, near: float) -> float:
    """Return the number with the fewest decimals in a range."""
    return next((r for digits in range(7) if low <= (r := round(near, digits)) <= high), near)


def _shared_span(trial: Trial, recording: Recording, channels: Sequence[int]) -> _Shared:
    named = {
        id(item): (item, recording.channel_names[c])
        for c in reversed(channels)
        for item in trial.items(c)
    }
    if not named:
        raise ValueError("a trial holds neither spike trains nor signals; remove it")
    items, names = zip(*named.values(), strict=True)
    starts, stops = np.array([trial.extents[key] for key in named]).T
    errors = np.array([_edge_error(item, len(recording.trials) > 1) for item in items])
    # Of the edges that are the same within their errors, the best known one counts.
    order = np.lexsort((-starts, errors))
    latest = order[(starts + errors >= np.max(starts - errors))[order].argmax()]
    order = np.lexsort((stops, errors))
    earliest = order[(stops - errors <= np.min(stops + errors))[order].argmax()]
    if starts[latest] >= stops[earliest]:
        raise ValueError(
            f"the inputs share no time: {names[earliest]!r} spans {starts[earliest]:.12g} to "
            f"{stops[earliest]:.12g} s and {names[latest]!r} spans {starts[latest]:.12g} to "
            f"{stops[latest]:.12g} s. Put them on one clock, for example with time_shift"
        )
    whole, error = (float(starts.min()), float(stops.max())), max(errors[[latest, earliest]])
    return _Shared(starts[latest], stops[earliest], error, whole, names[np.argmin(stops - starts)])


def _edge_error(item: Any, is_trial: bool) -> float:
    """Return how far an object's ends may lie from where they were meant to."""
    if is_a(item, neo.AnalogSignal):  # a trial's edges fall between samples
        return precision(item.t_start) + is_trial / hertz(item.sampling_rate, "sampling_rate")
    return max(precision(item.t_start), precision(item.t_stop))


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


def ensemble_means(
    spiketrains: SpikeInput,
    *,
    bin_size: pq.Quantity | None = None,
    t_start: pq.Quantity | None = None,
    t_stop: pq.Quantity | None = None,
    exclude: Epochs | None = None,
    clip: bool = False,
) -> tuple[np.ndarray, TimeGrid]:
    """Bin spike trains and average them over each ensemble.

    Parameters
    ----------
    spiketrains
        Any form that `ppmt_evolutionary_spectrum` takes, except trials.
    bin_size : Quantity, optional
        Width of a bin. A BinnedSpikeTrain brings its own.
    t_start, t_stop : Quantity, optional
        The span to bin. Default: the time that all inputs share.
    exclude : neo.Epoch, optional
        Times to leave out.
    clip : bool
        Count at most one spike per unit and bin, as the paper's model does.

    Returns
    -------
    means : ndarray, shape (n_bins, n_ensembles)
        Spikes per observed unit and bin; NaN where no unit is observed.
    grid : TimeGrid

    See Also
    --------
    aligned_signals : Signals on the same bins.

    References
    ----------
    Rupasinghe, A. & Babadi, B. (2020). IEEE Transactions on Signal Processing.
    doi:10.1109/TSP.2020.3010197. Preprint: Multitaper Analysis of Evolutionary Spectra from
    Multivariate Spiking Observations, arXiv:1906.09359.

    Examples
    --------
    >>> means, grid = ensemble_means(recording.spiketrains, bin_size=10 * pq.ms)
    >>> means.shape, grid.bin_size
    ((30000, 1), 0.01)
    """
    recording = as_recording(spiketrains, None, exclude)
    if not recording.n_ensembles:
        raise ValueError("spiketrains holds no spike trains")
    trial = _only_trial(recording)
    grid = _grid(recording, bin_size, t_start, t_stop)
    means = np.full((grid.n_bins, recording.n_ensembles), np.nan)
    for ensemble, column in zip(trial.ensembles, means.T, strict=True):
        counts = count_spikes(ensemble, grid, trial.excluded, clip)
        np.divide(counts.spikes, counts.n_observed, out=column, where=counts.n_observed > 0)
    warn_once(recording.diagnostics)
    return means, grid


def aligned_signals(
    signals: Signals, grid: TimeGrid, *, exclude: Epochs | None = None
) -> np.ndarray:
    """Anti-alias signals and sample them at the centres of a grid's bins.

    Parameters
    ----------
    signals : neo.AnalogSignal or list of them
        At any rates. They must cover the grid.
    grid : TimeGrid
        For example the one that `ensemble_means` returns.
    exclude : neo.Epoch, optional
        Times to leave out.

    Returns
    -------
    ndarray, shape (n_bins, n_columns)
        Each column in its signal's unit; NaN where data is missing. Frequencies up to 0.4 times
        the lower of the two rates keep their amplitude and phase.

    See Also
    --------
    ensemble_means : Spikes on the same bins.

    References
    ----------
    Oppenheim, A. V. & Schafer, R. W. (2009). Discrete-Time Signal Processing, third edition.

    Examples
    --------
    >>> aligned_signals(recording.signals, TimeGrid(t_start=0, bin_size=0.01, n_bins=500)).shape
    (500, 1)
    """
    if not isinstance(grid, TimeGrid):
        raise TypeError(f"grid must be a TimeGrid; got {type(grid).__name__}")
    check_bins(grid.n_bins, grid.bin_size)
    recording = as_recording(None, signals, exclude)
    trial_spans(recording, grid.bin_size, grid.t_start, grid.t_stop)  # refuses an uncovered grid
    trial = recording.trials[0]
    passband = 0.4 / grid.bin_size
    return np.column_stack(
        [
            resampled(Samples(signal, [c]), c, grid, trial.excluded, passband)
            for signal, c in trial.columns
        ]
    )


def _only_trial(recording: Recording) -> Trial:
    if len(recording.trials) > 1:
        raise ValueError(f"spiketrains holds {len(recording.trials)} trials; pass one at a time")
    return recording.trials[0]


def _grid(recording: Recording, bin_size: Any, t_start: Any, t_stop: Any) -> TimeGrid:
    size = fixed_bin_size(recording, optional_seconds(bin_size, "bin_size", positive=True))
    if size is None:
        raise TypeError("bin_size is needed, such as bin_size=10 * pq.ms")
    span = optional_seconds(t_start, "t_start"), optional_seconds(t_stop, "t_stop")
    grid = trial_spans(recording, size, *span)[0][0].grid
    check_bins(grid.n_bins, size)
    return grid
