"""Draw the counterparts of the paper's Figures 2 to 4, from simulated data.

python benchmarks/paper_figures.py [FOLDER] [--seconds 2000]
"""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np
import quantities as pq
from matplotlib import pyplot as plt

from elephant_ppmt import EvolutionarySpectrum, simulate

Results = dict[str, EvolutionarySpectrum]
Pairs = list[tuple[int, int]]


def all_estimates(run: simulate.Simulation) -> Results:
    """Return the truth, the oracle and the four estimates."""
    methods = ("calibrated", "published", "state-space", "psth")
    return {"truth": run.truth, "oracle": run.oracle()} | {
        m: run.estimate(method=m) for m in methods
    }


def decibels(result: EvolutionarySpectrum, pair: tuple[int, int]) -> np.ndarray:
    """Return the magnitude of the two-sided density, as the paper plots it."""
    return 10 * np.log10(np.abs(result.csd(*pair).magnitude) / 2)


def label(pair: tuple[int, int]) -> str:
    """Return the paper's name for an entry."""
    return rf"$\Psi_{{{pair[0] + 1},{pair[1] + 1}}}$"


def spectrograms(results: Results, pairs: Pairs, title: str, path: Path) -> None:
    """Draw one row per entry and one column per estimator."""
    size = (13, 0.8 + 1.6 * len(pairs))
    figure, axes = plt.subplots(
        len(pairs), 6, figsize=size, sharex=True, sharey=True, layout="constrained"
    )
    for row, pair in zip(axes, pairs, strict=True):
        row[0].set_ylabel(f"{label(pair)}\nFrequency (Hz)")
        for ax, (name, result) in zip(row, results.items(), strict=True):
            extent = (0, float(result.annotations["t_stop"]), 0.01, 1.99)
            image = ax.imshow(
                decibels(result, pair).T,
                origin="lower",
                aspect="auto",
                extent=extent,
                vmin=-55,
                vmax=15,
                interpolation="nearest",
            )
            ax.set(title=name * (pair == pairs[0]), xlabel="Time (s)" * (pair == pairs[-1]))
    figure.colorbar(image, ax=axes, label="Two-sided density (dB)", shrink=0.6, pad=0.01)
    figure.suptitle(title)
    figure.savefig(path, dpi=80)


def snapshot(results: Results, path: Path) -> None:
    """Draw the last window before the rhythm at 0.65 Hz enters the first process."""
    figure, axes = plt.subplots(3, figsize=(9, 7.5), sharex=True, layout="constrained")
    window = max(round(0.4 * len(results["truth"].times)) - 1, 0)
    for ax, pair in zip(axes, [(0, 0), (1, 1), (0, 1)], strict=True):
        for name, result in results.items():
            style = {"color": "black", "linewidth": 2.5} if name == "truth" else {"linewidth": 1.1}
            ax.plot(
                result.frequencies.magnitude, decibels(result, pair)[window], label=name, **style
            )
        ax.set(ylabel=f"{label(pair)} (dB)", xlim=(0, 2))
    axes[-1].set_xlabel("Frequency (Hz)")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=6)
    figure.suptitle(f"Simulated Case 1, {100 * window} to {100 * window + 100} s")
    figure.savefig(path, dpi=80)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=Path())
    parser.add_argument("--seconds", type=float, default=2000)
    args = parser.parse_args()
    first, second = (
        all_estimates(case(seed=1000, duration=args.seconds * pq.s))
        for case in (simulate.case_1, simulate.case_2)
    )
    entries = [(0, 0), (1, 1), (2, 2), (0, 1), (1, 2), (0, 2)]
    spectrograms(first, entries, "Simulated Case 1", args.folder / "figure-2.png")
    snapshot(first, args.folder / "figure-3.png")
    spectrograms(second, [(0, 0), (1, 1), (0, 1)], "Simulated Case 2", args.folder / "figure-4.png")
