"""The studies on real recordings, in the folder that PPMT_DATA names, for the validation pages.

python benchmarks/real_recordings.py [FIGURE.png]
"""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import neo
import numpy as np
import pandas as pd
import quantities as pq

import accuracy
from accuracy import power_in
from elephant_ppmt import EvolutionarySpectrum, compare, compare_groups
from elephant_ppmt.simulate.coupling_study import Neuron
from simulations import Recording, analyse, near

RUN = (4397.1, 900)  # the start and length in seconds of the run on the linear track
EDITS: dict[str, Callable[[np.ndarray, np.random.Generator], np.ndarray]] = {
    "as recorded": lambda times, _: times,
    "bursts added": lambda times, rng: Neuron(bursts=0.55).with_bursts(rng, times, np.inf),
    "bursts removed": lambda times, _: times[np.diff(times, prepend=-1) > 0.02],
    "half of the spikes": lambda times, rng: times[rng.random(len(times)) < 0.5],
}
_QUARTER = {"a quarter of the spikes": lambda times, rng: times[rng.random(len(times)) < 0.25]}


def load(folder: Path, edit: str = "as recorded", seed: int = 1000) -> Recording:
    """Return the units and the LFP of `bursty-theta.npz`."""
    stored, rng = np.load(folder / "bursty-theta.npz"), np.random.default_rng(seed)
    rate = float(stored["lfp_rate"]) * pq.Hz
    lfp = neo.AnalogSignal(stored["lfp"], units=pq.dimensionless, sampling_rate=rate, name="lfp")
    times, units, stop = stored["spike_times"], stored["unit"], float(lfp.t_stop)
    change = (EDITS | _QUARTER)[edit]
    edited = {u: change(np.sort(times[units == u]), rng) for u in np.unique(units)}
    return [
        neo.SpikeTrain(t[t < stop], stop, "s", name=f"unit {u}") for u, t in edited.items()
    ], lfp


def track_units(folder: Path) -> list[neo.SpikeTrain]:
    """Return the units of `linear-track.npz` that fire in the run, which starts at 0 s."""
    stored = np.load(folder / "linear-track.npz")
    times = stored["spike_times"] - RUN[0]
    spikes = {u: times[(stored["unit"] == u) & (times > 0) & (times < RUN[1])] for u in range(37)}
    return [neo.SpikeTrain(t, RUN[1], "s", name=f"unit {u}") for u, t in spikes.items() if len(t)]


def track_halves(folder: Path, half: int) -> Recording:
    """Return every other unit, and the counts of the rest, which stand in for the missing LFP."""
    units = track_units(folder)
    others = np.hstack([unit.magnitude for unit in units[half::2]])
    counts = np.bincount(np.rint(others * 250).astype(int), minlength=250 * RUN[1] + 1)
    counts = counts + np.random.default_rng(0).normal(0, 0.01, len(counts))
    return units[1 - half :: 2], neo.AnalogSignal(counts, units="V", sampling_rate=250 * pq.Hz)


def merged(units: list[neo.SpikeTrain]) -> neo.SpikeTrain:
    """Return the summed spikes of units whose times are in seconds."""
    times = np.sort(np.hstack([unit.magnitude for unit in units]))
    return neo.SpikeTrain(times, float(units[0].t_stop), "s")


def thinned_rows(
    units: list[neo.SpikeTrain], lfp: neo.AnalogSignal, seeds: Iterable[int], kept: float
) -> list[pd.Series]:
    """Return the table's row from 6 to 10 Hz for each draw of a share of the spikes."""
    rows = []
    for seed in seeds:
        rng = np.random.default_rng(seed)
        fewer = [unit[rng.random(len(unit)) < kept] for unit in units]
        rows.append(analyse(fewer, lfp).band(6, 10).iloc[0])
    return rows


