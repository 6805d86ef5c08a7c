"""Sort every accepted form of Neo input into one `Recording`, without reading its samples."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise, starmap
from typing import Any

import neo
import numpy as np

from .diagnostics import Diagnostic, as_text, listing
from .neo_types import SEQUENCES, extent, is_a, is_binned, is_elephant, items_of
from .physical_units import factor, spike_seconds
from .unit_identity import in_order, is_noise, matched_by_name
from .unusable_time import EXCLUDED, Marks, epoch_intervals, marks_of, unplaced_warnings

ENSEMBLE_ANNOTATION = "ppmt_ensemble"
"""A train's ensemble, for where its Group has not come along."""

TWICE = "is there twice, which the tests take for new data"
_FEWEST_VALUES = 6  # different ones in a row, which chance does not repeat
_MOST_TRAINS = 20  # of a trial, to look at
TRIAL_ANNOTATION = "trial_id"
EVENT_ANNOTATION = "time_zero"  # a trial's time 0, in seconds on the recording's clock
CLOCK_ANNOTATION = "clock"  # of a series or an Epoch: which of the next two its times are on
RECORDING_CLOCK, TRIAL_CLOCK = "recording", "trial"
_LONG_SEGMENT = 20.0  # seconds; few trials last longer
_MOST_CHANNELS = 2000  # that a signal can have with still fewer samples, unless it is transposed


@dataclass(frozen=True)
class Contents:
    """What one trial holds."""

    ensembles: list[tuple[str, Any]]
    signals: list[Any]
    segment: Any = None


def contents_of(spiketrains: Any, signals: Any, diagnostics: list[Diagnostic]) -> list[Contents]:
    """Return each trial of the inputs of `ppmt_evolutionary_spectrum`."""
    if (
        isinstance(spiketrains, list | tuple)
        and len(spiketrains) == 1
        and isinstance(spiketrains[0], neo.Block)
    ):
        (spiketrains,) = spiketrains  # as a reader's read() gives it
    given, parts = signal_list(signals), _parts(spiketrains)
    if parts is None:
        named = named_ensembles(spiketrains)
        if noise := [t for _, e in named if not is_binned(e) for t in e if is_noise(t)]:
            diagnostics.append(
                Diagnostic(
                    "noise-units", f"{len(noise)} spike trains are marked as noise or unclassified"
                )
            )
        return [Contents(named, given)]
    if not parts:
        raise ValueError(
            f"spiketrains is a {type(spiketrains).__name__} without Segments or trials"
        )
    if given and (len(parts) > 1 or parts[0][1]):
        raise ValueError(
            "signals was given, but spiketrains is a container that supplies the signals. "
            "Put them in its Segments, or pass spike trains and signals apart"
        )
    if irregular := [
        s.name for *_, segment in parts if segment for s in segment.irregularlysampledsignals
    ]:
        diagnostics.append(
            Diagnostic(
                "inputs-left-out",
                f"the irregularly sampled signals {listing(dict.fromkeys(irregular))} were left "
                "out",
            )
        )
    every = [train for trains, *_ in parts for train in trains if not is_binned(train)]
    groups = _groups(
        spiketrains.block if is_elephant(spiketrains, "trials", "TrialsFromBlock") else spiketrains,
        every,
        diagnostics,
    )
    return [
        Contents(
            [(name, [t for t in trains if id(t) in ids]) for name, ids in groups]
            + [
                (f"ensemble {n}", counts)
                for n, counts in enumerate(filter(is_binned, trains), len(groups))
            ],
            given or signal_list(held),
            segment,
        )
        for trains, held, segment in parts
    ]


