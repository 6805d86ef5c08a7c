"""Plain arrays as a Neo Block. The other tools' objects take the same last steps."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import neo
import numpy as np
import quantities as pq
from numpy.typing import ArrayLike

from .diagnostics import Diagnostic, listing, span_text, warn_once
from .neo_types import Frequency, extent, plain_scalar
from .physical_units import hertz, in_seconds, named_unit
from .recording import ENSEMBLE_ANNOTATION, signal_list
from .time_grid import NOT_SECONDS
from .unusable_time import OBSERVED_ANNOTATION, is_unobserved

if TYPE_CHECKING:
    import pandas as pd

Arrays: TypeAlias = np.ndarray | Sequence[ArrayLike]


def from_arrays(
    spike_times: Arrays | Mapping[str, Arrays] | None = None,
    signals: Arrays | None = None,
    *,
    sampling_rate: Frequency | None = None,
    t_start: ArrayLike = 0,
    t_stop: ArrayLike | None = None,
    units: str | pq.Quantity = "uV",
    trials: bool = False,
    labels: Mapping[str, Sequence[object]] | pd.DataFrame | None = None,
) -> neo.Block:
    """Turn arrays of spike times and samples into a Block for `ppmt_evolutionary_spectrum`.

    Bare times are seconds here.

    Parameters
    ----------
    spike_times : list of arrays, or dict of such lists, optional
        One array for each unit, or such a list for each ensemble, by its name. NaN is dropped as
        padding, and so are spikes outside the span from `t_start` to `t_stop`.
    signals : array, optional
        Shape (sample, channel) or (sample,). NaN and masked samples are missing time.
    sampling_rate : Quantity or float, optional
        Of the signals.
    t_start : float or Quantity
        The time of the first sample, and from which the units were observed.
    t_stop : float or Quantity, optional
        Until when they were observed. Default: the end of the signals, or else the last spike.
    units : str or Quantity
        The signals' physical unit, unless they are a Quantity.
    trials : bool
        Whether the spike times and the signals have the trials first, as in
        spike_times[trial][unit] and signals[trial]. Trials may differ in length, and have their own
        `t_start` and `t_stop`.
    labels : dict or pandas.DataFrame, optional
        Columns with a value for each trial, such as its condition, for `by` and `split`.

    Returns
    -------
    neo.Block
        One Segment, or one for each trial. A dict's ensembles are its Groups.

    See Also
    --------
    from_pynapple, from_spikeinterface, read_nwb : For other sources.

    Examples
    --------
    >>> spikes = [train.magnitude for train in recording.spiketrains["units"]]
    >>> block = from_arrays({"CA1": spikes}, recording.signals[0].magnitude, sampling_rate=1250)
    >>> ppmt_evolutionary_spectrum(block, window_size=4 * pq.s, max_frequency=25).channel_names
    ['CA1', 'signal 0']
    """
    if spike_times is None and signals is None:
        raise ValueError("give spike_times, signals or both")
    if (signals is None) != (sampling_rate is None):
        raise ValueError("signals and sampling_rate go together; give both, or neither")
    if labels is not None and not trials:
        raise ValueError("labels are those of trials, so they need trials=True")
    samples = [] if signals is None else list(signals) if trials else [signals]
    ensembles = _ensembles(spike_times, trials)
    counts = {len(of_trials) for of_trials in ensembles.values()}
    if signals is not None:
        counts.add(len(samples))
    if len(counts) != 1 or not min(counts):
        raise ValueError(
            "spike_times and signals need the same trials first; they have "
            f"{listing(sorted(counts))}"
        )
    (n_trials,) = counts
    every = [unit for of_trials in ensembles.values() for trial in of_trials for unit in trial]

    starts = _per_trial(t_start, n_trials, "t_start")
    analog = [
        _signal(values, sampling_rate, start, units)
        for values, start in zip(samples, starts, strict=False)
    ]
    if t_stop is not None:
        stops = _per_trial(t_stop, n_trials, "t_stop")
    elif analog:
        stops = np.array([extent(signal)[1] for signal in analog])
    else:
        stops = np.full(n_trials, max(unit.max(initial=-np.inf) for unit in every))
    if not (starts < stops).all():
        raise ValueError(
            "t_start must come before t_stop and the last spike; got "
            f"{span_text(starts[0], stops[0])}"
        )

    columns = _label_columns(labels, n_trials)
    segments, groups = [], defaultdict[str, list[neo.SpikeTrain]](list)
    for n, span in enumerate(zip(starts, stops, strict=True)):
        segment, trains = neo.Segment(index=n), []
        for name, of_trials in ensembles.items():
            members = [
                train_within(unit, *span, f"unit {k}") for k, unit in enumerate(of_trials[n])
            ]
            trains += members
            if name is not None:
                groups[str(name)] += members
        segment.annotations = {name: values[n] for name, values in columns.items()}
        segment.spiketrains, segment.analogsignals = trains, analog[n : n + 1]
        segments.append(segment)
    warn_once(clock_warnings(every, segments, is_cut=t_stop is not None))
    return block_of(segments, groups)


def _ensembles(spike_times: Any, trials: bool) -> dict[Any, list[list[np.ndarray]]]:
    """Return the spike times as [ensemble][trial][unit]. A lone ensemble has the name None."""
    if spike_times is None:
        return {}
    ensembles = {}
    named = spike_times if isinstance(spike_times, Mapping) else {None: spike_times}
    for name, given in named.items():
        ensembles[name] = [_unit_times(trial) for trial in (given if trials else [given])]
        if len(sizes := {len(trial) for trial in ensembles[name]}) > 1:
            raise ValueError(
                f"the trials have {listing(sorted(sizes))} units, which are known by their "
                "position; give each trial all units, with an empty array for a silent one"
            )
    return ensembles


def _in_seconds(times: Any, name: str) -> np.ndarray:
    """Return times as numbers. Bare ones are seconds."""
    try:
        return (
            in_seconds(times, name) if isinstance(times, pq.Quantity) else np.asarray(times, float)
        )
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold times in seconds: {error}") from None


def _per_trial(times: Any, n_trials: int, name: str) -> np.ndarray:
    values = _in_seconds(times, name).ravel()
    if len(values) not in (1, n_trials) or not np.isfinite(values).all():
        raise ValueError(
            f"{name} must be one finite time, or one for each trial; got {listing(values.tolist())}"
        )
    return np.broadcast_to(values, n_trials)


def _unit_times(given: Any) -> list[np.ndarray]:
    """Return each unit's sorted spike times, from a list of arrays or from one unit's array."""
    if not hasattr(given, "__len__") or isinstance(given, Mapping | str):
        raise TypeError(f"spike_times must hold an array for each unit; got {type(given).__name__}")
    if hasattr(given, "to_numpy"):  # pandas would index by labels
        given = given.to_numpy()
    is_one_unit = (
        not len(given) or np.ndim(given[0]) == 0 or getattr(given, "shape", ())[1:] == (1,)
    )
    is_one_unit &= getattr(given, "dtype", None) != np.dtype(object)
    units = [_in_seconds(unit, "spike_times") for unit in ([given] if is_one_unit else given)]
    if shapes := [unit.shape for unit in units if unit.squeeze().ndim > 1 and unit.size]:
        raise ValueError(
            f"a unit's spike times have the shape {shapes[0]}; if those are trials, give "
            "trials=True"
        )
    units = [np.sort(unit[np.isfinite(unit)]) for unit in units]
    for unit in units:
        times, repeats = np.unique(unit, return_counts=True)
        if repeats.max(initial=0) > max(4, len(unit) / 50):
            raise ValueError(
                f"a unit has {repeats.max()} spikes at {times[repeats.argmax()]:g} s. Pad times "
                "with NaN, and turn a raster of counts into times or a BinnedSpikeTrain"
            )
    return units


def _signal(values: Any, rate: Any, start: float, unit: Any) -> neo.AnalogSignal:
    unit = values.units if isinstance(values, pq.Quantity) else unit
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    values = np.asarray(values)
    if values.ndim not in (1, 2) or values.dtype.kind not in "iuf":
        raise ValueError(
            "signals must be real numbers of shape (sample, channel), after any trials with "
            f"trials=True; got {values.dtype} of shape {values.shape}"
        )
    signal = neo.AnalogSignal(
        values,
        signal_unit(unit),
        sampling_rate=hertz(rate, "sampling_rate") * pq.Hz,
        t_start=start * pq.s,
    )
    return signal_list(signal)[0]


def signal_unit(unit: Any) -> pq.Quantity:
    """Return the physical unit that a text names, or a Quantity as it is."""
    if isinstance(unit, pq.Quantity):
        return unit
    try:  # first by the exact name, in which the letter case counts
        found = pq.Quantity(1.0, unit).units if re.fullmatch(r"\w*", unit) else None
    except (LookupError, SyntaxError, TypeError, ValueError):
        found = None
    found = named_unit(str(unit)) if found is None else found
    if found is None:
        raise ValueError(f"the signals' unit {unit!r} is unknown; give one such as 'uV', or ''")
    return found


def _label_columns(labels: Any, n_trials: int) -> dict[str, list[Any]]:
    if labels is not None and not hasattr(labels, "items"):
        raise TypeError(f"labels must be a dict or a DataFrame; got {type(labels).__name__}")
    columns = {
        str(name): list(map(plain_scalar, values))
        for name, values in ({} if labels is None else labels).items()
    }
    if wrong := {name: len(values) for name, values in columns.items() if len(values) != n_trials}:
        raise ValueError(f"labels need a value for each of the {n_trials} trials; got {wrong}")
    return columns


def train_within(times: np.ndarray, start: float, stop: float, name: str) -> neo.SpikeTrain:
    """Return the train of those spike times, in seconds, that lie within a span."""
    return neo.SpikeTrain(
        times[(times >= start) & (times <= stop)], stop, "s", t_start=start, name=name
    )


def clock_warnings(
    given: list[np.ndarray], segments: list[neo.Segment], is_cut: bool = False
) -> list[Diagnostic]:
    """Refuse or warn if the given spike times do not fit the spans of their Segments.

    Most of them may lie outside only if the span `is_cut` on purpose.
    """
    trains = [train for segment in segments for train in segment.spiketrains]
    times, n_kept = np.concatenate([np.empty(0), *given]), sum(map(len, trains))
    if not len(times):
        return []
    span = extent(trains[0])
    spans = (
        f"the recording, {span_text(*span)}; they run from {span_text(times.min(), times.max())}"
    )
    if n_kept < len(times) / 2:
        message = (
            f"only {n_kept} of the {len(times)} spikes lie within {spans}. Spike times must be "
            "seconds on the signals' clock"
        )
        if not n_kept or np.ptp(times) > NOT_SECONDS * np.ptp(span):
            raise ValueError(message)
        if not is_cut:
            return [Diagnostic("clock-offset", message)]

    shares = [(train.magnitude - extent(train)[0]) / np.ptp(extent(train)) for train in trains]
    silent = 1 - np.ptp(np.concatenate(shares))
    if is_unobserved(silent, duration=1, rate=n_kept):  # time counts in shares of the span
        message = (
            f"no unit fires in {silent:.0%} of {spans}. That time counts as silence; if the units "
            "were not observed then, give their t_start and t_stop"
        )
        return [Diagnostic("units-partly-recorded", message)]
    return []


def labelled(train: neo.SpikeTrain, key: Any, labels: Mapping[str, Any]) -> neo.SpikeTrain:
    """Give a train its unit's id, and those of its labels that are one number or text."""
    values = {str(name): plain_scalar(value) for name, value in labels.items()}
    values["id"] = plain_scalar(key)
    train.annotations |= {
        name: value for name, value in values.items() if isinstance(value, str | int | float)
    }
    return train


def groups_by(segments: list[neo.Segment], column: str | None) -> dict[str, list[neo.SpikeTrain]]:
    """Return the trains for each value of one of their labels; none without a `column`."""
    if column is None:
        return {}
    groups = defaultdict(list)
    trains = [train for segment in segments for train in segment.spiketrains]
    if not any(column in train.annotations for train in trains):
        known = dict.fromkeys(
            name for train in trains for name in train.annotations if name != OBSERVED_ANNOTATION
        )
        raise ValueError(
            f"group_by: the units have no label {column!r}; they have {listing(known, 40)}"
        )
    for train in trains:
        groups[str(train.annotations.get(column, "unknown"))].append(train)
    return groups


def block_of(segments: list[neo.Segment], groups: Mapping[str, list[neo.SpikeTrain]]) -> neo.Block:
    """Return the Block of some Segments, with a Group for each ensemble."""
    block = neo.Block()
    block.segments = segments
    for name, trains in groups.items():
        for train in trains:
            train.annotations[ENSEMBLE_ANNOTATION] = name
        group = neo.Group(name=name)
        group.spiketrains = trains
        block.groups.append(group)
    return block