def theta(pooled: EvolutionarySpectrum) -> float:
    """Return the mean coherence from 7 to 8 Hz."""
    return float(pooled.coherence(0, 1).magnitude[0, near(pooled, 7.5, 0.5)].mean())


def shifted(lfp: neo.AnalogSignal, seconds: float) -> neo.AnalogSignal:
    """Return the LFP, rotated in time."""
    return lfp.duplicate_with_new_data(
        np.roll(lfp.magnitude, round(seconds * float(lfp.sampling_rate)))
    )


def off_the_lines(result: EvolutionarySpectrum) -> np.ndarray:
    """Return the mask of the frequencies away from the pulses', which stay coherent if shifted."""
    return sum(near(result, k / 0.15, 1) for k in (1, 2, 3)) == 0


def episodes_off_the_lines(result: EvolutionarySpectrum) -> bool:
    """Tell whether the coherence of any such frequency moves by over 0.1."""
    return bool(
        np.ptp(result.coherence(0, 1).magnitude[:, off_the_lines(result)], axis=0).max() > 0.1
    )


def random_halves(seconds: int, seed: int) -> list[np.ndarray]:
    """Return two sets of (start, stop) rows, into which pieces of 20 s are dealt."""
    starts = np.random.default_rng(seed).permutation(np.arange(0, seconds, 20))
    return [np.sort(half)[:, None] + [0, 20] for half in np.array_split(starts, 2)]


def halves_p(result: EvolutionarySpectrum, seed: int, of: str = "coupling") -> np.ndarray:
    """Return the p-values of `compare_groups` between random halves."""
    first, second = random_halves(int(result.annotations["t_stop"]), seed)
    labels = np.repeat(["first", "second"], [len(first), len(second)])
    by = neo.Epoch(np.append(first[:, 0], second[:, 0]) * pq.s, 20 * pq.s, labels)
    return compare_groups(result, 6, 10, by=by, of=of).filter(regex="_p$").to_numpy()[0]


def _halves_analysed_apart(units: Any, lfp: neo.AnalogSignal, seed: int) -> np.ndarray:
    halves = random_halves(int(lfp.t_stop), seed)
    sides = (
        analyse(units, lfp, exclude=neo.Epoch(half[:, 0] * pq.s, 20 * pq.s)) for half in halves
    )
    return compare(*sides, 6, 10).filter(regex="_p$").to_numpy()[0]


def _show(table: Any, columns: str) -> None:
    print(table.filter(regex=columns).round(3).to_string(), end="\n\n")


def tetrodes(folder: Path) -> None:
    """Print what must not change, and what does, in the tetrode recording."""
    for edit in EDITS | _QUARTER:
        rows = [
            analyse(*load(folder, edit, seed)).band(6, 10).iloc[0] for seed in range(1000, 1005)
        ]
        ends = np.array([[row.coupled_power, row.coherence] for row in rows])
        print(
            edit,
            np.nanmin(ends, axis=0).round(2),
            np.nanmax(ends, axis=0).round(2),
            np.isnan(ends).sum(),
        )
    units, lfp = load(folder)
    result = analyse(units, lfp, average=False)
    _show(result.band(6, 10), "power|coherence|phase")
    moved = [analyse(units, shifted(lfp, shift), average=False) for shift in range(100, 2300, 55)]
    p = np.array([estimate.average().p_values(0, 1).magnitude[0] for estimate in moved])
    print(
        "shifted: p < 0.05",
        np.mean(p < 0.05),
        "off the lines",
        np.mean(p[:, off_the_lines(result)] < 0.05),
    )
    print("false episodes", np.mean([episodes_off_the_lines(estimate) for estimate in moved]))
    grouped = [halves_p(result, seed) for seed in range(1000, 1200)]
    apart = [_halves_analysed_apart(units, lfp, seed) for seed in range(1000, 1100)]
    print(
        "halves differ",
        *(np.mean(np.less(p_values, 0.05), axis=0) for p_values in (grouped, apart)),
    )
    for band in ((6, 10), (12.8, 13.8)):
        _show(result.band(*band, by=60 * pq.s), "value|^coupled|^coherence$|^phase$|^q")
        _show(compare_groups(result, *band, by=60 * pq.s), "_p$")
    _show(
        result.band(6, 10, per_unit=True),
        "rate|^co|^phase$|q",
    )


