"""The accuracy of the calibrated estimator: Poisson units, other neurons, and spikes alone.

    python benchmarks/accuracy.py [STUDY ...] [--seeds 40] [--first-seed 1000]

It prints the tables of the validation pages. Seeds under 1000 were used for tuning.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import neo
import numpy as np
import quantities as pq
from scipy import signal as dsp

import simulations
from elephant_ppmt import EvolutionarySpectrum, ppmt_evolutionary_spectrum, simulate
from elephant_ppmt.simulate.simulation import as_trains
from simulations import (
    KINDS,
    VARIANTS,
    Draws,
    analyse,
    as_trials,
    at_peak,
    band_power,
    near,
    neurons,
)
from studies import Scores, Studies, main

WINDOWS = {1.0: 30.0, 8.0: 4.0, 40.0: 1.0}  # seconds, by the frequency of the rhythm
FIVE_BURSTY = {"n_units": 5, "firing_rate": 3, "bursts": 0.55}
GAMMA = {"n_units": 8, "firing_rate": 8, "frequency": 40}
FLAWS: dict[str, tuple[Any, dict[str, Any]]] = {
    "a cell sorted twice": (simulations.sorted_twice, FIVE_BURSTY),
    "cross-talk": (simulations.cross_talk, FIVE_BURSTY),
    "two cells split by bursts": (simulations.split_bursts, FIVE_BURSTY),
    "one dead time for all": (simulations.one_dead_time, FIVE_BURSTY),
    "a cell sorted twice, 40 Hz": (simulations.sorted_twice, GAMMA),
    "one dead time for all, 40 Hz": (simulations.one_dead_time, GAMMA),
}
DEPTH = 0.5  # of the log rate, so the rhythm's power is 0.25
Times = list[np.ndarray]


def case_1(seed: int, **options: Any) -> Scores:
    """Score the paper's Case 1."""
    simulation = simulate.case_1(seed=seed)
    result, oracle = simulation.estimate(**options), simulation.oracle()
    onset = result.psd(0).magnitude[:, near(result, 0.65, 0.02)].mean(axis=1)
    power, seen = (np.einsum("mfii->fi", r.matrix()).real for r in (result, oracle))
    pooled, true = result.average(), simulation.truth.average()
    cross = [r.csd(0, 1).magnitude[0, near(r, 1.5, 0.02)].sum() for r in (pooled, true)]
    return {
        "Table I error": simulate.table_error(result, simulation.truth),
        "power / oracle": power.mean() / seen.mean(),
        "coherence at 1.5 Hz": pooled.coherence(0, 1).magnitude[0, near(pooled, 1.5, 0.02)].mean(),
        "phase error (rad)": abs(np.angle(cross[0] / cross[1])),
        "drop before onset (dB)": 10 * np.log10(onset[8:].mean() / onset[7]),
        "0-0.1 Hz under peak (dB)": 10 * np.log10(power.max() / power[near(result, 0, 0.1)].max()),
    }


def coupling(
    seed: int, frequency: float = 8.0, rate: float = 2.0, variant: str = "", **options: Any
) -> Scores:
    """Score the pooled estimates from 75 windows. `rate` is scaled to keep spikes per cycle."""
    window = WINDOWS[frequency] * pq.s
    simulation = simulate.coupling(
        seed=seed,
        frequency=frequency,
        firing_rate=rate * frequency / 8,
        duration=75 * window,
        sampling_rate=1250 if frequency > 1 else 250,
        **options,
    )
    if variant:
        simulation = replace(simulation, spiketrains={"units": VARIANTS[variant](simulation, seed)})
    simulation = replace(simulation, settings=simulation.settings | {"window_size": window})
    result, oracle = simulation.estimate(), simulation.oracle().average()
    pooled, truth = result.average(), at_peak(simulation.truth.coherence(0, 1), frequency).mean()
    scores = {
        "coherence": at_peak(pooled.coherence(0, 1), frequency).mean(),
        "classical": at_peak(
            simulation.estimate(method="psth").average().coherence(0, 1), frequency
        ).mean(),
        "phase error (rad)": np.angle(at_peak(pooled.csd(0, 1), frequency).sum() * np.exp(0.8j)),
        "power / oracle": band_power(pooled, 0, frequency) / band_power(oracle, 0, frequency),
        "per window": band_power(result, 0, frequency) / band_power(oracle, 0, frequency),
    }
    for name, estimate in (("pooled", pooled), ("window", result)):
        low, high = (at_peak(limit, frequency) for limit in estimate.coherence_interval(0, 1))
        scores[f"{name} coverage"] = np.mean((low <= truth) & (truth <= high))
        scores[f"{name} width"] = np.mean(high - low)
    return scores


