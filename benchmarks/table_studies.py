"""The studies of the tables, their comparisons and the cleaning steps, for the validation pages.

python benchmarks/table_studies.py [STUDY ...] [--seeds 40] [--first-seed 1000]
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import neo
import numpy as np
import pandas as pd
import quantities as pq
from scipy import signal as dsp
from scipy import stats
from scipy.special import i0, i1

from elephant_ppmt import (
    compare,
    compare_groups,
    cut_trials,
    ppmt_evolutionary_spectrum,
    regress_out,
    remove_spike_leakage,
    simulate,
    summarize,
)
from elephant_ppmt.simulate import Simulation
from elephant_ppmt.simulate.coupling_study import Neuron
from elephant_ppmt.simulate.simulation import as_trains
from populations import THETA, explained_share
from simulations import BURSTS, Draws, analyse, at_peak, neurons, von_mises
from studies import Scores, Studies, main

NEURONS: dict[str, dict[str, Any]] = {"Poisson": {}, "regular": {"regularity": 4}, "bursty": BURSTS}
_LAG = {
    "band": (10, 30),
    "frequency": 20,
    "bandwidth": 4,
    "delay": 20 * pq.ms,
    "n_units": 20,
    "duration": 300 * pq.s,
    "sampling_rate": 1250,
}
DEPTH = 0.5  # the standard deviation of the units' log-rate
BACKGROUNDS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "white": np.ones_like,
    "1/f": lambda f: 1 / np.maximum(f, 0.1),
    "a knee at 8 Hz": lambda f: 1 / (1 + (f / 8) ** 4),
    "a peak at 11 Hz": lambda f: np.exp(-0.5 * ((f - 11) / 0.7) ** 2) + 0.01,
}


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


BAND_STUDIES: Studies = {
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


def single_units(units: list[Any], lfp: Any) -> Any:
    """Return the pooled result of each unit against the LFP."""
    return analyse([[unit] for unit in units], lfp, top=15, pairs="spike-lfp")


def animal(seed: Any, rates: np.ndarray, strength: float = 1.0) -> pd.DataFrame:
    """Return the table of units of these rates, whose coupled power averages 0.2 `strength`."""
    draws = Draws(seed, 300, 100)
    shared = draws.rhythm()
    powers = 0.2 * strength * draws.rng.uniform(0.2, 1.8, len(rates))
    gains = (np.exp(np.sqrt(power) * shared) for power in powers)
    units = [draws.units(gain, 1, rate)[0] for gain, rate in zip(gains, rates, strict=True)]
    return single_units(units, draws.lfp(shared)).band(*THETA)


def _animals_power() -> float:
    # A rate is held around each of 100 samples a second, which keeps this much of it at 8 Hz.
    return 0.2 * explained_share() * np.sinc(0.08) ** 2


def _mean_scores(summary: pd.DataFrame, truth: float, phase: float = 0.0) -> Scores:
    row = summary.iloc[0]
    return {
        "mean / truth": row["coupled_power"] / truth,
        "covered": row["coupled_power_low"] <= truth <= row["coupled_power_high"],
        "phase covered": row["phase_low"] <= phase <= row["phase_high"],
    }


def _class_scores(summary: pd.DataFrame) -> Scores:
    return {
        f"classes differ in {name}": summary[f"{name}_p"][0] < 0.05
        for name in ("coupled_power", "phase")
    }


def one_recording(seed: int) -> Scores:
    """Score 60 units from 0.002 to 30 spikes/s, and two classes of tenfold rate."""
    classes = animal([seed, 1], np.repeat([0.5, 5], 20)).assign(kind=np.repeat(["a", "b"], 20))
    whole = summarize(animal([seed, 0], np.geomspace(0.002, 30, 60)))
    return _mean_scores(whole, _animals_power()) | _class_scores(summarize(classes, by="kind"))


def short_recording(seed: int) -> Scores:
    """Score 8 busy units in a minute, whose errors are mostly those of the one rhythm."""
    design = {"n_units": 8, "firing_rate": 10, "coherence": 0.25, "sampling_rate": 100}
    run = simulate.coupling(seed=seed, duration=60 * pq.s, **design)
    table = run.estimate(average=True, max_frequency=15).band(*THETA, per_unit=True)
    truth = true_band(run, *THETA, 0)
    return _mean_scores(summarize(table), truth["coupled_power"], truth["phase"])


def five_animals(seed: int) -> Scores:
    """Score the same over animals whose coupling differs by up to a half."""
    strengths = np.random.default_rng(seed).uniform(0.5, 1.5, 5)
    rates = np.outer([1, 10], np.geomspace(0.01, 3, 8)).ravel()
    table = pd.concat(
        animal([seed, n], rates, strength).assign(animal=n, kind=np.repeat(["a", "b"], 8))
        for n, strength in enumerate(strengths)
    )
    whole, classes = (summarize(table, by=by, over="animal") for by in (None, "kind"))
    return _mean_scores(whole, _animals_power()) | _class_scores(classes)


def volume_conduction(seed: int, lag: float) -> Scores:
    """Score a channel that picks up another's rhythm, without and with a rhythm of its own."""
    draws = Draws(seed, 300)
    far, local = draws.rhythm(), draws.rhythm()
    source = draws.lfp(far)
    pickup = 0.7 * np.roll(source.magnitude[:, 0], round(lag * draws.rate))
    # Each unit has a rhythm of its own too, so that their tests are nearly independent.
    followers = [draws.units(np.exp(0.5 * far + 0.3 * draws.rhythm()), 1, 2)[0] for _ in range(20)]
    tables = [
        single_units(followers, lfp).band(*THETA)
        for lfp in (draws.lfp(pickup), regress_out(draws.lfp(pickup), source))
    ]
    locals_, alone = draws.units(np.exp(0.5 * local), 20, 2), draws.lfp(local)
    cleaned = regress_out(draws.signal(alone.magnitude[:, 0] + pickup), source)
    kept, whole = (
        analyse(locals_, lfp).band(*THETA)["coupled_power"][0] for lfp in (cleaned, alone)
    )
    return {
        "coupled before": np.mean(tables[0]["p"] < 0.05),
        "after": np.mean(tables[1]["p"] < 0.05),
        "own coupling kept": kept / whole,
    }


