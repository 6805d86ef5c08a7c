"""The studies of `rhythm` and `phase_locking`, for docs/validation.md.

python benchmarks/rhythms.py [STUDY ...] [--seeds 40] [--first-seed 1000]
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import quantities as pq
from scipy import signal as dsp
from scipy.special import i0, i1

from elephant_ppmt import compare_groups
from processes import Draws, analyse, von_mises
from studies import Scores, Studies, main

DEPTH = 0.5  # the standard deviation of the units' log-rate
BACKGROUNDS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "white": np.ones_like,
    "1/f": lambda f: 1 / np.maximum(f, 0.1),
    "a knee at 8 Hz": lambda f: 1 / (1 + (f / 8) ** 4),
    "a peak at 11 Hz": lambda f: np.exp(-0.5 * ((f - 11) / 0.7) ** 2) + 0.01,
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


STUDIES: Studies = {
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

if __name__ == "__main__":
    main(STUDIES, __doc__)
