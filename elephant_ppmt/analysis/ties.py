"""Keep the spikes that units share from passing for a drive, or say where they still do."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from elephant_ppmt_adapters.arrays.sorting_errors import copies_between, untangle
from elephant_ppmt_adapters.basics.messages import listing
from elephant_ppmt_adapters.basics.notes import Note

from ..estimators.data import Ensemble
from ..multitaper.layout import Layout, Pair
from ..multitaper.trials import Trials

_LISTED = 3
_WORTH_A_WORD = 0.05  # of the spikes; most sorted recordings have a few percent
_OF_CHANCE = 0.5  # copies matter from this share of the coherency that chance gives
_TRIAL_GAP = 100.0  # seconds put between trials, so that their spikes are never close


class Timed(NamedTuple):
    """An ensemble's spikes in the order of their times."""

    times: np.ndarray
    owners: np.ndarray  # the unit of each
    order: np.ndarray  # its place in the `Ensemble`
    labels: list[str | int]  # of the units

    @classmethod
    def of(cls, ensemble: Ensemble, places: np.ndarray, trials: Trials, bin_size: float) -> Timed:
        """Return an ensemble's spikes, given their places in bins."""
        times = places * bin_size
        if len(trials.n_windows) > 1:
            times += (np.searchsorted(trials.offsets, places, side="right") - 1) * _TRIAL_GAP
        order = np.argsort(times)
        return cls(times[order], ensemble.sorted_as[order], order, ensemble.labels)

    def as_given(self, values: np.ndarray) -> np.ndarray:
        """Return a value for each spike in the order of the `Ensemble`."""
        ordered = np.empty_like(values)
        ordered[self.order] = values
        return ordered


class Ties(NamedTuple):
    """The units that shared spikes or bursts, and the share of all spikes that changed hands."""

    pairs: list[tuple[str | int, str | int]]
    share: float


def untied(ensemble: Ensemble, spikes: Timed, precision: float) -> tuple[Ensemble, Ties]:
    """Return the ensemble with the repair by which its units share no spikes."""
    found = untangle(spikes.times, spikes.owners, len(spikes.labels), precision)
    is_moved = found.owners != spikes.owners
    counted_as = spikes.as_given(found.owners) if is_moved.any() else None
    pairs = [(spikes.labels[u], spikes.labels[v]) for u, v in found.pairs]
    ties = Ties(pairs, float(is_moved.sum() / max(len(is_moved), 1)))
    return replace(ensemble, counted_as=counted_as, hidden=found.hidden), ties


def notes_within(ties: dict[int, Ties], names: list[str]) -> list[Note]:
    """Return a note on the ensembles whose units shared many spikes."""
    parts = [
        f"{listing(tied.pairs, _LISTED)} in {names[channel]!r} ({tied.share:.1%} of its spikes)"
        for channel, tied in ties.items()
        if tied.share > _WORTH_A_WORD
    ]
    if not parts:
        return []
    return [
        Note(
            "sorted-twice",
            f"the units {_first_of(parts)} share spikes or bursts, as if a cell was sorted twice; "
            "these count as the busier unit's, so that they do not pass for a drive",
            [names[channel] for channel, tied in ties.items() if tied.share > _WORTH_A_WORD],
        )
    ]


def sharing_pairs(
    ensembles: dict[int, Timed], pairs: list[Pair], layout: Layout
) -> dict[Pair, tuple[str | int, str | int]]:
    """Return the pairs of ensembles that copies make coherent, and the units that share most."""
    if not ensembles:
        return {}
    ends = np.cumsum([0, *(len(spikes.labels) for spikes in ensembles.values())])
    places = {channel: slice(*ends[n : n + 2]) for n, channel in enumerate(ensembles)}
    times, owners, _ = _joined(list(ensembles.values()))
    copies = copies_between(times, owners, int(ends[-1]))
    found = {}
    for i, j in (pair for pair in pairs if set(pair) <= ensembles.keys()):
        shared, first, second = copies[places[i], places[j]], ensembles[i], ensembles[j]
        chance = np.sqrt(len(first.times) * len(second.times) / (layout.n_rows * layout.n_tapers))
        if shared.sum() > _OF_CHANCE * chance:
            u, v = np.unravel_index(shared.argmax(), shared.shape)
            found[i, j] = first.labels[u], second.labels[v]
    return found


def copies_of_each_other(first: Timed, second: Timed) -> tuple[np.ndarray, np.ndarray]:
    """Return the mask of each ensemble's spikes that a repair of both would give to the other."""
    times, owners, order = _joined([first, second])
    n_first = len(first.labels)
    repaired = untangle(times, owners, n_first + len(second.labels)).owners
    is_copy = np.empty(len(times), dtype=bool)
    is_copy[order] = (repaired < n_first) != (owners < n_first)
    ours, theirs = np.split(is_copy, [len(first.times)])
    return first.as_given(ours), second.as_given(theirs)


def notes_between(
    sharing: dict[Pair, tuple[str | int, str | int]], names: list[str], are_left_out: bool
) -> list[Note]:
    """Return a note on the `sharing_pairs`."""
    parts = [
        f"unit {u!r} of {names[i]!r} with unit {v!r} of {names[j]!r}"
        for (i, j), (u, v) in sharing.items()
    ]
    if not parts:
        return []
    effect = (
        "the copies are left out of that pair, which they would make coherent at all frequencies"
        if are_left_out
        else "that makes those coherent at all frequencies, so leave one of the units out"
    )
    return [
        Note(
            "spikes-in-two-ensembles",
            "some spikes are in two ensembles, as if a cell was sorted twice "
            f"({_first_of(parts)}); {effect}",
            [names[c] for c in sorted({c for pair in sharing for c in pair})],
        )
    ]


def _joined(ensembles: list[Timed]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the times and units of several ensembles' spikes, and the order that sorted them."""
    firsts = np.cumsum([0, *(len(spikes.labels) for spikes in ensembles)])
    times = np.concatenate([spikes.times for spikes in ensembles])
    owners = np.concatenate([s.owners + n for s, n in zip(ensembles, firsts, strict=False)])
    order = np.argsort(times, kind="stable")  # which only merges the sorted ensembles
    return times[order], owners[order], order


def _first_of(parts: list[str]) -> str:
    rest = f" and {len(parts) - _LISTED} more" if len(parts) > _LISTED else ""
    return ", ".join(parts[:_LISTED]) + rest
