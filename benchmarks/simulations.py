"""Simulated recordings, errors of spike sorting and scores, which the studies and tests share."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import neo
import numpy as np
import quantities as pq
from scipy import fft
from scipy import signal as dsp
from scipy.signal import lfilter

from elephant_ppmt import EvolutionarySpectrum, ppmt_evolutionary_spectrum, simulate
from elephant_ppmt.simulate import Simulation
from elephant_ppmt.simulate.coupling_study import Neuron
from elephant_ppmt.simulate.simulation import as_trains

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

RATE = 250  # Hz, of all these processes unless one says otherwise
BACKGROUND = 0.2  # the deviation of the LFP's 1/f noise, beside a rhythm's of 1
Recording = tuple[list[neo.SpikeTrain], neo.AnalogSignal]
Times = list[np.ndarray]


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


class Draws:
    """Random processes of one seed and length."""

    def __init__(self, seed: Any, seconds: float, rate: float = RATE) -> None:
        self.rng, self.seconds, self.rate = np.random.default_rng(seed), seconds, rate
        self.times = np.arange(round(seconds * rate)) / rate

    def shaped(self, power: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Return Gaussian noise of unit expected variance, with a spectrum of this shape."""
        n = len(self.times)
        shape = power(fft.rfftfreq(n, 1 / self.rate))
        white = fft.rfft(self.rng.standard_normal(n))
        return fft.irfft(white * np.sqrt(shape / shape.mean()), n)

    def rhythm(self, peak: float = 8.0, width: float = 0.7) -> np.ndarray:
        """Return a Gaussian rhythm."""
        return self.shaped(lambda f: np.exp(-0.5 * ((f - peak) / width) ** 2))

    def cycle(self, peak: float | np.ndarray = 8.0, jitter: float = 0.4) -> np.ndarray:
        """Return the phase of a rhythm of even amplitude, whose frequency jitters."""
        frequency = peak + jitter * self.rhythm(0, 0.5)
        return 2 * np.pi * np.cumsum(frequency) / self.rate

    def steps(self, length: float, low: float, high: float) -> np.ndarray:
        """Return a level that is drawn afresh every `length` seconds."""
        places = ((self.times + self.rng.uniform(0, length)) // length).astype(int)
        return self.rng.uniform(low, high, places[-1] + 1)[places]

    def episodes(self, length: float) -> np.ndarray:
        """Return the mask of episodes that take a quarter of the time, on a grid of 2 s."""
        mask, start = np.zeros(len(self.times), dtype=bool), 0.0
        while start < self.seconds:
            start += 2 * np.ceil(self.rng.exponential(3 * length - 1) / 2)
            mask |= (self.times >= start) & (self.times < start + length)
            start += length
        return mask

    def units(
        self, gain: np.ndarray, count: int, rate: float, bursts: float = 0.0
    ) -> list[neo.SpikeTrain]:
        """Return units whose rate of events follows `gain`."""
        times = Neuron(bursts).spikes(self.rng, gain / gain.mean(), self.rate, np.full(count, rate))
        return as_trains(times, self.seconds)

    def lfp(self, rhythm: np.ndarray, background: float = BACKGROUND) -> neo.AnalogSignal:
        """Return a rhythm with 1/f noise."""
        values = rhythm + background * self.shaped(lambda f: 1 / np.maximum(f, 0.5))
        return self.signal(values)

    def signal(self, values: np.ndarray, name: str = "lfp") -> neo.AnalogSignal:
        """Return values as a signal."""
        return neo.AnalogSignal(values, units="uV", sampling_rate=self.rate * pq.Hz, name=name)

    def coupled(
        self,
        coherence: Any,
        depth: Any = 0.7,
        phase: Any = 0.0,
        gain: Any = 1.0,
        count: int = 20,
        rate: float = 2.0,
        bursts: float = 0.0,
    ) -> Recording:
        """Return units and an LFP. The first four arguments may vary in time."""
        shared = self.rhythm()
        turned = (dsp.hilbert(shared) * np.exp(-1j * phase)).real if np.any(phase) else shared
        drive = depth * (np.sqrt(coherence) * turned + np.sqrt(1 - coherence) * self.rhythm())
        return self.units(gain * np.exp(drive - depth**2 / 2), count, rate, bursts), self.lfp(
            shared
        )


def analyse(
    *inputs: Any, window: float = 4, top: float = 25, **options: Any
) -> EvolutionarySpectrum:
    """Analyse a recording on one worker; pooled, unless `average` says otherwise."""
    options = {"average": True, "n_jobs": 1} | options
    return ppmt_evolutionary_spectrum(
        *inputs, window_size=window * pq.s, max_frequency=top, **options
    )


def events(seed: Any, peak: float, length: float, boost: float, locking: float) -> Recording:
    """Return 200 s with 100 ripples or bursts of a rhythm, in which ten units fire more."""
    draws = Draws(seed, 200, 1000 if peak > 50 else RATE)
    onsets = np.bincount(draws.rng.integers(len(draws.times), size=100), minlength=len(draws.times))
    envelope = np.convolve(onsets, np.hanning(round(length * draws.rate)), "same").clip(0, 1)
    wave = envelope * draws.rhythm(peak, peak / 16)
    gain = (1 + boost * envelope) * np.exp(locking * wave)
    return draws.units(gain, 10, 2), draws.lfp(3 * wave, background=1)


def place_cells(seed: Any, count: int = 30, locking: float = 0.4) -> tuple[Recording, float]:
    """Return cells that precess through their fields on a ring, and their true coupled power."""
    draws = Draws(seed, 600)
    theta = draws.cycle(8.5)
    position = 0.08 * draws.times + 0.1 * draws.rhythm(0, 0.03)
    units, resultants = [], []
    for centre in np.arange(count) / count:
        distance = (position - centre + 0.5) % 1 - 0.5
        field = np.exp(-0.5 * (distance / 0.05) ** 2) + 0.01
        precessing = theta + 2 * np.pi * distance / 0.08
        gain = field * np.exp(locking * np.cos(theta - 2) + np.cos(precessing))
        units += draws.units(gain, 1, 1.0)
        resultants.append(np.average(np.exp(1j * theta), weights=gain))
    return (units, draws.lfp(np.sqrt(2) * np.cos(theta))), 2 * abs(np.mean(resultants)) ** 2


def von_mises(seed: Any, kappa: float, count: int, rate: float, seconds: float = 300) -> Recording:
    """Return units that lock to the phase of a rhythm of even amplitude."""
    draws = Draws(seed, seconds)
    theta = draws.cycle()
    units = draws.units(np.exp(kappa * np.cos(theta - 1)), count, rate)
    return units, draws.lfp(np.sqrt(2) * np.cos(theta))


def integrate_and_fire(
    seed: Any, drive: float, count: int = 10, mean_input: float = 0.8
) -> Recording:
    """Return leaky units whose shared current has a coherence of 0.64 with the LFP's rhythm."""
    draws = Draws(seed, 300, 500)
    shared = draws.rhythm()
    current = mean_input + drive * (0.8 * shared + 0.6 * draws.rhythm())
    leak = 1 / (draws.rate * 0.02)  # a membrane of 20 ms
    noise = 0.1 * np.sqrt(leak) * draws.rng.standard_normal((count, len(current)))
    free = dsp.lfilter([1], [1, leak - 1], leak * current + noise)
    times = []
    for voltage in free:
        # A reset subtracts a decaying copy of the voltage at the spike from the free voltage.
        spikes, start, offset = [], 0, 0.0
        while start < len(voltage):
            ahead = voltage[start : start + 100]
            decay = offset * (1 - leak) ** np.arange(1, len(ahead) + 1)
            above = np.flatnonzero(ahead - decay > 1)
            if len(above):
                spikes.append(start + above[0])
            offset = ahead[above[0]] if len(above) else decay[-1]
            start += above[0] + 1 if len(above) else len(ahead)
        times.append((np.array(spikes) + draws.rng.random(len(spikes))) / draws.rate)
    return as_trains(times, draws.seconds), draws.lfp(shared)


def mixed_gains(seed: Any, seconds: float = 300, count: int = 40) -> Recording:
    """Return units of very unequal rates, gains, phases and bursts, the same for every seed."""
    draws, design = Draws(seed, seconds), np.random.default_rng(0)
    shared = draws.rhythm()
    drive = dsp.hilbert(0.8 * shared + 0.6 * draws.rhythm())
    units = []
    for _ in range(count):
        gain = design.uniform(0.1, 0.8) * np.exp(1j * design.normal(0, 1))
        rate, bursts = design.lognormal(0.3, 1.2), 0.55 * design.integers(2)
        units += draws.units(np.exp((gain * drive).real), 1, rate, bursts)
    return units, draws.lfp(shared)


def band_phases(unit: neo.SpikeTrain, lfp: neo.AnalogSignal, low: float, high: float) -> np.ndarray:
    """Return the phases of the band-passed LFP at a unit's spikes, as unit vectors."""
    rate = float(lfp.sampling_rate)
    passed = dsp.sosfiltfilt(
        dsp.butter(4, (low, high), "band", fs=rate, output="sos"), lfp.magnitude[:, 0]
    )
    samples = np.rint(unit.magnitude * rate).astype(int).clip(0, len(lfp) - 1)
    return np.exp(1j * np.angle(dsp.hilbert(passed)[samples]))


def pink_drive(seed: Any) -> Recording:
    """Return units on a 1/f drive of variance one, with a coherence of 0.64 at all frequencies."""
    draws = Draws(seed, 300)
    shared, private = (draws.shaped(lambda f: (f < 25) / np.hypot(0.5, f)) for _ in range(2))
    return draws.units(np.exp(0.8 * shared + 0.6 * private), 20, 5), draws.signal(shared)


def up_states(seed: Any) -> Recording:
    """Return units and an LFP that have gamma, with a coherence of 0.64, only in up states."""
    draws = Draws(seed, 200, 500)
    switches = np.cumsum(draws.rng.gamma(3, 0.4 / 3, 1000))
    up = np.convolve(np.searchsorted(switches, draws.times) % 2, np.hanning(31) / 15, "same")
    gamma = draws.rhythm(40, 3)
    gain = (up + 0.02) * np.exp(0.5 * (0.8 * gamma + 0.6 * draws.rhythm(40, 3)))
    return draws.units(gain, 20, 5), draws.signal(up * (gamma - 1))


@cache
def full_rhythm() -> EvolutionarySpectrum:
    """Return the spectrum of a drive of 0.7, from so long a run that its error hardly counts."""
    draws = Draws(0, 6000)
    return analyse(None, draws.signal(0.7 * draws.rhythm()), window=2)


def sorted_twice(units: Times, rng: np.random.Generator) -> Times:
    """Add a unit that holds most of the first one's spikes again."""
    copied = units[0][rng.random(len(units[0])) < 0.8]
    return [*units, np.sort(copied + rng.normal(0, 1e-4, len(copied)))]


def cross_talk(units: Times, rng: np.random.Generator) -> Times:
    """Add a unit that picks up some spikes of all others."""
    spikes = np.sort(np.concatenate(units))
    return [*units, spikes[rng.random(len(spikes)) < 0.15] + 2e-4]


def split_bursts(units: Times, rng: np.random.Generator) -> Times:
    """Split two cells into the first spikes of their bursts and the rest, with some mistakes."""
    halves = []
    for times in units[:2]:
        later = (np.diff(times, prepend=-1) < 0.01) ^ (rng.random(len(times)) < 0.1)
        halves += [times[later], times[~later]]
    return [*halves, *units[2:]]


def one_dead_time(units: Times, _: np.random.Generator) -> Times:
    """Drop each spike that comes within a millisecond after one of any unit, as on a tetrode."""
    spikes = np.sort(np.concatenate(units))
    hidden = spikes[np.diff(spikes, prepend=-1) < 1e-3]
    return [times[~np.isin(times, hidden)] for times in units]


class GammaTrials(NamedTuple):
    """Simulated trials from -0.8 to 1.2 s, in bins of 4 ms."""

    counts: np.ndarray  # (trial, unit, bin)
    lfp: np.ndarray  # (trial, bin), at the bins' centres

    def block(self, **labels: Any) -> neo.Block:
        """Return them as Neo objects. `labels` have a value for each trial."""
        block, centres = neo.Block(), -0.798 + np.arange(self.lfp.shape[1]) / 250
        jitter = np.random.default_rng(0)
        for trial, (units, lfp) in enumerate(zip(self.counts, self.lfp, strict=True)):
            segment = neo.Segment(**{name: values[trial] for name, values in labels.items()})
            times = [
                np.repeat(centres, unit) + jitter.uniform(-0.002, 0.002, unit.sum())
                for unit in units
            ]
            segment.spiketrains = [
                neo.SpikeTrain(np.sort(unit), 1.2, "s", t_start=-0.8) for unit in times
            ]
            padded = np.pad(lfp, 1, mode="edge")
            clock = {"sampling_rate": 250 * pq.Hz, "t_start": -0.802 * pq.s}
            segment.analogsignals = [neo.AnalogSignal(padded, "mV", name="lfp", **clock)]
            block.segments.append(segment)
        return block


def gamma_trials(
    seed: Any,
    n_trials: int = 40,
    rates: Any = (20,),
    depth: Any = 0.5,
    on: tuple[float, float] = (-9, 9),
    phase: Any = 0.0,
    rate_step: float = 1.0,
    bursts: float = 0.0,
    evoked: float = 0.0,
) -> GammaTrials:
    """Simulate units that follow a 40 Hz rhythm of the LFP in the span `on`.

    `rates`, `depth` and `phase` have one value, or one for each unit. The rates vary from trial to
    trial, and are multiplied by `rate_step` at 0 s. A spike has another in its bin with probability
    `bursts`. `evoked` is the size of a 20 Hz wave after 0 s that all trials and channels share.
    """
    rng, times = np.random.default_rng(seed), np.arange(500) / 250 - 0.8
    spectrum = np.exp(-(((np.fft.fftfreq(1024, 1 / 250) - 40) / 6) ** 2))
    noise = rng.standard_normal((n_trials, 1024, 2)) @ [1, 1j]
    rhythm = np.fft.ifft(spectrum * noise)[:, :500] * 1024 / np.linalg.norm(spectrum)
    wave = evoked * np.sin(2 * np.pi * 20 * times) * ((times >= 0) & (times < 0.4))

    gain = np.reshape(depth, (-1, 1)) * ((times >= on[0]) & (times < on[1]))
    drive = gain * (rhythm[:, None] * np.exp(1j * np.reshape(phase, (-1, 1)))).real - gain**2 / 2
    drive = drive + wave + 0.3 * rng.standard_normal((n_trials, 1, 1))
    mean = np.reshape(rates, (-1, 1)) / 250 * np.exp(drive) * np.where(times < 0, 1, rate_step)
    counts = added = rng.poisson(mean)
    for _ in range(3 * (bursts > 0)):
        added = rng.binomial(added, bursts)
        counts = counts + added
    white, slow = rng.standard_normal((2, n_trials, 500))
    lfp = rhythm.real + white + lfilter([0.5], [1, -0.9], slow) + 2 * wave
    return GammaTrials(counts, lfp)
