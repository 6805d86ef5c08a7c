"""Notice spikes and signals whose spans show that they are on different clocks."""

from __future__ import annotations

import neo
import numpy as np
import quantities as pq

from elephant_ppmt_adapters.kinds import extent
from elephant_ppmt_adapters.recording import Recording
from elephant_ppmt_adapters.units import factor

_LONGEST_SILENCE = 20  # mean intervals between all spikes, that a recording may start or end with


def span_notes(recording: Recording) -> list[str]:
    """Return a note if the spikes last as long as a signal does, but start and end elsewhere."""
    trial = recording.trials[0]
    trains = [train for train in trial.trains if isinstance(train, neo.SpikeTrain) and len(train)]
    if len(recording.trials) > 1 or not trains:
        return []
    ends = [
        np.array([train.magnitude.min(), train.magnitude.max()]) * factor(train, pq.s)
        for train in trains
    ]
    first, last = np.min(ends), np.max(ends)
    silence = _LONGEST_SILENCE * (last - first) / sum(map(len, trains))
    for start, stop in {extent(signal) for signal, _ in trial.columns}:
        shifts = np.array([start - first, stop - last])
        if np.abs(shifts).min() > silence and np.ptp(shifts) < 2 * silence:
            return [
                f"the spikes, from {first:g} to {last:g} s, last as long as a signal from "
                f"{start:g} to {stop:g} s. If they were recorded together, their clocks are offset "
                f"by {shifts.mean():.3g} s, which erases coupling; shift one with time_shift"
            ]
    return []
