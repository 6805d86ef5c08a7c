"""What a decimated signal keeps of its full rate: its passband, and the flaws that showed there.

Flaws are filed under a fingerprint of their column, in seconds from its first sample. So they
survive a shift and a choice of columns, and lapse once the samples are sliced or changed.
"""

from __future__ import annotations

import json
from collections.abc import Sequence
from typing import Any

import neo
import numpy as np

from ..basics.intervals import complement, overlapping
from ..basics.neo_types import extent
from ..basics.time_grid import TimeGrid
from .signal_flaws import Flaws

PASSBAND_ANNOTATION = "ppmt_passband"  # hertz, up to which a decimated signal is faithful
_FLAWS_ANNOTATION = "ppmt_full_rate_flaws"
_MARGIN = 0.05  # seconds: a flaw is a frame wider on both sides, and so is what exclusion hides


def keep_flaws(signal: neo.AnalogSignal, flaws: Sequence[Flaws | None], zero: float = 0.0) -> None:
    """Let a new signal keep the flaws of its columns, whose times are later by `zero`."""
    start, stop = np.add(extent(signal), zero)
    kept: dict[str, list[Any]] = {}
    for key, found in zip(_fingerprints(signal), flaws, strict=True):
        if found is not None:
            rows = [overlapping(r, start, stop) - start if len(r) else r for r in found[:2]]
            kept[key] = [rows[0].tolist(), rows[1].tolist(), found.clipped]
    signal.annotations[_FLAWS_ANNOTATION] = json.dumps(kept)


def kept_flaws(signal: Any) -> list[Flaws | None]:
    """Return the flaws of each column at its full rate; None where they are not known."""
    if not isinstance(signal, neo.AnalogSignal) or _FLAWS_ANNOTATION not in signal.annotations:
        return [None] * signal.shape[1]
    kept, start = dict[str, Any](), extent(signal)[0]
    for part in signal.annotations[_FLAWS_ANNOTATION].split(";"):  # as Neo merges annotations
        kept |= json.loads(part)
    found: list[Flaws | None] = []
    for key in _fingerprints(signal):
        if key in kept:
            *times, clipped = kept[key]
            rows = [np.array(r) + start if r else Flaws().artefact for r in times]
            found.append(Flaws(rows[0], rows[1], clipped))
        else:
            found.append(None)
    return found


def still_in_use(flaws: Flaws, grid: TimeGrid, excluded: np.ndarray) -> Flaws:
    """Return the flaws that lie on a grid, and whose core is not excluded."""
    if not len(flaws.artefact) and not len(flaws.dropout):
        return flaws
    usable = complement(excluded + np.array([-_MARGIN, _MARGIN])).clip(grid.t_start, grid.t_stop)
    usable = usable[usable[:, 1] > usable[:, 0]]
    left = []
    for rows in flaws[:2]:
        margin = np.minimum(_MARGIN, np.diff(rows) / 2.01)
        cores = rows + margin * [1, -1]
        left.append(rows[[bool(len(overlapping(usable, *core))) for core in cores]])
    return Flaws(left[0], left[1], flaws.clipped)


def _fingerprints(signal: neo.AnalogSignal) -> list[str]:
    values = np.ascontiguousarray(signal.magnitude[:: len(signal) // 16 + 1], dtype=np.float64)
    return [f"{total:x}" for total in (values.view(np.uint64).sum(axis=0) + len(signal)).tolist()]
