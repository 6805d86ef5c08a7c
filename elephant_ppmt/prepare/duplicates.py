"""Keep duplicate spikes, which sorting gave to two units, from passing for a drive."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from elephant_ppmt_adapters.diagnostics import Diagnostic, listing
from elephant_ppmt_adapters.sorting_errors import COARSEST_TICK, copies_between, untangle

from ..core.data import Spikes
from ..core.windows import Pair, WindowGrid
from .plan import Plan
from .spikes import PlacedSpikes

_LISTED = 3
_WORTH_A_WORD = 0.05  # of the spikes; most sorted recordings have a few percent
_OF_CHANCE = 0.5  # copies matter from this share of the coherency's noise level
_TRIAL_GAP = 100.0  # seconds put between trials, so that their spikes are never close
_Labels = tuple[str | int, str | int]  # of two units


class _Timed(NamedTuple):
    """An ensemble's spikes in the order of their times."""

    times: np.ndarray
    owners: np.ndarray  # the unit of each
    order: np.ndarray  # its place in the `Spikes`
    labels: list[str | int]  # of the units

    def as_given(self, values: np.ndarray) -> np.ndarray:
        """Return a value for each spike in the order of the `Spikes`."""
        ordered = np.empty_like(values)
        ordered[self.order] = values
        return ordered


def repair_sorting(
    placed: dict[int, PlacedSpikes], plan: Plan
) -> tuple[dict[int, Spikes], list[list[Any]], list[Diagnostic]]:
    """Return the ensembles with duplicate spikes repaired as the method needs, and warnings.

    Between the two stand the units that share spikes, as rows of the ensemble's name, both units'
    labels, and the spikes that the repair gives from one to the other.
    """
    searches = plan.method.independent_units
    repairs = searches and plan.method.options.repair_duplicates
    spike_pairs = [pair for pair in plan.pairs if pair[1] in placed]
    paired = {channel for pair in spike_pairs for channel in pair}
    ensembles = {channel: spikes.ensemble for channel, spikes in placed.items()}
    duplicated: dict[int, dict[_Labels, int]] = {}
    compared: dict[int, _Timed] = {}
    for channel, spikes in placed.items():
        is_searched = searches and np.count_nonzero(spikes.ensemble.sizes) > 1
        is_compared = channel in paired and spikes.precision <= COARSEST_TICK
        if not (is_searched or is_compared):
            continue
        timed = _in_time(spikes, plan)
        if is_searched:
            ensembles[channel], duplicated[channel] = _without_duplicates(spikes, timed)
        if is_compared:
            compared[channel] = timed

    estimated_grid = plan.grid.without_trials() if plan.settings.pool_trials else plan.grid
    sharing = _sharing_pairs(compared, spike_pairs, estimated_grid)
    if repairs:
        for i, j in sharing:
            ours, theirs = _copies_of_each_other(compared[i], compared[j])
            ensembles[i] = replace(ensembles[i], shared=ensembles[i].shared | {j: ours})
            ensembles[j] = replace(ensembles[j], shared=ensembles[j].shared | {i: theirs})
    diagnostics = _warnings_within(ensembles, duplicated, plan.names, repairs)
    diagnostics += _warnings_between(sharing, plan.names, are_left_out=repairs)
    if not repairs:
        ensembles = {
            channel: replace(spikes, counted_as=None) for channel, spikes in ensembles.items()
        }
    rows = [
        [plan.names[c], *units, n] for c, found in duplicated.items() for units, n in found.items()
    ]
    return ensembles, rows, diagnostics


def _in_time(spikes: PlacedSpikes, plan: Plan) -> _Timed:
    times = spikes.positions * plan.grid.bin_size
    if len(plan.trials) > 1:
        trials = np.searchsorted(plan.grid.trial_offsets, spikes.positions, side="right") - 1
        times += trials * _TRIAL_GAP
    order = np.argsort(times)
    return _Timed(times[order], spikes.ensemble.sorted_as[order], order, spikes.ensemble.labels)


def _without_duplicates(spikes: PlacedSpikes, timed: _Timed) -> tuple[Spikes, dict[_Labels, int]]:
    """Return the repaired ensemble, and the spikes moved in each pair of units that share some."""
    found = untangle(timed.times, timed.owners, len(timed.labels), spikes.precision)
    is_moved = found.owners != timed.owners
    counted_as = timed.as_given(found.owners) if is_moved.any() else None
    moves = Counter(
        map(frozenset, np.column_stack([timed.owners, found.owners])[is_moved].tolist())
    )
    pairs = {(timed.labels[u], timed.labels[v]): moves[frozenset((u, v))] for u, v in found.pairs}
    return replace(spikes.ensemble, counted_as=counted_as, hidden=found.hidden), pairs


