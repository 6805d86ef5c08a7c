"""Notice trials that hold the same data. Their clocks cannot tell, as each may start at zero."""

from __future__ import annotations

from itertools import pairwise, starmap
from typing import Any

import neo
import numpy as np

from ..basics.notes import Note
from ..basics.physical_units import spike_seconds

TWICE = "is there twice, which the tests take for new data"
_FEWEST_VALUES = 6  # different ones in a row, which chance does not repeat
_MOST_TRAINS = 20  # of a trial, to look at


def overlap_notes(trains: list[list[Any]], signals: list[list[Any]]) -> list[Note]:
    """Return a note if some trials end with the spikes or samples that the next begins with."""
    if len(trains) < 2:
        return []
    by_spikes = starmap(_overlap, pairwise(map(_intervals, trains)))
    by_samples = starmap(_overlap, pairwise(map(_samples, signals)))
    count = sum(map(any, zip(by_spikes, by_samples, strict=True)))
    return (
        [Note("trials-overlap", f"{count} trials overlap the next, so that data {TWICE}")]
        if count
        else []
    )


def _intervals(trains: list[Any]) -> np.ndarray:
    """Return the intervals between the spikes of a trial's first trains."""
    times = [
        spike_seconds(train) for train in trains[:_MOST_TRAINS] if isinstance(train, neo.SpikeTrain)
    ]
    return np.diff(np.sort(np.concatenate([np.empty(0), *times])))


def _samples(signals: list[Any]) -> np.ndarray:
    """Return a trial's first column, unless it would have to be loaded."""
    is_held = signals and isinstance(signals[0], neo.AnalogSignal)
    return signals[0].magnitude[:, 0] if is_held else np.empty(0)


def _overlap(first: np.ndarray, second: np.ndarray) -> bool:
    """Tell whether two traces share a stretch. A periodic one, such as a stimulus, cannot tell."""
    is_shared = _runs_into(first, second) or _runs_into(second, first)
    return is_shared and not (_runs_into(first, first) or _runs_into(second, second))


def _runs_into(earlier: np.ndarray, later: np.ndarray) -> bool:
    """Tell whether the end of one trace is the beginning of another."""
    if len(np.unique(later[: 2 * _FEWEST_VALUES].astype(np.float32))) < _FEWEST_VALUES:
        return False
    starts = 1 + np.flatnonzero(_same(earlier[1:-_FEWEST_VALUES], later[0]))
    for start in starts.tolist():
        length = min(len(earlier) - start, len(later))
        if _same(earlier[start : start + length], later[:length]).all():
            return True
    return False


def _same(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.isclose(first, second, rtol=1e-6, atol=0)