def grid(seed: int, rate: float) -> Scores:
    """Score how band power moves when the bins or the frequency grid are halved."""
    simulation = simulate.coupling(seed=seed, firing_rate=rate)
    changes: list[dict[str, Any]] = [{}, {"bin_size": 5 * pq.ms}, {"frequency_resolution": 0.125}]
    base, bins, fine = (band_power(simulation.estimate(**c).average(), 0, 8.0) for c in changes)
    return {
        "half bin_size": abs(bins / base - 1),
        "half frequency_resolution": abs(fine / base - 1),
    }


def null(
    seed: int, variant: str = "", study: dict[str, Any] | None = None, **options: Any
) -> Scores:
    """Score the test and the interval where there is no coupling."""
    simulation = simulate.coupling(seed=seed, coherence=0, **study or {})
    inputs: Any = simulation.spiketrains, simulation.signals
    if variant == "trials":
        inputs = (as_trials(simulation, 12.0),)
    elif variant == "spikes":
        other = simulate.coupling(seed=seed + 100_000, **study or {})
        inputs = ([simulation.spiketrains["units"], other.spiketrains["units"]],)
    elif variant:
        inputs = (
            VARIANTS[variant](simulation, seed),
            simulation.signals,
        )
    result = ppmt_evolutionary_spectrum(*inputs, **simulation.settings | options)
    scores = {}
    for name, estimate in (("window", result), ("pooled", result.average())):
        p = estimate.p_values(0, 1)
        scores[f"{name} p < 0.05"] = np.mean(p.magnitude < 0.05)
        scores[f"{name}, at peak"] = np.mean(at_peak(p, 8.0) < 0.05)
        scores[f"{name} coverage"] = np.mean(estimate.coherence_interval(0, 1)[0].magnitude == 0)
        scores[f"{name} coherence"] = estimate.coherence(0, 1).magnitude.mean()
    return scores


def switch(seed: int, rate: float) -> Scores:
    """Score window-wise coherence when coupling starts halfway."""
    result = simulate.coupling(seed=seed, firing_rate=rate, onset=150 * pq.s).estimate()
    coherence = at_peak(result.coherence(0, 1), 8.0)
    return {"before": coherence[:37].mean(), "after": coherence[38:].mean()}


def block(seed: int, minutes: float, rate: float) -> Scores:
    """Score where coupling is detected, if it holds for the middle third alone."""
    study = {"duration": minutes * pq.min, "firing_rate": rate, "sampling_rate": 100}
    coupled, uncoupled = (simulate.coupling(seed=seed, coherence=c, **study) for c in (0.64, 0))
    start, stop, trains = 20 * minutes, 40 * minutes, []
    for inner, outer in zip(
        *(run.spiketrains["units"] for run in (coupled, uncoupled)), strict=True
    ):
        within, around = (
            (limit.magnitude > start) & (limit.magnitude < stop) for limit in (inner, outer)
        )
        times = np.sort(np.append(inner.magnitude[within], outer.magnitude[~around]))
        trains.append(neo.SpikeTrain(times, inner.t_stop, "s"))
    result = ppmt_evolutionary_spectrum(trains, coupled.signals, **coupled.settings)
    detected = at_peak(result.p_values(0, 1, pooled=True), 8.0) < 0.01
    before, during, after = (part.mean() for part in np.array_split(detected, 3))
    return {"detected within": during, "outside": (before + after) / 2}