def _parts(value: Any) -> list[tuple[list[Any], list[Any], Any]] | None:
    """Return the trains, signals and Segment of each trial of a container, or else None."""
    if is_elephant(value, "trials", "TrialsFromLists"):
        # Its own methods would make a new Segment the parent of the caller's objects.
        return [
            (
                [t for t in trial if is_a(t, neo.SpikeTrain) or is_binned(t)],
                [s for s in trial if is_a(s, neo.AnalogSignal)],
                None,
            )
            for trial in value.list_of_trials
        ]
    if is_elephant(value, "trials", "TrialsFromBlock"):
        value = value.block
    if isinstance(value, neo.Segment | neo.Block):
        segments = list(getattr(value, "segments", [value]))
    elif (
        isinstance(value, SEQUENCES)
        and len(value)
        and all(isinstance(v, neo.Segment) for v in value)
    ):
        segments = list(value)
    elif is_elephant(value, "trials", "Trials"):
        segments = [value.get_trial_as_segment(i) for i in range(value.n_trials)]
    else:
        return None
    return [
        (list(segment.spiketrains), list(segment.analogsignals), segment) for segment in segments
    ]


def _groups(
    container: Any, trains: list[Any], diagnostics: list[Diagnostic]
) -> list[tuple[str, set[int]]]:
    """Return the name of each ensemble of a container, with the ids of its trains."""
    present, groups = {id(train) for train in trains}, list[tuple[str, set[int]]]()
    for group in getattr(container, "groups", ()):
        if ids := {id(train) for sub in group.walk() for train in sub.spiketrains}:
            groups.append((as_text(group.name) or f"ensemble {len(groups)}", ids))
    if any(ids & present for _, ids in groups):
        if present.difference(*(ids for _, ids in groups)):
            diagnostics.append(
                Diagnostic(
                    "inputs-left-out",
                    "spike trains that are in no Group of the Block were left out",
                )
            )
        mixed = [
            name
            for name, ids in groups
            if 0 < sum(is_noise(t) for t in trains if id(t) in ids) < len(ids)
        ]
        if mixed:
            message = f"the Groups {listing(mixed)} hold spike trains that are marked as noise"
            diagnostics.append(Diagnostic("noise-units", message))
        return groups
    labelled: dict[Any, set[int]] = {}
    for train in trains:
        labelled.setdefault(train.annotations.get(ENSEMBLE_ANNOTATION), set()).add(id(train))
    if trains and None not in labelled and isinstance(container, neo.Block):
        return [(as_text(name), ids) for name, ids in labelled.items()]
    if groups or len(labelled) > 1:
        names = [name for name, _ in groups] or labelled
        diagnostics.append(
            Diagnostic(
                "groups-merged",
                f"the Groups {listing(names)} were merged into one ensemble; pass a Block that "
                "holds their trains",
            )
        )
    noise = {id(train) for train in trains if is_noise(train)}
    if noise:
        fate = "were left out; list them to include them" if noise < present else "are all there is"
        diagnostics.append(
            Diagnostic(
                "noise-units",
                f"{len(noise)} spike trains that are marked as noise or unclassified {fate}",
            )
        )
    return [("ensemble 0", present - noise or present)] if trains else []


def named_ensembles(value: Any) -> list[tuple[str, Any]]:
    """Return the ensembles, with their names, of trains that are in no container."""
    if value is None:
        return []
    if isinstance(value, Mapping):
        if not value:
            raise ValueError("spiketrains is an empty dict; pass None to analyse signals alone")
        return [(as_text(k), _ensemble(v, f"spiketrains[{k!r}]")) for k, v in value.items()]
    nested = [isinstance(v, SEQUENCES) or is_binned(v) for v in items_of(value)]
    if is_binned(value) or not any(nested):
        return [("ensemble 0", _ensemble(value, "spiketrains"))]
    if not all(nested):
        raise TypeError(
            "spiketrains mixes lists with other items. Give a flat list of spike trains for one "
            "ensemble, or a list of lists for several"
        )
    return [(f"ensemble {i}", _ensemble(v, f"spiketrains[{i}]")) for i, v in enumerate(value)]


def _ensemble(value: Any, name: str) -> Any:
    if is_binned(value):
        return value
    trains = items_of(value)
    if not trains:
        raise ValueError(f"{name} is empty; an ensemble needs at least one spike train")
    for train in trains:
        if not is_a(train, neo.SpikeTrain):
            raise TypeError(
                f"{name} must hold neo.SpikeTrain objects; got {type(train).__name__}. "
                f"{_way_in(train)}"
            )
    return trains


