"""Notes on what lowers the coupling in a band's table."""

from __future__ import annotations

import numpy as np

from elephant_ppmt_adapters.basics.messages import listing
from elephant_ppmt_adapters.basics.notes import Note

from ..estimators.pooled import Pools
from ..inference.band import band_widths
from ..inference.doubts import leaked_power, mains_lines, phase_turn
from ..multitaper.layout import Pair

_LEAKED = 0.1  # of a signal's power in a band


def turning_notes(
    pools: Pools, pairs: list[Pair], band: tuple[float, float], names: list[str]
) -> list[Note]:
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
        Note(
            "phase-turns",
            f"the phase of {listing(turning, 3)} turns by up to {turns.max():.1f} rad over the "
            "recording, which lowers pooled coupling. Either a clock drifts or the coupling "
            "changes; look at band(by=...)",
        )
    ]


def signal_notes(
    pools: Pools,
    pairs: list[Pair],
    band: tuple[float, float],
    names: list[str],
    effect: str = "lowers the band's coupling",
) -> list[Note]:
    """Return notes on the signals that have mains hum in a band, or power that has leaked in."""
    layout, (columns, widths) = pools.layout, band_widths(pools.layout, *band)
    humming, lines, swamped = [], set(), {}
    for channel in sorted({channel for pair in pairs for channel in pair}):
        if (power := signal_power(pools, channel)) is None:
            continue
        if found := mains_lines(power, layout.frequencies, layout.half_bandwidth, band):
            humming.append(names[channel])
            lines.update(found)
        if leaked_power(power, layout)[columns] @ widths > _LEAKED * power[columns] @ widths:
            swamped[names[channel]] = layout.frequencies[power.argmax()]
    notes = []
    if humming:
        notes.append(
            Note(
                "mains-hum",
                f"signal {listing(humming, 3)} has a line at {min(lines):g} Hz, like mains hum, "
                f"which {effect}; regress it out, or move the band",
                humming,
            )
        )
    if swamped:
        notes.append(
            Note(
                "taper-leakage",
                f"signal {listing(swamped, 3)} has so much power near {min(swamped.values()):g} Hz "
                f"that it leaks through the tapers into the band, which {effect}; "
                "filter it out first, with a high-pass if it is a slow wander",
                list(swamped),
            )
        )
    return notes


def signal_power(pools: Pools, channel: int) -> np.ndarray | None:
    """Return a channel's pooled spectrum; None if it has spiking noise, which hides any leakage."""
    pooled = pools.of(channel)
    place = pooled.evidence.place[channel]
    return None if pooled.evidence.is_noisy[place] else pooled.power(np.array([place])).value[0]
