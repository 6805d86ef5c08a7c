import tracemalloc

import neo
import numpy as np
import pytest
import quantities as pq
from elephant.conversion import BinnedSpikeTrain
from elephant.trials import TrialsFromLists

from elephant_ppmt import Calibrated, Published
from helpers import analyse, segment_of, signal, train

SPIKES = train(np.linspace(1, 59, 80))
NOISE = signal(np.random.default_rng(0).standard_normal(6000), 100, name="probe")
BINNED = BinnedSpikeTrain([SPIKES], bin_size=10 * pq.ms)
TRIALS = TrialsFromLists([[SPIKES.copy()], [SPIKES.copy()]])

CASES = [
    ({"window_size": 4}, TypeError, "window_size needs a unit of time"),
    ({"window_size": 4 * pq.mV}, ValueError, "window_size must be a time"),
    ({"window_size": -4 * pq.s}, ValueError, "window_size must be finite and positive"),
    ({"window_size": [1, 2] * pq.s}, ValueError, "single value"),
    ({"window_size": 100 * pq.s}, ValueError, "100 s, longer than the 60 s"),
    ({"window_size": 1e12 * pq.s}, ValueError, "past the limit"),
    ({"max_frequency": "25"}, TypeError, "max_frequency must be a frequency"),
    ({"max_frequency": np.nan}, ValueError, "max_frequency must be finite"),
    ({"max_frequency": 0.1}, ValueError, "below the lowest frequency"),
    ({"max_frequency": 60, "signals": NOISE}, ValueError, "'probe' is sampled at 100 Hz"),
    ({"bin_size": 50 * pq.ms}, ValueError, "holds only up to 10 Hz"),
    ({"bin_size": 7 * pq.ms}, ValueError, "whole number of bins"),
    ({"frequency_resolution": 1e-9}, ValueError, "the result would take"),
    ({"overlap": 1}, ValueError, "overlap must be"),
    ({"nw": 0.5}, ValueError, "nw must be"),
    ({"num_tapers": 9}, ValueError, "num_tapers must be"),
    ({"num_tapers": 2.5}, TypeError, "num_tapers must be"),
    ({"t_start": 70 * pq.s}, ValueError, "0 to 60 s; got 70"),
    ({"t_stop": 3}, TypeError, "t_stop needs a unit"),
    ({"exclude": (1, 2)}, TypeError, "exclude must be a neo.Epoch"),
    ({"exclude": neo.Epoch([0] * pq.s, [60] * pq.s)}, ValueError, "no spikes in the usable"),
    ({"pairs": [(0, "x")]}, ValueError, "no channel is named 'x'"),
    ({"pairs": [(0, 3)]}, ValueError, "out of range"),
    ({"pairs": (0, 1)}, ValueError, "list of channel pairs"),
    ({"pairs": []}, ValueError, "pairs is empty"),
    ({"method": "welch"}, ValueError, "method must be one of"),
    ({"n_jobs": 0}, ValueError, "n_jobs must be"),
    ({"pool_trials": "yes"}, TypeError, "pool_trials must be"),
    ({"method": "published", "overlap": 0.5}, ValueError, "cannot honour overlap"),
    ({"method": "published", "frequency_resolution": 0.001}, ValueError, "state covariances"),
    ({"method": "published", "spiketrains": TRIALS}, ValueError, "pool_trials=True"),
    ({"method": Published(rho="cv")}, ValueError, "needs two or more"),
    ({"spiketrains": None}, ValueError, "nothing to analyse"),
    ({"spiketrains": []}, ValueError, "spiketrains is empty"),
    ({"spiketrains": np.arange(5.0)}, TypeError, "got ndarray"),
    ({"spiketrains": [SPIKES, [SPIKES]]}, TypeError, "mixes lists"),
    ({"spiketrains": {"b": train([])}}, ValueError, "'b' has no spikes"),
    ({"spiketrains": train([1, np.nan])}, ValueError, "NaN"),
    ({"spiketrains": train([3e4, 9e7], 1.08e8)}, ValueError, "sample numbers taken for seconds"),
    ({"spiketrains": [[SPIKES]] * 300}, ValueError, "44,850 pairs"),
    ({"spiketrains": BINNED, "bin_size": 5 * pq.ms}, ValueError, "bins of 0.01 s"),
    ({"spiketrains": BINNED, "t_start": 3 * pq.ms}, ValueError, "inside a bin"),
    (
        {"spiketrains": segment_of([SPIKES], NOISE), "signals": NOISE},
        ValueError,
        "supplies the signals",
    ),
    ({"spiketrains": neo.Block()}, ValueError, "without Segments"),
    (
        {"spiketrains": TrialsFromLists([[SPIKES.copy(), NOISE.copy()], [SPIKES.copy()]])},
        ValueError,
        "same channels",
    ),
    ({"signals": np.zeros(9)}, TypeError, "signals must hold neo.AnalogSignal"),
    ({"signals": NOISE * 1j}, TypeError, "must be real"),
    ({"signals": signal(np.ones(600), 100, 70)}, ValueError, "0 to 60 s and .* 70 to 76 s"),
    ({"signals": signal(np.full(6000, 0.1), 100, name="flat")}, ValueError, "'flat' is constant"),
    ({"signals": NOISE * np.nan}, ValueError, "in every window"),
]


@pytest.mark.parametrize(("options", "error", "message"), CASES, ids=[case[2] for case in CASES])
def test_bad_input_is_refused_before_any_large_allocation(options, error, message):
    tracemalloc.start()
    try:
        with pytest.raises(error, match=message):
            analyse(**{"spiketrains": SPIKES} | options)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [
        (Published, "alpha", 1.5),
        (Published, "alpha", "best"),
        (Published, "rho", -1),
        (Published, "n_iterations", 0),
        (Published, "taper_gain", np.inf),
        (Published, "noise_variance", 0),
        (Calibrated, "time_smoothing", -1),
        (Calibrated, "frequency_smoothing", "cv"),
        (Calibrated, "max_iterations", 0),
        (Calibrated, "noise", "white"),
    ],
)
def test_bad_options_are_refused(kind, name, value):
    with pytest.raises(ValueError, match=f"{name} must be"):
        kind(**{name: value})
