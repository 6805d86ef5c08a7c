"""Keep the spikes that units share from passing for a drive, or say where they still do."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from elephant_ppmt_adapters.arrays.sorting_errors import copies_between, untangle
from elephant_ppmt_adapters.basics.messages import listing

from ..multitaper.layout import Layout, Pair
from ..multitaper.units import Units

_LISTED = 3
_WORTH_A_WORD = 0.05  # of the spikes; most sorted recordings have a few percent
_OF_CHANCE = 0.5  # copies matter from this share of the coherency that chance gives


class Timed(NamedTuple):
    """An ensemble's counted spikes, in the order of their times."""

    times: np.ndarray
    keys: np.ndarray  # as in `Units`
    n_bins: int
    labels: list[str | int]  # of the units

    @property
    def owners(self) -> np.ndarray:
        """The unit of each spike."""
        return self.keys // self.n_bins


class Ties(NamedTuple):
    """The units that shared spikes or bursts, and the share of all spikes that changed hands."""

    pairs: list[tuple[str | int, str | int]]
    share: float


def in_time(units: Units, counted: np.ndarray, times: np.ndarray, labels: list[str | int]) -> Timed:
    """Return the spikes at the `counted` places, given each key's time and each unit's label."""
    order = counted[np.argsort(times[counted])]
    return Timed(times[order], units.keys[order], units.n_bins, labels)


def untied(units: Units, spikes: Timed) -> tuple[Units, Ties]:
    """Return the same spikes as units that share none."""
    owners = spikes.owners
    found = untangle(spikes.times, owners, units.n_units)
    moved = found.owners != owners
    if found.pairs:
        observed = units.observed.copy()
        for taker, giver in np.unique([found.owners[moved], owners[moved]], axis=1).T:
            observed[taker] |= units.observed[giver]
        keys = np.sort(spikes.keys + (found.owners - owners) * units.n_bins)
        units = replace(units, keys=keys.astype(units.keys.dtype), observed=observed)
    if found.hidden:
        units = replace(units, hidden=found.hidden)
    pairs = [(spikes.labels[u], spikes.labels[v]) for u, v in found.pairs]
    return units, Ties(pairs, float(moved.sum() / max(len(moved), 1)))


def notes_within(ties: dict[int, Ties], names: list[str]) -> list[str]:
    """Return a note on the ensembles whose units shared many spikes."""
    parts = [
        f"{listing(own.pairs, _LISTED)} in {names[channel]!r} ({own.share:.1%} of its spikes)"
        for channel, own in ties.items()
        if own.share > _WORTH_A_WORD
    ]
    if not parts:
        return []
    return [
        f"the units {_first_of(parts)} share spikes or bursts, as if a cell was sorted twice; "
        "these count as the busier unit's, so that they do not pass for a drive"
    ]


def notes_between(
    ensembles: dict[int, Timed], pairs: list[Pair], layout: Layout, names: list[str]
) -> list[str]:
    """Return a note on the pairs of ensembles that copies of the same spikes make coherent."""
    if not ensembles:
        return []
    copies, places = _copies(ensembles)
    parts = []
    for i, j in pairs:
        shared, first, second = copies[places[i], places[j]], ensembles[i], ensembles[j]
        chance = np.sqrt(len(first.times) * len(second.times) / (layout.n_rows * layout.n_tapers))
        if shared.sum() > _OF_CHANCE * chance:
            u, v = np.unravel_index(shared.argmax(), shared.shape)
            parts.append(
                f"unit {first.labels[u]!r} of {names[i]!r} with unit {second.labels[v]!r} of "
                f"{names[j]!r}"
            )
    if not parts:
        return []
    return [
        f"some spikes are in two ensembles, as if a cell was sorted twice ({_first_of(parts)}), "
        "which makes those coherent at all frequencies; leave one of the units out"
    ]


def _copies(ensembles: dict[int, Timed]) -> tuple[np.ndarray, dict[int, slice]]:
    """Return the spikes that any two units share, and where each ensemble's units lie in that."""
    ends = np.cumsum([0, *(len(own.labels) for own in ensembles.values())])
    places = {channel: slice(*ends[n : n + 2]) for n, channel in enumerate(ensembles)}
    times = np.concatenate([own.times for own in ensembles.values()])
    owners = np.concatenate([own.owners + places[c].start for c, own in ensembles.items()])
    order = np.argsort(times, kind="stable")  # which only merges the sorted ensembles
    return copies_between(times[order], owners[order], int(ends[-1])), places


def _first_of(parts: list[str]) -> str:
    rest = f" and {len(parts) - _LISTED} more" if len(parts) > _LISTED else ""
    return ", ".join(parts[:_LISTED]) + rest
