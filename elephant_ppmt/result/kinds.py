"""The three kinds of table that measure a band, and the columns that each has."""

from __future__ import annotations

from collections.abc import Container
from typing import Any, NamedTuple

from elephant_ppmt_adapters.basics.messages import listing

from .tables import LIMITS


class Kind(NamedTuple):
    """What other functions need to know of a table."""

    name: str
    method: str  # of the result, that makes it
    subject: tuple[str, ...]  # the columns that name a row
    compared: tuple[str, ...]  # between groups; the first is the row's strength
    averaged: tuple[str, ...]  # across units
    share: str = "share_coupled"  # the column of a summary for the rows with a finding

    @property
    def strength(self) -> str:
        """The measure that rows are ranked by."""
        return self.compared[0]

    @property
    def needed(self) -> tuple[str, ...]:
        """The columns that a summary is made from."""
        return "n_spikes", *(name + end for name in self.averaged for end in LIMITS), "q"


COUPLING = Kind(
    name="coupling",
    method="band",
    subject=("channel_i", "channel_j"),
    compared=("coupled_power", "coherence", "phase"),
    averaged=("coupled_power", "phase"),
)
RHYTHM = Kind(
    name="rhythm",
    method="rhythm",
    subject=("channel",),
    compared=("power", "frequency", "own_frequency"),
    averaged=("power", "frequency", "own_frequency"),
    share="share_rhythmic",
)
LOCKING = Kind(
    name="locking",
    method="phase_locking",
    subject=("channel_i", "channel_j"),
    compared=("ppc", "phase"),
    averaged=("ppc", "plv", "phase"),
)
KINDS = {kind.name: kind for kind in (COUPLING, RHYTHM, LOCKING)}


def named_kind(name: Any) -> Kind:
    """Return the kind that the argument `of` names."""
    if not isinstance(name, str) or name not in KINDS:
        raise ValueError(f"of must be one of {listing(KINDS)}; got {name!r}")
    return KINDS[name]


def kind_of(columns: Container[str]) -> Kind:
    """Return the kind of a table of values or of tests. By default it is coupling."""
    for kind in KINDS.values():
        if any(kind.strength + end in columns for end in ("", "_p")):
            return kind
    return COUPLING


_KNOWN_COLUMNS = {
    *("file", "unit", "n_units", "power_unit", "p", "band_low", "band_high"),
    *("group", "group_value", "group_low", "group_high", "grouped_by"),
}.union(*(kind.needed + kind.subject for kind in KINDS.values()))


def usual_name(column: Any) -> Any:
    """Return the name of a column that summaries rest on, also if it was retyped in capitals."""
    plain = "_".join(str(column).lower().replace("-", " ").replace(".", " ").split())
    return plain if plain in _KNOWN_COLUMNS else column