def found_bands(seed: int, bursts: float) -> Scores:
    """Score `peaks` on 40 uncoupled units, and on a coupled ensemble."""
    draws = Draws(seed, 300)
    units, lfp = draws.coupled(0.64)
    idle = [draws.units(np.exp(0.5 * draws.rhythm()), 1, 2, bursts)[0] for _ in range(40)]
    found = analyse(units, lfp).peaks()
    return {
        "uncoupled pairs with a band": single_units(idle, lfp).peaks()["channel_i"].nunique() / 40,
        "bands of the coupled pair": len(found),
        "its peak (Hz)": found["frequency"][found["p"].idxmin()],
    }


CLAIM_STUDIES: Studies = {
    "summarize": {"one recording": one_recording, "over 5 animals": five_animals},
    "one minute": {"8 busy units": short_recording},
    "regress_out": {f"lag of {lag} s": partial(volume_conduction, lag=lag) for lag in (0.02, 0.3)},
    "peaks": {
        "Poisson": partial(found_bands, bursts=0),
        "bursty": partial(found_bands, bursts=0.55),
    },
}


def _covers(row: Any, name: str, truth: float) -> float:
    return np.nan if np.isnan(row[name]) else row[f"{name}_low"] <= truth <= row[f"{name}_high"]


def _driven(draws: Draws, drive: np.ndarray, count: int, rate: float, spread: float = 0) -> list:
    turns = np.exp(1j * draws.rng.uniform(-spread, spread, count))
    analytic = DEPTH * dsp.hilbert(drive)
    return [draws.units(np.exp((turn * analytic).real), 1, rate)[0] for turn in turns]


def between_points(
    seed: int,
    near: float = 8,
    width: float = 0.7,
    seconds: float = 300,
    window: float = 4,
    background: float = 0.5,
    **units: Any,
) -> Scores:
    """Score a rhythm of a random frequency, in `units` or a signal. No `width` is a line."""
    draws = Draws(seed, seconds)
    peak = near + draws.rng.uniform(-0.5, 0.5)
    wave = (
        draws.rhythm(peak, width) if width else np.sqrt(2) * np.cos(2 * np.pi * peak * draws.times)
    )
    inputs = [_driven(draws, wave, **units)] if units else [None, draws.lfp(wave, background)]
    pooled = analyse(*inputs, window=window, top=2 * near + 9)
    row = pooled.rhythm(0.7 * near, 1.3 * near).iloc[0]
    return {
        "found": np.isfinite(row.frequency),
        "error / blur": (row.frequency - peak) * window / 2,
        "covered": _covers(row, "frequency", peak),
        "width (Hz)": row.frequency_high - row.frequency_low,
        "power / truth": row.power / DEPTH**2 if units else np.nan,
        "power covered": _covers(row, "power", DEPTH**2) if units else np.nan,
    }


