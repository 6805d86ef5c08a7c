"""Assign a result's segments to groups: by time, by label, by a covariate, or by their trials."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any, NamedTuple, TypeAlias

import neo
import numpy as np
import quantities as pq

from elephant_ppmt_adapters.covariates import (
    DEFAULT_BINS,
    Covariate,
    bin_edges,
    bin_labels,
    binned,
    label_cover,
)
from elephant_ppmt_adapters.diagnostics import Diagnostic, listing, span_text
from elephant_ppmt_adapters.neo_types import is_a, loaded
from elephant_ppmt_adapters.physical_units import seconds
from elephant_ppmt_adapters.pynapple_objects import grouping_as_neo
from elephant_ppmt_adapters.time_grid import NOT_SECONDS
from elephant_ppmt_adapters.unusable_time import epoch_intervals

from ..core.fitting import ChannelGroup
from ..core.jackknife import blocks_of
from ..core.windows import WindowGrid
from .clocks import SegmentTimes

TIME = "time (s)"
_UNCOVERED = 0.1  # of the time, that a series may miss at its ends without a word
_FAR_LONGER = 3.0  # times the recording; no camera takes as few frames in a second
_Series: TypeAlias = neo.AnalogSignal | neo.IrregularlySampledSignal
Grouping: TypeAlias = "pq.Quantity | neo.Epoch | _Series | tuple[_Series, object] | str | list[Any]"
_TOO_MUCH = 0.2  # of the time, to fall into no group without a word
_FEWEST_SHARED = 2.5  # blocks' worth of a group, to take its errors from the recording's blocks


class Assignment(NamedTuple):
    """The group of each segment."""

    members: np.ndarray  # -1 for none
    labels: list[Any]
    name: str  # of what the groups differ in
    reasons: dict[str, np.ndarray]  # for having no group, each with its mask; the first counts
    segment_values: np.ndarray | None = None  # each segment's time or covariate
    limits: np.ndarray | None = None  # (group, 2) of those
    period: float | None = None  # a full turn, if they are angles
    factors: dict[str, list[Any]] | None = None  # with several factors: each one's label by group


def assign_groups(
    segments: SegmentTimes, by: Any, used: np.ndarray, diagnostics: list[Diagnostic]
) -> Assignment:
    """Return the groups that `by` makes. Bins of equal time are those of the `used` segments."""
    by = grouping_as_neo(by)
    if isinstance(by, str):
        return _by_annotation(segments, by)
    if is_a(by, neo.Epoch):
        return _by_label(segments, loaded(by), diagnostics)
    if isinstance(by, tuple | list) and len(by) and not _is_series_with_bins(by):
        return _crossed([assign_groups(segments, factor, used, diagnostics) for factor in by], by)
    if isinstance(by, tuple | list) and len(by) == 2:
        return _by_covariate(segments, loaded(grouping_as_neo(by[0])), by[1], used, diagnostics)
    if _is_series(by):
        return _by_covariate(segments, loaded(by), None, used, diagnostics)
    if isinstance(by, pq.Quantity) and by.ndim == 0:
        return _by_duration(segments, seconds(by, "by", positive=True))
    raise TypeError(
        "by must be a duration such as 30 * pq.s, a neo.Epoch, a signal, (signal, bins), the "
        f"name of an annotation of the trials, or a list of those; got {type(by).__name__}"
    )


def _is_series_with_bins(by: Sequence[Any]) -> bool:
    """Tell (series, bins) from a list of factors, in which each item is a grouping."""

    def is_grouping(item: Any) -> bool:
        item = grouping_as_neo(item)
        is_duration = isinstance(item, pq.Quantity) and item.ndim == 0
        is_pair = (
            isinstance(item, tuple | list)
            and len(item) == 2
            and _is_series(grouping_as_neo(item[0]))
        )
        return (
            isinstance(item, str)
            or is_a(item, neo.Epoch)
            or _is_series(item)
            or is_duration
            or is_pair
        )

    return len(by) == 2 and not is_grouping(by[1])


def _is_series(item: Any) -> bool:
    return is_a(item, neo.AnalogSignal) or is_a(item, neo.IrregularlySampledSignal)


def _crossed(factors: list[Assignment], given: Sequence[Any]) -> Assignment:
    """Return a group for each combination of several factors' groups that has a segment.

    The groups have values and limits if just one factor has.
    """
    if len(factors) == 1:
        return factors[0]
    members = np.array([factor.members for factor in factors])
    is_grouped = (members >= 0).all(axis=0)
    combinations, numbers = np.unique(members[:, is_grouped], axis=1, return_inverse=True)
    crossed = np.full(members.shape[1], -1)
    crossed[is_grouped] = numbers.ravel()

    columns: dict[str, list[Any]] = {}
    for factor, item, groups in zip(factors, given, combinations, strict=True):
        name = "time" if factor.name == TIME else getattr(item, "name", None) or factor.name
        if name in columns:
            raise ValueError(
                f"by has two factors named {name!r}; give each Epoch or series its own name"
            )
        columns[name] = [factor.labels[group] for group in groups]
    labels = [", ".join(map(str, of_group)) for of_group in zip(*columns.values(), strict=True)]
    reasons = {reason: mask for factor in factors for reason, mask in factor.reasons.items()}
    assignment = Assignment(crossed, labels, ", ".join(columns), reasons, factors=columns)

    numeric = [n for n, factor in enumerate(factors) if factor.limits is not None]
    if len(numeric) != 1:
        return assignment
    _, _, name, _, values, limits, period, _ = factors[numeric[0]]
    assert limits is not None
    return assignment._replace(
        name=name, segment_values=values, limits=limits[combinations[numeric[0]]], period=period
    )


def _by_duration(segments: SegmentTimes, duration: float) -> Assignment:
    """Group by consecutive spans of time. Around an event, a span starts at it.

    Each label covers the data of its group. Where windows overlap, those that reach into another
    span are left out, if all spans then keep one. Otherwise a window goes to the span that holds
    its centre, and the labels are the times that the groups' windows cover.
    """
    if duration < segments.step * (1 - 1e-9):
        raise ValueError(
            f"by is {duration:g} s, less than the {segments.step:g} s from one window to the next"
        )
    starts, centres = segments.starts, segments.starts + segments.length / 2
    origin = 0.0 if starts[0] < 0 < centres[-1] else starts[0]
    spans = np.floor((centres - origin) / duration + 1e-9).astype(int)
    members = spans - spans.min()
    limits = origin + (np.arange(spans.min(), spans.max() + 1)[:, None] + [0, 1]) * duration
    slack = segments.grid.bin_size / 2
    is_inside = (
        np.abs(centres - limits[members].mean(axis=1)) <= (duration - segments.length) / 2 + slack
    )

    inner = np.arange(1, len(limits) - 1)  # the first and last spans may be cut short
    if segments.grid.gap > 1 and is_inside.any() and np.isin(inner, members[is_inside]).all():
        first, last = members[is_inside].min(), members[is_inside].max()
        members, limits = np.where(is_inside, members - first, -1), limits[first : last + 1]
    elif not is_inside.all():
        for group in np.unique(members):
            limits[group] = segments.span(starts[members == group])
    limits = limits.round(9) + 0.0
    labels = [f"{start:.12g} to {stop:.12g} s" for start, stop in limits]
    return Assignment(
        members, labels, TIME, {"across the edge of a span": members < 0}, centres, limits
    )


def _by_label(
    segments: SegmentTimes, epoch: neo.Epoch, diagnostics: list[Diagnostic]
) -> Assignment:
    if not len(intervals := epoch_intervals(epoch, "by")):
        raise ValueError("by is an Epoch without intervals")
    span = intervals.min(), intervals.max()
    starts = segments.starts_for(epoch, epoch.name or "the Epoch", span, diagnostics)
    cover = label_cover(epoch, starts, segments.length)
    members = _covering(cover, starts, segments.grid, diagnostics)
    if (members < 0).all():
        raise ValueError(
            "by puts no window into a group: no label covers over half of one. The labels run "
            f"from {span_text(*span)}, and the recording from {span_text(*segments.span(starts))}"
        )
    return Assignment(members, list(cover), "label", {"not within one label": members < 0})


def _covering(
    cover: dict[Any, np.ndarray],
    starts: np.ndarray,
    grid: WindowGrid,
    diagnostics: list[Diagnostic],
) -> np.ndarray:
    """Return the number of the label that covers each segment, or -1, given the labels' shares.

    Over half is enough in a continuous recording without overlap, where windows meet the labels'
    edges by chance. In trials they would all take in the same foreign time, and with overlap
    others cover the edges. There a label takes only whole windows, if it holds any.
    """
    shares = np.array(list(cover.values())).reshape(-1, len(starts))
    is_covered = shares > 0.5 + 1e-9
    if (twice := is_covered.sum(axis=0) > 1).any():
        labels = [label for label, mask in zip(cover, is_covered, strict=True) if mask[twice].any()]
        raise ValueError(
            f"by: the labels {listing(labels)} overlap, first at {starts[twice].min():.12g} s, so "
            "some windows would count twice; give each time one label"
        )
    if grid.gap > 1 or grid.n_trials > 1:
        is_whole = shares >= 1 - 1 / grid.window_bins
        has_whole = is_whole.any(axis=1)
        is_covered[has_whole] = is_whole[has_whole]
        is_short = is_covered.any(axis=1) & ~has_whole
        if short := [list(cover)[label] for label in np.flatnonzero(is_short)]:
            message = (
                f"no whole window lies within {listing(short)}, so its rows hold up to "
                f"{1 - shares[is_short][is_covered[is_short]].min():.0%} of other time; use a "
                "shorter window_size"
            )
            diagnostics.append(Diagnostic("label-under-window", message))
    return np.asarray(np.arange(1, len(cover) + 1) @ is_covered - 1)


def _by_covariate(
    segments: SegmentTimes, signal: Any, bins: Any, used: np.ndarray, diagnostics: list[Diagnostic]
) -> Assignment:
    covariate = Covariate.of(signal)
    span, name = (covariate.times[0], covariate.times[-1]), covariate.name
    starts = segments.starts_for(signal, name, span, diagnostics)
    is_unknown = covariate.known_share(starts, segments.length) <= 0.5
    centres = starts + segments.length / 2
    is_outside = is_unknown & ((centres <= span[0]) | (centres >= span[1]))
    _check_fit(
        covariate, segments.span(starts[used]), is_unknown[used], is_outside[used], diagnostics
    )
    reasons = {f"before or after {name!r}": is_outside, f"in gaps of {name!r}": is_unknown}
    if bins is None and covariate.is_state:
        cover = covariate.state_cover(starts, segments.length)
        members = _covering(cover, starts, segments.grid, diagnostics)
        reasons["not in one state"] = members < 0
        return Assignment(members, list(cover), covariate.label, reasons)
    if "states" in covariate.annotations:
        raise ValueError(f"by: {name!r} holds text, so it is grouped by value, and takes no bins")
    means = covariate.means(starts, segments.length)
    edges = bin_edges(DEFAULT_BINS if bins is None else bins, means[used], covariate)
    if covariate.period:
        means = edges[0] + (means - edges[0]) % covariate.period
        reasons[f"with no one direction of {name!r}"] = np.isnan(means)
    members = binned(means, edges, covariate)
    reasons["outside the bins"] = members < 0
    limits = np.column_stack([edges[:-1], edges[1:]])
    return Assignment(
        members, bin_labels(edges), covariate.label, reasons, means, limits, covariate.period
    )


def _check_fit(
    covariate: Covariate,
    recorded: tuple[float, float],
    is_unknown: np.ndarray,
    is_outside: np.ndarray,
    diagnostics: list[Diagnostic],
) -> None:
    """Refuse a series that is known in no window, and warn of one whose span is suspect."""
    times, duration = covariate.times, recorded[1] - recorded[0]
    both = (
        f"{covariate.name!r} runs from {span_text(times[0], times[-1])}, and the recording from "
        f"{span_text(*recorded)}"
    )
    if is_unknown.all():
        shifts = "".join(
            f"; {diagnostic.message}"
            for diagnostic in diagnostics
            if diagnostic.code == "clock-shifted"
        )
        raise ValueError(
            f"by puts no window into a group, as the series has no value in any: {both}{shifts}"
        )
    early, late = times[0] - recorded[0], times[-1] - recorded[1]
    is_held_on = covariate.is_logged_on_change and np.isfinite(covariate.values[-1])
    if is_outside.mean() > _UNCOVERED:
        suspicion = f"so it misses {is_outside.mean():.0%} of the time"
    elif np.ptp(times) > NOT_SECONDS * duration:
        suspicion = "so its times may be in milliseconds or frames"
    elif np.ptp(times) > _FAR_LONGER * duration and np.mean(np.diff(times) == 1) > 0.9:
        suspicion = "in steps of 1, so its times may be frame numbers"
    elif is_held_on and -late > max(2 * np.diff(times).max(initial=0), _UNCOVERED * duration):
        suspicion = "so its last value was taken to hold for far longer than any other"
    elif is_outside.sum() > 1 and abs(early - late) < abs(early) / 5 and not is_held_on:
        suspicion = f"so their clocks may be offset by {(early + late) / 2:.3g} s"
    else:
        return
    diagnostics.append(Diagnostic("series-misfit", f"{both}, {suspicion}"))


def _by_annotation(segments: SegmentTimes, name: str) -> Assignment:
    known = sorted({key for trial in segments.trials for key in trial["labels"]})
    if name not in known:
        has = (
            f"the trials have {listing(known, 40)}"
            if segments.trials
            else "the result keeps no trials"
        )
        raise ValueError(f"by names the annotation {name!r} of the trials, but {has}")
    of_trials = [trial["labels"].get(name) for trial in segments.trials]
    labels = sorted(set(of_trials) - {None}, key=lambda label: (isinstance(label, str), label))
    numbers = np.array([-1 if label is None else labels.index(label) for label in of_trials])
    members = numbers[segments.grid.segment_trial]
    return Assignment(members, labels, name, {f"of trials without {name!r}": members < 0})


@dataclass(frozen=True)
class WindowGroups:
    """The groups of a result's segments. Each is estimated from its own segments alone."""

    grid: WindowGrid
    used: np.ndarray  # mask of the segments that some pair has
    members: np.ndarray
    labels: list[Any]
    values: np.ndarray  # each group's mean time or covariate
    limits: np.ndarray | None  # (group, 2): the edges of each group's bin or span
    attributes: dict[str, Any]  # for the tables
    factors: dict[str, list[Any]]  # with several factors: each one's label by group

    def columns(self, group: int) -> dict[str, Any]:
        """Return the columns of a table that describe a group."""
        columns = {name: labels[group] for name, labels in self.factors.items()}
        columns |= {"group": self.labels[group], "group_value": self.values[group]}
        if self.limits is not None:
            columns["group_low"], columns["group_high"] = self.limits[group]
        return columns

    @property
    def predictor(self) -> np.ndarray:
        """What the `filled` groups' slope is taken against; NaN unless they lie along one line."""
        is_a_line = "period" not in self.attributes and not self.factors
        return self.values[self.filled] * (1 if is_a_line else np.nan)

    @property
    def filled(self) -> list[int]:
        """The groups that have data."""
        return [n for n in np.unique(self.members[self.used]).tolist() if n >= 0]

    def divide(self, channels: ChannelGroup) -> tuple[list[ChannelGroup], np.ndarray]:
        """Return some channels in each `filled` group, and numbers that are equal for equal blocks.

        The recording's jackknife blocks are long enough to see coupling wander, and they show what
        interleaved groups have in common. A group within too few of them needs its own.
        """
        grid, segments = self.grid, channels.segments
        blocks = blocks_of(grid, segments)
        is_time_course = self.attributes["by"] == TIME and grid.segment_trial is None
        sides, sets = [], []
        for group in self.filled:
            of_group = segments & (self.members == group)
            if grid.evoked_removed:  # one trial is all mean
                of_group = grid.repeated(of_group)
            counts = np.bincount(blocks[of_group])
            is_shared = (
                not is_time_course and counts.sum() ** 2 >= _FEWEST_SHARED * counts @ counts > 0
            )
            sides.append(
                replace(channels, segments=of_group, whole_blocks=blocks if is_shared else None)
            )
            sets.append(-1 if is_shared else group)
        return sides, np.array(sets)


