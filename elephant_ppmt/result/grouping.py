"""The groups of a result's windows, as tables and tests take them."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import groupby
from typing import Any, NamedTuple, TypeAlias

import neo
import numpy as np
import quantities as pq

from elephant_ppmt_adapters.basics.notes import Note

from ..multitaper.blocks import blocks_of
from ..multitaper.layout import Layout
from .dealing import TIME, Dealt, deal
from .row_times import RowTimes

_Series: TypeAlias = neo.AnalogSignal | neo.IrregularlySampledSignal
Grouping: TypeAlias = "pq.Quantity | neo.Epoch | _Series | tuple[_Series, object] | str"

_TOO_MUCH = 0.2  # of the time, to fall into no group without a word
_FEWEST_SHARED = 2.5  # blocks' worth of a group, to take its errors from the recording's blocks


class Side(NamedTuple):
    """One group in a comparison."""

    rows: np.ndarray  # their mask
    blocks: np.ndarray | None  # each row's block; None if the group deals its own


@dataclass(frozen=True)
class WindowGroups:
    """The groups of a result's rows. Each is estimated from its own rows alone."""

    layout: Layout
    used: np.ndarray  # mask of the rows that some pair has
    members: np.ndarray
    labels: list[Any]
    values: np.ndarray  # each group's mean time or covariate
    limits: np.ndarray | None  # (group, 2): the edges of each group's bin or span
    attributes: dict[str, Any]  # for the tables

    def columns(self, group: int) -> dict[str, Any]:
        """Return the columns of a table that describe a group."""
        columns = {"group": self.labels[group], "group_value": self.values[group]}
        if self.limits is not None:
            columns["group_low"], columns["group_high"] = self.limits[group]
        return columns

    @property
    def places(self) -> np.ndarray:
        """What the `filled` groups' slope is taken against; NaN for labels and angles."""
        return self.values[self.filled] * (np.nan if "period" in self.attributes else 1)

    @property
    def filled(self) -> list[int]:
        """The groups that have data."""
        return [n for n in np.unique(self.members[self.used]).tolist() if n >= 0]

    def sides(self, rows: np.ndarray) -> tuple[list[Side], np.ndarray]:
        """Return the `filled` groups of some rows, and numbers that are equal for the same blocks.

        The recording's blocks are long enough to see coupling wander, and they show what
        interleaved groups have in common. A group within too few of them needs its own.
        """
        layout = self.layout
        blocks = blocks_of(layout, rows)
        is_course = self.attributes["by"] == TIME and layout.row_trial is None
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


def groups_of(
    result: neo.Block, layout: Layout, used: np.ndarray, by: Any, notes: list[Note]
) -> WindowGroups:
    """Return the groups that `by` makes of the `used` rows; note if much time falls into none."""
    rows = RowTimes(result, layout)
    dealt = deal(rows, by, used, notes)
    grouped, lost = used & (dealt.members >= 0), _lost_seconds(dealt, used, rows.step)
    if not grouped.any():
        raise ValueError(f"by puts no window into a group: {lost_text(lost)}")
    if (share := 1 - grouped.sum() / used.sum()) > _TOO_MUCH + 1e-9:
        total = f"{sum(lost.values()):.6g} s, {share:.0%} of the time"
        notes.append(Note("time-in-no-group", f"{total}, is in no group: {lost_text(lost)}"))
    values = np.full(len(dealt.labels), np.nan)
    if dealt.row_values is not None:
        for group in np.unique(dealt.members[grouped]):
            values[group] = dealt.row_values[grouped & (dealt.members == group)].mean()
    attributes: dict[str, Any] = {"by": dealt.name, "lost_to": lost}
    attributes["seconds_in_no_group"] = float(sum(lost.values()))
    if dealt.period:
        attributes["period"] = dealt.period
    if dealt.name == TIME and result.annotations["n_trials"] > 1:
        attributes["event"] = 0.0
    if in_turn := _in_turn(dealt.members[layout.time_order], dealt.labels):
        attributes["order"] = in_turn
    return WindowGroups(layout, used, dealt.members, dealt.labels, values, dealt.limits, attributes)


def _lost_seconds(dealt: Dealt, used: np.ndarray, step: float) -> dict[str, float]:
    """Return the time in no group, by its reason."""
    lost, left = {}, used & (dealt.members < 0)
    for reason, applies in dealt.reasons.items():
        if count := np.count_nonzero(left & applies):
            lost[reason] = float(count * step)
        left &= ~applies
    return lost


def lost_text(lost: dict[str, float]) -> str:
    """Return the reasons for which time is in no group."""
    return ", and ".join(f"{time:.6g} s of windows are {reason}" for reason, time in lost.items())


def _in_turn(members: np.ndarray, labels: list[Any]) -> list[Any]:
    """Return the labels in the order of time, if the groups follow each other in another order."""
    turns = [group for group, _ in groupby(members[members >= 0].tolist())]
    is_reordered = turns != sorted(turns) and len(turns) == len(set(turns))
    return [labels[group] for group in turns] if is_reordered else []
