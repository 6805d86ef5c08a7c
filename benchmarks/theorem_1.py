"""Theorem 1 as an experiment: excess bias and variance over the oracle, as L grows.

    python benchmarks/theorem_1.py [FOLDER] [--runs 100]

One window of 50 s at 32 Hz holds a simulated rhythm at 1 Hz, of standard deviation 0.7, around
a logit of -4. Counts go straight to the estimators, as 5,000 spike trains a run would be slow.
"""

from __future__ import annotations

import argparse
from pathlib import Path

import joblib
import numpy as np
import quantities as pq
from matplotlib import pyplot as plt
from scipy import special

from elephant_ppmt import Calibrated, Published, simulate
from elephant_ppmt.analysis.parallel import Workers
from elephant_ppmt.estimators import driver
from elephant_ppmt.estimators.data import Data, Ensemble
from elephant_ppmt.estimators.interface import Spikes
from elephant_ppmt.estimators.published import spectrum as published
from elephant_ppmt.multitaper.layout import Layout
from elephant_ppmt.multitaper.tapers import eigencoefficients, power_of
from elephant_ppmt.multitaper.trials import Trials

SIZES = (5, 15, 50, 150, 500, 1500, 5000)
NAMES = ("logit of the mean", "published", "calibrated")
LAYOUT = Layout(1 / 32, 1600, 1600, 0.02, 99, 2.0, 3, np.arange(1))
BOUND = 7.0  # B: the paper's remark clips the logit there, in place of conditioning on its event A


def direct(series: np.ndarray) -> np.ndarray:
    """Return the multitaper estimate of one window."""
    return power_of(eigencoefficients(series, LAYOUT))[0]


def from_spikes(fired: np.ndarray) -> list[np.ndarray]:
    """Return the three estimates from a mask (unit, bin)."""
    spikes = Spikes(fired.sum(axis=0, keepdims=True), np.full((1, 1), float(len(fired))))
    dealt = np.add.reduceat(
        fired, np.unique(np.linspace(0, len(fired), 21)[:-1].astype(int)), dtype=int
    )
    bins = np.repeat(np.tile(np.arange(1600), len(dealt)), dealt.ravel())
    labels, observed = list(range(len(dealt))), np.ones((len(dealt), 1), bool)
    ensemble = Ensemble((bins + 0.5) / 32, dealt.sum(axis=1), labels, observed)
    data = Data(LAYOUT, Trials(np.zeros(1, int), np.ones(1, int), 1600, 1600), 0, {0: ensemble}, {})
    workers = Workers(1, False, 0)
    fits = [
        published.estimate({0: spikes}, {}, [], LAYOUT, Published(), workers),
        driver.estimate(data, [], Calibrated(), workers),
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


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=Path())
    parser.add_argument("--runs", type=int, default=100)
    args = parser.parse_args()
    runs = joblib.Parallel(-1)(map(joblib.delayed(one_run), range(1000, 1000 + args.runs)))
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
    figure.savefig(args.folder / "theorem-1.png", dpi=80)
