"""Notice spikes and signals whose spans show that they are on different clocks."""

from __future__ import annotations

from typing import NamedTuple

import neo
import numpy as np

from elephant_ppmt_adapters.arrays.recording import Recording
from elephant_ppmt_adapters.basics.messages import span_text
from elephant_ppmt_adapters.basics.neo_types import extent
from elephant_ppmt_adapters.basics.notes import Note
from elephant_ppmt_adapters.basics.physical_units import spike_seconds

_LONGEST_SILENCE = 20  # mean intervals between all spikes, that a recording may start or end with
_SHORTEST_PAUSE = 10  # such silences; a shorter one could match by chance


class _Span(NamedTuple):
    start: float
    stop: float

    def __str__(self) -> str:
        return f"from {span_text(self.start, self.stop)}"


def span_notes(recording: Recording, gaps: dict[int, np.ndarray]) -> list[Note]:
    """Return a note if spikes and a signal hold equally much time, but in different places.

    `gaps` has the (start, stop) rows of each signal channel's missing time.
    """
    trial = recording.trials[0]
    times = [spike_seconds(train) for train in trial.trains if isinstance(train, neo.SpikeTrain)]
    spikes = np.concatenate([np.empty(0), *times])
    if len(recording.trials) > 1 or len(spikes) < 2:
        return []
    ours = _Span(spikes.min(), spikes.max())
    silence = _LONGEST_SILENCE * (ours.stop - ours.start) / len(spikes)
    missing = {_Span(*extent(trial.items(c)[0])): np.diff(rows).sum() for c, rows in gaps.items()}
    for theirs, gap in missing.items():
        if cause := _mismatch(spikes, ours, theirs, gap, silence):
            return [
                Note(
                    "clock-offset",
                    f"the spikes run {ours} and a signal {theirs}. If they were recorded together, "
                    f"{cause}",
                )
            ]
    return []


def _mismatch(spikes: np.ndarray, ours: _Span, theirs: _Span, gap: float, silence: float) -> str:
    """Return what would explain two spans: an offset, or a pause that one clock has left out."""
    early, late = np.subtract(theirs, ours)
    longer = late - early  # by how much the signal outlasts the spikes
    # Both ends are off in the same direction, by about as much; one side may have been trimmed.
    least = min(abs(early), abs(late))
    if early * late > 0 and least > silence and abs(longer) < max(2 * silence, least):
        offset = early if abs(longer) > 2 * silence else (early + late) / 2
        return (
            f"their clocks are offset by {offset:.3g} s, which erases coupling; shift "
            "one with time_shift"
        )
    if abs(longer) < _SHORTEST_PAUSE * silence:
        return ""
    keeper, pause = "signal's", gap
    if longer < 0:
        intervals = np.diff(np.sort(spikes))
        keeper, pause = "spikes'", intervals[intervals > _SHORTEST_PAUSE * silence / 2].sum()
    if abs(abs(longer) - pause) > 2 * silence:
        return ""
    return (
        f"only the {keeper} clock has kept a pause of {pause:.3g} s, which erases coupling after "
        "it; put the pause into both"
    )
