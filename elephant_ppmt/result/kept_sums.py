"""The pooled sums of a result as signals of its Segment. `docs/formats.md` describes them.

Each signal holds one kind of array, with all its axes but the last joined, for batch after batch.
"""

from __future__ import annotations

import json
import math
from collections import defaultdict
from dataclasses import replace
from typing import Any

import neo
import numpy as np
import quantities as pq

from ..multitaper.evidence import COUNTS, BlockEvidence, Profile, Sums, UnitSums
from ..multitaper.layout import Layout
from ..storage.blocks import find_signal

_INDEX = "entry_profiles"  # the signal whose annotation `batches` says what lies where


def has_sums(block: neo.Block) -> bool:
    """Tell whether a Block keeps its pooled sums in this form."""
    return find_signal(block, _INDEX) is not None


def sums_as_signals(
    batches: list[BlockEvidence], time: float
) -> list[neo.IrregularlySampledSignal]:
    """Return the evidence of some batches as signals, whose samples all lie at one `time`."""
    parts: dict[str, list[np.ndarray]] = defaultdict(list)
    for evidence in batches:
        for measure, values in _arrays(evidence):
            parts[measure].append(values.reshape(-1, values.shape[-1]))
    signals = []
    for measure, arrays in parts.items():
        values = arrays[0] if len(arrays) == 1 else np.concatenate(arrays)
        times = np.full(len(values), time) * pq.s
        signals.append(
            neo.IrregularlySampledSignal(times, values, "", name=measure, measure=measure)
        )
    signals[0].annotate(batches=json.dumps([_described(evidence) for evidence in batches]))
    return signals


def evidence_of(block: neo.Block, grid: Layout) -> list[BlockEvidence]:
    """Return the evidence that `sums_as_signals` put into a Block."""
    reader = _Reader(block, replace(grid, pooled=True))
    batches = json.loads(find_signal(block, _INDEX).annotations["batches"])
    return [reader.batch(**described) for described in batches]


def _arrays(evidence: BlockEvidence) -> list[tuple[str, np.ndarray]]:
    """Return a batch's arrays in the order in which they are read. Equal ones are left out."""
    sums = evidence.sums
    arrays = [
        (_INDEX, np.array(evidence.profiles)),
        ("block_counts", np.concatenate([getattr(sums, name) for name in COUNTS], axis=2)),
        ("block_power", sums.power),
    ]
    if sums.shared is not sums.power:
        arrays.append(("block_shared", sums.shared))
    if sums.summed_power is not sums.power:
        arrays.append(("block_summed_power", sums.summed_power))
    arrays.append(("block_cross", evidence.cross))
    if evidence.summed_cross is not evidence.cross:
        arrays.append(("block_summed_cross", evidence.summed_cross))
    arrays.append(("block_joint_rates", evidence.joint_rate))
    for units in evidence.units.values():
        counts = np.vstack([units.n_spikes, units.rate, units.joint_rate])
        arrays += [("unit_counts", counts[..., None])]
        arrays += [("unit_cross", units.cross), ("unit_power", units.power)]
    return [(measure, values) for measure, values in arrays if values.size]


def _described(evidence: BlockEvidence) -> dict[str, Any]:
    sums = evidence.sums
    return {
        "n_blocks": len(sums.power),
        "n_entries": sums.power.shape[1],
        "channels": evidence.channels,
        "pairs": np.column_stack([np.reshape(evidence.pairs, (-1, 2)), evidence.entries])
        .astype(int)
        .tolist(),
        "inflation": evidence.inflation,
        "has_shared": sums.shared is not sums.power,
        "has_summed_power": sums.summed_power is not sums.power,
        "has_summed_cross": evidence.summed_cross is not evidence.cross,
        "units": [[*pair, *units.power.shape] for pair, units in evidence.units.items()],
    }


class _Reader:
    """Takes array after array from a Block's signals, without copying them."""

    def __init__(self, block: neo.Block, layout: Layout) -> None:
        self._block, self._layout = block, layout
        self._rest: dict[str, np.ndarray] = {}

    def batch(
        self,
        n_blocks: int,
        n_entries: int,
        channels: list[int],
        pairs: list[list[int]],
        inflation: float,
        has_shared: bool,
        has_summed_power: bool,
        has_summed_cross: bool,
        units: list[list[int]],
    ) -> BlockEvidence:
        """Return the next batch, given what `_described` says of it."""
        n_frequencies = self._layout.n_frequencies
        by_entry = n_blocks, n_entries, n_frequencies
        by_pair = n_blocks, len(pairs), n_frequencies
        profiles = self._next(_INDEX, len(Profile._fields), n_entries, n_frequencies)
        counts = self._next("block_counts", n_blocks, n_entries, len(COUNTS))
        power = self._next("block_power", *by_entry)
        sums = Sums(
            power=power,
            shared=self._next("block_shared", *by_entry) if has_shared else power,
            summed_power=self._next("block_summed_power", *by_entry) if has_summed_power else power,
            **dict(zip(COUNTS, np.split(counts, len(COUNTS), axis=2), strict=True)),
        )
        cross = self._next("block_cross", *by_pair, dtype=np.result_type(power, np.complex64))
        summed_cross = (
            self._next("block_summed_cross", *by_pair) if has_summed_cross and pairs else cross
        )
        return BlockEvidence(
            layout=self._layout,
            channels=channels,
            pairs=[(i, j) for i, j, *_ in pairs],
            entries=np.array([pair[2:] for pair in pairs], dtype=int).reshape(-1, 2),
            profiles=Profile(*profiles),
            sums=sums,
            cross=cross,
            summed_cross=summed_cross,
            joint_rate=self._next("block_joint_rates", n_blocks, len(pairs), 1),
            inflation=inflation,
            units={(i, j): self._units(n_blocks, *shape) for i, j, *shape in units},
        )

    def _units(self, n_blocks: int, n_units: int, n_columns: int) -> UnitSums:
        counts = self._next("unit_counts", 1 + 2 * n_blocks, n_units)
        return UnitSums(
            cross=self._next("unit_cross", n_blocks, n_units, n_columns),
            power=self._next("unit_power", n_units, n_columns),
            rate=counts[1 : 1 + n_blocks],
            joint_rate=counts[1 + n_blocks :],
            n_spikes=counts[0],
            columns=range(n_columns),
        )

    def _next(self, measure: str, *shape: int, dtype: Any = float) -> np.ndarray:
        if not (size := math.prod(shape)):
            return np.zeros(shape, dtype)
        if measure not in self._rest:
            self._rest[measure] = np.ravel(find_signal(self._block, measure).magnitude)
        values, self._rest[measure] = np.split(self._rest[measure], [size])
        return values.reshape(shape)
