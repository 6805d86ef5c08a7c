"""The studies of `summarize`, `regress_out` and `peaks`, for docs/validation.md.

python benchmarks/claims.py [STUDY ...] [--seeds 40] [--first-seed 1000]
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import quantities as pq

from elephant_ppmt import regress_out, simulate, summarize
from populations import THETA, explained_share
from processes import Draws, analyse
from questions import true_band
from studies import Scores, Studies, main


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


STUDIES: Studies = {
    "summarize": {"one recording": one_recording, "over 5 animals": five_animals},
    "one minute": {"8 busy units": short_recording},
    "regress_out": {f"lag of {lag} s": partial(volume_conduction, lag=lag) for lag in (0.02, 0.3)},
    "peaks": {
        "Poisson": partial(found_bands, bursts=0),
        "bursty": partial(found_bands, bursts=0.55),
    },
}

if __name__ == "__main__":
    main(STUDIES, __doc__)
