"""How often a claim across units, conditions or animals is false, where rates or bursts differ.

python benchmarks/claim_rates.py --seeds 100
"""

from __future__ import annotations

import numpy as np
import pandas as pd
import quantities as pq

from elephant_ppmt import compare, summarize
from simulations import Draws, analyse, integrate_and_fire
from studies import Scores, Studies, main

THETA = (6, 10)


def _finding(p: float) -> Scores:
    return {"p < 0.05": float(p < 0.05)}


def steady_halves(seed: int) -> Scores:
    """Test the two halves of one steady recording across its units."""
    result = analyse(*Draws(seed, 240).coupled(0.64, count=12, rate=10))
    table = result.band(*THETA, by=120 * pq.s, per_unit=True)
    return _finding(summarize(table, by="group")["coupled_power_p"][0])


def other_mean_input(seed: int) -> Scores:
    """Compare the coherence of integrate-and-fire units that differ in their mean input alone."""
    sides = (
        analyse(*integrate_and_fire([seed, side], 0.15, mean_input=mean_input))
        for side, mean_input in enumerate((0.8, 1.1))
    )
    return _finding(compare(*sides, *THETA)["coherence_p"][0])


def other_coherence(seed: int) -> Scores:
    """Compare coherences of 0.4 and 0.7, which should be told apart."""
    sides = (analyse(*Draws([seed, n], 300).coupled(c)) for n, c in enumerate((0.4, 0.7)))
    return _finding(compare(*sides, *THETA)["coherence_p"][0])


def other_mix(seed: int) -> Scores:
    """Compare the coupled power of an ensemble whose coupled half fires three times as much."""
    sides = []
    for rate in (3, 9):
        draws = Draws([seed, rate], 200)
        coupled, lfp = draws.coupled(0.64, count=4, rate=rate)
        sides.append(analyse([*coupled, *draws.units(np.ones_like(draws.times), 4, 3)], lfp))
    return _finding(compare(*sides, *THETA)["coupled_power_p"][0])


def power_of_sparse_units(seed: int) -> Scores:
    """Test the latent power of six animals, at 2 and at 0.25 spikes/s, with units of any phase."""
    tables = []
    for animal in range(6):
        for condition, rate in enumerate((2, 0.25)):
            draws = Draws([seed, animal, condition], 120)
            phase = draws.cycle()
            turns = draws.rng.uniform(0, 2 * np.pi, 20)
            units = [draws.units(np.exp(np.cos(phase + turn)), 1, rate)[0] for turn in turns]
            tables.append(analyse(units).rhythm(*THETA).assign(animal=animal, rate=rate))
    return _finding(summarize(pd.concat(tables), by="rate", over="animal")["power_p"][0])


def bursts_without_locking(seed: int) -> Scores:
    """Test the PPC of bursty against plain units in six animals, none of them locked."""
    tables = []
    for animal in range(6):
        draws = Draws([seed, animal], 120)
        steady, lfp = np.ones_like(draws.times), draws.lfp(draws.rhythm())
        classes = {"plain": draws.units(steady, 10, 1), "bursty": draws.units(steady, 10, 0.5, 0.6)}
        table = analyse(classes, lfp, pairs="spike-lfp").phase_locking(*THETA, per_unit=True)
        tables.append(table.assign(animal=animal))
    return _finding(summarize(pd.concat(tables), by="channel_i", over="animal")["ppc_p"][0])


def uneven_wave(seed: int) -> Scores:
    """Test the locking of independent units to up and down states, which last unequally long."""
    draws = Draws(seed, 300)
    is_up = np.searchsorted(np.cumsum(draws.rng.gamma(8, [0.1, 0.03] * 400)), draws.times) % 2 == 0
    lfp = draws.lfp(is_up.astype(float), background=0.1)
    units = draws.units(np.ones_like(draws.times), 5, 20)
    table = analyse(units, lfp, window=10, top=10).phase_locking(0.5, 4, per_unit=True)
    return {"p < 0.05": (table["p"] < 0.05).mean()}


def mean_coherence(seed: int) -> Scores:
    """Score the interval of six animals' mean coherence, as the share that misses the truth."""
    tables = [
        analyse(*Draws([seed, animal], 120).coupled(0.64)).band(7, 9.5).assign(animal=animal)
        for animal in range(6)
    ]
    row = summarize(pd.concat(tables), over="animal").iloc[0]
    return {"p < 0.05": float(not row["coherence_low"] <= 0.63 <= row["coherence_high"])}


STUDIES: Studies = {
    "claims": {
        "summarize: halves of a steady recording": steady_halves,
        "compare: coherence at another mean input": other_mean_input,
        "compare: coupled power of another mix of spikes": other_mix,
        "summarize: power at 2 and 0.25 spikes/s": power_of_sparse_units,
        "summarize: PPC of unlocked bursty and plain units": bursts_without_locking,
        "phase_locking: up and down states": uneven_wave,
        "summarize: a mean coherence misses the truth": mean_coherence,
        "compare: coherence of 0.4 and 0.7, which differ": other_coherence,
    }
}

if __name__ == "__main__":
    main(STUDIES, __doc__)
