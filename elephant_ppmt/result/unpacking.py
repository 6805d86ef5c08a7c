"""Take the layout and the evidence out of a Block that `pack` filled."""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache

import neo
import numpy as np

from elephant_ppmt_adapters.units import hertz, in_seconds, seconds

from ..analysis.methods import calibrated_options
from ..estimators.pooled import undo_link
from ..multitaper.evidence import PooledEvidence, RowEvidence, array_names
from ..multitaper.layout import Layout, Pair
from ..multitaper.sums import pool_rows
from ..storage.blocks import find_signal
from .format_1 import evidence_of_format_1


def has_evidence(block: neo.Block) -> bool:
    """Tell whether the Block keeps evidence, and so can give p-values and intervals."""
    return any(find_signal(block, measure) is not None for measure in ("raw_psd", "profiles"))


def unpack_layout(block: neo.Block) -> Layout:
    """Return the layout of the Block's rows, or else of its spectra."""
    notes = block.annotations
    spectrum = find_signal(block, "psd")
    rows = find_signal(block, "raw_psd")
    bin_size, window = seconds(notes["bin_size"], "bin_size"), seconds(notes["window_size"], "size")
    length = round(window / bin_size)
    step = round(length * (1 - notes["overlap"]))
    signal = spectrum if rows is None else rows
    centres = in_seconds(signal.times[:: signal.annotations.get("n_stacked", 1)], "times")
    return Layout(
        bin_size,
        length,
        step,
        hertz(notes["frequency_resolution"], "frequency_resolution"),
        spectrum.shape[1],
        notes["nw"],
        notes["num_tapers"],
        np.rint((centres - centres[0]) / (step * bin_size)).astype(int),
        notes["averaged"],
        evoked_removed=notes.get("subtract_evoked", False),
    )


def unpack_evidence(
    block: neo.Block, pair: Pair | None = None
) -> RowEvidence | PooledEvidence | None:
    """Return the Block's evidence, which holds at least `pair`; None if its method keeps none."""
    if not has_evidence(block):
        return None
    layout, profiles = unpack_layout(block), find_signal(block, "profiles")
    if profiles is None:
        rows = evidence_of_format_1(block, replace(layout, pooled=False), pair)
        return pool_rows(rows) if layout.pooled else rows
    kind = PooledEvidence if layout.pooled else RowEvidence

    def array(name: str) -> np.ndarray:
        if (signal := find_signal(block, name)) is None:
            return np.zeros((layout.n_rows, 0, layout.n_frequencies))
        return np.ascontiguousarray(signal.magnitude).reshape(
            -1, signal.annotations["n_stacked"], signal.shape[1]
        )

    members = _members(str(profiles.annotations["channels"]), profiles.annotations["pairs"])
    return kind(layout, *members, *map(array, array_names(kind)))


@lru_cache(maxsize=4)
def _members(channels: str, pairs: str) -> tuple[list[int], list[Pair]]:
    ends = [pair.split(":") for pair in pairs.split() if ":" in pair]
    return [int(channel) for channel in channels.split()], [(int(i), int(j)) for i, j in ends]


def evidence_of(block: neo.Block, pair: Pair | None = None) -> RowEvidence | PooledEvidence:
    """Return `unpack_evidence`, or say that the method has no statistics."""
    if (evidence := unpack_evidence(block, pair)) is None:
        raise ValueError(
            f"method {block.annotations['method']!r} gives no p-values or intervals, as its "
            "estimates have no known sampling law. Use method 'calibrated'"
        )
    return evidence


def pooled_evidence_of(block: neo.Block) -> PooledEvidence:
    """Return the evidence of all the Block's windows together."""
    if isinstance(evidence := evidence_of(block), PooledEvidence):
        return evidence
    pooled = pool_rows(evidence)
    undo_link(pooled, calibrated_options(block.annotations))
    return pooled
