"""The public function: from Neo objects to a Neo result."""

from __future__ import annotations

from dataclasses import replace

import quantities as pq

from elephant_ppmt_adapters.diagnostics import warn_once
from elephant_ppmt_adapters.neo_types import ChannelPairs, Epochs, Frequency, Signals, SpikeInput
from elephant_ppmt_adapters.recording import as_recording

from .checks.estimates import leakage_warnings, outcome_warnings
from .core.options import Calibrated, Published
from .core.parallel import single_threaded_blas
from .io.annotations import ESTIMATOR_VERSION, per_ensemble, store_diagnostics
from .io.packing import pack
from .prepare.methods import MethodName, resolve
from .prepare.plan import make_plan
from .prepare.reading import describe, read_data
from .prepare.settings import check_settings
from .result import EvolutionarySpectrum


def ppmt_evolutionary_spectrum(
    spiketrains: SpikeInput | None,
    signals: Signals | None = None,
    *,
    window_size: pq.Quantity,
    max_frequency: Frequency,
    frequency_resolution: Frequency | None = None,
    bin_size: pq.Quantity | None = None,
    overlap: float = 0.0,
    nw: float = 2.0,
    num_tapers: int | None = None,
    t_start: pq.Quantity | None = None,
    t_stop: pq.Quantity | None = None,
    exclude: Epochs | None = None,
    pairs: ChannelPairs | None = None,
    pool_trials: bool = False,
    average: bool = False,
    subtract_evoked: bool = False,
    method: MethodName | Calibrated | Published = "calibrated",
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> EvolutionarySpectrum:
    """Estimate the time-varying cross-spectra of the latent processes behind spike trains.

    An *ensemble* is a set of spike trains that share one latent process. The channels of the
    result are the ensembles in order, then the columns of `signals`. Times must be Quantities,
    and a bare frequency means hertz.

    Parameters
    ----------
    spiketrains
        One ensemble: a SpikeTrain, a flat list of them, or a BinnedSpikeTrain. Several: a list
        of lists, or a dict from name to ensemble. A Segment or a Block supplies its signals too,
        and a Block's Groups are the ensembles. `elephant.trials.Trials` and a Block of several
        Segments are trials. None gives the direct multitaper estimate of `signals`.
    signals : neo.AnalogSignal or list of them, optional
        Continuous channels, at any rates and in any units.
    window_size : Quantity
        Length of the windows within which the processes are taken to be stationary.
    max_frequency : Quantity or float
        Highest frequency to estimate.
    frequency_resolution : Quantity or float, optional
        Spacing of the frequency grid. Default: 1 / window_size.
    bin_size : Quantity, optional
        It must divide the window. Default: 4 to 8 bins per cycle of `max_frequency`, or about
        16 for the paper's methods.
    overlap : float
        Fraction of a window that it shares with the next.
    nw : float
        Time-half-bandwidth product: spectra are smoothed over +- nw / window_size.
    num_tapers : int, optional
        Default: floor(2 nw) - 1.
    t_start, t_stop : Quantity, optional
        The span to analyse. Default: the time that all inputs share. For trials that neither start
        together nor lie around time 0, these count from each trial's start.
    exclude : neo.Epoch, pynapple.IntervalSet or Quantity, optional
        Times to leave out, the last as (start, stop) rows, on the inputs' own clock. Windows that
        touch them are NaN.
    pairs : list of (channel, channel), or "spike-lfp", optional
        Estimate only these pairs and the channels in them, given by index or name. "spike-lfp"
        is every ensemble with every signal.
    pool_trials : bool
        Take trials as realisations of one latent path, as the paper does, and average their
        signals. Otherwise each trial has its own path, and they share only the spectrum.
    average : bool
        Return only the pooled window, as `EvolutionarySpectrum.average` would, in a fraction of
        the time and memory.
    subtract_evoked : bool
        Subtract the mean over trials from all channels, which leaves what is not locked to them.
    method : str, Calibrated or Published
        "calibrated", or one of the paper's: "published", "psth" or "state-space".
    n_jobs : int, optional
        Workers, counted as in joblib. Default: all cores if the job is large enough.
    progress : bool, optional
        Show a progress bar. Default: on long work in a terminal or notebook.

    Returns
    -------
    EvolutionarySpectrum
        A `neo.Block` with one (window, frequency) AnalogSignal per pair of channels. It also
        keeps the spikes and the decimated signals, from which its tables are computed.

    See Also
    --------
    EvolutionarySpectrum : The spectra, tests and tables of the result.
    read_nwb : Spikes and LFP from an NWB file.
    elephant.spectral.multitaper_coherence : Classical coherence of two signals.

    References
    ----------
    Rupasinghe, A. & Babadi, B. (2020). IEEE Transactions on Signal Processing.
    doi:10.1109/TSP.2020.3010197. Preprint: Multitaper Analysis of Evolutionary Spectra from
    Multivariate Spiking Observations, arXiv:1906.09359.

    Thomson, D. J. (1982). Spectrum estimation and harmonic analysis. Proceedings of the IEEE,
    70(9), 1055-1096.

    Examples
    --------
    >>> import quantities as pq
    >>> from elephant_ppmt import ppmt_evolutionary_spectrum, simulate
    >>> recording = simulate.coupling(seed=0, duration=60 * pq.s)
    >>> units, lfp = recording.spiketrains["units"], recording.signals[0]
    >>> result = ppmt_evolutionary_spectrum(units, lfp, window_size=4 * pq.s, max_frequency=25)
    >>> result.coherence(0, 1).shape  # windows, frequencies
    (15, 100)
    """
    settings = check_settings(
        window_size=window_size,
        max_frequency=max_frequency,
        frequency_resolution=frequency_resolution,
        bin_size=bin_size,
        overlap=overlap,
        nw=nw,
        num_tapers=num_tapers,
        t_start=t_start,
        t_stop=t_stop,
        pairs=pairs,
        pool_trials=pool_trials,
        average=average,
        subtract_evoked=subtract_evoked,
        n_jobs=n_jobs,
        progress=progress,
    )
    chosen = resolve(method)
    recording = as_recording(spiketrains, signals, exclude)
    plan = make_plan(recording, settings, chosen)

    with single_threaded_blas():
        reading = read_data(recording, plan)
        annotations = describe(recording, plan, reading)
        estimate = plan.method.estimate(
            reading.data, plan.pairs, plan.workers, plan.streams, plan.trials
        )

    annotations |= per_ensemble(estimate, recording.n_ensembles)
    annotations["estimator_version"] = ESTIMATOR_VERSION
    diagnostics = recording.diagnostics + plan.diagnostics + reading.diagnostics
    diagnostics += outcome_warnings(annotations) + leakage_warnings(estimate, annotations)

    result = EvolutionarySpectrum(rec_datetime=getattr(spiketrains, "rec_datetime", None))
    grid = replace(reading.data.grid, pooled=plan.streams)
    pack(result, estimate, grid, plan.t_start, recording.signal_units, annotations)
    if session_id := getattr(spiketrains, "annotations", {}).get("session_id"):
        result.annotate(session_id=str(session_id))
    store_diagnostics(result.annotations, diagnostics)
    warn_once(diagnostics)
    return result.average() if average and not result.annotations["averaged"] else result
