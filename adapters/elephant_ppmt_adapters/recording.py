"""Sort every accepted form of Neo input into one `Recording`, without reading its samples."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import neo
import numpy as np
from neo.core.objectlist import ObjectList
from neo.core.spiketrainlist import SpikeTrainList

from .notes import as_text, listing
from .units import factor, in_seconds

EXCLUDE_ANNOTATION = "ppmt_exclude"
"""An Epoch in a Segment with this annotation set marks time that no estimate may use."""

_SEQUENCES = (list, tuple, SpikeTrainList, ObjectList)


@dataclass(frozen=True)
class Trial:
    """What was recorded at the same time, on one clock."""

    ensembles: list[Any]  # each a list of spike trains, or a BinnedSpikeTrain
    signals: list[Any]
    excluded: np.ndarray  # (start, stop) rows in seconds

    @property
    def columns(self) -> list[tuple[Any, int]]:
        """The (signal, column) behind each continuous channel."""
        return [(signal, column) for signal in self.signals for column in range(signal.shape[1])]


@dataclass(frozen=True)
class Recording:
    """One trial or many with the same channels: the ensembles, then the signals' columns."""

    trials: list[Trial]
    channel_names: list[str]
    notes: list[str] = field(default_factory=list)

    @property
    def n_ensembles(self) -> int:
        """Number of spiking channels."""
        return len(self.trials[0].ensembles)

    @property
    def signal_units(self) -> list[Any]:
        """Unit of each continuous channel."""
        return [signal.units for signal, _ in self.trials[0].columns]


def is_binned(value: Any) -> bool:
    """Tell whether `value` is an Elephant BinnedSpikeTrain."""
    return _is_elephant(value, "conversion", "BinnedSpikeTrain")


def n_units(ensemble: Any) -> int:
    """Return the number of spike trains in an ensemble."""
    return ensemble.shape[0] if is_binned(ensemble) else len(ensemble)


def as_recording(spiketrains: Any, signals: Any = None, exclude: Any = None) -> Recording:
    """Sort the inputs of `ppmt_evolutionary_spectrum` into a Recording."""
    notes: list[str] = []
    given = _signal_list(signals)
    segments, groups = _containers(spiketrains)
    if segments is None:
        contents = [(_named_ensembles(spiketrains), given)]
    else:
        if given and (len(segments) > 1 or len(segments[0].analogsignals)):
            raise ValueError(
                "signals was given, but spiketrains is a container that supplies the signals. "
                "Put them in its Segments, or pass spike trains and signals apart"
            )
        contents = [
            (_grouped(segment, groups, notes), given or _signal_list(segment.analogsignals))
            for segment in segments
        ]
    excluded = _exclude_intervals(exclude)
    trials = []
    for number, (named, own_signals) in enumerate(contents):
        ensembles = [ensemble for _, ensemble in named]
        trains = [train for e in ensembles if not is_binned(e) for train in e]
        if len({id(train) for train in trains}) < len(trains):
            notes.append("a spike train is used twice, which shows as power or coherence")
        parents = [getattr(item, "segment", None) for item in (*trains, *own_signals)]
        marked = _marked_intervals([*parents, segments[number] if segments else None])
        trials.append(Trial(ensembles, own_signals, np.vstack([excluded, *marked])))
    names = [name for name, _ in contents[0][0]] + _signal_names(trials[0].signals)
    if not names:
        raise ValueError("there is nothing to analyse: give spiketrains, signals or both")
    _check_trials_match(trials)
    return Recording(trials, _unique(names), notes)


def _is_elephant(value: Any, module: str, name: str) -> bool:
    # Importing Elephant takes a second, and its objects exist only once someone has.
    loaded = sys.modules.get(f"elephant.{module}")
    return loaded is not None and isinstance(value, getattr(loaded, name))


def _is(value: Any, kind: type) -> bool:
    return isinstance(value, kind) or getattr(value, "proxy_for", None) is kind


def _containers(value: Any) -> tuple[list[Any] | None, list[Any]]:
    """Return the Segments and Groups of a container, or (None, []) for anything else."""
    if _is_elephant(value, "trials", "TrialsFromBlock"):
        value = value.block
    if isinstance(value, neo.Segment):
        return [value], []
    if isinstance(value, neo.Block):
        segments, groups = list(value.segments), list(value.groups)
    elif _is_elephant(value, "trials", "Trials"):
        segments, groups = [value.get_trial_as_segment(i) for i in range(value.n_trials)], []
    else:
        return None, []
    if not segments:
        raise ValueError(f"spiketrains is a {type(value).__name__} without Segments or trials")
    members = [(g.name, {id(t) for sub in g.walk() for t in sub.spiketrains}) for g in groups]
    return segments, [(name, ids) for name, ids in members if ids]


