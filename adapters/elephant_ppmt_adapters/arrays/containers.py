"""The forms that spike trains and signals come in, as named ensembles and lists of signals."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import neo
import numpy as np

from ..basics.messages import as_text, listing
from ..basics.neo_types import SEQUENCES, is_a, is_binned, is_elephant, items_of
from ..basics.notes import Note

ENSEMBLE_ANNOTATION = "ppmt_ensemble"
"""A train's ensemble, for where its Group has not come along."""

QUALITY_KEYS = ("quality", "unit_tag", "unit_classification", "group", "cluster_group", "KSLabel")
NO_NEURON = ("noise", "unclassified")


@dataclass(frozen=True)
class Contents:
    """What one trial holds."""

    ensembles: list[tuple[str, Any]]
    signals: list[Any]
    segment: Any = None


def contents_of(spiketrains: Any, signals: Any, notes: list[Note]) -> list[Contents]:
    """Return each trial of the inputs of `ppmt_evolutionary_spectrum`."""
    given, parts = signal_list(signals), _parts(spiketrains)
    if parts is None:
        named = named_ensembles(spiketrains)
        if noise := [t for _, e in named if not is_binned(e) for t in e if _is_noise(t)]:
            notes.append(
                Note(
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
        notes.append(
            Note(
                "inputs-left-out",
                f"the irregularly sampled signals {listing(dict.fromkeys(irregular))} were left "
                "out",
            )
        )
    every = [train for trains, *_ in parts for train in trains]
    groups = _groups(
        spiketrains.block if is_elephant(spiketrains, "trials", "TrialsFromBlock") else spiketrains,
        every,
        notes,
    )
    return [
        Contents(
            [(name, [t for t in trains if id(t) in ids]) for name, ids in groups],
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
                [t for t in trial if is_a(t, neo.SpikeTrain)],
                [s for s in trial if is_a(s, neo.AnalogSignal)],
                None,
            )
            for trial in value.list_of_trials
        ]
    if is_elephant(value, "trials", "TrialsFromBlock"):
        value = value.block
    if isinstance(value, neo.Segment | neo.Block):
        segments = list(getattr(value, "segments", [value]))
    elif is_elephant(value, "trials", "Trials"):
        segments = [value.get_trial_as_segment(i) for i in range(value.n_trials)]
    else:
        return None
    return [
        (list(segment.spiketrains), list(segment.analogsignals), segment) for segment in segments
    ]


def _groups(container: Any, trains: list[Any], notes: list[Note]) -> list[tuple[str, set[int]]]:
    """Return the name of each ensemble of a container, with the ids of its trains."""
    present, groups = {id(train) for train in trains}, list[tuple[str, set[int]]]()
    for group in getattr(container, "groups", ()):
        if ids := {id(train) for sub in group.walk() for train in sub.spiketrains}:
            groups.append((as_text(group.name) or f"ensemble {len(groups)}", ids))
    if any(ids & present for _, ids in groups):
        if present.difference(*(ids for _, ids in groups)):
            notes.append(
                Note(
                    "inputs-left-out",
                    "spike trains that are in no Group of the Block were left out",
                )
            )
        return groups
    labelled: dict[Any, set[int]] = {}
    for train in trains:
        labelled.setdefault(train.annotations.get(ENSEMBLE_ANNOTATION), set()).add(id(train))
    if trains and None not in labelled and isinstance(container, neo.Block):
        return [(as_text(name), ids) for name, ids in labelled.items()]
    if groups or len(labelled) > 1:
        names = [name for name, _ in groups] or labelled
        notes.append(
            Note(
                "groups-merged",
                f"the Groups {listing(names)} were merged into one ensemble; pass a Block that "
                "holds their trains",
            )
        )
    noise = {id(train) for train in trains if _is_noise(train)}
    if noise:
        fate = "were left out; list them to include them" if noise < present else "are all there is"
        notes.append(
            Note(
                "noise-units",
                f"{len(noise)} spike trains that are marked as noise or unclassified {fate}",
            )
        )
    return [("ensemble 0", present - noise or present)] if trains else []


def _is_noise(train: Any) -> bool:
    origin = getattr(train.segment, "file_origin", None) or train.file_origin
    is_plexon = origin and as_text(origin).lower().endswith((".plx", ".pl2"))
    if is_plexon and as_text(train.annotations.get("id")).endswith(("#0", ".0")):
        return True  # unit 0 holds a wire's unsorted crossings
    keys = train.annotations.keys() & QUALITY_KEYS
    return bool(keys) and any(
        as_text(train.annotations[k]).strip().lower() in NO_NEURON for k in keys
    )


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
                f"{name} must hold neo.SpikeTrain objects; got {type(train).__name__}. Wrap spike "
                "times as neo.SpikeTrain(times * pq.s, t_stop=...), and pass an LFP as signals"
            )
    return trains


def signal_list(value: Any) -> list[Any]:
    """Return a signal, a list of them or None as a list."""
    signals = [] if value is None else items_of(value)
    for signal in signals:
        if not is_a(signal, neo.AnalogSignal):
            raise TypeError(
                f"signals must hold neo.AnalogSignal objects; got {type(signal).__name__}. Wrap "
                "regular samples as neo.AnalogSignal(samples, units=..., sampling_rate=...)"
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
