"""Run studies over seeds, and print their mean scores as tables."""

from __future__ import annotations

import argparse
import re
import warnings
from collections.abc import Callable

import joblib
import numpy as np

Scores = dict[str, float]
Studies = dict[str, dict[str, Callable[[int], Scores]]]


def _counting_warnings(score: Callable[[int], Scores], seed: int) -> Scores:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return score(seed) | {"warned": float(bool(caught))}


def main(studies: Studies, about: str | None) -> None:
    """Print the mean over seeds of each score."""
    parser = argparse.ArgumentParser(description=about)
    parser.add_argument("studies", nargs="*", default=list(studies), help=", ".join(studies))
    parser.add_argument("--seeds", type=int, default=40)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--spread", action="store_true", help="add standard deviations")
    parser.add_argument("--rows", default="", help="only those whose label matches this pattern")
    args = parser.parse_args()
    warnings.simplefilter("ignore", RuntimeWarning)  # a score may be NaN in all runs
    seeds = range(args.first_seed, args.first_seed + args.seeds)
    for study in args.studies:
        rows = [row for row in studies[study].items() if re.search(args.rows, row[0])]
        for number, (label, score) in enumerate(rows):
            runs = joblib.Parallel(-1)(
                joblib.delayed(_counting_warnings)(score, seed) for seed in seeds
            )
            if not number:
                print(f"\n| {study} | {' | '.join(runs[0])} |\n{'|---' * (len(runs[0]) + 1)}|")
            values = np.array([list(run.values()) for run in runs]).T
            cells = [
                f"{np.nanmean(of_score):.3f}" + f" ({np.nanstd(of_score):.3f})" * args.spread
                for of_score in values
            ]
            print(f"| {label} | {' | '.join(cells)} |", flush=True)