def induction(seed: int) -> Scores:
    """Score each rhythm's power before the induction of anaesthesia, relative to that after it."""
    result = simulate.anaesthesia(seed=seed).estimate()
    powers = {f: result.psd(0).magnitude[:, near(result, f, 0.02)] for f in (0.5, 1.1)}
    return {
        f"{f} Hz under a quarter": float(4 * power[:4].mean() < power[6:].mean())
        for f, power in powers.items()
    }


def lfp(seed: int) -> Scores:
    """Compare two LFP channels with SciPy."""
    simulation = simulate.coupling(seed=seed, duration=1200 * pq.s, firing_rate=0.5)
    signals = [simulation.signals[0], simulation.latent]
    pooled = ppmt_evolutionary_spectrum(
        simulation.spiketrains, signals, **simulation.settings
    ).average()
    x, y = (signal.magnitude[:, 0] for signal in signals)
    f, power = dsp.welch(x, 1250, nperseg=5000)
    cross = dsp.csd(x, y, 1250, nperseg=5000)[1][np.abs(f - 8) <= 0.5].sum()
    return {
        "power / Welch": band_power(pooled, 1, 8.0) / (power[np.abs(f - 8) <= 2].sum() * f[1]),
        "phase against csd (rad)": abs(np.angle(at_peak(pooled.csd(1, 2), 8.0).sum() / cross)),
    }


POISSON_STUDIES: Studies = {
    "case-1": {
        "defaults": partial(case_1, bin_size=None, frequency_resolution=None),
        "the paper's bins and grid": case_1,
    },
    "coupling": {
        **{f"{r} spikes/s": partial(coupling, rate=r) for r in (0.1, 0.5, 2, 10)},
        **{
            f"{f} Hz, {r * f / 8:g} spikes/s": partial(coupling, frequency=f, rate=r)
            for f in (1, 40)
            for r in (0.1, 0.5, 10)
        },
        **{
            f"truth 0.25, {r} spikes/s": partial(coupling, rate=r, coherence=0.25)
            for r in (0.5, 10)
        },
        "1 unit, 1 spike/s": partial(coupling, n_units=1, rate=1),
        "1 unit, 2 spikes/s": partial(coupling, n_units=1),
        "1 unit, 10 spikes/s": partial(coupling, n_units=1, rate=10),
        "100 units, 2 spikes/s": partial(coupling, n_units=100),
    },
    "limits": {
        "modulation 1.5": partial(coupling, modulation=1.5),
        "modulation 2.5": partial(coupling, modulation=2.5),
        "tenfold drift": partial(coupling, variant="drift"),
        "slow swings, 2 spikes/s": partial(coupling, variant="swings", rate=8),
        "slow swings, 0.25 spikes/s": partial(coupling, variant="swings", rate=1),
        "5 ms dead time, 1 unit at 40 spikes/s": partial(
            coupling, variant="dead time", n_units=1, rate=50
        ),
        "bursts, 2 a second": partial(coupling, variant="bursty"),
        "bursts, 0.5 a second": partial(coupling, variant="bursty", rate=0.5),
    },
    "grid": {f"{r} spikes/s": partial(grid, rate=r) for r in (0.5, 10)},
    "null": {
        **{f"{r} spikes/s": partial(null, study={"firing_rate": r}) for r in (0.1, 2, 10)},
        "overlap 0.5": partial(null, overlap=0.5),
        "overlap 0.9": partial(null, overlap=0.9),
        "25 trials": partial(null, variant="trials"),
        "25 trials, overlap 0.5": partial(null, variant="trials", overlap=0.5),
        "bursty units": partial(null, variant="bursty"),
        "tenfold drift": partial(null, variant="drift"),
        "peak narrower than the tapers": partial(null, window_size=0.5 * pq.s),
        "two ensembles": partial(null, variant="spikes"),
        "1 unit, 0.5 spikes/s": partial(null, study={"n_units": 1, "firing_rate": 0.5}),
    },
    "switch": {f"{r} spikes/s": partial(switch, rate=r) for r in (0.1, 0.5, 2, 10)},
    "block": {
        f"20 minutes at {r} spikes/s": partial(block, minutes=20, rate=r) for r in (0.03, 0.06, 0.2)
    },
    "induction": {"anaesthesia": induction},
    "lfp": {"20 minutes": lfp},
}


