"""A simulated task: trials of two conditions, with a brief coupling in one of them."""

from __future__ import annotations

import neo
import numpy as np
import quantities as pq
from scipy.signal import butter, sosfilt

from ..core.options import check_count

_RATE = 500  # hertz, of the LFP
_START, _STOP = -1.0, 1.5  # seconds from the stimulus
_COUPLED = 0.0, 0.5
_N_UNITS = 4


def task(*, seed: int | None = None, n_trials: int = 80) -> neo.Block:
    """Simulate trials in which four units briefly follow a 40 Hz rhythm of the LFP.

    The trials run from -1 to 1.5 s, and alternate between the conditions "attend" and "ignore". In
    both, the LFP always has the rhythm, and the firing rates double from 10 spikes/s at 0 s. Only
    in "attend" does the log-rate follow the rhythm, from 0 to 0.5 s, with a variance of 0.25.

    Parameters
    ----------
    seed : int, optional
        Of the random numbers. Default: a fresh one.
    n_trials : int
        Of both conditions together.

    Returns
    -------
    neo.Block
        A Segment for each trial, with the annotation `condition` and the signal "lfp". The Group
        "units" holds the spike trains.

    See Also
    --------
    coupling : A continuous recording.

    Examples
    --------
    >>> trials = simulate.task(seed=0, n_trials=2)
    >>> [trial.annotations["condition"] for trial in trials.segments]
    ['attend', 'ignore']
    """
    check_count("n_trials", n_trials)
    rng = np.random.default_rng(seed)
    times = np.arange(round((_STOP - _START) * _RATE) + 1) / _RATE + _START
    noise = rng.standard_normal((3, n_trials, _RATE + len(times)))  # with a second to settle in
    rhythm = sosfilt(butter(2, (35, 45), "band", fs=_RATE, output="sos"), noise[0])[:, _RATE:]
    rhythm /= rhythm.std()
    background = sosfilt(butter(1, 5, fs=_RATE, output="sos"), noise[1])[:, _RATE:]
    lfp = 20 * rhythm + 300 * background + 10 * noise[2, :, _RATE:]

    block, trains = neo.Block(name="A simulated task"), []
    for trial in range(n_trials):
        is_attended = trial % 2 == 0
        gain = 0.5 * is_attended * ((times >= _COUPLED[0]) & (times < _COUPLED[1]))
        rate = np.where(times < 0, 10, 20) * np.exp(gain * rhythm[trial] - gain**2 / 2)
        segment = neo.Segment(condition="attend" if is_attended else "ignore")
        for unit in range(_N_UNITS):
            spikes = np.repeat(times, rng.poisson(rate / _RATE))
            spikes = np.sort(spikes + rng.uniform(-0.5, 0.5, len(spikes)) / _RATE)
            spikes = spikes[(spikes >= _START) & (spikes < _STOP)]
            trains.append(neo.SpikeTrain(spikes, _STOP, "s", t_start=_START, name=f"unit {unit}"))
        segment.spiketrains = trains[-_N_UNITS:]
        clock = {"sampling_rate": _RATE * pq.Hz, "t_start": _START * pq.s}
        segment.analogsignals = [neo.AnalogSignal(lfp[trial], "uV", name="lfp", **clock)]
        block.segments.append(segment)
    units = neo.Group(name="units")
    units.spiketrains = trains
    block.groups.append(units)
    return block
