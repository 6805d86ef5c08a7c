"""The studies of tests and intervals on data like real populations, for the validation pages.

python benchmarks/populations.py [STUDY ...] [--seeds 40] [--first-seed 1000]
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import neo
import numpy as np
import quantities as pq
from scipy import special

from elephant_ppmt import compare, cut_trials
from simulations import (
    Draws,
    Recording,
    analyse,
    band_phases,
    events,
    integrate_and_fire,
    mixed_gains,
    place_cells,
    von_mises,
)
from studies import Scores, Studies, main

THETA = (6, 10)
COMPARED = ("coupled_power", "coherence", "phase")
Simulate = Callable[..., Recording]


def wandering(seed: Any, coupled: bool, length: float = 20) -> Recording:
    """Return 240 s whose coherence, depth and phase are drawn afresh every `length` seconds."""
    draws = Draws(seed, 240)
    coherence = draws.steps(length, 0.1, 0.9) * coupled
    depth, phase = draws.steps(length, 0.4, 0.8), draws.steps(length, -0.6, 0.6)
    return draws.coupled(coherence, depth, phase, count=10, rate=10)


def steady(seed: Any, coupled: bool, **design: Any) -> Recording:
    """Return 300 s of 20 units with a coherence of 0.64, or of none."""
    return Draws(seed, 300).coupled(0.64 * coupled, **design)


def unrelated(simulate: Simulate, seed: Any, coupled: bool) -> Recording:
    """Return a recording, or its units with the LFP of another."""
    units, lfp = simulate(seed)
    return units, lfp if coupled else simulate([*seed, 1])[1]


def bursts_of(seed: Any, coupled: bool, **design: Any) -> Recording:
    """Return ripples or bursts of a rhythm, with or without locking."""
    return events(seed, locking=0.5 * coupled, **design)


def _as_trials(recording: Recording) -> tuple[neo.Block]:
    segment = neo.Segment()
    segment.spiketrains, segment.analogsignals = recording[0], [recording[1]]
    starts = np.arange(0, float(recording[1].t_stop) - 2, 3) * pq.s
    return (cut_trials(segment, starts, around=(0 * pq.s, 2 * pq.s)),)


def nothing_differs(
    seed: int, simulate: Simulate, band: Any = THETA, trials: bool = False, **options: Any
) -> Scores:
    """Score the tests of no coupling, and those of two recordings of one process."""
    recordings = [simulate([seed, n], coupled=n > 0) for n in range(3)]
    alone, first, second = (
        analyse(*_as_trials(inputs) if trials else inputs, **options) for inputs in recordings
    )
    frequencies = alone.frequencies.magnitude
    inside = (frequencies >= band[0]) & (frequencies <= band[1])
    row = compare(first, second, *band).iloc[0]
    return {
        "p": alone.band(*band)["p"][0] < 0.05,
        "p by frequency": np.mean(alone.p_values(0, 1).magnitude[0, inside] < 0.05),
        **{name: np.where(np.isnan(p := row[f"{name}_p"]), np.nan, p < 0.05) for name in COMPARED},
    }


def _covers(row: Any, name: str, truth: float) -> bool:
    return bool(row[f"{name}_low"] <= truth <= row[f"{name}_high"])


def _scored(recording: Recording, coherence: float, coupled_power: float = np.nan) -> Scores:
    row = analyse(*recording).band(*THETA).iloc[0]
    known = {"coherence": coherence, "coupled_power": coupled_power}
    return {
        "coherence": row["coherence"],
        "determined": np.isfinite(row["coherence"]),
        "coupled power / truth": row["coupled_power"] / coupled_power,
        **{f"covers {k}": _covers(row, k, v) if v == v else np.nan for k, v in known.items()},
    }


def explained_share(width: float = 0.7) -> float:
    """Return the share of a Gaussian rhythm that the LFP explains, given its 1/f noise."""
    f = np.arange(0.005, 125, 0.01)
    rhythm = np.exp(-0.5 * ((f - 8) / width) ** 2) / (width * np.sqrt(2 * np.pi))
    noise = 0.04 / np.maximum(f, 0.5) / (1 + np.log(250))
    return float(np.sum(rhythm**2 / (rhythm + noise)) * 0.01)


def precessing(seed: int) -> Scores:
    """Score place cells. Their own rhythm is faster than theta, so coherence has no one truth."""
    recording, truth = place_cells(seed)
    return _scored(recording, np.nan, truth * explained_share(0.4))


def locked(seed: int, kappa: float, count: int, rate: float) -> Scores:
    """Score von Mises units, whose rate the rhythm explains wholly."""
    share = explained_share(0.4)
    truth = 2 * (special.i1(kappa) / special.i0(kappa)) ** 2 * share
    return _scored(von_mises(seed, kappa, count, rate), share, truth)


def leaky(seed: int, drive: float) -> Scores:
    """Score integrate-and-fire units against the coherence of their current."""
    return _scored(integrate_and_fire(seed, drive), 0.64 * explained_share())


def wandering_mean(seed: int) -> Scores:
    """Score wandering coupling against the values of the whole process."""
    root, turn = 2 / 3 * (0.9**1.5 - 0.1**1.5) / 0.8, np.sin(0.6) / 0.6
    coupled_power = (0.6 * root * turn) ** 2 * explained_share()
    return _scored(wandering(seed, True), coupled_power / (0.6**2 + 0.4**2 / 12), coupled_power)


def beside_rayleigh(seed: int, even: bool, strength: float, n_units: int = 25) -> Scores:
    """Score sparse units, of 300 spikes each, beside Rayleigh's test and phase consistency."""
    if even:
        units, lfp = von_mises(seed, strength, n_units, 0.5, 600)
    else:
        units, lfp = Draws(seed, 600).coupled(1.0, strength, count=n_units, rate=0.5)
    table = analyse([[unit] for unit in units], lfp, pairs="spike-lfp").band(*THETA)
    phases = [band_phases(unit, lfp, *THETA) for unit in units]
    counts, squares = np.array([(len(of_unit), abs(of_unit.sum()) ** 2) for of_unit in phases]).T
    # For a Gaussian rhythm, phase alone holds pi / 4 of the coupled power.
    consistency = 2 * (squares - counts) / (counts * (counts - 1)) / (1 if even else np.pi / 4)
    return {
        "found": np.mean(table["p"] < 0.05),
        "by Rayleigh": np.mean(np.exp(-squares / counts) < 0.05),
        "coupled power": table["coupled_power"].mean(),
        "consistency": consistency.mean(),
        "scatter (x 1000)": 1000 * table["coupled_power"].std(),
        "its scatter": 1000 * consistency.std(ddof=1),
    }


