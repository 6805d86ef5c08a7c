"""The coupling study: simulated neurons, driven by a rhythm that is coherent with an LFP."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import neo
import numpy as np
import quantities as pq
from scipy import fft
from scipy.signal import hilbert

from elephant_ppmt_adapters.neo_types import Frequency
from elephant_ppmt_adapters.physical_units import hertz, optional_hertz, optional_seconds, seconds

from ..core.options import check_count, check_number
from .simulation import Simulation, as_trains, assemble

_BURST_INTERVALS = (0.003, 0.007)  # seconds
_MOST_FOLLOWERS = 4
_LFP_DEVIATION = 100.0  # uV, of its rhythm
_BACKGROUND = 0.02  # the 1/f noise at the peak, as a share of the LFP's power there
_FIELD_WIDTH = 0.15  # Hz


@dataclass(frozen=True)
class Neuron:
    """How a neuron turns its rate into spikes. The defaults make it Poisson."""

    bursts: float = 0.0
    regularity: float = 1.0
    dead_time: float = 0.0

    def spikes(
        self, rng: np.random.Generator, gain: np.ndarray, sampling_rate: float, rates: np.ndarray
    ) -> list[np.ndarray]:
        """Return spike times for each of `rates` times `gain`, which is held around samples."""
        cumulative = np.append(0, np.cumsum(gain)) / sampling_rate
        edges = (np.arange(len(cumulative)) - 0.5).clip(0) / sampling_rate
        counts = rng.poisson(rates * cumulative[-1])
        if self.regularity == 1:
            rescaled = [np.sort(rng.uniform(0, cumulative[-1], n)) for n in counts]
        else:
            rescaled = [self._renewal(rng, rate, cumulative[-1]) for rate in rates]
        events = (np.interp(of_unit, cumulative, edges) for of_unit in rescaled)
        return [self._recovered(self.with_bursts(rng, of_unit, edges[-1])) for of_unit in events]

    def _renewal(self, rng: np.random.Generator, rate: float, length: float) -> np.ndarray:
        """Return gamma intervals in rescaled time, which began long before it."""
        lead = 20 * max(self.regularity, 1)
        expected = rate * length + lead
        size = int(expected + 8 * np.sqrt(expected / self.regularity))
        times = (np.cumsum(rng.gamma(self.regularity, 1 / self.regularity, size)) - lead) / rate
        return times[(times >= 0) & (times < length)]

    def with_bursts(self, rng: np.random.Generator, events: np.ndarray, stop: float) -> np.ndarray:
        """Return the events and the spikes that follow them before `stop`."""
        if not self.bursts:
            return events
        shape = len(events), _MOST_FOLLOWERS
        followed = np.logical_and.accumulate(rng.random(shape) < self.bursts, axis=1)
        later = events[:, None] + np.cumsum(rng.uniform(*_BURST_INTERVALS, shape), axis=1)
        return np.sort(np.append(events, later[followed & (later < stop)]))

    def _recovered(self, times: np.ndarray) -> np.ndarray:
        if not self.dead_time:
            return times
        kept = [-np.inf]
        for time in times.tolist():
            if time - kept[-1] >= self.dead_time:
                kept.append(time)
        return np.array(kept[1:])


def coupling(
    *,
    seed: int | None = None,
    firing_rate: Frequency | Sequence[Frequency] = 2 * pq.Hz,
    coherence: float = 0.64,
    phase: float = -0.8,
    n_units: int = 20,
    frequency: Frequency = 8 * pq.Hz,
    bandwidth: Frequency | None = None,
    modulation: float = 0.7,
    duration: pq.Quantity = 300 * pq.s,
    onset: pq.Quantity | None = None,
    sampling_rate: Frequency = 1250 * pq.Hz,
    delay: pq.Quantity | None = None,
    bursts: float = 0.0,
    regularity: float = 1.0,
    dead_time: pq.Quantity | None = None,
    fields: float = 0.0,
    private: float = 0.0,
    gain_range: tuple[float, float] = (1.0, 1.0),
    phase_spread: float = 0.0,
) -> Simulation:
    """Simulate an ensemble whose log-rate is a Gaussian rhythm, beside an LFP with 1/f noise.

    Parameters
    ----------
    seed : int, optional
        The same seed gives the same rhythms at every firing rate.
    firing_rate : Quantity or float, or one for each unit
        Mean over the units, whose own rates run from half to one and a half times that.
        Bursts add spikes to it, and a dead time takes some away.
    coherence : float
        Magnitude-squared coherence of log-rate and LFP at the peak, from 0 to 0.98.
    phase : float
        Of their cross-spectrum, in radians: negative when the LFP lags.
    n_units : int
    frequency : Quantity or float
        Peak of the rhythm. The study's windows hold 32 cycles, and reach 3.125 times as high.
    bandwidth : Quantity or float, optional
        Standard deviation of the Gaussian peak. Default: 0.075 times `frequency`.
    modulation : float
        Standard deviation of the log-rate.
    duration : Quantity
    onset : Quantity, optional
        Time at which the coupling switches on. Default: it is always on.
    sampling_rate : Quantity or float
        Of the LFP and the latent process.
    delay : Quantity, optional
        Time by which the LFP lags, on top of `phase`.
    bursts : float
        Probability that a spike is followed by another, 3 to 7 ms later, up to four times.
    regularity : float
        Shape of the gamma intervals: 1 is Poisson, and 4 is like an interneuron.
    dead_time : Quantity, optional
        Time after a spike in which the unit cannot fire.
    fields : float
        Standard deviation of a slow term of each unit's own log-rate, like a place field.
    private : float
        Standard deviation of each unit's own rhythm, a sixteenth above `frequency`.
    gain_range : (float, float)
        Each unit follows the rhythm with a gain drawn from this range.
    phase_spread : float
        Each unit's phase is drawn within so many radians of `phase`. The truth is that of a
        unit with gain 1 at `phase`.

    Returns
    -------
    Simulation
        The spikes and signals, the latent processes, and the settings to analyse them with.

    See Also
    --------
    Simulation : What this returns.

    Examples
    --------
    >>> sparse = simulate.coupling(seed=0, n_units=5, firing_rate=0.5, duration=60 * pq.s)
    >>> len(sparse.spiketrains["units"]), sparse.signals[0].shape
    (5, (75000, 1))
    """
    check_count("n_units", n_units)
    peak = hertz(frequency, "frequency")
    rhythm = _Rhythm(
        peak=peak,
        width=optional_hertz(bandwidth, "bandwidth") or 0.075 * peak,
        modulation=modulation,
        coherence=coherence,
        phase=phase,
        delay=optional_seconds(delay, "delay") or 0.0,
        onset=optional_seconds(onset, "onset") or 0.0,
        rate=hertz(sampling_rate, "sampling_rate"),
        duration=seconds(duration, "duration", positive=True),
    )
    variety = _Variety(fields, private, gain_range, phase_spread)
    check_number("bursts", bursts, lambda b: 0 <= b <= 1, "a probability from 0 to 1")
    check_number("regularity", regularity, lambda r: r > 0, "positive")
    neuron = Neuron(bursts, regularity, optional_seconds(dead_time, "dead_time") or 0.0)
    return _simulate(rhythm, variety, neuron, _unit_rates(firing_rate, n_units), seed)


@dataclass(frozen=True, kw_only=True)
class _Rhythm:
    """The drive and the LFP, in seconds and hertz."""

    peak: float
    width: float
    modulation: float
    coherence: float
    phase: float
    delay: float
    onset: float
    rate: float
    duration: float

    def __post_init__(self) -> None:
        highest = 1 - _BACKGROUND
        check_number("coherence", self.coherence, lambda c: 0 <= c <= highest, "from 0 to 0.98")
        check_number("phase", self.phase, lambda _: True, "a number of radians")
        check_number("modulation", self.modulation, lambda m: m >= 0, "zero or more")
        if self.rate < 6.25 * self.peak:
            raise ValueError(
                f"sampling_rate must be {6.25 * self.peak:g} Hz or more; got {self.rate:g} Hz"
            )

    @property
    def n_samples(self) -> int:
        return max(round(self.duration * self.rate), 2)

    @cached_property
    def grid(self) -> np.ndarray:
        """The Fourier frequencies of the whole recording."""
        return fft.rfftfreq(self.n_samples, 1 / self.rate)

    def noise(self, rng: np.random.Generator, power: np.ndarray) -> np.ndarray:
        """Return the transform of Gaussian noise that has some density on the `grid`."""
        return fft.rfft(rng.standard_normal(self.n_samples)) * np.sqrt(power * self.rate / 2)

    def draw(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return a drive and its LFP."""
        shared = self.noise(rng, self._band(self.grid))
        private = fft.irfft(self.noise(rng, self._band(self.grid)), self.n_samples)
        background = self.noise(rng, self._background(self.grid))
        turned = fft.irfft(shared * self._turn(self.grid).conj(), self.n_samples)
        drive = self.modulation * (self._mixing * turned + np.sqrt(1 - self._mixing**2) * private)
        return drive, _LFP_DEVIATION * fft.irfft(shared + background, self.n_samples)

    def density(self, start: float, stop: float, f: np.ndarray) -> np.ndarray:
        """Return the true spectral matrix in a span."""
        mixing = self._mixing[round(start * self.rate) : round(stop * self.rate)].mean()
        cross = self.modulation * _LFP_DEVIATION * (mixing * self._turn(f)) * self._band(f)
        of_drive = self.modulation**2 * self._band(f)
        of_lfp = _LFP_DEVIATION**2 * (self._band(f) + self._background(f))
        return np.moveaxis(np.array([[of_drive, cross], [cross.conj(), of_lfp]]), 2, 0)

    @cached_property
    def _mixing(self) -> np.ndarray:
        """The share of the LFP's rhythm in the drive, at each sample."""
        is_on = np.arange(self.n_samples) >= self.onset * self.rate
        return np.asarray(np.sqrt(self.coherence / (1 - _BACKGROUND)) * is_on)

    def _band(self, f: np.ndarray) -> np.ndarray:
        return _bell(f, self.peak, self.width)

    def _turn(self, f: np.ndarray) -> np.ndarray:
        return np.exp(1j * (self.phase - 2 * np.pi * f * self.delay))

    def _background(self, f: np.ndarray) -> np.ndarray:
        at_peak = self._band(np.array(self.peak)) * _BACKGROUND / (1 - _BACKGROUND)
        return at_peak * self.peak / np.maximum(f, self.peak / 100)


