"""`remove_spike_leakage`: an LFP without the waveforms of spikes."""

from __future__ import annotations

import neo
import numpy as np
import quantities as pq

from ..arrays.containers import signal_list
from ..arrays.recording import Trial, as_recording
from ..arrays.samples import Samples
from ..arrays.unusable_time import marks_of
from ..basics.argument_types import SpikeInput
from ..basics.neo_types import is_binned
from ..basics.notes import Note, warn_once
from ..basics.physical_units import time_span
from .lagged_spikes import LaggedSpikes
from .new_objects import signal_like
from .waveform_fit import remove_waveforms

_LOWEST_RATE = 500.0  # hertz; under it there are too few high frequencies


def remove_spike_leakage(
    signal: neo.AnalogSignal,
    spiketrains: SpikeInput,
    *,
    lags: tuple[pq.Quantity, pq.Quantity] = (-5 * pq.ms, 15 * pq.ms),
) -> neo.AnalogSignal:
    """Return a copy of a signal without the waveforms that spikes leave in it.

    Parameters
    ----------
    signal : neo.AnalogSignal
        Each column is cleaned on its own. Clean the whole recording before cutting trials,
        and at its full rate. Time that `read_nwb` has marked as unusable has no say in the fit.
    spiketrains
        The units that may leak, in any form of one trial. Each gets its own waveform.
    lags : (Quantity, Quantity)
        When a waveform begins and ends, from the time of its spike. Only what shows above
        110 Hz is removed. Real coupling up there, as to ripples, cannot be told from it.

    See Also
    --------
    find_artifacts : Finds time to leave out instead.

    Examples
    --------
    The simulated LFP holds no waveforms, so nothing is removed:

    >>> lfp = recording.signals[0]
    >>> cleaned = remove_spike_leakage(lfp, recording.spiketrains["units"][:3])
    >>> print((cleaned == lfp).all())
    True
    """
    (signal,) = signal_list([signal])
    samples = Samples(signal, list(range(signal.shape[1])))
    trial = _only_trial(spiketrains)
    spikes = LaggedSpikes(trial.trains, samples, time_span(lags, "lags"))
    notes: list[Note] = []
    excluded = np.vstack([trial.excluded, *marks_of([], [signal], None, []).values()])
    if samples.rate < _LOWEST_RATE:
        notes.append(
            Note(
                "leakage-rate-too-low",
                f"at a sampling rate of {samples.rate:g} Hz, waveforms cannot be told from real "
                f"coupling, so some or all of them stay; clean a signal of {_LOWEST_RATE:g} Hz or "
                "more",
            )
        )
    stored = samples.read(0, signal.shape[0])
    values = stored.astype(np.result_type(stored.dtype, np.float32))
    is_usable = ~samples.within(excluded)
    for number, column in enumerate(values.T):
        known = np.isfinite(column) & is_usable
        if remove_waveforms(column, known, spikes):
            notes.append(
                Note(
                    "leakage-confounded",
                    f"in column {number}, broad gamma coupling cannot be told from the slow part "
                    "of the waveforms, so its coherence may be off by 0.1 or more; use another "
                    "electrode",
                )
            )
    warn_once(notes)
    return signal_like(signal, values, samples.start)


def _only_trial(spiketrains: SpikeInput) -> Trial:
    trials = as_recording(spiketrains).trials
    if len(trials) > 1 or not trials[0].ensembles or any(map(is_binned, trials[0].ensembles)):
        raise ValueError("spiketrains must hold the spike times of one trial, and no binned counts")
    return trials[0]
