"""The studies of `band`, `compare` and the cleaning steps, printed as tables of docs/validation.md.

python benchmarks/questions.py [STUDY ...] [--seeds 40] [--first-seed 1000]
"""

from __future__ import annotations

from functools import partial
from typing import Any

import neo
import numpy as np
import quantities as pq
from scipy import signal as dsp
from scipy import stats

from elephant_ppmt import (
    compare,
    cut_trials,
    ppmt_evolutionary_spectrum,
    simulate,
)
from elephant_ppmt.simulate import Simulation
from elephant_ppmt.simulate.neurons import Neuron
from elephant_ppmt.simulate.simulation import as_trains
from scenarios import BURSTS, at_peak, neurons
from studies import Scores, Studies, main

THETA = (6.0, 10.0)
NEURONS: dict[str, dict[str, Any]] = {"Poisson": {}, "regular": {"regularity": 4}, "bursty": BURSTS}


def true_band(run: Simulation, low: float, high: float, bursts: float = 0.0) -> Scores:
    """Return the truth of a band's columns, as the delays within bursts blur it."""
    truth = run.truth.average()
    f = truth.frequencies.magnitude
    step = np.exp(2j * np.pi * f * 0.005) * np.sinc(f * 0.004)  # of one interval, 3 to 7 ms
    chances = bursts ** np.arange(5)
    gain = (step[:, None] ** np.arange(5)) @ chances / chances.sum()
    widths = (np.minimum(f + f[0] / 2, high) - np.maximum(f - f[0] / 2, low)).clip(0)
    cross = truth.csd(0, 1).magnitude[0] * gain
    explained = widths * np.abs(cross) ** 2 / truth.psd(1).magnitude[0]
    inside = explained > 1e-6 * explained.max()
    centre = f @ explained / explained.sum()
    slope, phase = np.polyfit(
        f[inside] - centre, np.unwrap(np.angle(cross[inside])), 1, w=np.sqrt(explained[inside])
    )
    return {
        "coupled_power": explained.sum(),
        "coherence": explained.sum() / (widths * np.abs(gain) ** 2 @ truth.psd(0).magnitude[0]),
        "phase": phase,
        "delay": -slope / (2 * np.pi),
    }


def measured(
    seed: int, band: tuple[float, float] = THETA, analysis: Any = None, **options: Any
) -> Scores:
    """Score a band's row against the truth; by default that of one unit over 600 s."""
    study = {"n_units": 1, "duration": 600 * pq.s, "sampling_rate": 250} | options
    run = simulate.coupling(seed=seed, **study)
    row = run.estimate(average=True, **analysis or {}).band(*band).iloc[0]
    truth = true_band(run, *band, options.get("bursts", 0))
    truth["phase"] = row["phase"] + np.angle(np.exp(1j * (truth["phase"] - row["phase"])))
    return {
        "coupled power / truth": row["coupled_power"] / true_band(run, *band)["coupled_power"],
        **{
            f"covers {key}": row[f"{key}_low"] <= true_value <= row[f"{key}_high"]
            for key, true_value in truth.items()
        },
        "coherence determined": np.isfinite(row["coherence"]),
        "delay error (ms)": 1000 * abs(row["delay"] - truth["delay"]),
    }


def rank_with_rate(seed: int) -> Scores:
    """Score 60 equally coupled units from 0.5 to 20 spikes/s."""
    run = simulate.coupling(
        seed=seed,
        n_units=60,
        firing_rate=np.geomspace(0.5, 20, 60),
        duration=600 * pq.s,
        sampling_rate=250,
    )
    table = each_unit(run.spiketrains["units"], run).band(*THETA)
    ours, classical = (
        stats.spearmanr(table["firing_rate"], table[key])
        for key in ("coupled_power", "classical_coherence")
    )
    return {
        "coupled power": ours.statistic,
        "its p < 0.05": ours.pvalue < 0.05,
        "classical coherence": classical.statistic,
    }