def _sharing_pairs(
    ensembles: dict[int, _Timed], pairs: list[Pair], grid: WindowGrid
) -> dict[Pair, _Labels]:
    """Return the pairs of ensembles that copies make coherent, and the units that share most."""
    if not ensembles:
        return {}
    ends = np.cumsum([0, *(len(spikes.labels) for spikes in ensembles.values())])
    positions = {channel: slice(*ends[n : n + 2]) for n, channel in enumerate(ensembles)}
    times, owners, _ = _joined(list(ensembles.values()))
    copies = copies_between(times, owners, int(ends[-1]))
    found = {}
    for i, j in pairs:
        if i not in ensembles or j not in ensembles:
            continue
        first, second = ensembles[i], ensembles[j]
        shared = copies[positions[i], positions[j]]
        chance = np.sqrt(len(first.times) * len(second.times) / (grid.n_segments * grid.n_tapers))
        if shared.sum() > _OF_CHANCE * chance:
            u, v = np.unravel_index(shared.argmax(), shared.shape)
            found[i, j] = first.labels[u], second.labels[v]
    return found


def _copies_of_each_other(first: _Timed, second: _Timed) -> tuple[np.ndarray, np.ndarray]:
    """Return the mask of each ensemble's spikes that a repair of both would give to the other."""
    times, owners, order = _joined([first, second])
    n_first = len(first.labels)
    repaired = untangle(times, owners, n_first + len(second.labels)).owners
    is_copy = np.empty(len(times), dtype=bool)
    is_copy[order] = (repaired < n_first) != (owners < n_first)
    ours, theirs = np.split(is_copy, [len(first.times)])
    return first.as_given(ours), second.as_given(theirs)


def _joined(ensembles: list[_Timed]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the times and units of several ensembles' spikes, and the order that sorted them."""
    firsts = np.cumsum([0, *(len(spikes.labels) for spikes in ensembles)])
    times = np.concatenate([spikes.times for spikes in ensembles])
    owners = np.concatenate([s.owners + n for s, n in zip(ensembles, firsts, strict=False)])
    order = np.argsort(times, kind="stable")  # which only merges the sorted ensembles
    return times[order], owners[order], order


def _warnings_within(
    ensembles: dict[int, Spikes],
    duplicated: dict[int, dict[_Labels, int]],
    names: list[str],
    is_repaired: bool,
) -> list[Diagnostic]:
    """Return a warning of the ensembles whose units shared many spikes."""
    shares = {channel: ensembles[channel].reassigned_share for channel in duplicated}
    noted = [channel for channel, share in shares.items() if share > _WORTH_A_WORD]
    if not noted:
        return []
    parts = [
        f"{listing(duplicated[c], _LISTED)} in {names[c]!r} ({shares[c]:.1%} of its spikes)"
        for c in noted
    ]
    effect = (
        "these count as the busier unit's, so that they do not pass for a drive"
        if is_repaired
        else "these pass for a drive, as the repair is off"
    )
    message = (
        f"the units {_first_of(parts)} share spikes or bursts, as if a cell was sorted twice; "
        f"{effect}. result.duplicates lists all such pairs"
    )
    return [Diagnostic("sorted-twice", message, [names[channel] for channel in noted])]


def _warnings_between(
    sharing: dict[Pair, _Labels], names: list[str], are_left_out: bool
) -> list[Diagnostic]:
    """Return a warning of the pairs of ensembles that share spikes."""
    if not sharing:
        return []
    parts = [
        f"unit {u!r} of {names[i]!r} with unit {v!r} of {names[j]!r}"
        for (i, j), (u, v) in sharing.items()
    ]
    effect = (
        "the copies are left out of that pair, which they would make coherent at all frequencies"
        if are_left_out
        else "that makes those coherent at all frequencies, so leave one of the units out"
    )
    message = (
        "some spikes are in two ensembles, as if a cell was sorted twice "
        f"({_first_of(parts)}); {effect}"
    )
    channels = sorted({channel for pair in sharing for channel in pair})
    return [
        Diagnostic("spikes-in-two-ensembles", message, [names[channel] for channel in channels])
    ]


def _first_of(parts: list[str]) -> str:
    rest = f" and {len(parts) - _LISTED} more" if len(parts) > _LISTED else ""
    return ", ".join(parts[:_LISTED]) + rest