def no_peak(seed: int, shape: str) -> Scores:
    """Score a signal, an ensemble and a bursty unit that follow a spectrum without a theta peak."""
    draws = Draws(seed, 300)
    wave = draws.shaped(BACKGROUNDS[shape])
    gain = np.exp(DEPTH * wave)
    ensembles = [draws.units(gain, 20, 3), draws.units(gain, 1, 5, bursts=0.55)]
    table = analyse(ensembles, draws.signal(wave), pairs=[(c, c) for c in range(3)]).rhythm(6, 10)
    found = table["frequency"].notna()
    idle = analyse(draws.units(np.ones(len(wave)), 8, 3, bursts=0.3)).rhythm(6, 10)
    return {
        "signal": found[2],
        "ensemble": found[0],
        "its units": np.isfinite(table["own_frequency"][0]),
        "lone unit": found[1],
        "p < 0.05 without a drive": idle["p"][0] < 0.05,
    }


def precessing(seed: int, wander: float, is_tiled: bool = True) -> Scores:
    """Score place cells that gain a cycle on an 8 Hz field while they cross theirs, in 1.25 s."""
    draws = Draws(seed, 600)
    theta = draws.cycle(8.0)
    laps = np.cumsum(0.16 * (1 + wander * draws.rhythm(0, 0.05))) / draws.rate
    units = []
    for centre in np.arange(50) / 50 if is_tiled else draws.rng.random(50):
        distance = (laps - centre + 0.5) % 1 - 0.5
        field = np.exp(-0.5 * (distance / 0.05) ** 2)
        units += draws.units(field * (1 + np.cos(theta + 2 * np.pi * distance / 0.2)), 1, 1.5)
    row = analyse(units).rhythm(6, 12).iloc[0]
    return {"frequency": row.frequency, "own_frequency": row.own_frequency}


