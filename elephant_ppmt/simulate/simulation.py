"""What a simulator returns, and the paper's measure of error."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import neo
import numpy as np
import quantities as pq

from elephant_ppmt_adapters.physical_units import seconds

from ..core.analysis import SpectralEstimate
from ..core.windows import WindowGrid
from ..io.packing import pack
from ..prepare.settings import check_settings
from ..result import EvolutionarySpectrum
from ..spectrum import ppmt_evolutionary_spectrum

Density = Callable[[float, float, np.ndarray], np.ndarray]
"""The one-sided matrix (frequency, channel, channel), given a start, a stop and frequencies."""


@dataclass(frozen=True, repr=False)
class Simulation:
    """A simulated recording.

    Attributes
    ----------
    spiketrains : dict of str to list of neo.SpikeTrain
        The ensembles.
    signals : list of neo.AnalogSignal
        The continuous channels.
    latent : neo.AnalogSignal
        The processes behind the ensembles, one column each.
    settings : dict
        The study's keyword arguments for `ppmt_evolutionary_spectrum`.
    truth : EvolutionarySpectrum
        The true spectra on the windows and frequencies of `settings`.

    See Also
    --------
    coupling : Makes one.

    Examples
    --------
    >>> estimate, oracle = recording.estimate(), recording.oracle()
    >>> estimate.psd("units").shape == oracle.psd("units").shape == recording.truth.psd(0).shape
    True
    """

    spiketrains: dict[str, list[neo.SpikeTrain]]
    signals: list[neo.AnalogSignal]
    latent: neo.AnalogSignal
    settings: dict[str, Any]
    truth: EvolutionarySpectrum

    def __repr__(self) -> str:
        ensembles = ", ".join(
            f"{name!r} of {len(trains)} units" for name, trains in self.spiketrains.items()
        )
        return (
            f"<Simulation of {float(self.latent.duration.rescale(pq.s)):g} s: ensembles "
            f"{ensembles}; signals {[signal.name for signal in self.signals]}>"
        )

    def estimate(self, **options: Any) -> EvolutionarySpectrum:
        """Analyse the recording with `settings`, overridden by `options`.

        Parameters
        ----------
        **options
            Arguments of `ppmt_evolutionary_spectrum`.

        Returns
        -------
        EvolutionarySpectrum
            The estimate from the spikes and signals.
        """
        return ppmt_evolutionary_spectrum(self.spiketrains, self.signals, **self.settings | options)

    def oracle(self, **options: Any) -> EvolutionarySpectrum:
        """Return the direct multitaper estimate, as if the latent processes could be seen.

        Parameters
        ----------
        **options
            Arguments of `ppmt_evolutionary_spectrum`.

        Returns
        -------
        EvolutionarySpectrum
            The estimate from the latent processes and signals.
        """
        train = next(iter(self.spiketrains.values()))[0]
        options = self.settings | {"t_start": train.t_start, "t_stop": train.t_stop} | options
        return ppmt_evolutionary_spectrum(None, [self.latent, *self.signals], **options)


def table_error(estimate: EvolutionarySpectrum, truth: EvolutionarySpectrum) -> float:
    """Return the error of the paper's Table I: sum((true dB - dB)^2) / sum(true dB^2).

    The sums run over all entries, windows and frequencies of the two-sided density's magnitude.
    The estimate may have a finer frequency grid that holds the truth's.

    Parameters
    ----------
    estimate, truth : EvolutionarySpectrum
        Results with the same channels and windows.

    Returns
    -------
    float
        The relative mean squared error.

    See Also
    --------
    case_1 : The simulation of the paper's Table I.

    References
    ----------
    Rupasinghe, A. & Babadi, B. (2020). IEEE Transactions on Signal Processing.
    doi:10.1109/TSP.2020.3010197. Preprint: Multitaper Analysis of Evolutionary Spectra from
    Multivariate Spiking Observations, arXiv:1906.09359.

    Examples
    --------
    >>> run = simulate.case_1(seed=0, duration=200 * pq.s)
    >>> print(f"{simulate.table_error(run.estimate(), run.truth):.1f}")
    0.1
    """
    shared = np.isclose(estimate.frequencies.magnitude[:, None], truth.frequencies.magnitude)
    matrices = estimate.matrix()[:, shared.any(axis=1)], truth.matrix()
    if matrices[0].shape != matrices[1].shape:
        raise ValueError(
            f"estimate must have the windows, frequencies and channels of truth, "
            f"{matrices[1].shape}; it shares {matrices[0].shape}"
        )
    ours, true = (10 * np.log10(np.abs(matrix) / 2) for matrix in matrices)
    return float(np.sum((true - ours) ** 2) / np.sum(true**2))


def assemble(
    spiketrains: dict[str, list[neo.SpikeTrain]],
    signals: list[neo.AnalogSignal],
    latent: neo.AnalogSignal,
    settings: dict[str, Any],
    density: Density,
) -> Simulation:
    """Return a Simulation, with `density` evaluated on the grid of `settings`."""
    time_grid = check_settings(**settings)
    window = time_grid.window_size
    duration = seconds(next(iter(spiketrains.values()))[0].t_stop, "duration")
    windows = np.arange(int(duration / window + 1e-9))
    if not len(windows):
        raise ValueError(f"duration must be a window of {window:g} s or more; got {duration:g} s")
    grid = WindowGrid(
        window, 1, 1, time_grid.frequency_resolution, time_grid.n_frequencies, 0.0, 0, windows
    )
    matrix = np.array([density(m * window, (m + 1) * window, grid.frequencies) for m in windows])
    spectra = {
        (i, j): matrix[..., i, j].real.copy() if i == j else matrix[..., i, j].astype(complex)
        for i in range(matrix.shape[2])
        for j in range(i, matrix.shape[2])
    }
    annotations = {
        "method": "truth",
        "max_frequency": time_grid.max_frequency,
        "channel_names": [*spiketrains, *(signal.name for signal in signals)],
        "n_ensembles": len(spiketrains),
    }
    truth = EvolutionarySpectrum(name="True spectra of a simulation")
    pack(
        truth,
        SpectralEstimate(spectra),
        grid,
        0.0,
        [signal.units for signal in signals],
        annotations,
    )
    return Simulation(spiketrains, signals, latent, settings, truth)


def as_trains(times: list[np.ndarray], duration: float) -> list[neo.SpikeTrain]:
    """Wrap each unit's spike times, in seconds."""
    return [
        neo.SpikeTrain(of_unit, units=pq.s, t_stop=duration, simulated=True) for of_unit in times
    ]
