"""Regenerate the paper's Table I, with a row for the calibrated estimator.

python benchmarks/table_1.py [--runs 50]
"""

from __future__ import annotations

import argparse
import warnings

import joblib
import numpy as np
from scipy.signal.windows import dpss

from elephant_ppmt import Published, simulate
from elephant_ppmt_adapters import ensemble_means

PAPER = {"oracle": 0.0485, "published": 0.1864, "state-space": 0.3911, "psth": 1.4794}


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


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=50)
    seeds = range(1000, 1000 + parser.parse_args().runs)
    runs = joblib.Parallel(-1)(map(joblib.delayed(errors), seeds))
    print("| estimator | mean | variance | worst | paper | difference |\n|---|---|---|---|---|---|")
    for name in runs[0]:
        values, paper = np.array([run[name] for run in runs]), PAPER.get(name.split(",")[0])
        against = f"{paper} | {values.mean() / paper - 1:+.0%}" if paper else " | "
        ours = f"{values.mean():.4f} | {values.var():.1e} | {values.max():.3f}"
        print(f"| {name} | {ours} | {against} |")