def by_state(seed: int, step: float) -> Scores:
    """Score the tests between three interleaved states, whose frequencies are `step` Hz apart."""
    draws = Draws(seed, 600)
    state = draws.rng.permutation(np.arange(30) % 3)[(draws.times // 20).astype(int)]
    theta = draws.cycle(7.6 + step * state)
    units = draws.units(np.exp(0.7 * np.cos(theta)), 20, 2, bursts=0.3)
    result = analyse(units, draws.lfp(np.cos(theta)), window=2, average=False)
    by = draws.signal(state, "state"), [-0.5, 0.5, 1.5, 2.5] * pq.uV
    rhythm = compare_groups(result, 6, 11, by=by, of="rhythm")
    locking = compare_groups(result, 6, 11, by=by, of="locking").iloc[0]
    covers = [_covers(row, "frequency_slope", step) for _, row in rhythm.iterrows()]
    return {
        "frequency differs": np.mean(rhythm["frequency_p"] < 0.05),
        "slope covered": np.mean(covers),
        "power differs": np.mean(rhythm["power_p"] < 0.05),
        "ppc differs": locking.ppc_p < 0.05,
        "phase differs": locking.phase_p < 0.05,
    }


def locked(seed: int, kappa: float, rate: float) -> Scores:
    """Score ten units whose phases have a von Mises law."""
    table = analyse(*von_mises(seed, kappa, 10, rate)).phase_locking(6, 10, per_unit=True)
    plv, rows = i1(kappa) / i0(kappa), [row for _, row in table.iterrows()]
    return {
        "plv": table["plv"].mean(),
        "ppc": table["ppc"].mean(),
        "true ppc": plv**2,
        "ppc covered": np.mean([_covers(row, "ppc", plv**2) for row in rows]),
        "phase covered": np.mean([_covers(row, "phase", 1) for row in rows]) if kappa else np.nan,
        "p < 0.05": np.mean(table["p"] < 0.05),
    }


RHYTHM_STUDIES: Studies = {
    "frequency": {
        "a signal": between_points,
        "a signal, a line": partial(between_points, width=0),
        "a signal, on a strong 1/f slope": partial(between_points, background=3),
        "a signal, 1 s windows": partial(between_points, window=1),
        "a signal, 24 s": partial(between_points, seconds=24),
        "a signal, 40 +- 4 Hz": partial(between_points, near=40, width=4),
        "20 units at 2 spikes/s": partial(between_points, count=20, rate=2),
        "the same, a line": partial(between_points, width=0, count=20, rate=2),
        "the same, any phases": partial(between_points, count=20, rate=2, spread=np.pi),
        "20 units at 0.4 spikes/s": partial(between_points, count=20, rate=0.4),
        "20 units, 40 +- 4 Hz": partial(between_points, near=40, width=4, count=20, rate=3),
        "1 unit at 20 spikes/s": partial(between_points, count=1, rate=20),
    },
    "no peak": {shape: partial(no_peak, shape=shape) for shape in BACKGROUNDS},
    "precession": {
        "8 and 8.8 Hz": partial(precessing, wander=0),
        "the same, at a wandering speed": partial(precessing, wander=0.3),
        "and with fields at random places": partial(precessing, wander=0.3, is_tiled=False),
    },
    "states": {f"{step} Hz apart": partial(by_state, step=step) for step in (0, 0.2)},
    "locking": {
        f"kappa {kappa}, {rate} spikes/s": partial(locked, kappa=kappa, rate=rate)
        for kappa, rate in ((0, 1), (0.3, 0.3), (0.3, 5), (1, 1))
    },
}


def waveforms(units: list[neo.SpikeTrain], n_samples: int, rate: float) -> np.ndarray:
    """Return a waveform for each spike: a trough of 1 ms and height 1, and a slow return."""
    values = np.zeros(n_samples)
    for train in units:
        samples = (train.magnitude * rate).astype(int)[:, None] + np.arange(-5, 18)
        lags = samples / rate - train.magnitude[:, None]
        trough = np.exp(-0.5 * (lags / 0.0008) ** 2)
        hump = 0.3 * np.exp(-0.5 * ((lags - 0.004) / 0.0025) ** 2)
        np.add.at(values, samples.clip(0, n_samples - 1), hump - trough)
    return values


def removal(
    seed: int, peak: float, width: float, count: int = 10, rate: float = 5, bursts: float = 0
) -> Scores:
    """Score a gamma band's coherence against that with the LFP that never held a waveform."""
    draws = Draws(seed, 200, 1250)
    gamma = draws.rhythm(peak, width)
    units = draws.units(np.exp(0.5 * gamma), count, rate, bursts)
    clean = draws.signal(draws.shaped(lambda f: np.maximum(f, 1) ** -1.5) - 0.3 * gamma)
    leaking = draws.signal(clean.magnitude[:, 0] + waveforms(units, len(clean), draws.rate))

    def coherence(lfp: neo.AnalogSignal) -> float:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            result = analyse(units, lfp, window=1, top=120)
            return result.band(peak - 1.5 * width, peak + 1.5 * width)["coherence"][0]

    truth = coherence(clean)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        removed = remove_spike_leakage(leaking, units)
    error = coherence(removed) - truth
    return {
        "clean": truth,
        "cleaned needlessly": coherence(remove_spike_leakage(clean, units)),
        "cleaned": truth + error,
        "off by 0.05": abs(error) > 0.05,
        "without a word": abs(error) > 0.05 and not said,
        "said so": bool(said),
    }


LEAKAGE_STUDIES: Studies = {
    "leakage": {
        "40 ± 5 Hz": partial(removal, peak=40, width=5),
        "40 ± 5 Hz, bursty units": partial(removal, peak=40, width=5, bursts=0.55),
        "40 ± 2 Hz, 1 unit at 30 spikes/s": partial(removal, peak=40, width=2, count=1, rate=30),
        "70 ± 5 Hz": partial(removal, peak=70, width=5),
        "45 ± 7 Hz": partial(removal, peak=45, width=7),
        "50 ± 10 Hz": partial(removal, peak=50, width=10),
        "60 ± 15 Hz": partial(removal, peak=60, width=15),
    }
}


if __name__ == "__main__":
    main(BAND_STUDIES | CLAIM_STUDIES | RHYTHM_STUDIES | LEAKAGE_STUDIES, __doc__)
