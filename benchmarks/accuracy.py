"""The accuracy studies of the calibrated estimator, printed as the tables of docs/validation.md.

    python benchmarks/accuracy.py [STUDY ...] [--seeds 40] [--first-seed 1000]

Seeds under 1000 were used for tuning.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import neo
import numpy as np
import quantities as pq
from scipy import signal as dsp

from elephant_ppmt import ppmt_evolutionary_spectrum, simulate
from scenarios import VARIANTS, as_trials, at_peak, band_power, near
from studies import Scores, Studies, main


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


WINDOWS = {1.0: 30.0, 8.0: 4.0, 40.0: 1.0}  # seconds, by the frequency of the rhythm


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


STUDIES: Studies = {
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


if __name__ == "__main__":
    main(STUDIES, __doc__)