def track(folder: Path) -> None:
    """Print how the place cells' coupling to each other depends on running speed."""
    stored = np.load(folder / "linear-track-speed.npz")
    clock = {
        "sampling_rate": stored["rate"] * pq.Hz,
        "t_start": (stored["t_start"] - RUN[0]) * pq.s,
    }
    speed = neo.AnalogSignal(stored["speed"], units="1/s", name="speed", **clock)
    units = track_units(folder)
    result = analyse([units[::2], units[1::2]], window=2, average=False)
    _show(result.band(6, 10, by=(speed, 3)), "group|rate|^coupled|coherence|^phase|^p$")
    _show(compare_groups(result, 6, 10, by=(speed, 3)), "_p$|slope")


def thinned_track(folder: Path, half: int) -> None:
    """Print the place cells' coupled power from a quarter of their spikes, and from all."""
    units, stand_in = track_halves(folder, half)
    whole = analyse(units, stand_in).band(6, 10).coupled_power[0]
    rows = thinned_rows(units, stand_in, range(1000, 1060), kept=0.25)
    covers = [row.coupled_power_low <= whole <= row.coupled_power_high for row in rows]
    print("a quarter / whole", np.mean([row.coupled_power for row in rows]) / whole)
    print("its interval covers the whole's", np.mean(covers))


def spikes_alone(folder: Path) -> None:
    """Print theta power from spikes alone: as recorded, with turned phases, and from fewer."""
    for name, units in (("tetrodes", load(folder)[0]), ("track", track_units(folder))):
        whole, turned, fewer = power_in(analyse(units), 6, 10), [], []
        for seed in range(1000, 1020):
            rng = np.random.default_rng(seed)
            turned.append(power_in(analyse(accuracy.shifted(units, 1 / 8, seed)), 6, 10))
            fewer.append(power_in(analyse([u[rng.random(len(u)) < 0.25] for u in units]), 6, 10))
        shares = (np.percentile(values, [0, 50, 100]) / whole for values in (turned, fewer))
        print(name, f"{whole:.3f}; turned, and a quarter:", *(share.round(2) for share in shares))


def rhythm_and_locking(folder: Path) -> None:
    """Print theta's frequency, and how often the tests of it and of locking are wrong."""
    units, lfp = load(folder)
    result = analyse(units, lfp)
    _show(result.rhythm(6, 10), "channel|^power|frequency")
    tables = [
        analyse(units, shifted(lfp, seconds)).phase_locking(7, 10, per_unit=True)
        for seconds in np.random.default_rng(1000).uniform(100, 2300, 40)
    ]
    for name in ("rayleigh_p", "p"):
        print(
            name,
            "< 0.05, shifted",
            np.mean([table[name].dropna().lt(0.05).mean() for table in tables]),
        )
    for kind in ("rhythm", "locking"):
        p = [halves_p(result, seed, of=kind) for seed in range(1000, 1060)]
        print(kind, "differs between halves", np.mean(np.less(p, 0.05), axis=0))


def draw(folder: Path, path: str) -> None:
    """Draw the overview of the tetrode recording."""
    analyse({"11 units": load(folder)[0]}, load(folder)[1], average=False).plot().savefig(
        path, dpi=90
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    data = Path(os.environ["PPMT_DATA"])
    if sys.argv[1:]:
        draw(data, sys.argv[1])
    else:
        tetrodes(data)
        spikes_alone(data)
        rhythm_and_locking(data)
        track(data)
        thinned_track(data, half=0)
        thinned_track(data, half=1)