def coupled(seed: int, kind: str, truth: float = 0.64) -> Scores:
    """Score the estimates within half a bandwidth of the peak."""
    run = neurons(kind, seed, coherence=truth)
    result, peak = run.estimate(), KINDS[kind].get("frequency", 8.0)
    pooled, true = result.average(), at_peak(run.truth.coherence(0, 1), peak)[0]
    low, high = (at_peak(limit, peak) for limit in pooled.coherence_interval(0, 1))
    limits = [at_peak(limit, peak) for limit in result.coherence_interval(0, 1)]
    return {
        "coherence": at_peak(pooled.coherence(0, 1), peak).mean(),
        "per window": at_peak(result.coherence(0, 1), peak).mean(),
        "coverage": np.mean((low <= true) & (true <= high)),
        "coverage per window": np.mean((limits[0] <= true) & (true <= limits[1])),
        "width": np.mean(high - low),
        "determined": pooled.determined(0, 1)[0, 29:34].mean(),
        "power / oracle": band_power(pooled, 0, peak) / band_power(run.oracle().average(), 0, peak),
    }


def uncoupled(seed: int, kind: str) -> Scores:
    """Score the test of no coupling, and that of no power where nothing is shared."""
    result = neurons(kind, seed, coherence=0).estimate()
    idle, peak = neurons(kind, seed, modulation=0).estimate(), KINDS[kind].get("frequency", 8.0)
    pooled, idle_pooled = result.average().p_values(0, 1), idle.average()
    return {
        "p per window": np.mean(result.p_values(0, 1).magnitude < 0.05),
        "pooled": np.mean(pooled.magnitude < 0.05),
        "at the rhythm": np.mean(at_peak(pooled, peak) < 0.05),
        "power p per window": np.mean(idle.power_p_values(0).magnitude < 0.05),
        "power p pooled": np.mean(idle_pooled.power_p_values(0).magnitude < 0.05),
        "determined without drive": idle_pooled.determined(0, 1).mean(),
    }


def two_ensembles(seed: int, kind: str) -> Scores:
    """Score a pair of ensembles whose drives have a coherence of 0.64 to each other."""
    # With one seed, these drives are the LFP's rhythm and a mixture of it with another.
    first = neurons(kind, seed, coherence=0.98)
    second = neurons(kind, seed, coherence=0.64 * 0.98, n_units=21, firing_rate=2)
    inputs: Any = [run.spiketrains["units"] for run in (first, second)]
    pooled = ppmt_evolutionary_spectrum(inputs, **first.settings).average()
    low, high = (at_peak(limit, 8.0) for limit in pooled.coherence_interval(0, 1))
    return {
        "coherence": at_peak(pooled.coherence(0, 1), 8.0).mean(),
        "coverage": np.mean((low <= 0.64) & (high >= 0.64)),
    }


def steady(seed: int, n_units: int) -> Scores:
    """Score the windows against the pooled value, at 1 spike/s for 20 minutes."""
    study = {"firing_rate": 1, "duration": 20 * pq.min, "sampling_rate": 250}
    result = simulate.coupling(seed=seed, n_units=n_units, **study).estimate()
    windows, pooled = (at_peak(r.coherence(0, 1), 8.0).mean() for r in (result, result.average()))
    return {"per window": windows, "pooled": pooled, "distance": abs(windows - pooled)}


