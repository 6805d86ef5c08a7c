"""The accuracy studies on neurons that are not Poisson, printed as tables of docs/validation.md.

python benchmarks/neurons.py [STUDY ...] [--seeds 40] [--first-seed 1000]
"""

from __future__ import annotations

from functools import partial
from typing import Any

import neo
import numpy as np
import quantities as pq

import missorting
from elephant_ppmt import ppmt_evolutionary_spectrum, simulate
from scenarios import KINDS, at_peak, band_power, neurons
from studies import Scores, Studies, main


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


FIVE_BURSTY = {"n_units": 5, "firing_rate": 3, "bursts": 0.55}
GAMMA = {"n_units": 8, "firing_rate": 8, "frequency": 40}
FLAWS: dict[str, tuple[Any, dict[str, Any]]] = {
    "a cell sorted twice": (missorting.sorted_twice, FIVE_BURSTY),
    "cross-talk": (missorting.cross_talk, FIVE_BURSTY),
    "two cells split by bursts": (missorting.split_bursts, FIVE_BURSTY),
    "one dead time for all": (missorting.one_dead_time, FIVE_BURSTY),
    "a cell sorted twice, 40 Hz": (missorting.sorted_twice, GAMMA),
    "one dead time for all, 40 Hz": (missorting.one_dead_time, GAMMA),
}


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


STUDIES: Studies = {
    "0.64": {kind: partial(coupled, kind=kind) for kind in KINDS},
    "0.25": {kind: partial(coupled, kind=kind, truth=0.25) for kind in KINDS},
    "null": {kind: partial(uncoupled, kind=kind) for kind in KINDS},
    "ensembles": {
        kind: partial(two_ensembles, kind=kind)
        for kind in ("Poisson", "bursts", "fields", "phases anywhere")
    },
    "sorting": {flaw: partial(missorted, flaw=flaw) for flaw in FLAWS},
    "steady": {f"{n} units": partial(steady, n_units=n) for n in (1, 8)},
}

if __name__ == "__main__":
    main(STUDIES, __doc__)