@dataclass(frozen=True)
class _Variety:
    """How the units differ from each other."""

    fields: float
    private: float
    gain_range: tuple[float, float]
    phase_spread: float

    def __post_init__(self) -> None:
        for name in ("fields", "private", "phase_spread"):
            check_number(name, getattr(self, name), lambda m: m >= 0, "zero or more")
        gains = self.gain_range
        if np.shape(gains) != (2,) or not 0 <= gains[0] <= gains[1] < np.inf:
            raise ValueError(f"gain_range must be (low, high), from zero on; got {gains!r}")

    @property
    def is_none(self) -> bool:
        """Whether all units follow one rate."""
        is_varied = self.fields or self.private or self.phase_spread
        return not is_varied and tuple(self.gain_range) == (1, 1)

    def relative_rates(
        self, rng: np.random.Generator, rhythm: _Rhythm, drive: np.ndarray
    ) -> Iterator[np.ndarray]:
        """Yield the rate of one unit after another."""
        analytic = hilbert(drive)
        alone = 2 * self.fields**2 * _bell(rhythm.grid, 0, _FIELD_WIDTH)
        alone += self.private**2 * _bell(rhythm.grid, rhythm.peak * 17 / 16, rhythm.width)
        while True:
            gain = rng.uniform(*self.gain_range)
            gain = gain * np.exp(1j * rng.uniform(-1, 1) * self.phase_spread)
            log_rate = (gain * analytic).real
            if self.fields or self.private:
                log_rate = log_rate + fft.irfft(rhythm.noise(rng, alone), len(drive))
            variance = abs(gain * rhythm.modulation) ** 2 + self.fields**2 + self.private**2
            yield np.exp(log_rate - variance / 2)


