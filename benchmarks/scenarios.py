"""Simulated recordings and scores that the accuracy studies and the tests share."""

from __future__ import annotations

from typing import Any

import neo
import numpy as np
import quantities as pq

from elephant_ppmt import EvolutionarySpectrum, simulate
from elephant_ppmt.simulate import Simulation

BURSTS = {"bursts": 0.55}
KINDS: dict[str, dict[str, Any]] = {
    "Poisson": {},
    "bursts": BURSTS,
    "bursts, 0.5 events/s": BURSTS | {"firing_rate": 0.5},
    "regular": {"regularity": 4, "n_units": 3, "firing_rate": 30, "modulation": 0.2},
    "fields": BURSTS | {"firing_rate": 1, "fields": 1.3},
    "private": {"private": 0.5, "n_units": 5, "firing_rate": 5},
    "phases within 1.5 rad": {"gain_range": (0.4, 1.3), "phase_spread": 1.5},
    "phases anywhere": BURSTS | {"gain_range": (0.4, 1.3), "phase_spread": np.pi},
    "1 bursty": BURSTS | {"n_units": 1, "firing_rate": 10},
    "1 regular": {"regularity": 4, "n_units": 1, "firing_rate": 30, "modulation": 0.3},
    "1 with a dead time": {"dead_time": 5 * pq.ms, "n_units": 1, "firing_rate": 40},
    "2 of any gain and phase": {
        "n_units": 2,
        "firing_rate": 10,
        "gain_range": (0.4, 1.3),
        "phase_spread": np.pi,
    },
    "1 fast among 10 sparse": {"n_units": 11, "firing_rate": [30, *[0.5] * 10], "regularity": 4},
    "bursts at 40 Hz": BURSTS | {"frequency": 40, "firing_rate": 10, "duration": 75 * pq.s},
    "1 regular at 40 Hz": {
        "regularity": 4,
        "n_units": 1,
        "frequency": 40,
        "firing_rate": 30,
        "modulation": 0.5,
    },
    "bursts, broad rhythm": BURSTS | {"bandwidth": 2.5},
    "1 bursty, broad rhythm": BURSTS | {"bandwidth": 2, "n_units": 1, "firing_rate": 20},
}
"""Options of `simulate.coupling`, by kind of neuron."""


def neurons(kind: str, seed: int, **options: Any) -> Simulation:
    """Simulate a kind of neuron. In an ensemble, rates are drawn from 0.4 to 1.6 times the mean."""
    study = {"n_units": 20, "firing_rate": 2} | KINDS[kind] | options
    if np.ndim(study["firing_rate"]) == 0 and study["n_units"] > 1:
        study["firing_rate"] *= np.random.default_rng([seed, 1]).uniform(0.4, 1.6, study["n_units"])
    return simulate.coupling(
        seed=seed, **{"sampling_rate": 62.5 * study.get("frequency", 8)} | study
    )


def near(result: EvolutionarySpectrum, frequency: float, distance: float) -> np.ndarray:
    """Return the mask of the frequencies within `distance` hertz of one."""
    return np.abs(result.frequencies.magnitude - frequency) <= distance * (1 + 1e-9)


def band_power(result: EvolutionarySpectrum, channel: int, peak: float) -> float:
    """Return the mean power within 25% of a peak, which holds all of the study's rhythm."""
    density = result.psd(channel).magnitude[:, near(result, peak, peak / 4)]
    return float(np.nanmean(density.sum(axis=1)) * result.annotations["frequency_resolution"])


def at_peak(signal: neo.AnalogSignal, peak: float) -> np.ndarray:
    """Return the columns within the study's taper half-bandwidth of a peak."""
    distance = np.abs(signal.array_annotations["frequency"].magnitude - peak)
    return signal.magnitude[:, distance <= peak / 16 * (1 + 1e-9)]


def bursty(simulation: Simulation, seed: int) -> list[neo.SpikeTrain]:
    """Return the units with up to three more spikes, 4 to 8 ms apart, after each one."""
    rng, trains = np.random.default_rng(seed), []
    for train in simulation.spiketrains["units"]:
        delays = np.cumsum(rng.uniform(0.004, 0.008, (len(train), 3)), axis=1)
        kept = np.arange(3) < rng.integers(0, 4, (len(train), 1))
        times = np.append(train.magnitude, (train.magnitude[:, None] + delays)[kept])
        trains.append(neo.SpikeTrain(np.sort(times[times < train.t_stop]) * pq.s, train.t_stop))
    return trains


def drifting(simulation: Simulation, seed: int) -> list[neo.SpikeTrain]:
    """Return the units, thinned so that their rates fall tenfold over the recording."""
    rng = np.random.default_rng(seed)
    return [
        train[rng.random(len(train)) < 0.1 ** (train.magnitude / float(train.t_stop))]
        for train in simulation.spiketrains["units"]
    ]


def swinging(simulation: Simulation, seed: int) -> list[neo.SpikeTrain]:
    """Return the units, thinned to a quarter by swings of about a second, as in place fields."""
    rng, trains = np.random.default_rng(seed), simulation.spiketrains["units"]
    knots = np.arange(float(trains[0].t_stop) + 1)
    kept = rng.random(len(knots)) ** 3
    return [t[rng.random(len(t)) < np.interp(t.magnitude, knots, kept)] for t in trains]


def refractory(simulation: Simulation, seed: int) -> list[neo.SpikeTrain]:
    """Return the units without the spikes that come within 5 ms of the one before."""
    trains = simulation.spiketrains["units"]
    return [train[np.diff(train.magnitude, prepend=-1) > 0.005] for train in trains]


VARIANTS = {"bursty": bursty, "drift": drifting, "swings": swinging, "dead time": refractory}


def as_trials(simulation: Simulation, length: float) -> neo.Block:
    """Return the recording cut into trials of `length` seconds."""
    block, (lfp,) = neo.Block(), simulation.signals
    for start in np.arange(0, float(lfp.duration.rescale(pq.s)) - length / 2, length):
        span: Any = (start * pq.s, (start + length) * pq.s)
        segment = neo.Segment()
        segment.spiketrains = [t.time_slice(*span) for t in simulation.spiketrains["units"]]
        segment.analogsignals.append(lfp.time_slice(*span))
        block.segments.append(segment)
    return block
