"""The studies of latent power from spikes alone, for docs/validation.md.

python benchmarks/phases.py [STUDY ...] [--seeds 40] [--first-seed 1000]
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import neo
import numpy as np
from scipy import signal as dsp

import missorting
from elephant_ppmt import EvolutionarySpectrum
from elephant_ppmt.simulate.simulation import as_trains
from processes import Draws, analyse
from scenarios import near
from studies import Scores, Studies, main

DEPTH = 0.5  # of the log rate, so the rhythm's power is 0.25
Times = list[np.ndarray]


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
    return [unit for four in fours for unit in missorting.one_dead_time(four, rng)]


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


STUDIES: Studies = {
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
    main(STUDIES, __doc__)
