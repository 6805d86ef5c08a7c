"""Find the signals of a result's Block by their annotations."""

from __future__ import annotations

from bisect import bisect_left
from itertools import chain
from typing import Any

import neo
import quantities as pq

from ..multitaper.layout import Pair


def _pair_of(signal: Any) -> Pair:
    return int(signal.annotations.get("channel_i", -1)), int(
        signal.annotations.get("channel_j", -1)
    )


def _holding(block: neo.Block, measure: str) -> Any:
    """Return the list in which the signals of a measure lie."""
    segment = block.segments[0]
    return segment.analogsignals if measure in ("psd", "csd") else segment.irregularlysampledsignals


def stored(block: neo.Block, measure: str) -> dict[Pair, Any]:
    """Return the Block's signals that hold a measure, by pair."""
    signals = _holding(block, measure)
    return {_pair_of(s): s for s in signals if s.annotations.get("measure") == measure}


def spectra(block: neo.Block) -> dict[Pair, Any]:
    """Return the Block's auto- and cross-spectra, by pair."""
    return stored(block, "psd") | stored(block, "csd")


def find_signal(block: neo.Block, measure: str, pair: Pair | None = None) -> Any:
    """Return the signal of a measure and pair, or of any pair; None if there is none."""
    signals = _holding(block, measure)
    # Bisection finds it at once among thousands, unless the user has reordered the list.
    start = 0 if pair is None else bisect_left(signals, pair, key=_pair_of)
    for signal in chain(signals[start : start + 2], signals):
        if signal.annotations.get("measure") == measure and pair in (None, _pair_of(signal)):
            return signal
    return None


def signal_units(block: neo.Block) -> list[Any]:
    """Return the unit of each continuous channel; dimensionless if it was not estimated."""
    powers, notes = stored(block, "psd"), block.annotations
    return [
        (powers[c, c].units * pq.Hz) ** 0.5 if (c, c) in powers else pq.dimensionless
        for c in range(notes["n_ensembles"], len(notes["channel_names"]))
    ]
