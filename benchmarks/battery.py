"""One recording of each kind that the studies use, and the numbers that users read from it."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import neo
import numpy as np
import quantities as pq

import missorting
import processes
import recording
from elephant_ppmt import Calibrated, compare_groups, simulate
from neurons import FIVE_BURSTY
from populations import COMPARED, wandering
from processes import Draws, analyse
from questions import evoked_trials
from scenarios import neurons
from studies import Scores


class Sample(NamedTuple):
    """The arguments of `analyse`, and the band of the rhythm."""

    inputs: tuple[Any, ...]
    band: tuple[float, float] = (6, 10)
    options: dict[str, Any] | None = None


def _kind(seed: int, kind: str, options: Any = None, **design: Any) -> Sample:
    run = neurons(kind, seed, **{"sampling_rate": 250} | design)
    return Sample((run.spiketrains["units"], run.signals), options=options)


def _missorted(seed: int, flaw: Any) -> Sample:
    units, lfp = _kind(seed, "Poisson", **FIVE_BURSTY).inputs
    times = flaw([unit.magnitude for unit in units], np.random.default_rng(seed))
    trains = [neo.SpikeTrain(unit[(unit > 0) & (unit < 300)], 300, "s") for unit in times]
    return Sample((trains, lfp))


def _two_ensembles(seed: int) -> Sample:
    draws = Draws(seed, 300)
    shared = draws.rhythm()
    drives = shared, 0.8 * shared + 0.6 * draws.rhythm()
    return Sample(([draws.units(np.exp(0.9 * drive), 10, 4) for drive in drives],))


def _gamma(seed: int, kind: str) -> Sample:
    run = neurons(kind, seed, duration=100 * pq.s, sampling_rate=1000)
    return Sample((run.spiketrains["units"], run.signals), (30, 50), {"window": 1, "top": 100})


def _delayed(seed: int, samples: int, count: int, rate: float) -> Sample:
    draws = Draws(seed, 100, 500)
    shared = draws.rhythm(55, 12)
    inputs = draws.units(np.exp(0.5 * shared), count, rate), draws.lfp(np.roll(shared, samples))
    return Sample(inputs, (30, 80), {"window": 1, "top": 100, "average": False})


def _with_a_clock(seed: int) -> Sample:
    units, lfp = Draws(seed, 300).coupled(0.64, count=10)
    return Sample(([*units, neo.SpikeTrain(np.arange(0.01, 300, 0.04), 300, "s")], lfp))


def _antiphase(seed: int) -> Sample:
    draws = Draws(seed, 300)
    shared = draws.rhythm()
    units = [unit for sign in (1, -1) for unit in draws.units(np.exp(sign * shared / 2), 5, 2)]
    return Sample((units, draws.lfp(shared)))


def _track(seed: int) -> Sample:
    units, others = recording.track_halves(Path(os.environ["PPMT_DATA"]), seed % 2)
    rng = np.random.default_rng(seed)
    return Sample(([unit[rng.random(len(unit)) < 0.8] for unit in units], others))


def _lagged(seed: int) -> Sample:
    run = simulate.coupling(seed=seed, n_units=10, delay=40 * pq.ms, sampling_rate=250)
    return Sample((run.spiketrains["units"], run.signals), options={"window": 2})


def _drifting(seed: int) -> Sample:
    draws = Draws(seed, 300)
    falling = 1 - draws.times / 300
    return Sample(draws.coupled(0.64, depth=0.3 + 0.7 * falling, gain=0.1**falling))


def _real(seed: int) -> Sample:
    units, lfp = recording.load(Path(os.environ["PPMT_DATA"]), "half of the spikes", seed)
    return Sample((units, lfp), options={"t_stop": 1200 * pq.s})


_WINDOWS = {"average": False, "method": Calibrated(time_smoothing=0)}
_NEIGHBOURS = {"average": False, "window": 1, "method": Calibrated(time_smoothing=5)}
_POISSON = {"method": Calibrated(noise="poisson")}
SAMPLES: dict[str, Callable[[int], Sample]] = {
    **{
        kind: partial(_kind, kind=kind)
        for kind in (
            *("Poisson", "regular", "fields", "phases anywhere", "2 of any gain and phase"),
            *("1 fast among 10 sparse", "1 bursty", "1 regular", "1 bursty, broad rhythm"),
        )
    },
    "1 regular at 40 Hz": partial(_gamma, kind="1 regular at 40 Hz"),
    "0.1 spikes/s": partial(_kind, kind="Poisson", firing_rate=0.1),
    "1 unit, 2 spikes/s": partial(_kind, kind="Poisson", n_units=1),
    "modulation 1.5": partial(_kind, kind="Poisson", modulation=1.5, n_units=10),
    "no drive": partial(_kind, kind="bursts", modulation=0, n_units=3),
    "no drive, 1 unit": partial(_kind, kind="1 bursty", modulation=0),
    "no drive, white floor": partial(_kind, kind="1 regular", modulation=0, options=_POISSON),
    "uncoupled, overlap": partial(
        _kind, kind="private", coherence=0, options={"overlap": 0.75, "t_stop": 80 * pq.s}
    ),
    "uncoupled, 1 s windows": partial(
        _kind, kind="private", coherence=0, options=_WINDOWS | {"window": 1, "t_stop": 60 * pq.s}
    ),
    "six windows": partial(_kind, kind="private", options={"t_stop": 24 * pq.s}),
    "a cell sorted twice": partial(_missorted, flaw=missorting.sorted_twice),
    "one dead time for all": partial(_missorted, flaw=missorting.one_dead_time),
    "two ensembles": _two_ensembles,
    "drifting rate and depth": _drifting,
    "wandering": lambda seed: Sample(wandering(seed, True)),
    "place cells": lambda seed: Sample(processes.place_cells(seed)[0]),
    "mixed gains": lambda seed: Sample(processes.mixed_gains(seed, count=20)),
    "von Mises": lambda seed: Sample(processes.von_mises(seed, 2, 10, 2)),
    "beta bursts": lambda seed: Sample(processes.events(seed, 20, 0.3, 5, 0), (15, 24)),
    "gamma, 20 ms late": partial(_delayed, samples=10, count=10, rate=5),
    "gamma, 20 ms late, 1 unit": partial(_delayed, samples=10, count=1, rate=3),
    "gamma, 20 ms late, 1 sparse unit": partial(_delayed, samples=10, count=1, rate=1.5),
    "one unit like a clock": _with_a_clock,
    "two groups in antiphase": _antiphase,
    "1 very regular": partial(_kind, kind="1 regular", regularity=16, firing_rate=20),
    "1 sparse unit, windows": partial(
        _kind, kind="Poisson", n_units=1, firing_rate=0.5, options={"average": False}
    ),
    "beta bursts, pooled neighbours": lambda seed: Sample(
        processes.events(seed, 20, 0.3, 20, 0), (15, 24), _NEIGHBOURS
    ),
    "ripples": lambda seed: Sample(
        processes.events(seed, 150, 0.1, 20, 0), (120, 180), {"window": 1, "top": 200}
    ),
    "theta, 40 ms late": _lagged,
    "evoked": lambda seed: Sample(
        (evoked_trials(seed, 0.64, n_units=3, n_trials=40),),
        options={"window": 2, "subtract_evoked": True},
    ),
}
if "PPMT_DATA" in os.environ:
    SAMPLES |= {"real, half of the spikes": _real, "real, linear track": _track}


def readings(sample: Sample) -> Scores:
    """Return the band's row, and the statistics at each frequency within and outside the band."""
    warnings.simplefilter("ignore")
    result = analyse(*sample.inputs, **sample.options or {})
    row = result.band(*sample.band).iloc[0]
    scores = {"surprise": -np.log(max(row["p"], 1e-6))}
    for name in ("coupled_power", "coherence", "phase", "delay"):
        scores[name] = row[name]
        scores[f"{name} known"] = np.isfinite(row[name])
        scores[f"{name} width"] = row[f"{name}_high"] - row[f"{name}_low"]
    frequencies = result.frequencies.magnitude
    inside = (frequencies >= sample.band[0]) & (frequencies <= sample.band[1])
    low, high = result.psd_interval(0)
    by_frequency = {
        "psd": result.psd(0).magnitude,
        "psd width": (high - low).magnitude,
        "coherence": result.coherence(0, 1).magnitude,
        "determined": result.determined(0, 1),
        "p < 0.05": result.p_values(0, 1).magnitude < 0.05,
        "power p < 0.05": result.power_p_values(0).magnitude < 0.05,
    }
    scores["lowest frequency's power p"] = result.power_p_values(0).magnitude[:, 0].mean()
    for name, values in by_frequency.items():
        scores[f"{name} in the band"] = values[:, inside].mean()
        scores[f"{name} elsewhere"] = values[:, ~inside].mean()
    if len(result.times) > 1:
        thirds = result.annotations["t_stop"] / 3
        tests = compare_groups(result, *sample.band, by=thirds).iloc[0]
        scores |= {f"{name} differs": -np.log(tests[f"{name}_p"]) for name in COMPARED}
    return scores