def groups_of(
    result: neo.Block, grid: WindowGrid, used: np.ndarray, by: Any, diagnostics: list[Diagnostic]
) -> WindowGroups:
    """Return the groups that `by` makes of the `used` segments; warn if much time is in none."""
    segments = SegmentTimes(result, grid)
    assignment = assign_groups(segments, by, used, diagnostics)
    grouped, lost = used & (assignment.members >= 0), _lost_seconds(assignment, used, grid)
    if not grouped.any():
        raise ValueError(f"by puts no window into a group: {lost_text(lost)}")
    if (share := sum(lost.values()) / grid.seconds_covered(used)) > _TOO_MUCH + 1e-9:
        total = f"{sum(lost.values()):.6g} s, {share:.0%} of the time"
        diagnostics.append(
            Diagnostic("time-in-no-group", f"{total}, is in no group: {lost_text(lost)}")
        )
    values = np.full(len(assignment.labels), np.nan)
    if assignment.segment_values is not None:
        for group in np.unique(assignment.members[grouped]):
            in_group = grouped & (assignment.members == group)
            values[group] = assignment.segment_values[in_group].mean()
    attributes: dict[str, Any] = {"by": assignment.name, "lost_to": lost}
    attributes["seconds_in_no_group"] = float(sum(lost.values()))
    if assignment.factors:
        attributes["factors"] = list(assignment.factors)
    if assignment.period:
        attributes["period"] = assignment.period
    if assignment.name == TIME and result.annotations["n_trials"] > 1:
        attributes["event"] = 0.0
    if in_turn := _in_turn(assignment.members[grid.time_order], assignment.labels):
        attributes["order"] = in_turn
    return WindowGroups(
        grid,
        used,
        assignment.members,
        assignment.labels,
        values,
        assignment.limits,
        attributes,
        assignment.factors or {},
    )


def _lost_seconds(assignment: Assignment, used: np.ndarray, grid: WindowGrid) -> dict[str, float]:
    """Return the time that no group's windows cover, by its reason."""
    lost, counted = {}, used & (assignment.members >= 0)
    for reason, applies in assignment.reasons.items():
        before = grid.seconds_covered(counted)
        counted = counted | (used & applies)
        if (time := round(grid.seconds_covered(counted) - before, 9)) > 0:
            lost[reason] = time
    return lost


def lost_text(lost: dict[str, float]) -> str:
    """Return the reasons for which time is in no group."""
    return ", and ".join(f"{time:.6g} s of windows are {reason}" for reason, time in lost.items())


def _in_turn(members: np.ndarray, labels: list[Any]) -> list[Any]:
    """Return the labels in the order of time, if the groups follow each other in another order."""
    turns = [group for group, _ in groupby(members[members >= 0].tolist())]
    is_reordered = turns != sorted(turns) and len(turns) == len(set(turns))
    return [labels[group] for group in turns] if is_reordered else []