def _grouped(segment: Any, groups: list[Any], notes: list[str]) -> list[tuple[str, Any]]:
    trains = list(segment.spiketrains)
    if not groups:
        return [("ensemble 0", trains)] if trains else []
    if any(all(id(train) not in ids for _, ids in groups) for train in trains):
        notes.append("spike trains that are in no Group of the Block were left out")
    return [
        (as_text(name) or f"ensemble {index}", [train for train in trains if id(train) in ids])
        for index, (name, ids) in enumerate(groups)
    ]


def _named_ensembles(value: Any) -> list[tuple[str, Any]]:
    if value is None:
        return []
    if isinstance(value, Mapping):
        if not value:
            raise ValueError("spiketrains is an empty dict; pass None to analyse signals alone")
        return [(as_text(k), _ensemble(v, f"spiketrains[{k!r}]")) for k, v in value.items()]
    nested = [isinstance(v, _SEQUENCES) or is_binned(v) for v in _items(value)]
    if is_binned(value) or not any(nested):
        return [("ensemble 0", _ensemble(value, "spiketrains"))]
    if not all(nested):
        raise TypeError(
            "spiketrains mixes lists with other items. Give a flat list of spike trains for one "
            "ensemble, or a list of lists for several"
        )
    return [(f"ensemble {i}", _ensemble(v, f"spiketrains[{i}]")) for i, v in enumerate(value)]


def _items(value: Any) -> list[Any]:
    return list(value) if isinstance(value, _SEQUENCES) else [value]


def _ensemble(value: Any, name: str) -> Any:
    if is_binned(value):
        return value
    trains = _items(value)
    if not trains:
        raise ValueError(f"{name} is empty; an ensemble needs at least one spike train")
    for train in trains:
        if not _is(train, neo.SpikeTrain):
            raise TypeError(
                f"{name} must hold neo.SpikeTrain objects; got {type(train).__name__}. Wrap spike "
                "times as neo.SpikeTrain(times * pq.s, t_stop=...), and pass an LFP as signals"
            )
    return trains


def _signal_list(value: Any) -> list[Any]:
    signals = [] if value is None else _items(value)
    for signal in signals:
        if not _is(signal, neo.AnalogSignal):
            raise TypeError(
                f"signals must hold neo.AnalogSignal objects; got {type(signal).__name__}. Wrap "
                "regular samples as neo.AnalogSignal(samples, units=..., sampling_rate=...)"
            )
        if np.dtype(signal.dtype).kind == "c":
            raise TypeError(f"signals must be real; {signal.name!r} is {signal.dtype}")
    return signals


def _signal_names(signals: Sequence[Any]) -> list[str]:
    names: list[str] = []
    for signal in signals:
        labels = signal.array_annotations.get("channel_names", [""] * signal.shape[1])
        for column, label in enumerate(labels):
            own = as_text(signal.name)
            numbered = f"{own} {column}" if own and signal.shape[1] > 1 else own
            names.append(as_text(label) or numbered or f"signal {len(names)}")
    return names


def _unique(names: Iterable[str]) -> list[str]:
    taken: dict[str, None] = {}
    for name in names:
        candidate, copy = name, 1
        while candidate in taken:
            copy += 1
            candidate = f"{name} ({copy})"
        taken[candidate] = None
    return list(taken)


def _exclude_intervals(exclude: Any) -> np.ndarray:
    rows = [np.empty((0, 2))]
    for epoch in [] if exclude is None else _items(exclude):
        if not _is(epoch, neo.Epoch):
            raise TypeError(f"exclude must be a neo.Epoch; got {type(epoch).__name__}")
        loaded = epoch if isinstance(epoch, neo.Epoch) else epoch.load()
        starts = in_seconds(loaded.times, "exclude")
        durations = in_seconds(loaded.durations, "exclude")
        if not (np.isfinite(starts).all() and (durations >= 0).all()):
            raise ValueError(
                "exclude needs finite times and durations of zero or more; got times "
                f"{listing(starts.tolist())} and durations {listing(durations.tolist())}"
            )
        rows.append(np.column_stack([starts, starts + durations]))
    return np.vstack(rows)


def _marked_intervals(segments: Iterable[Any]) -> list[np.ndarray]:
    distinct = {id(segment): segment for segment in segments if segment is not None}
    return [
        _exclude_intervals(epoch)
        for segment in distinct.values()
        for epoch in segment.epochs
        if epoch.annotations.get(EXCLUDE_ANNOTATION)
    ]


def _check_trials_match(trials: list[Trial]) -> None:
    first = trials[0]
    for number, trial in enumerate(trials[1:], start=1):
        shapes = [(len(t.ensembles), len(t.columns)) for t in (first, trial)]
        if shapes[0] != shapes[1]:
            raise ValueError(
                f"all trials need the same channels, but (ensembles, signal columns) is "
                f"{shapes[0]} in trial 0 and {shapes[1]} in trial {number}"
            )
        for (ours, _), (theirs, _) in zip(first.columns, trial.columns, strict=True):
            try:
                factor(theirs.units, ours.units)
            except ValueError:
                raise ValueError(
                    f"a signal is in {ours.units.dimensionality} in trial 0 and in "
                    f"{theirs.units.dimensionality} in trial {number}; give them in one order"
                ) from None
