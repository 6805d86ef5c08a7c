"""Deal a result's windows into groups: by time, by label, by a covariate, or by their trials."""

from __future__ import annotations

import json
from dataclasses import dataclass
from itertools import groupby, pairwise
from typing import Any, NamedTuple, TypeAlias

import neo
import numpy as np
import quantities as pq

from elephant_ppmt_adapters.arrays.covariates import bin_edges, label_cover, window_means
from elephant_ppmt_adapters.arrays.recording import EVENT_ANNOTATION
from elephant_ppmt_adapters.basics.messages import listing
from elephant_ppmt_adapters.basics.neo_types import is_a, loaded
from elephant_ppmt_adapters.basics.notes import Note
from elephant_ppmt_adapters.basics.physical_units import in_seconds, seconds

from ..estimators.moments import Windows
from ..multitaper.blocks import blocks_of
from ..multitaper.layout import Layout, Pair

Grouping: TypeAlias = "pq.Quantity | neo.Epoch | tuple[neo.AnalogSignal, object] | str"

_TOO_MUCH = 0.2  # of the time, to fall into no group without a word
_FEWEST_SHARED = 2.5  # blocks' worth of a group, to take its errors from the recording's blocks


class _Dealt(NamedTuple):
    members: np.ndarray  # each row's group; -1 for none
    labels: list[Any]
    row_values: np.ndarray | None  # each row's time or covariate
    name: str  # of those
    lost_to: str = ""  # why a row has no group


class Side(NamedTuple):
    """One group in a comparison."""

    rows: np.ndarray  # their mask
    blocks: np.ndarray | None  # each row's block; None if the group deals its own


@dataclass(frozen=True)
class WindowGroups:
    """The groups of a result's rows. Each is estimated from its own rows alone."""

    windows: Windows
    used: np.ndarray  # mask of the rows that some pair has
    members: np.ndarray
    labels: list[Any]
    values: np.ndarray  # each group's mean time or covariate
    attributes: dict[str, Any]  # for the tables

    @property
    def filled(self) -> list[int]:
        """The groups that have data."""
        return [n for n in np.unique(self.members[self.used]).tolist() if n >= 0]

    def sides(self, rows: np.ndarray) -> tuple[list[Side], np.ndarray]:
        """Return the `filled` groups of some rows, and numbers that are equal for the same blocks.

        The recording's blocks are long enough to see coupling wander, and they show what
        interleaved groups have in common. A group within too few of them needs its own.
        """
        layout = self.windows.layout
        blocks = blocks_of(layout, rows)
        is_course = self.attributes["by"] == "time (s)" and layout.row_trial is None
        sides, sets = [], []
        for group in self.filled:
            of_group = rows & (self.members == group)
            if layout.evoked_removed:  # one trial is all mean
                of_group = layout.repeated(of_group)
            counts = np.bincount(blocks[of_group])
            is_shared = not is_course and counts.sum() ** 2 >= _FEWEST_SHARED * counts @ counts > 0
            sides.append(Side(of_group, blocks if is_shared else None))
            sets.append(-1 if is_shared else group)
        return sides, np.array(sets)


def used_rows(windows: Windows, pairs: list[Pair]) -> np.ndarray:
    """Return the mask of the rows that some pair has."""
    return np.asarray(np.any([batch.rows for batch in windows.batches(pairs)], axis=0))


def groups_of(
    result: neo.Block, windows: Windows, used: np.ndarray, by: Any, notes: list[Note]
) -> WindowGroups:
    """Return the groups that `by` makes of the `used` rows; note if much time falls into none."""
    layout = windows.layout
    dealt = _deal(_Rows(result.annotations, layout), by, used)
    grouped = used & (dealt.members >= 0)
    if not grouped.any():
        raise ValueError(f"by puts no window into a group: all are {dealt.lost_to}")
    step = layout.step_bins * layout.bin_size
    lost = int(used.sum() - grouped.sum())
    if lost > _TOO_MUCH * used.sum():
        notes.append(
            Note(
                "time-in-no-group",
                f"{lost * step:.6g} s, {lost / used.sum():.0%} of the time, is in no group: those "
                f"windows are {dealt.lost_to}",
            )
        )
    values = np.full(len(dealt.labels), np.nan)
    if dealt.row_values is not None:
        for group in np.unique(dealt.members[grouped]):
            values[group] = dealt.row_values[grouped & (dealt.members == group)].mean()
    attributes = {"by": dealt.name, "seconds_in_no_group": lost * step}
    if dealt.name == "time (s)" and result.annotations["n_trials"] > 1:
        attributes["event"] = 0.0
    if in_turn := _in_turn(dealt.members[layout.time_order], dealt.labels):
        attributes["order"] = in_turn
    return WindowGroups(windows, used, dealt.members, dealt.labels, values, attributes)


def _in_turn(members: np.ndarray, labels: list[Any]) -> list[Any]:
    """Return the labels in the order of time, if the groups follow each other in another order."""
    turns = [group for group, _ in groupby(members[members >= 0].tolist())]
    is_reordered = turns != sorted(turns) and len(turns) == len(set(turns))
    return [labels[group] for group in turns] if is_reordered else []


