"""Reproduce the paper's Table I, Theorem 1 and Figures 2 to 4, from simulated data.

python benchmarks/paper_results.py table-1 [--runs 50]
python benchmarks/paper_results.py theorem-1 [FOLDER] [--runs 100]
python benchmarks/paper_results.py figures [FOLDER] [--seconds 2000]
"""

from __future__ import annotations

import argparse
import warnings
from pathlib import Path

import joblib
import numpy as np
import quantities as pq
from matplotlib import pyplot as plt
from scipy import special
from scipy.signal.windows import dpss

from elephant_ppmt import Calibrated, EvolutionarySpectrum, Published, simulate
from elephant_ppmt.core import analysis
from elephant_ppmt.core.data import Data, Spikes
from elephant_ppmt.core.multitaper import eigencoefficients, power_of
from elephant_ppmt.core.parallel import Workers
from elephant_ppmt.core.windows import WindowGrid
from elephant_ppmt.paper import published
from elephant_ppmt.paper.published import EnsembleCounts
from elephant_ppmt_adapters import ensemble_means

PAPER = {"oracle": 0.0485, "published": 0.1864, "state-space": 0.3911, "psth": 1.4794}
SIZES = (5, 15, 50, 150, 500, 1500, 5000)
NAMES = ("logit of the mean", "published", "calibrated")
LAYOUT = WindowGrid(1 / 32, 1600, 1600, 0.02, 99, 2.0, 3, np.arange(1))
BOUND = 7.0  # B: the paper's remark clips the logit there, in place of conditioning on its event A
Results = dict[str, EvolutionarySpectrum]
Pairs = list[tuple[int, int]]


def cut_short_error(series: np.ndarray, run: simulate.Simulation) -> float:
    """Return the error if an FFT of length 2 N = 1600 drops the second half of each window."""
    windows = series.reshape(20, 3200, 3)
    tapered = dpss(3200, 2, 3)[:, None, :, None] * (windows - windows.mean(axis=1, keepdims=True))
    y = np.fft.rfft(tapered, 1600, axis=2)[:, :, 1:100]
    ours = 10 * np.log10(np.abs(np.einsum("pmfi,pmfj->mfij", y.conj(), y)) / (3 * 32))
    true = 10 * np.log10(np.abs(run.truth.matrix()) / 2)
    return float(np.sum((true - ours) ** 2) / np.sum(true**2))


def errors(seed: int) -> dict[str, float]:
    """Return each estimator's error on one simulation of Case 1."""
    warnings.simplefilter("error")
    run = simulate.case_1(seed=seed)
    results = {
        "oracle": run.oracle(),
        "published": run.estimate(method="published", n_jobs=1),
        "state-space": run.estimate(method="state-space", n_jobs=1),
        "psth": run.estimate(method="psth"),
        "calibrated": run.estimate(),
        "published, taper_gain=20": run.estimate(method=Published(taper_gain=20), n_jobs=1),
    }
    means, _ = ensemble_means(run.spiketrains, bin_size=run.settings["bin_size"])
    return {name: simulate.table_error(result, run.truth) for name, result in results.items()} | {
        "oracle, windows cut short": cut_short_error(run.latent.magnitude[1:], run),
        "psth, windows cut short": cut_short_error(means, run),
    }


def table_1(n_runs: int) -> None:
    """Print the paper's Table I, with a row for the calibrated estimator."""
    seeds = range(1000, 1000 + n_runs)
    runs = joblib.Parallel(-1)(map(joblib.delayed(errors), seeds))
    print("| estimator | mean | variance | worst | paper | difference |\n|---|---|---|---|---|---|")
    for name in runs[0]:
        values, paper = np.array([run[name] for run in runs]), PAPER.get(name.split(",")[0])
        against = f"{paper} | {values.mean() / paper - 1:+.0%}" if paper else " | "
        ours = f"{values.mean():.4f} | {values.var():.1e} | {values.max():.3f}"
        print(f"| {name} | {ours} | {against} |")


def direct(series: np.ndarray) -> np.ndarray:
    """Return the multitaper estimate of one window."""
    return power_of(eigencoefficients(series, LAYOUT))[0]


