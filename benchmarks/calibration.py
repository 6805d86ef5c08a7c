"""The coverage of every interval, and the false positives of every test, as one table.

    python benchmarks/calibration.py [--seeds 100] [--first-seed 1000]

The last column needs `gpe-sine.npz` in the folder that PPMT_DATA names.
"""

from __future__ import annotations

import argparse
import os
import warnings
from pathlib import Path
from typing import Any

import joblib
import neo
import numpy as np
import pandas as pd
import quantities as pq
from scipy import signal as dsp

from elephant_ppmt import compare, compare_groups, simulate, summarize
from populations import THETA
from simulations import Draws, analyse, at_peak
from studies import Scores
from table_studies import true_band

COMPARED = ("coupled_power", "coherence", "phase")
DESIGNS: dict[str, dict[str, Any]] = {
    "20 units, 2 spikes/s": {},
    "20 units, 0.25 spikes/s": {"firing_rate": 0.25},
    "1 bursty unit, 5 bursts/s": {"n_units": 1, "firing_rate": 5, "bursts": 0.55},
}


def _covers(rows: pd.DataFrame, name: str, truth: Any) -> float:
    if name == "phase":
        truth = truth + 2 * np.pi * np.rint(
            ((rows.phase_low + rows.phase_high) / 2 - truth) / 2 / np.pi
        )
    return float(np.mean((rows[f"{name}_low"] <= truth) & (truth <= rows[f"{name}_high"])))


def _covers_at_peak(limits: Any, truth: Any) -> float:
    low, high, true = (at_peak(signal, 8) for signal in (*limits, truth))
    return float(np.mean((low <= true) & (true <= high)))


def _rejects(p: Any) -> float:
    values = np.asarray(p, float).ravel()
    return float(np.mean(values[np.isfinite(values)] < 0.05))


def _differences(between: pd.DataFrame, among: pd.DataFrame) -> Scores:
    """Score `compare` and `compare_groups` where nothing differs."""
    scores = {}
    for name in COMPARED:
        scores[f"covers: `compare`, {name}"] = float(
            between[f"{name}_low"][0] <= 0 <= between[f"{name}_high"][0]
        )
        scores[f"covers: `compare_groups`, slope of {name}"] = _covers(among, f"{name}_slope", 0)
        scores[f"false: `compare`, {name}"] = _rejects(between[f"{name}_p"])
        scores[f"false: `compare_groups`, {name}"] = _rejects(among[f"{name}_p"])
    return scores


def _true_locking(bursts: float) -> complex:
    """Return the mean phase of a great many spikes as a vector, by SciPy's steps."""
    design = {"n_units": 10, "firing_rate": 10, "bursts": bursts, "sampling_rate": 250}
    run = simulate.coupling(seed=0, duration=10_000 * pq.s, **design)
    lfp, sections = run.signals[0], dsp.butter(4, THETA, "bandpass", fs=250, output="sos")
    phases = np.unwrap(np.angle(dsp.hilbert(dsp.sosfiltfilt(sections, lfp.magnitude[:, 0]))))
    spikes = np.concatenate([unit.magnitude for unit in run.spiketrains["units"]])
    return complex(np.exp(1j * np.interp(spikes, lfp.times.magnitude, phases)).mean())


def _of_rhythm_and_locking(
    run: Any, result: Any, other: Any, bursts: float, mean: complex
) -> Scores:
    """Score the two other tables, and their comparisons with a recording of the same process."""
    rhythm, locking = result.rhythm(*THETA), result.phase_locking(*THETA)
    true = true_band(run, *THETA, bursts)
    power = true["coupled_power"] / true["coherence"]
    scores = {
        "covers: `rhythm`, power": _covers(rhythm[:1], "power", power),
        "covers: `phase_locking`, plv": _covers(locking, "plv", abs(mean)),
        "covers: `phase_locking`, ppc": _covers(locking, "ppc", abs(mean) ** 2),
        "covers: `phase_locking`, phase": _covers(locking, "phase", np.angle(mean)),
    }
    for name in ("frequency", "own_frequency"):
        row = rhythm[:1].dropna(subset=name)
        scores[f"covers: `rhythm`, {name}"] = _covers(row, name, 8) if len(row) else np.nan
    for kind, names in (("rhythm", ("power", "frequency")), ("locking", ("ppc", "phase"))):
        tables = {
            "compare": compare(result, other, *THETA, of=kind),
            "compare_groups": compare_groups(result, *THETA, by=100 * pq.s, of=kind),
        }
        for function, table in tables.items():
            p = table[[f"{name}_p" for name in names]]
            scores[f"false: `{function}` of {kind}"] = _rejects(p)
    return scores


