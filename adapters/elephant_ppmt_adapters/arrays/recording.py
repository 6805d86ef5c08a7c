"""Sort every accepted form of Neo input into one `Recording`, without reading its samples."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import neo
import numpy as np

from ..basics.messages import listing
from ..basics.neo_types import extent, is_binned
from ..basics.notes import Note
from ..basics.physical_units import factor
from .containers import Contents, contents_of, signal_names
from .trial_overlap import overlap_notes
from .unusable_time import EXCLUDED, Marks, epoch_intervals, marks_of, unplaced_notes

TRIAL_ANNOTATION = "trial_id"
EVENT_ANNOTATION = "time_zero"  # a trial's time 0, in seconds on the recording's clock
CLOCK_ANNOTATION = "clock"  # of a series or an Epoch: which of the next two its times are on
RECORDING_CLOCK, TRIAL_CLOCK = "recording", "trial"
_LONG_SEGMENT = 20.0  # seconds; few trials last longer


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
    notes: list[Note] = field(default_factory=list)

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
    notes: list[Note] = []
    contents = contents_of(spiketrains, signals, notes)
    excluded = epoch_intervals(exclude, "exclude")
    trials = [_trial(held, excluded, notes) for held in contents]
    labels = signal_names(contents[0].signals)
    names = [name for name, _ in contents[0].ensembles] + labels
    if not names:
        raise ValueError("there is nothing to analyse: give spiketrains, signals or both")
    for number, other in enumerate(contents[1:], start=1):
        trials[number] = _matched(
            trials[number], signal_names(other.signals), trials[0], labels, number
        )
    if isinstance(spiketrains, neo.Block) and _is_split(contents):
        notes.append(
            Note(
                "segments-overlaid",
                f"the Block's {len(trials)} Segments follow each other like parts of one "
                "recording, but are overlaid as trials. Join them with join_segments(block), or "
                "pass TrialsFromBlock(block) if they are trials",
            )
        )
    notes += unplaced_notes([train for trial in trials for train in trial.trains])
    if not any(TRIAL_ANNOTATION in trial.annotations for trial in trials):  # cut_trials tells
        notes += overlap_notes([trial.trains for trial in trials], [c.signals for c in contents])
    return Recording(trials, _unique(names), notes)


def _trial(contents: Contents, excluded: np.ndarray, notes: list[Note]) -> Trial:
    ensembles = [ensemble for _, ensemble in contents.ensembles]
    trains = [train for ensemble in ensembles if not is_binned(ensemble) for train in ensemble]
    if len(set(map(_identity, trains))) < len(trains):
        notes.append(
            Note(
                "train-used-twice", "a spike train is used twice, which shows as power or coherence"
            )
        )
    marks = marks_of(trains, contents.signals, contents.segment, notes)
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
    """Return a trial with its channels and units in the first trial's order, by name."""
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
    columns = _in_order(trial.columns, labels, wanted)
    for (ours, _), (theirs, _) in zip(first.columns, columns, strict=True):
        try:
            factor(theirs.units, ours.units)
        except ValueError:
            raise ValueError(
                f"a signal is in {ours.units.dimensionality} in trial 0 and in "
                f"{theirs.units.dimensionality} in trial {number}; give them in one order"
            ) from None
    ensembles = [
        ensemble
        if is_binned(ensemble) or is_binned(like)
        else _in_order(ensemble, *([str(t.name) for t in e] for e in (ensemble, like)))
        for ensemble, like in zip(trial.ensembles, first.ensembles, strict=True)
    ]
    return replace(trial, ensembles=ensembles, columns=columns)


def _in_order(items: list[Any], names: list[str], wanted: list[str]) -> list[Any]:
    """Reorder items if they have the wanted names in another order."""
    if names == wanted or sorted(names) != sorted(wanted):
        return items
    ours, theirs = (np.argsort(listed, kind="stable") for listed in (names, wanted))
    return [items[place] for place in ours[np.argsort(theirs)]]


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