def _way_in(item: Any) -> str:
    """Return how to pass an object that is no spike train or signal."""
    for kind in type(item).__mro__:
        if (package := kind.__module__.partition(".")[0]) in ("pynapple", "spikeinterface"):
            return f"Pass what from_{package}(...) makes of it"
    if isinstance(item, neo.Block | neo.Segment):
        return "Pass one Block, or a list of Segments alone"
    if is_a(item, neo.AnalogSignal):
        return "Pass an LFP as signals"
    return (
        "Pass what from_arrays(spike_times, signals, sampling_rate=...) makes of plain arrays, "
        "or wrap them as neo.SpikeTrain and neo.AnalogSignal"
    )


def signal_list(value: Any) -> list[Any]:
    """Return a signal, a list of them or None as a list."""
    signals = [] if value is None else items_of(value)
    signals = [
        signal.resolve() if isinstance(signal, neo.ChannelView) else signal for signal in signals
    ]
    for signal in signals:
        if not is_a(signal, neo.AnalogSignal):
            raise TypeError(
                f"signals must hold neo.AnalogSignal objects; got {type(signal).__name__}. "
                f"{_way_in(signal)}"
            )
        if signal.shape[1] > signal.shape[0] and (
            signal.shape[1] > _MOST_CHANNELS or signal.shape[0] < 8
        ):
            raise ValueError(
                f"a signal has the shape {signal.shape}, which means "
                f"{signal.shape[0]} samples of {signal.shape[1]} channels; transpose it to "
                "(sample, channel)"
            )
        if np.dtype(signal.dtype).kind == "c":
            raise TypeError(f"signals must be real; {signal.name!r} is {signal.dtype}")
    return signals


def signal_names(signals: Sequence[Any]) -> list[str]:
    """Return a name for each column."""
    names: list[str] = []
    for signal in signals:
        labels = signal.array_annotations.get("channel_names", [""] * signal.shape[1])
        for column, label in enumerate(labels):
            name = as_text(signal.name)
            numbered = f"{name} {column}" if name and signal.shape[1] > 1 else name
            names.append(as_text(label) or numbered or f"signal {len(names)}")
    return names


def overlap_warnings(trains: list[list[Any]], signals: list[list[Any]]) -> list[Diagnostic]:
    """Return a warning if some trials end with the spikes or samples that the next begins with."""
    if len(trains) < 2:
        return []
    by_spikes = starmap(_overlap, pairwise(map(_intervals, trains)))
    by_samples = starmap(_overlap, pairwise(map(_samples, signals)))
    count = sum(map(any, zip(by_spikes, by_samples, strict=True)))
    return (
        [Diagnostic("trials-overlap", f"{count} trials overlap the next, so that data {TWICE}")]
        if count
        else []
    )


def _intervals(trains: list[Any]) -> np.ndarray:
    """Return the intervals between the spikes of a trial's first trains."""
    times = [
        spike_seconds(train) for train in trains[:_MOST_TRAINS] if isinstance(train, neo.SpikeTrain)
    ]
    return np.diff(np.sort(np.concatenate([np.empty(0), *times])))


def _samples(signals: list[Any]) -> np.ndarray:
    """Return a trial's first column, unless it would have to be loaded."""
    is_held = signals and isinstance(signals[0], neo.AnalogSignal)
    return signals[0].magnitude[:, 0] if is_held else np.empty(0)


def _overlap(first: np.ndarray, second: np.ndarray) -> bool:
    """Tell whether two traces share a stretch. A periodic one, such as a stimulus, cannot tell."""
    is_shared = _runs_into(first, second) or _runs_into(second, first)
    return is_shared and not (_runs_into(first, first) or _runs_into(second, second))


def _runs_into(earlier: np.ndarray, later: np.ndarray) -> bool:
    """Tell whether the end of one trace is the beginning of another."""
    if len(np.unique(later[: 2 * _FEWEST_VALUES].astype(np.float32))) < _FEWEST_VALUES:
        return False
    starts = 1 + np.flatnonzero(_same(earlier[1:-_FEWEST_VALUES], later[0]))
    for start in starts.tolist():
        length = min(len(earlier) - start, len(later))
        if _same(earlier[start : start + length], later[:length]).all():
            return True
    return False