def _of_coupling(seed: int, design: dict[str, Any], locking: complex) -> Scores:
    """Score the intervals of a coupled recording, and its comparison with another."""
    run, again = (simulate.coupling(seed=[seed, n], **design) for n in range(2))
    result, truth = run.estimate(n_jobs=1), true_band(run, *THETA, design.get("bursts", 0))
    row, units = result.band(*THETA), result.band(*THETA, per_unit=True)
    scores = {f"covers: `band`, {name}": _covers(row, name, value) for name, value in truth.items()}
    scores["covers: `band` per unit, coupled_power"] = _covers(
        units, "coupled_power", truth["coupled_power"]
    )
    scores["false: `band`, test and interval disagree"] = np.mean(
        (units.p < 0.05) != (units.coupled_power_low > 0)
    )
    for scope, estimate in (("pooled", result.average()), ("windows", result)):
        true = run.truth.average()
        coherence, power = estimate.coherence_interval(0, 1), estimate.psd_interval(0)
        scores[f"covers: `coherence_interval`, {scope}"] = _covers_at_peak(
            coherence, true.coherence(0, 1)
        )
        scores[f"covers: `psd_interval`, {scope}"] = _covers_at_peak(power, true.psd(0))
    if len(units) > 1:
        mean = summarize(units)
        classes = summarize(units.assign(kind=units.unit % 2), by="kind")
        for name in ("coupled_power", "phase"):
            scores[f"covers: `summarize`, {name}"] = _covers(mean, name, truth[name])
            scores[f"false: `summarize`, {name}"] = _rejects(classes[f"{name}_p"][0])
    other = again.estimate(average=True, n_jobs=1)
    scores |= _of_rhythm_and_locking(run, result, other, design.get("bursts", 0), locking)
    between = compare(result, other, *THETA)
    return scores | _differences(between, compare_groups(result, *THETA, by=100 * pq.s))


def _of_nothing(seed: int, design: dict[str, Any]) -> Scores:
    """Score the tests of no coupling, and of no latent power."""
    uncoupled = simulate.coupling(seed=[seed, 2], coherence=0, **design).estimate(n_jobs=1)
    idle = simulate.coupling(seed=[seed, 3], modulation=0, **design).estimate(n_jobs=1)
    return {
        "false: `band`": _rejects(uncoupled.band(*THETA).p),
        "false: `phase_locking`": _rejects(uncoupled.phase_locking(*THETA).p),
        "false: `rhythm`": _rejects(idle.rhythm(*THETA).p[:1]),
        "false: `peaks`": float(len(uncoupled.peaks()) > 0),
        "false: `p_values`, pooled": _rejects(uncoupled.average().p_values(0, 1)),
        "false: `p_values`, windows": _rejects(uncoupled.p_values(0, 1)),
        "false: `power_p_values`, pooled": _rejects(idle.average().power_p_values(0)),
        "false: `power_p_values`, windows": _rejects(idle.power_p_values(0)),
    }


def simulated(seed: int, design: dict[str, Any], locking: complex) -> Scores:
    """Score one seed of a design."""
    warnings.simplefilter("ignore")
    design = design | {"sampling_rate": 250}
    return _of_coupling(seed, design, locking) | _of_nothing(seed, design)


def pallidal(folder: Path, frequency: int) -> Scores:
    """Score the real neurons' sweeps of one drive, whose truth is in their spikes' phases."""
    warnings.simplefilter("ignore")
    stored, draws = np.load(folder / "gpe-sine.npz"), Draws(frequency, 10, 1000)
    chosen = stored["frequency"] == frequency
    times, owners = stored["spike_times"][chosen], stored["unit"][chosen]
    spikes = [times[(owners == unit) & (times < 10)] for unit in np.unique(owners)]
    units = [[neo.SpikeTrain(unit, 10, "s")] for unit in spikes]
    sums = np.array([np.exp(2j * np.pi * frequency * unit).sum() for unit in spikes])
    counts = np.array([len(unit) for unit in spikes])

    band, options = (frequency - 3, frequency + 3), {"window": 1, "top": 110, "pairs": "spike-lfp"}
    drive = draws.signal(np.sin(2 * np.pi * frequency * draws.times))
    rows = analyse(units, drive, **options).band(*band)
    unrelated = analyse(units, draws.signal(draws.rhythm(frequency, 2)), **options)
    p = [unrelated.p_values(*pair).magnitude[0, frequency - 1] for pair in unrelated.pairs]
    return {
        "covers: `band`, coupled_power": _covers(
            rows, "coupled_power", 2 * np.abs(sums / counts) ** 2
        ),
        "covers: `band`, phase": _covers(rows, "phase", np.angle(sums) - np.pi / 2),
        "false: `band`": _rejects(unrelated.band(*band).p),
        "false: `phase_locking`": _rejects(unrelated.phase_locking(*band).p),
        "false: `band`, test and interval disagree": np.mean(
            (rows.p < 0.05) != (rows.coupled_power_low > 0)
        ),
        "false: `p_values`, pooled": _rejects(p),
        "false: `peaks`": unrelated.peaks().channel_i.nunique() / len(units),
    }


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=1000)
    args = parser.parse_args()
    seeds = range(args.first_seed, args.first_seed + args.seeds)
    jobs: dict[str, list[Any]] = {}
    for label, design in DESIGNS.items():
        locking = _true_locking(design.get("bursts", 0))
        jobs[label] = [(simulated, seed, design, locking) for seed in seeds]
    if "PPMT_DATA" in os.environ:
        folder = Path(os.environ["PPMT_DATA"])
        jobs["pallidal neurons (real)"] = [(pallidal, folder, f) for f in range(6, 101)]
    columns = {}
    for label, calls in jobs.items():
        runs = joblib.Parallel(-1)(joblib.delayed(score)(*given) for score, *given in calls)
        columns[label] = pd.DataFrame(runs).mean()
    print(f"| | {' | '.join(columns)} |\n{'|---' * (len(columns) + 1)}|")
    for name, row in pd.DataFrame(columns).sort_index().iterrows():
        print(f"| {name} | {' | '.join('-' if np.isnan(v) else f'{v:.2f}' for v in row)} |")


if __name__ == "__main__":
    main()
