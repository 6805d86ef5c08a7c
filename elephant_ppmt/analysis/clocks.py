"""Notice clocks that would mislead: too coarse for the bins, or not the same for all inputs."""

from __future__ import annotations

from typing import NamedTuple

import neo
import numpy as np

from elephant_ppmt_adapters.arrays.recording import Recording
from elephant_ppmt_adapters.basics.messages import span_text
from elephant_ppmt_adapters.basics.neo_types import extent
from elephant_ppmt_adapters.basics.notes import Note
from elephant_ppmt_adapters.basics.physical_units import spike_seconds
from elephant_ppmt_adapters.basics.time_grid import whole

from .plan import Plan
from .signals import ScannedSignal
from .spikes import PlacedSpikes

_HARMLESS_TICKS = 20  # per bin; the beat of a finer spike clock is below any noise
_LONGEST_SILENCE = 20  # mean intervals between all spikes, that a recording may start or end with
_SHORTEST_PAUSE = 10  # such silences; a shorter one could match by chance


class _Span(NamedTuple):
    start: float
    stop: float

    def __str__(self) -> str:
        return f"from {span_text(self.start, self.stop)}"


def tick_notes(ensembles: dict[int, PlacedSpikes], plan: Plan) -> list[Note]:
    """Return a note for each ensemble whose spike times lie on a clock that beats with the bins."""
    bin_size, notes = plan.layout.bin_size, []
    for channel, spikes in ensembles.items():
        tick = spikes.tick
        if tick and bin_size / tick < _HARMLESS_TICKS and not whole(bin_size / tick, 0.01):
            message = (
                f"spike times lie on a clock of {tick:.4g} s that does not divide the bin_size of "
                f"{bin_size:g} s, which can add a false spectral line; give a multiple of it as "
                "bin_size"
            )
            notes.append(Note("coarse-spike-clock", message, [plan.names[channel]]))
    return notes


def span_notes(recording: Recording, signals: dict[int, ScannedSignal]) -> list[Note]:
    """Return a note if spikes and a signal hold equally much time, but in different places."""
    if len(recording.trials) > 1 or not signals:
        return []
    (trial,) = recording.trials
    times = [spike_seconds(train) for train in trial.trains if isinstance(train, neo.SpikeTrain)]
    spikes = np.concatenate([np.empty(0), *times])
    if len(spikes) < 2:
        return []
    ours = _Span(spikes.min(), spikes.max())
    silence = _LONGEST_SILENCE * (ours.stop - ours.start) / len(spikes)
    gaps = {}
    for channel, signal in signals.items():
        (source,), (missing,) = trial.items(channel), signal.missing
        gaps[_Span(*extent(source))] = 0.0 if missing is None else np.diff(missing).sum()
    for theirs, gap in gaps.items():
        if cause := _mismatch(spikes, ours, theirs, gap, silence):
            message = (
                f"the spikes run {ours} and a signal {theirs}. If they were recorded together, "
                f"{cause}"
            )
            return [Note("clock-offset", message)]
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