def _same(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.isclose(first, second, rtol=1e-6, atol=0)


@dataclass(frozen=True)
class Trial:
    """What was recorded at the same time, on one clock."""

    ensembles: list[Any]  # each a list of spike trains, or a BinnedSpikeTrain
    columns: list[tuple[Any, int]]  # the (signal, column) behind each continuous channel
    marks: Marks
    annotations: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def excluded(self) -> np.ndarray:
        """All marked time, as (start, stop) rows in seconds."""
        return np.vstack([np.empty((0, 2)), *self.marks.values()])

    @cached_property
    def extents(self) -> dict[int, tuple[float, float]]:
        """The start and stop of each of its objects, by the object's id."""
        channels = range(len(self.ensembles) + len(self.columns))
        items = {id(item): item for channel in channels for item in self.items(channel)}
        return {key: extent(item) for key, item in items.items()}

    @property
    def trains(self) -> list[Any]:
        """The spike trains of all ensembles that are not binned."""
        return [
            train for ensemble in self.ensembles if not is_binned(ensemble) for train in ensemble
        ]

    def items(self, channel: int) -> list[Any]:
        """Return the Neo or Elephant objects behind a channel."""
        if channel >= len(self.ensembles):
            return [self.columns[channel - len(self.ensembles)][0]]
        ensemble = self.ensembles[channel]
        return [ensemble] if is_binned(ensemble) else ensemble


@dataclass(frozen=True)
class Recording:
    """One trial or many with the same channels: the ensembles, then the signals' columns."""

    trials: list[Trial]
    channel_names: list[str]
    diagnostics: list[Diagnostic] = field(default_factory=list)

    @property
    def n_ensembles(self) -> int:
        """Number of spiking channels."""
        return len(self.trials[0].ensembles)

    @cached_property
    def signal_units(self) -> list[Any]:
        """Unit of each continuous channel."""
        return [signal.units for signal, _ in self.trials[0].columns]


def as_recording(spiketrains: Any, signals: Any = None, exclude: Any = None) -> Recording:
    """Sort the inputs of `ppmt_evolutionary_spectrum` into a Recording."""
    diagnostics: list[Diagnostic] = []
    contents = contents_of(spiketrains, signals, diagnostics)
    contents = _with_units_matched(contents, diagnostics)
    excluded = epoch_intervals(exclude, "exclude")
    trials = [_trial(held, excluded, diagnostics) for held in contents]
    labels = signal_names(contents[0].signals)
    names = [name for name, _ in contents[0].ensembles] + labels
    if not names:
        raise ValueError("there is nothing to analyse: give spiketrains, signals or both")
    for number, other in enumerate(contents[1:], start=1):
        trials[number] = _matched(
            trials[number], signal_names(other.signals), trials[0], labels, number
        )
    if isinstance(spiketrains, neo.Block) and _is_split(contents):
        diagnostics.append(
            Diagnostic(
                "segments-overlaid",
                f"the Block's {len(trials)} Segments follow each other like parts of one "
                "recording, but are overlaid as trials. Join them with join_segments(block), or "
                "pass TrialsFromBlock(block) if they are trials",
            )
        )
    diagnostics += unplaced_warnings([train for trial in trials for train in trial.trains])
    if not any(TRIAL_ANNOTATION in trial.annotations for trial in trials):  # cut_trials tells
        diagnostics += overlap_warnings(
            [trial.trains for trial in trials], [c.signals for c in contents]
        )
    return Recording(trials, _unique(names), diagnostics)


def _with_units_matched(contents: list[Contents], diagnostics: list[Diagnostic]) -> list[Contents]:
    """Return the trials with each ensemble's units in one order, by their names."""
    if len(contents) < 2 or len({len(held.ensembles) for held in contents}) > 1:
        return contents
    items = [
        [*held.signals, *(t for _, e in held.ensembles for t in items_of(e))] for held in contents
    ]
    if not all(items):
        return contents
    spans, matched = [extent(of_trial[-1]) for of_trial in items], []
    for of_trials in zip(*(held.ensembles for held in contents), strict=True):
        names, ensembles = zip(*of_trials, strict=True)
        is_named = not any(map(is_binned, ensembles))
        matched.append(
            zip(
                names,
                matched_by_name(ensembles, spans, diagnostics) if is_named else ensembles,
                strict=True,
            )
        )
    return [replace(held, ensembles=[next(ensemble) for ensemble in matched]) for held in contents]


def _trial(contents: Contents, excluded: np.ndarray, diagnostics: list[Diagnostic]) -> Trial:
    ensembles = [ensemble for _, ensemble in contents.ensembles]
    trains = [train for ensemble in ensembles if not is_binned(ensemble) for train in ensemble]
    if len(set(map(_identity, trains))) < len(trains):
        diagnostics.append(
            Diagnostic(
                "train-used-twice", "a spike train is used twice, which shows as power or coherence"
            )
        )
    marks = marks_of(trains, contents.signals, contents.segment, diagnostics)
    if len(excluded):
        marks[EXCLUDED] = np.vstack([excluded, marks.get(EXCLUDED, excluded[:0])])
    columns = [(signal, column) for signal in contents.signals for column in range(signal.shape[1])]
    if contents.segment is not None:
        return Trial(ensembles, columns, marks, contents.segment.annotations)
    # The objects of a trial that are passed without their Segment are still on its clock.
    parent = next((item.segment for item in [*trains, *contents.signals] if item.segment), None)
    zero = getattr(parent, "annotations", {}).get(EVENT_ANNOTATION)
    return Trial(ensembles, columns, marks, {} if zero is None else {EVENT_ANNOTATION: zero})


def _identity(train: Any) -> Any:
    """Return what a train has in common with a copy of it, and by chance with no other."""
    if isinstance(train, neo.SpikeTrain) and len(train) >= 10:
        return len(train), train.magnitude[:: len(train) // 10].tobytes()
    return id(train)


def _matched(
    trial: Trial, labels: list[str], first: Trial, wanted: list[str], number: int
) -> Trial:
    """Return a trial with its signals in the first trial's order, by name."""
    shapes = [(len(t.ensembles), len(t.columns)) for t in (first, trial)]
    if shapes[0] != shapes[1]:
        raise ValueError(
            f"all trials need the same channels, but (ensembles, signal columns) is "
            f"{shapes[0]} in trial 0 and {shapes[1]} in trial {number}"
        )
    if sorted(labels) != sorted(wanted) and set(labels) & set(wanted):
        raise ValueError(
            f"all trials need the same channels, but the signals are {listing(wanted)} in trial 0 "
            f"and {listing(labels)} in trial {number}"
        )
    columns = in_order(trial.columns, labels, wanted)
    for (ours, _), (theirs, _) in zip(first.columns, columns, strict=True):
        try:
            factor(theirs.units, ours.units)
        except ValueError:
            raise ValueError(
                f"a signal is in {ours.units.dimensionality} in trial 0 and in "
                f"{theirs.units.dimensionality} in trial {number}; give them in one order"
            ) from None
    return replace(trial, columns=columns)


def _is_split(contents: list[Contents]) -> bool:
    """Tell whether Segments look like one recording that a reader split at its gaps."""
    if len(contents) < 2 or any(TRIAL_ANNOTATION in held.segment.annotations for held in contents):
        return False
    items = [[*held.signals, *held.segment.spiketrains] for held in contents]
    if not all(items):
        return False
    spans = np.array([extent(of_trial[0]) for of_trial in items])
    lengths, gaps = spans[:, 1] - spans[:, 0], spans[1:, 0] - spans[:-1, 1]
    close = np.ptp(lengths) > 0.01 * lengths.mean() and gaps.sum() < 0.1 * lengths.sum()
    return bool((gaps > -0.01).all() and (close or lengths.mean() > _LONG_SEGMENT))


def _unique(names: Iterable[str]) -> list[str]:
    taken: dict[str, None] = {}
    for name in names:
        candidate, copy = name, 1
        while candidate in taken:
            copy += 1
            candidate = f"{name} ({copy})"
        taken[candidate] = None
    return list(taken)