def each_unit(units: list[neo.SpikeTrain], run: Simulation, **options: Any) -> Any:
    """Return the pooled result of each unit against the LFP."""
    settings = run.settings | {"pairs": "spike-lfp", "average": True} | options
    return ppmt_evolutionary_spectrum([[unit] for unit in units], run.signals, **settings)


def mixed_population(seed: int, neuron: str = "Poisson", **options: Any) -> Scores:
    """Score the tests on 10 coupled units and 30 that follow another rhythm of the same band."""
    study = {"sampling_rate": 250, **NEURONS[neuron]}
    run = simulate.coupling(seed=seed, n_units=10, **study)
    # Each has a rhythm of its own, so their tests are independent.
    others = [
        simulate.coupling(seed=[seed, n + 1], n_units=1, firing_rate=rate, **study)
        for n, rate in enumerate(np.geomspace(0.3, 30, 30))
    ]
    units = [*run.spiketrains["units"], *(other.spiketrains["units"][0] for other in others)]
    result = each_unit(units, run, **options)
    table, wide = result.band(*THETA), result.band(12, 24)
    found = table["q"] < 0.05
    return {
        "p < 0.05": np.mean(table["p"][10:] < 0.05),
        "p < 0.005": np.mean(table["p"][10:] < 0.005),
        "p < 0.05, 12 to 24 Hz": np.mean(wide["p"][10:] < 0.05),
        "false discoveries": found[10:].sum() / max(found.sum(), 1),
        "coupled found": found[:10].mean(),
    }


def phase_consistency(run: Simulation) -> float:
    """Return the pairwise phase consistency of all spikes with the LFP's theta."""
    lfp, rate = run.signals[0].magnitude[:, 0], float(run.signals[0].sampling_rate)
    analytic = dsp.hilbert(
        dsp.sosfiltfilt(dsp.butter(4, THETA, "band", fs=rate, output="sos"), lfp)
    )
    times = np.concatenate([train.magnitude for train in run.spiketrains["units"]])
    phases = np.exp(
        1j * np.angle(analytic[np.rint(times * rate).astype(int).clip(0, len(lfp) - 1)])
    )
    return float((abs(phases.sum()) ** 2 - len(times)) / (len(times) * (len(times) - 1)))


def conditions(seed: int, first: dict[str, Any], second: dict[str, Any]) -> Scores:
    """Score the comparison of two conditions of 20 units and 150 s."""
    runs = [
        neurons("Poisson", 2 * seed + n, duration=150 * pq.s, **half)
        for n, half in enumerate((first, second))
    ]
    results = [run.estimate(average=True) for run in runs]
    row = compare(results[0], results[1], *THETA).iloc[0]
    classical = [result.band(*THETA)["classical_coherence"][0] for result in results]
    return {
        "coherence p < 0.05": row["coherence_p"] < 0.05,
        "coupled power p < 0.05": row["coupled_power_p"] < 0.05,
        "first": row["coherence_first"],
        "second": row["coherence_second"],
        **dict(zip(("classical, first", "classical, second"), classical, strict=True)),
        **dict(zip(("PPC, first", "PPC, second"), map(phase_consistency, runs), strict=True)),
    }


def evoked_trials(
    seed: int, coherence: float, n_units: int = 10, n_trials: int = 100, size: float = 1.0
) -> neo.Block:
    """Return trials of 2 s in which spikes and LFP both respond with a burst of 8 Hz on a bump."""
    run = simulate.coupling(
        seed=seed, coherence=coherence, n_units=1, duration=2 * n_trials * pq.s, sampling_rate=500
    )
    lfp, since = run.signals[0], run.signals[0].times.magnitude % 2 - 0.7
    response = size * np.exp(-0.5 * (since / 0.15) ** 2) * (0.7 + np.cos(2 * np.pi * 8 * since))
    gain = np.exp(run.latent.magnitude[:, 0] + response)
    times = Neuron().spikes(
        np.random.default_rng([seed, 1]), gain, 500, np.full(n_units, 40 / n_units)
    )
    segment = neo.Segment()
    segment.spiketrains = as_trains(times, 2 * n_trials)
    segment.analogsignals = [lfp + 300 * response[:, None] * pq.uV]
    return cut_trials(segment, np.arange(n_trials) * 2 * pq.s, around=(0 * pq.s, 2 * pq.s))