def gamma_delay(seed: int, count: int, rate: float) -> Scores:
    """Score a broad gamma rhythm that reaches the LFP 20 ms late."""
    draws = Draws(seed, 300, 500)
    shared = draws.rhythm(55, 12)
    units = draws.units(np.exp(0.5 * (0.8 * shared + 0.6 * draws.rhythm(55, 12))), count, rate)
    row = analyse(units, draws.lfp(np.roll(shared, 10)), window=1, top=100).band(30, 80).iloc[0]
    return {
        "found": row["p"] < 0.05,
        "coupled power / truth": row["coupled_power"] / (0.25 * 0.64 * 0.963 * 0.99),
        "delay known": np.isfinite(row["delay"]),
        "delay (ms)": 1000 * row["delay"],
        "covered": _covers(row, "delay", 0.02),
    }


_RIPPLES = partial(bursts_of, peak=150, length=0.1, boost=20)
_BETA = partial(bursts_of, peak=20, length=0.3, boost=5)
_null = partial(partial, nothing_differs)
STUDIES: Studies = {
    "null": {
        "steady": _null(simulate=steady),
        "one bursty unit": _null(simulate=partial(steady, count=1, rate=5, bursts=0.55)),
        "ripples": _null(simulate=_RIPPLES, band=(120, 180), window=1, top=200),
        "beta bursts": _null(simulate=_BETA, band=(15, 25), window=1, top=50),
        "wandering every 4 s": _null(simulate=partial(wandering, length=4)),
        "wandering every 20 s": _null(simulate=wandering),
        "place cells": _null(simulate=partial(unrelated, lambda seed: place_cells(seed)[0])),
        "mixed gains": _null(simulate=partial(unrelated, mixed_gains)),
        "100 trials": _null(simulate=steady, trials=True, window=2),
        "overlap 0.75": _null(simulate=steady, overlap=0.75),
    },
    "kinds": {
        "precessing place cells": precessing,
        "von Mises, kappa 0.5": partial(locked, kappa=0.5, count=20, rate=2),
        "von Mises, kappa 2": partial(locked, kappa=2, count=20, rate=2),
        "1 von Mises, kappa 1": partial(locked, kappa=1, count=1, rate=10),
        "integrate-and-fire, weak drive": partial(leaky, drive=0.05),
        "integrate-and-fire, strong drive": partial(leaky, drive=0.15),
        "wandering every 20 s": wandering_mean,
    },
    "rayleigh": {
        "Gaussian rhythm": partial(beside_rayleigh, even=False, strength=0.2),
        "Gaussian rhythm, strong": partial(beside_rayleigh, even=False, strength=0.5),
        "even amplitude": partial(beside_rayleigh, even=True, strength=0.255),
    },
    "delay": {
        "20 units at 5 spikes/s": partial(gamma_delay, count=20, rate=5),
        "1 unit at 3 spikes/s": partial(gamma_delay, count=1, rate=3),
    },
}

if __name__ == "__main__":
    main(STUDIES, __doc__)