def missorted(seed: int, flaw: str) -> Scores:
    """Score an ensemble that was sorted with a flaw, with a drive and without one."""
    edit, design = FLAWS[flaw]
    runs = [neurons("Poisson", seed, modulation=m, **design) for m in (0.7, 0)]
    peak = design.get("frequency", 8)

    def estimate(run: Any) -> Any:
        units = run.spiketrains["units"]
        stop, rng = float(units[0].t_stop), np.random.default_rng([seed, 2])
        times = edit([unit.magnitude for unit in units], rng)
        trains = [neo.SpikeTrain(unit[(unit > 0) & (unit < stop)], stop, "s") for unit in times]
        return ppmt_evolutionary_spectrum(trains, run.signals, average=True, **run.settings)

    driven, idle = map(estimate, runs)
    true = at_peak(runs[0].truth.coherence(0, 1), peak)[0]
    low, high = (at_peak(limit, peak) for limit in driven.coherence_interval(0, 1))
    return {
        "coherence": at_peak(driven.coherence(0, 1), peak).mean(),
        "coverage": np.mean((low <= true) & (true <= high)),
        "power / oracle": band_power(driven, 0, peak)
        / band_power(runs[0].oracle().average(), 0, peak),
        "false power": np.mean(idle.power_p_values(0).magnitude < 0.05),
    }


NEURON_STUDIES: Studies = {
    "0.64": {kind: partial(coupled, kind=kind) for kind in KINDS},
    "0.25": {kind: partial(coupled, kind=kind, truth=0.25) for kind in KINDS},
    "uncoupled": {kind: partial(uncoupled, kind=kind) for kind in KINDS},
    "ensembles": {
        kind: partial(two_ensembles, kind=kind)
        for kind in ("Poisson", "bursts", "fields", "phases anywhere")
    },
    "sorting": {flaw: partial(missorted, flaw=flaw) for flaw in FLAWS},
    "steady": {f"{n} units": partial(steady, n_units=n) for n in (1, 8)},
}


def spread(
    draws: Draws, count: int, rate: float, peak: float = 8, width: float = 0.6, turn: float = np.pi
) -> list[neo.SpikeTrain]:
    """Return units on one rhythm, each at its own phase within `turn` of the rhythm's."""
    drive = dsp.hilbert(draws.rhythm(peak, width))
    phases = np.exp(1j * draws.rng.uniform(-turn, turn, count))
    return [draws.units(np.exp(DEPTH * (drive * phase).real), 1, rate)[0] for phase in phases]


def shifted(units: list[neo.SpikeTrain], period: float, seed: int) -> list[neo.SpikeTrain]:
    """Return the units, each delayed by its own part of a cycle."""
    delays = np.random.default_rng(seed).uniform(0, period, len(units))
    stop = float(units[0].t_stop)
    times = [unit.magnitude + delay for unit, delay in zip(units, delays, strict=True)]
    return as_trains([unit[unit < stop] for unit in times], stop)


def power_in(pooled: EvolutionarySpectrum, low: float, high: float) -> float:
    """Return the first channel's power in a band."""
    inside = near(pooled, (low + high) / 2, (high - low) / 2)
    spacing = float(pooled.annotations["frequency_resolution"])
    return float(pooled.psd(0).magnitude[0, inside].sum() * spacing)


def any_phase(
    seed: int,
    rate: float,
    count: int = 30,
    seconds: float = 300,
    peak: float = 8,
    width: float = 0.6,
) -> Scores:
    """Score the power of a rhythm, and the upper limit at its peak."""
    draws = Draws(seed, seconds, 250 if peak < 20 else 1000)
    state = draws.rng.bit_generator.state
    units = spread(draws, count, rate, peak, width)
    draws.rng.bit_generator.state = state
    options = {"top": 25 if peak < 20 else 60}
    oracle = analyse(None, draws.signal(DEPTH * draws.rhythm(peak, width)), **options)
    pooled = analyse(units, **options)
    at, band = near(pooled, peak, 0.1), (peak - 2 - width, peak + 2 + width)
    true = oracle.psd(0).magnitude[0, at].item()
    low, high = (limit.magnitude[0, at].item() for limit in pooled.psd_interval(0))
    return {
        "power / oracle": power_in(pooled, *band) / power_in(oracle, *band),
        "detected": pooled.power_p_values(0).magnitude[0, at].item() < 0.005,
        "covered": low <= true <= high,
        "upper limit / oracle": high / true,
    }


