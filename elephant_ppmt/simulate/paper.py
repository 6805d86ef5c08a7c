"""The paper's simulations: mixtures of AR(6) rhythms that drive Bernoulli spiking."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import neo
import numpy as np
import quantities as pq
from scipy import signal as dsp
from scipy.special import expit, logit

from elephant_ppmt_adapters.physical_units import seconds

from ..core.options import check_count
from .simulation import Simulation, as_trains, assemble

_INPUT_DEVIATION = 1e-6
_WARM_UP = 100.0  # seconds
_NOISE_SHARE = 0.01  # white noise 20 dB below each process
_CASE_RATE = 32.0
_CASE_MEAN = -5.5
_CASE_GAINS = {0.65: 0.2, 0.95: 0.65, 1.15: 0.064, 1.3: 1.4, 1.5: 2.4, 1.85: 8.0}
_STEPPING_DEVIATION = 0.7

Envelope = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class _Rhythm:
    """One AR(6) term of a process. All terms filter the same white input."""

    frequency: float
    gain: float
    lag: int = 0  # samples
    envelope: Envelope = np.ones_like

    def sections(self, rate: float) -> np.ndarray:
        radii = (0.99, 0.99, 0.98 if self.frequency == 1.85 else 0.99)
        cosine = np.cos(2 * np.pi * self.frequency / rate)
        return np.array([[1, 0, 0, 1, -2 * r * cosine, r**2] for r in radii])

    def response(self, frequencies: np.ndarray, rate: float) -> np.ndarray:
        delay = np.exp(-2j * np.pi * frequencies * self.lag / rate)
        return self.gain * delay * dsp.sosfreqz(self.sections(rate), frequencies, fs=rate)[1]


def case_1(
    *, seed: int | None = None, n_units: int = 20, duration: pq.Quantity = 2000 * pq.s
) -> Simulation:
    """Simulate the paper's Case 1: three latent processes, each seen through an ensemble.

    The rhythm at 0.65 Hz enters the first process at 0.4 of the duration, and the one at
    1.85 Hz loses its lag in the third halfway.

    Parameters
    ----------
    seed : int, optional
        Of the random numbers. Default: a fresh one.
    n_units : int
        Units in each ensemble.
    duration : Quantity
        Of the recording.

    Returns
    -------
    Simulation
        The spikes and signals, the latent processes, and the settings to analyse them with.

    See Also
    --------
    table_error : The paper's score for this case.

    References
    ----------
    Rupasinghe, A. & Babadi, B. (2020). IEEE Transactions on Signal Processing.
    doi:10.1109/TSP.2020.3010197. Preprint: Multitaper Analysis of Evolutionary Spectra from
    Multivariate Spiking Observations, arXiv:1906.09359.

    Examples
    --------
    >>> len(simulate.case_1(seed=0, duration=200 * pq.s).spiketrains)
    3
    """
    total = seconds(duration, "duration", positive=True)
    first = [_modulated(), _paper(1.5, 1.2), _paper(0.65, 1.2, envelope=_during(0.4 * total))]
    third = [
        _paper(1.3),
        _paper(0.65),
        _paper(1.85, lag=10, envelope=_during(0, total / 2)),
        _paper(1.85, envelope=_during(total / 2)),
    ]
    return _case([first, _second_process(), third], 3, seed, n_units, total)


def case_2(
    *, seed: int | None = None, n_units: int = 20, duration: pq.Quantity = 2000 * pq.s
) -> Simulation:
    """Simulate the paper's Case 2: one ensemble and one continuous channel.

    They share a rhythm at 1.5 Hz, which the signal has 6 samples late. A rhythm of the ensemble
    steps down from 0.9 Hz by 0.06 Hz every tenth of the duration. The paper gives it no gain;
    here its standard deviation is 0.7.

    Parameters
    ----------
    seed : int, optional
        Of the random numbers. Default: a fresh one.
    n_units : int
        Units in each ensemble.
    duration : Quantity
        Of the recording.

    Returns
    -------
    Simulation
        The spikes and signals, the latent processes, and the settings to analyse them with.

    See Also
    --------
    case_1 : Three ensembles without a signal.

    References
    ----------
    Rupasinghe, A. & Babadi, B. (2020). IEEE Transactions on Signal Processing.
    doi:10.1109/TSP.2020.3010197. Preprint: Multitaper Analysis of Evolutionary Spectra from
    Multivariate Spiking Observations, arXiv:1906.09359.

    Examples
    --------
    >>> simulate.case_2(seed=0, duration=200 * pq.s).truth.channel_names
    ['x1', 'lfp']
    """
    total = seconds(duration, "duration", positive=True)
    steps = [
        _scaled(0.9 - 0.06 * k, _STEPPING_DEVIATION, _CASE_RATE, _during(*(total / 10 * edges)))
        for k, edges in enumerate(np.arange(10)[:, None] + [0, 1])
    ]
    return _case([[_modulated(), _paper(1.5), *steps], _second_process()], 1, seed, n_units, total)


def anaesthesia(*, seed: int | None = None) -> Simulation:
    """Simulate a recording with the settings of the paper's anaesthesia analysis.

    25 units fire 0.17 spikes/s for 800 s, beside an LFP at 25 Hz. Both have rhythms at 0.5 and
    1.1 Hz from induction on. The time of induction (200 s) and the rhythms' sizes are ours.

    Parameters
    ----------
    seed : int, optional
        Of the random numbers. Default: a fresh one.

    Returns
    -------
    Simulation
        The spikes and signals, the latent processes, and the settings to analyse them with.

    See Also
    --------
    coupling : A rhythm and units of your own choice.

    References
    ----------
    Rupasinghe, A. & Babadi, B. (2020). IEEE Transactions on Signal Processing.
    doi:10.1109/TSP.2020.3010197. Preprint: Multitaper Analysis of Evolutionary Spectra from
    Multivariate Spiking Observations, arXiv:1906.09359.

    Examples
    --------
    >>> simulate.anaesthesia(seed=0).truth.channel_names
    ['x1', 'lfp']
    """
    rate, induced = 25.0, _during(200.0)
    process = [_scaled(0.5, 0.8, rate, induced), _scaled(1.1, 0.6, rate, induced)]
    settings = {"window_size": 40 * pq.s, "max_frequency": 2.5 * pq.Hz, "bin_size": pq.s / rate}
    mixture = _Mixture([process, process], rate, 800.0, [_NOISE_SHARE, 0.3])
    return mixture.simulate(1, 25, seed, settings, firing_rate=0.17)


def _paper(frequency: float, weight: float = 1.0, **options: Any) -> _Rhythm:
    return _Rhythm(frequency, weight * _CASE_GAINS[frequency], **options)


def _scaled(frequency: float, deviation: float, rate: float, envelope: Envelope) -> _Rhythm:
    response = _Rhythm(frequency, 1.0).response(np.linspace(0, rate / 2, 20_000), rate)
    gain = deviation / (_INPUT_DEVIATION * np.sqrt(np.mean(np.abs(response) ** 2)))
    return _Rhythm(frequency, gain, envelope=envelope)


def _during(start: float, stop: float = np.inf) -> Envelope:
    return lambda times: ((times >= start) & (times < stop)).astype(float)


def _modulated() -> _Rhythm:
    # The paper prints a plain cosine; this is the envelope behind its figures and Table I.
    return _paper(1.15, envelope=lambda t: (1.5 * np.cos(2 * np.pi * 0.0008 * t)) ** 8 + 0.17)


def _second_process() -> list[_Rhythm]:
    return [_paper(0.95, 0.83), _paper(1.5, 0.83, lag=6), _paper(0.65, 0.83), _paper(1.85, 0.83)]


def _case(
    processes: list[list[_Rhythm]], n_ensembles: int, seed: int | None, n_units: int, total: float
) -> Simulation:
    check_count("n_units", n_units)
    settings = {
        "window_size": 100 * pq.s,
        "max_frequency": 1.98 * pq.Hz,
        "frequency_resolution": 0.02 * pq.Hz,
        "bin_size": pq.s / _CASE_RATE,
    }
    mixture = _Mixture(processes, _CASE_RATE, total, [_NOISE_SHARE] * len(processes))
    return mixture.simulate(n_ensembles, n_units, seed, settings)


@dataclass(frozen=True)
class _Mixture:
    """Processes sampled at the bin centres. The first are latent, and the rest are signals."""

    processes: list[list[_Rhythm]]
    rate: float
    duration: float
    noise_shares: list[float]

    @property
    def times(self) -> np.ndarray:
        # One sample comes before the first bin, so that the signals cover all of it.
        return (np.arange(-1, round(self.duration * self.rate)) + 0.5) / self.rate

    def simulate(
        self,
        n_ensembles: int,
        n_units: int,
        seed: int | None,
        settings: dict[str, Any],
        firing_rate: float | None = None,
    ) -> Simulation:
        rng, times = np.random.default_rng(seed), self.times
        values = self._clean(rng)
        noise = values.var(axis=0) * self.noise_shares
        values += rng.standard_normal(values.shape) * np.sqrt(noise)
        spiketrains = {
            f"x{number}": self._ensemble(rng, latent, n_units, firing_rate)
            for number, latent in enumerate(values[1:, :n_ensembles].T, start=1)
        }
        clock = {"t_start": times[0] * pq.s, "sampling_rate": self.rate * pq.Hz, "simulated": True}
        signals = [
            neo.AnalogSignal(column.copy(), units=pq.mV, name="lfp", **clock)
            for column in values[:, n_ensembles:].T
        ]
        names = {"channel_names": np.array(list(spiketrains))}
        latents = neo.AnalogSignal(
            values[:, :n_ensembles], units=pq.dimensionless, array_annotations=names, **clock
        )
        return assemble(spiketrains, signals, latents, settings, partial(self._density, noise))

    def _ensemble(
        self, rng: np.random.Generator, latent: np.ndarray, n_units: int, firing_rate: float | None
    ) -> list[neo.SpikeTrain]:
        mean = _CASE_MEAN if firing_rate is None else _mean_for(latent, firing_rate / self.rate)
        chance, centres = expit(latent + mean), self.times[1:]
        units = [centres[rng.random(len(chance)) < chance] for _ in range(n_units)]
        return as_trains(units, self.duration)

    def _density(
        self, noise: np.ndarray, start: float, stop: float, frequencies: np.ndarray
    ) -> np.ndarray:
        times = self.times
        window = times[(times >= start) & (times < stop)]
        responses = [
            sum(r.envelope(window).mean() * r.response(frequencies, self.rate) for r in process)
            for process in self.processes
        ]
        h = _INPUT_DEVIATION * np.transpose(responses)
        return 2 / self.rate * (h.conj()[:, :, None] * h[:, None, :] + np.diag(noise))

    def _clean(self, rng: np.random.Generator) -> np.ndarray:
        times, warm_up = self.times, round(_WARM_UP * self.rate)
        drive = _INPUT_DEVIATION * rng.standard_normal(warm_up + len(times))
        values = np.zeros((len(times), len(self.processes)))
        for column, process in zip(values.T, self.processes, strict=True):
            for rhythm in process:
                path = dsp.sosfilt(rhythm.sections(self.rate), drive)[warm_up - rhythm.lag :]
                column += rhythm.gain * rhythm.envelope(times) * path[: len(times)]
        return values


def _mean_for(latent: np.ndarray, probability: float) -> float:
    """Return the offset at which the mean spike probability is as given."""
    mean = float(logit(probability))
    for _ in range(10):
        mean += np.log(probability / expit(latent + mean).mean())
    return mean
