"""Switch off each correction of the calibrated estimator, and print what moves most.

    python benchmarks/ablation.py [PATTERN] [--seeds 8] [--first-seed 1000]

Each correction is edited out of a copy of the source, which then reads the same recordings.
"""

from __future__ import annotations

import argparse
import os
import pickle
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import joblib
import pandas as pd

import elephant_ppmt
from battery import SAMPLES, readings
from corrections import CORRECTIONS, Edit

PACKAGE = Path(elephant_ppmt.__file__).parent


def read_all(samples: str, output: str) -> None:
    """Write the readings of the pickled samples, by kind and seed."""
    loaded = pickle.loads(Path(samples).read_bytes())
    table = pd.DataFrame({key: readings(sample) for key, sample in loaded.items()})
    table.T.astype(float).to_pickle(output)


def readings_without(edits: list[Edit], samples: Path) -> pd.DataFrame:
    """Return the readings of an edited copy of the package."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(shutil.copytree(PACKAGE, Path(folder) / PACKAGE.name))
        for edit in edits:
            edit.apply(copy)
        output = Path(folder) / "readings.pickle"
        code = "import sys, ablation; ablation.read_all(*sys.argv[1:])"
        environment = os.environ | {"PYTHONPATH": str(Path(__file__).parent.resolve())}
        command = [sys.executable, "-c", code, samples, output]
        subprocess.run(command, cwd=folder, env=environment, check=True)
        return pd.read_pickle(output)


def largest_moves(whole: pd.DataFrame, without: pd.DataFrame, count: int) -> list[str]:
    """Describe the means that move most, in standard deviations between recordings."""
    tables = [
        table.mask(table.abs() == float("inf")).groupby(level=0) for table in (whole, without)
    ]
    before, after = (table.mean().stack() for table in tables)
    scatter = ((tables[0].var() + tables[1].var()) / 2).stack() ** 0.5
    moves = ((after - before).abs() / (scatter + 0.01 * before.abs())).nlargest(count)
    return [
        f"{move:.1f} | {' / '.join(key)} | {before[key]:.3g} | {after[key]:.3g}"
        for key, move in moves.items()
    ]


def main() -> None:
    """Print a row for each correction."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pattern", nargs="?", default="", help="of the corrections' names")
    parser.add_argument("--seeds", type=int, default=8)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--moves", type=int, default=1, help="to print for each correction")
    parser.add_argument("--kinds", default="", help="a pattern of the recordings' names")
    args = parser.parse_args()
    names = [name for name in CORRECTIONS if re.search(args.pattern, name)]
    for name in names:  # before minutes of work, and not after them
        for edit in CORRECTIONS[name]:
            edit.find(PACKAGE)
    seeds = range(args.first_seed, args.first_seed + args.seeds)
    kinds = [kind for kind in SAMPLES if re.search(args.kinds, kind)]
    samples = {(kind, seed): SAMPLES[kind](seed) for kind in kinds for seed in seeds}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "samples.pickle"
        path.write_bytes(pickle.dumps(samples))
        tables = joblib.Parallel(-1, prefer="threads", return_as="generator")(
            joblib.delayed(readings_without)(edits, path)
            for edits in ([], *map(CORRECTIONS.get, names))
        )
        whole = next(tables)
        print("| correction | move (SD) | of | with | without |\n|---|---|---|---|---|")
        for name, without in zip(names, tables, strict=True):
            for move in largest_moves(whole, without, args.moves):
                print(f"| {name} | {move} |", flush=True)


if __name__ == "__main__":
    main()
