"""Keep the spikes that an ensemble's units share from passing for their drive, and say so."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from elephant_ppmt_adapters.notes import listing
from elephant_ppmt_adapters.sorting import untangle

from ..multitaper.units import Units

_LISTED = 3
_WORTH_A_WORD = 0.05  # of the spikes; most sorted recordings have a few percent


class Ties(NamedTuple):
    """The units that shared spikes or bursts, and the share of all spikes that changed hands."""

    pairs: list[tuple[str | int, str | int]]
    share: float


def untied(units: Units, times: np.ndarray, labels: list[str | int]) -> tuple[Units, Ties]:
    """Return units that share no spikes, given the time of each key and each unit's label."""
    counted = np.flatnonzero(units.counted)
    order = counted[np.argsort(times[counted])]
    owners, bins = np.divmod(units.keys[order], units.n_bins)
    found = untangle(times[order], owners, units.n_units)
    moved = found.owners != owners
    if found.pairs:
        observed = units.observed.copy()
        for taker, giver in np.unique([found.owners[moved], owners[moved]], axis=1).T:
            observed[taker] |= units.observed[giver]
        keys = np.sort(found.owners * units.n_bins + bins).astype(units.keys.dtype)
        units = replace(units, keys=keys, observed=observed)
    if found.hidden:
        units = replace(units, hidden=found.hidden)
    pairs = [(labels[u], labels[v]) for u, v in found.pairs]
    return units, Ties(pairs, moved.sum() / max(len(moved), 1))


def tie_notes(ties: dict[int, Ties], names: list[str]) -> list[str]:
    """Return a note on the ensembles whose units shared many spikes."""
    parts = [
        f"{listing(own.pairs, _LISTED)} in {names[channel]!r} ({own.share:.1%} of its spikes)"
        for channel, own in ties.items()
        if own.share > _WORTH_A_WORD
    ]
    rest = f" and those of {len(parts) - _LISTED} more ensembles" * (len(parts) > _LISTED)
    return [
        f"the units {', '.join(parts[:_LISTED])}{rest} share spikes or bursts, as if a cell was "
        "sorted twice; these count as the busier unit's, so that they do not pass for a drive"
    ] * bool(parts)
