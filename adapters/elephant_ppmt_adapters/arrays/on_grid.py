"""Public conversions from Neo objects to arrays on one time grid."""

from __future__ import annotations

from typing import Any

import numpy as np
import quantities as pq

from ..basics.argument_types import Epochs, Signals, SpikeInput
from ..basics.notes import warn_once
from ..basics.physical_units import optional_seconds
from ..basics.time_grid import TimeGrid, check_bins
from .binning import count_spikes
from .recording import Recording, Trial, as_recording
from .resampling import resampled
from .samples import Samples
from .spans import fixed_bin_size, trial_spans


def ensemble_means(
    spiketrains: SpikeInput,
    *,
    bin_size: pq.Quantity | None = None,
    t_start: pq.Quantity | None = None,
    t_stop: pq.Quantity | None = None,
    exclude: Epochs | None = None,
    clip: bool = False,
) -> tuple[np.ndarray, TimeGrid]:
    """Bin spike trains and average them over each ensemble.

    Parameters
    ----------
    spiketrains
        Any form that `ppmt_evolutionary_spectrum` takes, except trials.
    bin_size : Quantity, optional
        Width of a bin. A BinnedSpikeTrain brings its own.
    t_start, t_stop : Quantity, optional
        The span to bin. Default: the time that all inputs share.
    exclude : neo.Epoch, optional
        Times to leave out.
    clip : bool
        Count at most one spike per unit and bin, as the paper's model does.

    Returns
    -------
    means : ndarray, shape (n_bins, n_ensembles)
        Spikes per observed unit and bin; NaN where no unit is observed.
    grid : TimeGrid

    See Also
    --------
    aligned_signals : Signals on the same bins.

    References
    ----------
    Rupasinghe, A. & Babadi, B. Multitaper Analysis of Evolutionary Spectra from Multivariate
    Spiking Observations. arXiv:1906.09359.

    Examples
    --------
    >>> means, grid = ensemble_means(recording.spiketrains, bin_size=10 * pq.ms)
    >>> means.shape, grid.bin_size
    ((30000, 1), 0.01)
    """
    recording = as_recording(spiketrains, None, exclude)
    if not recording.n_ensembles:
        raise ValueError("spiketrains holds no spike trains")
    trial = _only_trial(recording)
    grid = _grid(recording, bin_size, t_start, t_stop)
    means = np.full((grid.n_bins, recording.n_ensembles), np.nan)
    for ensemble, column in zip(trial.ensembles, means.T, strict=True):
        counts = count_spikes(ensemble, grid, trial.excluded, clip)
        np.divide(counts.spikes, counts.n_observed, out=column, where=counts.n_observed > 0)
    warn_once(recording.notes)
    return means, grid


def aligned_signals(
    signals: Signals, grid: TimeGrid, *, exclude: Epochs | None = None
) -> np.ndarray:
    """Anti-alias signals and sample them at the centres of a grid's bins.

    Parameters
    ----------
    signals : neo.AnalogSignal or list of them
        At any rates. They must cover the grid.
    grid : TimeGrid
        For example the one that `ensemble_means` returns.
    exclude : neo.Epoch, optional
        Times to leave out.

    Returns
    -------
    ndarray, shape (n_bins, n_columns)
        Each column in its signal's unit; NaN where data is missing. Frequencies up to 0.4 times
        the lower of the two rates keep their amplitude and phase.

    See Also
    --------
    ensemble_means : Spikes on the same bins.

    References
    ----------
    Oppenheim, A. V. & Schafer, R. W. (2009). Discrete-Time Signal Processing, third edition.

    Examples
    --------
    >>> aligned_signals(recording.signals, TimeGrid(t_start=0, bin_size=0.01, n_bins=500)).shape
    (500, 1)
    """
    if not isinstance(grid, TimeGrid):
        raise TypeError(f"grid must be a TimeGrid; got {type(grid).__name__}")
    check_bins(grid.n_bins, grid.bin_size)
    recording = as_recording(None, signals, exclude)
    trial_spans(recording, grid.bin_size, grid.t_start, grid.t_stop)  # refuses an uncovered grid
    trial = recording.trials[0]
    passband = 0.4 / grid.bin_size
    return np.column_stack(
        [
            resampled(Samples(signal, [c]), c, grid, trial.excluded, passband)
            for signal, c in trial.columns
        ]
    )


def _only_trial(recording: Recording) -> Trial:
    if len(recording.trials) > 1:
        raise ValueError(f"spiketrains holds {len(recording.trials)} trials; pass one at a time")
    return recording.trials[0]


def _grid(recording: Recording, bin_size: Any, t_start: Any, t_stop: Any) -> TimeGrid:
    size = fixed_bin_size(recording, optional_seconds(bin_size, "bin_size", positive=True))
    if size is None:
        raise TypeError("bin_size is needed, such as bin_size=10 * pq.ms")
    span = optional_seconds(t_start, "t_start"), optional_seconds(t_stop, "t_stop")
    grid = trial_spans(recording, size, *span)[0][0].grid
    check_bins(grid.n_bins, size)
    return grid
