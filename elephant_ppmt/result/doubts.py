"""Notes on what lowers the coupling in a band's table."""

from __future__ import annotations

import numpy as np

from elephant_ppmt_adapters.basics.messages import listing

from ..estimators.pooled import Pools
from ..inference.doubts import mains_lines, phase_turn
from ..multitaper.layout import Pair


def turning_notes(
    pools: Pools, pairs: list[Pair], band: tuple[float, float], names: list[str]
) -> list[str]:
    """Return a note on the pairs whose phase turns steadily, as it does if a clock drifts."""
    frequencies, turns = pools.layout.frequencies, np.zeros(len(pairs))
    first = np.searchsorted(frequencies, band[0])
    stop = np.searchsorted(frequencies, band[1], "right")
    for pooled, positions, places in pools.split(pairs):
        cross = pooled.evidence.cross[..., first:stop].sum(axis=2)[:, places]
        turns[positions] = np.abs(phase_turn(cross))
    turning = [
        f"{names[i]} ~ {names[j]}" for (i, j), turn in zip(pairs, turns, strict=True) if turn
    ]
    if not turning:
        return []
    return [
        f"the phase of {listing(turning, 3)} turns by up to {turns.max():.1f} rad over the "
        "recording, which lowers pooled coupling. Either a clock drifts or the coupling changes; "
        "look at band(by=...)"
    ]


def mains_notes(
    pools: Pools, pairs: list[Pair], band: tuple[float, float], names: list[str]
) -> list[str]:
    """Return a note on the signals that have mains hum in a band."""
    layout = pools.layout
    blur, humming, lines = layout.half_bandwidth, [], set()
    for channel in sorted({channel for pair in pairs for channel in pair}):
        pooled = pools.of(channel)
        if pooled.evidence.is_noisy[place := pooled.evidence.place[channel]]:
            continue
        power = pooled.power(np.array([place])).value[0]
        if found := mains_lines(power, layout.frequencies, blur, band):
            humming.append(names[channel])
            lines.update(found)
    if not humming:
        return []
    return [
        f"signal {listing(humming, 3)} has a line at {min(lines):g} Hz, like mains hum, which "
        "lowers the band's coupling; regress it out, or move the band"
    ]