class _Rows:
    """Where a result's rows lie in time, and which trials they are from."""

    def __init__(self, annotations: dict[str, Any], layout: Layout) -> None:
        self.layout, self.length = layout, layout.window_size
        self.step = layout.step_bins * layout.bin_size
        self.starts = seconds(annotations["t_start"], "t_start") + layout.row_window * self.step
        self.trials = json.loads(annotations.get("trial_table", "[]"))

    def starts_for(self, times: np.ndarray) -> np.ndarray:
        """Return the rows' starts on the clock that some times are on."""
        trial = self.layout.row_trial
        starts, zeros = self.starts, None
        if trial is not None and self.trials:
            first_windows = self.layout.row_window[np.unique(trial, return_index=True)[1]]
            since = (self.layout.row_window - first_windows[trial]) * self.step
            starts = np.array([own["start"] for own in self.trials])[trial] + since
            zeros = np.array([own["labels"].get(EVENT_ANNOTATION, 0.0) for own in self.trials])
        span = np.ptp(starts) + self.length
        is_overlaid = trial is not None and span < len(starts) * self.step * 0.75
        if not is_overlaid or np.abs(times - starts.mean()).max(initial=0) < 2 * span:
            return starts
        if zeros is None or not zeros.any():
            raise ValueError(
                f"by reaches to {times.max():g} s, but the trials are overlaid on one clock of "
                f"{span:g} s, and their times in the recording are unknown; cut them with "
                "cut_trials, or group by one of their annotations"
            )
        return np.asarray(starts + zeros[trial])


def _deal(rows: _Rows, by: Any, used: np.ndarray) -> _Dealt:
    if isinstance(by, str):
        return _by_annotation(rows, by)
    if is_a(by, neo.Epoch):
        return _by_label(rows, loaded(by))
    if isinstance(by, tuple | list) and len(by) == 2:
        return _by_covariate(rows, loaded(by[0]), by[1], used)
    if isinstance(by, pq.Quantity) and by.ndim == 0:
        return _by_duration(rows, seconds(by, "by", positive=True))
    raise TypeError(
        "by must be a duration such as 30 * pq.s, a neo.Epoch, (signal, bins), or the name of an "
        f"annotation of the trials; got {type(by).__name__}"
    )


def _by_duration(rows: _Rows, duration: float) -> _Dealt:
    """Group by the span that holds a window's centre. Around an event, a span starts at it."""
    if duration < rows.step * (1 - 1e-9):
        raise ValueError(
            f"by is {duration:g} s, less than the {rows.step:g} s from one window to the next"
        )
    centres = rows.starts + rows.length / 2
    origin = 0.0 if rows.starts[0] < 0 < centres[-1] else rows.starts[0]
    spans = np.floor((centres - origin) / duration + 1e-9).astype(int)
    starts = origin + np.arange(spans.min(), spans.max() + 1) * duration
    labels = [f"{own:.10g} to {own + duration:.10g} s" for own in starts.round(9)]
    return _Dealt(spans - spans.min(), labels, centres, "time (s)")


def _by_label(rows: _Rows, epoch: neo.Epoch) -> _Dealt:
    starts = rows.starts_for(in_seconds(epoch.times, "by"))
    cover = label_cover(epoch, starts, rows.length)
    is_covered = np.array(list(cover.values())).reshape(-1, len(starts)) > 0.5 + 1e-9
    if (twice := is_covered.sum(axis=0) > 1).any():
        labels = [own for own, mask in zip(cover, is_covered, strict=True) if mask[twice].any()]
        raise ValueError(
            f"by: the labels {listing(labels)} overlap, first at {starts[twice].min():g} s, so "
            "some windows would count twice; give each time one label"
        )
    members = (np.arange(1, len(cover) + 1) @ is_covered) - 1
    return _Dealt(members, list(cover), None, "label", "not over half covered by one label")


def _by_covariate(rows: _Rows, signal: Any, bins: Any, used: np.ndarray) -> _Dealt:
    if not isinstance(signal, neo.AnalogSignal | neo.IrregularlySampledSignal):
        raise TypeError(f"by: the covariate must be a Neo signal; got {type(signal).__name__}")
    starts = rows.starts_for(in_seconds(signal.times[-1:], "by"))
    means = window_means(signal, starts, rows.length)
    edges = bin_edges(bins, means[used], signal.units)
    members = np.digitize(means, edges[1:-1])
    members[~((means >= edges[0]) & (means <= edges[-1]))] = -1
    labels = [f"{low:.4g} to {high:.4g}" for low, high in pairwise(edges)]
    unit = signal.dimensionality.string
    name = f"{signal.name or 'covariate'}" + f" ({unit})" * (unit != "dimensionless")
    return _Dealt(members, labels, means, name, "outside the bins, or without the covariate")


def _by_annotation(rows: _Rows, name: str) -> _Dealt:
    known = sorted({key for trial in rows.trials for key in trial["labels"]})
    if name not in known:
        has = (
            f"the trials have {listing(known, 40)}" if rows.trials else "the result keeps no trials"
        )
        raise ValueError(f"by names the annotation {name!r} of the trials, but {has}")
    own = [trial["labels"].get(name) for trial in rows.trials]
    labels = sorted(set(own) - {None}, key=lambda label: (isinstance(label, str), label))
    members = np.array([-1 if label is None else labels.index(label) for label in own])
    return _Dealt(members[rows.layout.row_trial], labels, None, name, f"of trials without {name!r}")
