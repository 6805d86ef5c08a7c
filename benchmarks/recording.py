"""The studies on a real tetrode recording, `bursty-theta.npz` in the folder that PPMT_DATA names.

python benchmarks/recording.py
"""

from __future__ import annotations

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import neo
import numpy as np
import quantities as pq

from elephant_ppmt import EvolutionarySpectrum, compare, ppmt_evolutionary_spectrum
from elephant_ppmt.simulate.neurons import Neuron
from scenarios import near

SETTINGS: dict[str, Any] = {"window_size": 4 * pq.s, "max_frequency": 25}
EDITS: dict[str, Callable[[np.ndarray, np.random.Generator], np.ndarray]] = {
    "as recorded": lambda times, _: times,
    "bursts added": lambda times, rng: Neuron(bursts=0.55).with_bursts(rng, times, np.inf),
    "bursts removed": lambda times, _: times[np.diff(times, prepend=-1) > 0.02],
    "half of the spikes": lambda times, rng: times[rng.random(len(times)) < 0.5],
}


def load(
    folder: Path, edit: str = "as recorded", seed: int = 1000
) -> tuple[list[neo.SpikeTrain], neo.AnalogSignal]:
    """Return the units and the LFP."""
    stored, rng = np.load(folder / "bursty-theta.npz"), np.random.default_rng(seed)
    rate = float(stored["lfp_rate"]) * pq.Hz
    lfp = neo.AnalogSignal(stored["lfp"], units=pq.dimensionless, sampling_rate=rate, name="lfp")
    times, units, stop = stored["spike_times"], stored["unit"], float(lfp.t_stop)
    edited = {u: EDITS[edit](np.sort(times[units == u]), rng) for u in np.unique(units)}
    return [
        neo.SpikeTrain(t[t < stop], stop, "s", name=f"unit {u}") for u, t in edited.items()
    ], lfp


def theta(pooled: EvolutionarySpectrum) -> float:
    """Return the mean coherence from 7 to 8 Hz."""
    return float(pooled.coherence(0, 1).magnitude[0, near(pooled, 7.5, 0.5)].mean())


def shifted_p_values(folder: Path, shifts: range) -> np.ndarray:
    """Return the pooled p-values (shift, frequency) against the LFP, rotated by so many seconds."""
    units, lfp = load(folder)
    found = []
    for shift in shifts:
        moved = np.roll(lfp.magnitude, round(shift * float(lfp.sampling_rate)))
        result = ppmt_evolutionary_spectrum(units, lfp.duplicate_with_new_data(moved), **SETTINGS)
        found.append(result.average().p_values(0, 1).magnitude[0])
    return np.array(found)


def print_units(folder: Path) -> None:
    """Print each unit's theta coupling, and what the stimulus changes at its own frequency."""
    units, lfp = load(folder)
    ensembles = {unit.name: unit for unit in units} | {"all": [unit.copy() for unit in units]}

    def without(starts: list[int], durations: list[int]) -> EvolutionarySpectrum:
        left_out = neo.Epoch(starts * pq.s, durations * pq.s)
        return ppmt_evolutionary_spectrum(
            ensembles, lfp, pairs="spike-lfp", average=True, exclude=left_out, **SETTINGS
        )

    rest, stimulated = without([600], [1200]), without([0, 1800], [600, 602])
    columns = "channel_i|rate|^coupled_power|^coherence|^phase$|^q"
    print(rest.band(7, 10).filter(regex=columns).round(3).to_string())
    table = compare(rest, stimulated, 6.17, 7.17)
    print(table.filter(regex="channel_i|coupled_power|coherence_[fspq]").round(3).to_string())


def main(folder: Path) -> None:
    """Print the tables."""
    print("| spikes | first 600 s | all 2400 s | first 600 s alone |\n|---|---|---|---|")
    for edit in EDITS:
        rows = []
        for seed in range(1000, 1005):
            result = ppmt_evolutionary_spectrum(*load(folder, edit, seed), **SETTINGS)
            alone = ppmt_evolutionary_spectrum(
                *load(folder, edit, seed), t_stop=600 * pq.s, **SETTINGS
            )
            rows.append(
                [
                    theta(r)
                    for r in (result.average(t_stop=600 * pq.s), result.average(), alone.average())
                ]
            )
        print(
            f"| {edit} |",
            " | ".join(f"{min(own):.2f} to {max(own):.2f}" for own in zip(*rows, strict=True)),
            "|",
        )
    result = ppmt_evolutionary_spectrum(*load(folder), **SETTINGS)
    for span in np.array([[0, 600], [600, 1800], [1800, 2400]]) * pq.s:
        p = result.average(*span).power_p_values(0).magnitude[0, near(result, 13.33, 0.125)]
        print(f"p of latent power at 13.33 Hz, {span}: {p.item():.2g}")
    p = shifted_p_values(folder, range(100, 2300, 110))
    lines = sum(near(result, k / 0.15, 0.5) for k in (1, 2, 3)) > 0
    print(f"p < 0.05 against the shifted LFP: {np.mean(p < 0.05):.3f}")
    print(f"  away from the stimulus and its harmonics: {np.mean(p[:, ~lines] < 0.05):.3f}")
    print_units(folder)


if __name__ == "__main__":
    main(Path(os.environ["PPMT_DATA"]))