def neighbours(seed: int, second: float, turn: float) -> Scores:
    """Score a weak rhythm beside a strong one at 8 Hz, at which the units have other phases."""
    draws = Draws(seed, 300)
    strong, weak = (dsp.hilbert(draws.rhythm(peak, 0.3)) for peak in (8, second))
    units = []
    for _ in range(20):
        turns = np.exp(1j * draws.rng.uniform(-1, 1, 2) * [np.pi, turn])
        units += draws.units(np.exp((0.5 * strong * turns[0] + 0.25 * weak * turns[1]).real), 1, 5)
    pooled = analyse(units)
    return {
        "strong / truth": power_in(pooled, 7, 9) / 0.5**2,
        "weak / truth": power_in(pooled, second - 1, second + 1) / 0.25**2,
    }


def synapses(units: Times, rng: np.random.Generator) -> Times:
    """Let every other unit follow a fifth of its neighbour's spikes, some 3 ms later."""
    connected = list(units)
    for first in range(0, len(units) - 1, 2):
        passed = units[first][rng.random(len(units[first])) < 0.2]
        later = passed + rng.uniform(0.001, 0.005, len(passed))
        connected[first + 1] = np.sort(np.append(units[first + 1], later))
    return connected


def tetrodes(units: Times, rng: np.random.Generator) -> Times:
    """Let the units hide each other's spikes in fours."""
    fours = (units[first : first + 4] for first in range(0, len(units), 4))
    return [unit for four in fours for unit in simulations.one_dead_time(four, rng)]


def no_drive(
    seed: int,
    count: int,
    rate: float,
    flaw: Callable[[Times, np.random.Generator], Times] = lambda units, _: units,
    bursts: float = 0.0,
    **options: Any,
) -> Scores:
    """Score the test of no latent power, on units that share no drive."""
    draws = Draws(seed, 300)
    units = draws.units(np.ones(len(draws.times)), count, rate, bursts)
    times = flaw([unit.magnitude for unit in units], draws.rng)
    pooled = analyse(as_trains([unit[unit < 300] for unit in times], 300), **options)
    p = pooled.power_p_values(0).magnitude
    return {"p < 0.05": np.mean(p < 0.05), "p < 0.005": np.mean(p < 0.005)}


POWER_STUDIES: Studies = {
    "any phase": {
        **{f"{rate} spikes/s": partial(any_phase, rate=rate) for rate in (0.25, 0.5, 1, 5)},
        "1 spike/s for 40 s": partial(any_phase, rate=1, seconds=40),
        "3 units at 10 spikes/s": partial(any_phase, rate=10, count=3),
        "2 units at 10 spikes/s": partial(any_phase, rate=10, count=2),
        "300 units at 0.5 spikes/s": partial(any_phase, rate=0.5, count=300),
        "a line at 40 Hz, 0.5 spikes/s": partial(any_phase, rate=0.5, peak=40, width=0.1),
        "40 +- 4 Hz, 3 spikes/s": partial(any_phase, rate=3, peak=40, width=4),
    },
    "neighbours": {
        "10.5 Hz, equal phases": partial(neighbours, second=10.5, turn=0),
        "10.5 Hz, any phases": partial(neighbours, second=10.5, turn=np.pi),
        "5.5 Hz, any phases": partial(neighbours, second=5.5, turn=np.pi),
    },
    "no drive": {
        "20 independent units": partial(no_drive, count=20, rate=3),
        "the same, overlap 0.75": partial(no_drive, count=20, rate=3, overlap=0.75),
        "5 bursty units": partial(no_drive, count=5, rate=3, bursts=0.55),
        "connected pairs": partial(no_drive, count=12, rate=5, flaw=synapses, top=100),
        "the same, overlap 0.5": partial(
            no_drive, count=12, rate=5, flaw=synapses, top=100, overlap=0.5
        ),
        "one tetrode": partial(no_drive, count=4, rate=30, flaw=tetrodes, top=100),
        "four tetrodes": partial(no_drive, count=16, rate=30, flaw=tetrodes, top=100),
        "four, overlap 0.5": partial(
            no_drive, count=16, rate=30, flaw=tetrodes, top=100, overlap=0.5
        ),
    },
}


if __name__ == "__main__":
    main(POISSON_STUDIES | NEURON_STUDIES | POWER_STUDIES, __doc__)