def from_spikes(fired: np.ndarray) -> list[np.ndarray]:
    """Return the three estimates from a mask (unit, bin)."""
    spikes = EnsembleCounts(fired.sum(axis=0, keepdims=True), np.full((1, 1), float(len(fired))))
    dealt = np.add.reduceat(
        fired, np.unique(np.linspace(0, len(fired), 21)[:-1].astype(int)), dtype=int
    )
    bins = np.repeat(np.tile(np.arange(1600), len(dealt)), dealt.ravel())
    labels, observed = list(range(len(dealt))), np.ones((len(dealt), 1), bool)
    ensemble = Spikes((bins + 0.5) / 32, dealt.sum(axis=1), labels, observed)
    data = Data(LAYOUT, 0, {0: ensemble}, {})
    workers = Workers(1, False, 0)
    fits = [
        published.estimate({0: spikes}, {}, [], LAYOUT, Published(), workers),
        analysis.estimate(data, [], Calibrated(), workers),
    ]
    return [
        direct(special.logit(fired.mean(axis=0, keepdims=True)).clip(-BOUND, BOUND)),
        *(f.spectra[0, 0][0] for f in fits),
    ]


def one_run(seed: int) -> tuple[np.ndarray, list[list[np.ndarray]]]:
    """Return the oracle, and the estimates for each L."""
    run = simulate.coupling(
        seed=seed, frequency=1, sampling_rate=32, duration=100 * pq.s, n_units=1
    )
    x, rng = run.latent.magnitude[:1600].T - 4, np.random.default_rng(seed)
    return direct(x), [from_spikes(rng.random((size, 1600)) < special.expit(x)) for size in SIZES]


def theorem_1(folder: Path, n_runs: int) -> None:
    """Draw Theorem 1 as an experiment: excess bias and variance over the oracle, as L grows."""
    runs = joblib.Parallel(-1)(map(joblib.delayed(one_run), range(1000, 1000 + n_runs)))
    oracle, estimates = (np.array(part) for part in zip(*runs, strict=True))
    # The theorem bounds the mean and the root mean square of the difference from the oracle.
    excess = estimates - oracle[:, None, None]
    scores = {
        "Excess bias / oracle's mean": np.abs(excess.mean(axis=0)).sum(axis=-1)
        / oracle.mean(axis=0).sum(),
        "Excess variance / oracle's variance": excess.var(axis=0).sum(axis=-1)
        / oracle.var(axis=0).sum(),
    }
    figure, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    for ax, (label, values), power in zip(axes, scores.items(), (1, 2), strict=True):
        ax.loglog(SIZES, values, "o-", label=NAMES)
        rate = (np.log(SIZES) / np.sqrt(SIZES)) ** power
        ax.loglog(SIZES, rate * (values[:, 0] / rate).max(), "k:", label="the theorem's rate")
        ax.set(xlabel="Units, L", ylabel=label)
        print(f"\n| {label}, L = | {' | '.join(map(str, SIZES))} |\n{'|---' * (len(SIZES) + 1)}|")
        for name, row in zip(NAMES, values.T, strict=True):
            print(f"| {name} | {' | '.join(f'{value:.2g}' for value in row)} |")
    axes[0].legend()
    figure.suptitle("Theorem 1 on simulated data")
    figure.savefig(folder / "theorem-1.png", dpi=80)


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


def figures(folder: Path, seconds: float) -> None:
    """Draw the counterparts of the paper's Figures 2 to 4, from simulated data."""
    first, second = (
        all_estimates(case(seed=1000, duration=seconds * pq.s))
        for case in (simulate.case_1, simulate.case_2)
    )
    entries = [(0, 0), (1, 1), (2, 2), (0, 1), (1, 2), (0, 2)]
    spectrograms(first, entries, "Simulated Case 1", folder / "figure-2.png")
    snapshot(first, folder / "figure-3.png")
    spectrograms(second, [(0, 0), (1, 1), (0, 1)], "Simulated Case 2", folder / "figure-4.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("result", choices=["table-1", "theorem-1", "figures"])
    parser.add_argument("folder", nargs="?", type=Path, default=Path())
    parser.add_argument("--runs", type=int)
    parser.add_argument("--seconds", type=float, default=2000)
    args = parser.parse_args()
    if args.result == "table-1":
        table_1(args.runs or 50)
    elif args.result == "theorem-1":
        theorem_1(args.folder, args.runs or 100)
    else:
        figures(args.folder, args.seconds)
