"""Whether two results can be compared, and what the user should know if they are."""

from __future__ import annotations

import neo
import numpy as np

from elephant_ppmt_adapters.diagnostics import Diagnostic, listing

from ..core.windows import Pair
from ..io.annotations import POOLED_VERSION, estimator_version
from ..io.fingerprints import shared_channels
from ..io.neo_block import channel_names
from ..io.packing import data_key
from .tables import half_bandwidth

_OTHER_MIX = 0.15  # of an ensemble's spikes, that change from some units to others


def check_channels(second: neo.Block, names: list[str]) -> None:
    """Refuse a second result that lacks some channels of the first."""
    if absent := {*names} - {*channel_names(second)}:
        raise ValueError(
            f"the second result lacks the channels {listing(sorted(absent))}; it has "
            f"{listing(channel_names(second))}"
        )


def check_comparable(first: neo.Block, second: neo.Block, pairs: list[Pair]) -> list[Diagnostic]:
    """Refuse results that cannot be compared in some pairs of the first; return warnings."""
    methods = first.annotations["method"], second.annotations["method"]
    if methods[0] != methods[1]:
        raise ValueError(f"the results are of different methods, {listing(methods)}")
    return [
        *check_independent(first, second, pairs),
        *_identity_warnings(first, second),
        *_estimator_warnings(first, second),
        *_bandwidth_warnings(first, second),
    ]


def with_own_data(
    first: neo.Block, second: neo.Block, pairs: list[Pair]
) -> tuple[list[Pair], list[Diagnostic]]:
    """Return the pairs that the results do not have from the same data, if any, and a warning."""
    names, shared = channel_names(first), shared_channels(first, second)
    kept = [(i, j) for i, j in pairs if not {names[i], names[j]} <= shared]
    silent = {names[c] for c, n in enumerate(first.annotations.get("n_spikes", ())) if not n}
    if len(kept) == len(pairs) or all({names[i], names[j]} <= shared | silent for i, j in kept):
        return pairs, []
    message = (
        f"both results have the same data of {listing(sorted(shared), 4)}, "
        "so the rows of those alone are left out"
    )
    return kept, [Diagnostic("rows-left-out", message)]


def unit_mix_warnings(sides: list[dict[str, dict[str | int, float]]]) -> list[Diagnostic]:
    """Return a warning of the ensembles whose units have other shares of the spikes on some side.

    Each side has the spikes of each unit, by the ensemble's name.
    """
    changed = []
    for name in sides[0]:
        counted = [side[name] for side in sides if sum(side.get(name, {}).values())]
        labels = list({label for side in counted for label in side})
        if len(counted) < 2 or len(labels) == sum(map(len, counted)):  # they are other cells
            continue
        counts = np.array([[side.get(label, 0.0) for label in labels] for side in counted])
        shares = counts / counts.sum(axis=1, keepdims=True)
        moved = np.abs(shares[:, None] - shares).sum(axis=2).max() / 2
        if moved > _OTHER_MIX + np.sqrt(len(labels) / counts.sum(axis=1).min()):
            changed.append(name)
    if not changed:
        return []
    message = (
        f"the units of {listing(changed, 4)} have different shares of its spikes in what is "
        "compared. The test of coupled power weights them alike, if most spikes are of units "
        "that fire throughout, but each side's own values, the phase and the PPC follow the mix; "
        "compare single units too"
    )
    return [Diagnostic("unit-mix-differs", message, changed)]


def check_independent(first: neo.Block, second: neo.Block, pairs: list[Pair]) -> list[Diagnostic]:
    """Refuse a pair that both results have from the same data; warn of spikes that both have."""
    annotations, names = (first.annotations, second.annotations), channel_names(first)
    latest_start = max(side["t_start"] for side in annotations)
    overlap = min(side["t_stop"] for side in annotations) - latest_start
    spans_overlap = data_key(first) == data_key(second) and overlap > annotations[0]["bin_size"] / 2
    shared = shared_channels(first, second)
    if spans_overlap or any({names[i], names[j]} <= shared for i, j in pairs):
        where = f" in {listing(sorted(shared), 4)}" if shared else ""
        raise ValueError(
            f"the two results share some of their data{where}, so they cannot be compared; take "
            "spans that do not overlap, or other channels"
        )
    ensembles = {c for pair in pairs for c in pair if c < annotations[0]["n_ensembles"]}
    if not (same := [names[c] for c in sorted(ensembles) if names[c] in shared]):
        return []
    return [
        Diagnostic(
            "shared-spikes",
            f"both results hold some of the same spikes of {listing(same, 4)}, but the tests take "
            "them to be independent, so their p-values do not hold",
            same,
        )
    ]


def _identity_warnings(first: neo.Block, second: neo.Block) -> list[Diagnostic]:
    """Return a warning if single units of one name may well be different cells."""
    ours, theirs = (
        {
            name
            for name, n_units in zip(
                channel_names(side), side.annotations.get("n_units", []), strict=False
            )
            if n_units == 1
        }
        for side in (first, second)
    )
    origins = [
        (side.annotations.get("source_content", side.annotations.get("source")), side.rec_datetime)
        for side in (first, second)
    ]
    if not ours & theirs:
        return []
    if ours != theirs:
        sign = f"hold different units, of which {listing(sorted(ours ^ theirs), 4)} are left out"
    elif any(a and b and a != b for a, b in zip(*origins, strict=True)):
        sign = "are of different recordings"
    else:
        return []
    return [
        Diagnostic(
            "units-may-differ",
            f"units are paired by name, but the two results {sign}. If they were sorted apart, one "
            "name means two cells; then join their tables, and use summarize",
        )
    ]


def _estimator_warnings(first: neo.Block, second: neo.Block) -> list[Diagnostic]:
    versions = [
        min(estimator_version(side.annotations), POOLED_VERSION) for side in (first, second)
    ]
    if versions[0] == versions[1] or first.annotations["method"] != "calibrated":
        return []
    return [
        Diagnostic(
            "estimators-differ",
            f"the results come from versions {versions[0]} and {versions[1]} of the estimator, "
            "which alone can make a difference; analyse the older recording again",
        )
    ]


def _bandwidth_warnings(first: neo.Block, second: neo.Block) -> list[Diagnostic]:
    half_bandwidths = half_bandwidth(first), half_bandwidth(second)
    same_tapers = first.annotations["num_tapers"] == second.annotations["num_tapers"]
    if np.isclose(*half_bandwidths, rtol=0.01) and same_tapers:
        return []
    return [
        Diagnostic(
            "blurs-differ",
            f"the results' tapers have different half-bandwidths, {half_bandwidths[0]:.3g} and "
            f"{half_bandwidths[1]:.3g} Hz, which alone can make a difference; use the same "
            "window_size, nw and num_tapers",
        )
    ]