def _simulate(
    rhythm: _Rhythm, variety: _Variety, neuron: Neuron, rates: np.ndarray, seed: int | None
) -> Simulation:
    rng = np.random.default_rng(seed)
    drive, lfp = rhythm.draw(rng)
    if variety.is_none:
        times = neuron.spikes(rng, np.exp(drive - rhythm.modulation**2 / 2), rhythm.rate, rates)
    else:
        units = zip(rates[:, None], variety.relative_rates(rng, rhythm, drive), strict=False)
        times = [neuron.spikes(rng, relative, rhythm.rate, mean)[0] for mean, relative in units]
    clock = {"sampling_rate": rhythm.rate * pq.Hz, "simulated": True}
    return assemble(
        {"units": as_trains(times, rhythm.n_samples / rhythm.rate)},
        [neo.AnalogSignal(lfp, units=pq.uV, name="lfp", **clock)],
        neo.AnalogSignal(drive, units=pq.dimensionless, name="units", **clock),
        {"window_size": 32 / rhythm.peak * pq.s, "max_frequency": 3.125 * rhythm.peak * pq.Hz},
        rhythm.density,
    )


def _bell(f: np.ndarray, peak: float, width: float) -> np.ndarray:
    return np.exp(-0.5 * ((f - peak) / width) ** 2) / (width * np.sqrt(2 * np.pi))


def _unit_rates(given: Any, n_units: int) -> np.ndarray:
    if not isinstance(given, list | tuple) and not np.ndim(given):
        return hertz(given, "firing_rate") * (0.5 + (np.arange(n_units) + 0.5) / n_units)
    if len(given) != n_units:
        raise ValueError(f"firing_rate has {len(given)} values, but n_units is {n_units}")
    return np.array([hertz(rate, "firing_rate") for rate in given])