def evoked(seed: int, **design: Any) -> Scores:
    """Score `subtract_evoked` without induced coupling, and with it."""
    analyse = partial(
        ppmt_evolutionary_spectrum, window_size=2 * pq.s, max_frequency=25, average=True
    )
    alone, induced = (evoked_trials(seed, coherence, **design) for coherence in (0, 0.64))
    kept, removed = (analyse(alone, subtract_evoked=subtracts) for subtracts in (False, True))
    plain = analyse(evoked_trials(seed, 0.64, **design | {"size": 0}))
    return {
        "p < 0.05, left in": kept.band(*THETA)["p"][0] < 0.05,
        "subtracted": removed.band(*THETA)["p"][0] < 0.05,
        "at all frequencies": np.mean(removed.p_values(0, 1).magnitude < 0.05),
        "induced coherence": at_peak(
            analyse(induced, subtract_evoked=True).coherence(0, 1), 8
        ).mean(),
        "without a response": at_peak(plain.coherence(0, 1), 8).mean(),
    }


_LAG = {
    "band": (10, 30),
    "frequency": 20,
    "bandwidth": 4,
    "delay": 20 * pq.ms,
    "n_units": 20,
    "duration": 300 * pq.s,
    "sampling_rate": 1250,
}
STUDIES: Studies = {
    "band": {
        **{
            f"{name}, {rate} spikes/s": partial(
                measured, firing_rate=rate / (2.11 if name == "bursty" else 1), **kind
            )
            for name, kind in NEURONS.items()
            for rate in (0.3, 3, 30)
        },
        "20 units": partial(measured, n_units=20, duration=300 * pq.s),
        "20 bursty units": partial(measured, n_units=20, duration=300 * pq.s, **BURSTS),
        "20 units, overlap 0.5": partial(measured, n_units=20, analysis={"overlap": 0.5}),
        "20 units, 1 s windows": partial(
            measured, band=(4, 12), n_units=20, analysis={"window_size": 1 * pq.s}
        ),
        "20 ms lag, theta": partial(measured, n_units=20, delay=20 * pq.ms),
        "20 ms lag, 20 +- 4 Hz": partial(measured, **_LAG),
    },
    "rank": {"60 units": rank_with_rate},
    "population": {
        **{name: partial(mixed_population, neuron=name) for name in NEURONS},
        "overlap 0.5": partial(mixed_population, overlap=0.5),
        "1 s windows": partial(mixed_population, window_size=1 * pq.s),
        "0.5 s windows": partial(mixed_population, window_size=0.5 * pq.s),
    },
    "conditions": {
        "0.5 against 5 bursty events/s": partial(
            conditions, first={"firing_rate": 0.5}, second={"firing_rate": 5, **BURSTS}
        ),
        "0.5 bursty events/s against 5": partial(
            conditions, first={"firing_rate": 0.5, **BURSTS}, second={"firing_rate": 5}
        ),
        "2 against 20 bursty events/s": partial(
            conditions, first={}, second={"firing_rate": 20, **BURSTS}
        ),
        "0.64 against 0.25": partial(conditions, first={}, second={"coherence": 0.25}),
    },
    "evoked": {
        "10 units, 100 trials": evoked,
        "1 unit, 100 trials": partial(evoked, n_units=1),
        "10 units, 10 trials": partial(evoked, n_trials=10),
    },
}

if __name__ == "__main__":
    main(STUDIES, __doc__)
