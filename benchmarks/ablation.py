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
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import joblib
import neo
import numpy as np
import pandas as pd
import quantities as pq

import elephant_ppmt
import real_recordings
import simulations
from accuracy import FIVE_BURSTY
from elephant_ppmt import Calibrated, compare_groups, simulate
from populations import COMPARED, wandering
from simulations import Draws, analyse, neurons
from studies import Scores
from table_studies import evoked_trials

_WINDOWS = {"average": False, "method": Calibrated(time_smoothing=0)}
_NEIGHBOURS = {"average": False, "window": 1, "method": Calibrated(time_smoothing=5)}
_POISSON = {"method": Calibrated(noise="poisson")}
PACKAGE = Path(elephant_ppmt.__file__).parent


class Edit(NamedTuple):
    """A text of a module, and what takes its place."""

    module: str
    old: str
    new: str

    def find(self, package: Path) -> Path:
        """Return the module's file; refuse an edit that no longer fits the source."""
        (path,) = package.glob(f"**/{self.module}.py")
        if path.read_text().count(self.old) != 1:
            raise ValueError(f"{self.module} does not hold {self.old!r} once")
        return path

    def apply(self, package: Path) -> None:
        """Change the module in a copy of the package."""
        path = self.find(package)
        path.write_text(path.read_text().replace(self.old, self.new))


CORRECTIONS: dict[str, list[Edit]] = {
    "errors of sorting: copies and split bursts": [
        Edit("duplicates", "if is_moved.any() else", "if False else")
    ],
    "errors of sorting: hidden spikes": [Edit("population", "if not units.hidden:", "if True:")],
    "Eq. 2: a band's neighbours": [
        Edit("weights", "    along = np.moveaxis(bands, axis, 0)\n", "    return bands\n")
    ],
    "Eq. 3: the blocks' scatter": [
        Edit("weights", "np.maximum(variance, self.least_variance)", "self.least_variance")
    ],
    "Eq. 3: the least power": [Edit("weights", "_LEAST_POWER = 0.3", "_LEAST_POWER = 1e-9")],
    "Eq. 4: a spread must be clear": [Edit("weights", "_CLEAR = 2.5", "_CLEAR = 0")],
    "Eq. 5: gains of their own": [Edit("weights", "fit.spread > 0", "fit.spread < 0")],
    "Eq. 6: phases that cancel": [Edit("weights", "None] < CANCELLING", "None] < 0")],
    "Eq. 7: products of different units' rates": [
        Edit("population", "rate_product=rate_product[", "rate_product=(rate**2)["),
        Edit("channels", " - floor[:, :1] / (self.poisson * self.mean_count)", ""),
    ],
    "Eq. 11: valleys stay in the fit": [Edit("noise_floor", " & ~valleys", "")],
    "Eq. 11: a peak's skirts": [Edit("noise_floor", "(stop - first + 2) // 4", "0")],
    "Eq. 11: the floor's error": [Edit("noise_floor", "np.hypot(unseen,", "np.hypot(0,")],
    "Eq. 11: the dip near zero": [Edit("noise_floor", "(1 - np.mean(", "(1 - 0 * np.mean(")],
    "Eq. 11: a white floor is measured": [
        Edit("noise_floor", "if measures_white_floor(grid):", "if False:")
    ],
    "Eq. 13: the partner's rate": [
        Edit("moments", "ratio(counted, sums.rate)", "np.ones(counted.shape)")
    ],
    "Eq. 14: the link": [Edit("link", "share.clip(0.01, 1)", "1")],
    "Eq. 14: in each block": [
        Edit(
            "spectra",
            "link(*rate.by_block()",
            "link(rate.of_rate[None], np.ones((1, len(rate.noise), 1))",
        )
    ],
    "Eq. 14: above the plateau": [Edit("link", "0 if broadband else", "0 if True else")],
    "Eq. 14: with the evoked response": [Edit("link", "evoked - (0 if", "0 * evoked - (0 if")],
    "Eq. 14: between ensembles": [Edit("spectra", "if len(of_two_rates):", "if False:")],
    "Eq. 17: overlap": [Edit("jackknife", "overlap.item() * ", "")],
    "Eq. 20: merged blocks": [Edit("jackknife", "_MERGED = 3", "_MERGED = 1")],
    "Eq. 21: across frequencies": [Edit("moments", "if self.correlation is None:", "if True:")],
    "Eq. 22: measured scatter": [Edit("spectra", "if len(sums.cross) == 1:", "if True:")],
    "Eq. 22: few units scatter more": [
        Edit("population", "1 / np.sqrt(between.mean(axis=0))", "np.ones(len(floor))")
    ],
    "Eq. 22: twice the link": [Edit("moments", "2 * self.value - self.of_rate", "self.value")],
    "Eq. 23: detected power stays": [Edit("spectra", 'if smoothing == "auto":\n', "if False:\n")],
    "Eq. 24: the probability of any power": [Edit("spectra", "value * weight", "value")],
    "Eq. 24: coupling shows power": [Edit("spectra", "strength - DETECTED", "-1")],
    "Eq. 26: the upper limit's skew": [Edit("estimate", " + skew", "")],
    "Eq. 26: the limit without the link": [
        Edit("coherence", "for end in self._link_range", "for end in ()")
    ],
    "Eq. 26: the least coherence": [Edit("coherence", "self._least_coherence(level)\n", "0\n")],
    "Eq. 27: correlated tapers": [
        Edit("multitaper", "if len(segments) >= _FEWEST_SEGMENTS:", "if False:")
    ],
    "Eq. 27: uneven windows": [
        Edit("time_course", "(n_even_segments /", "(first.sums.n_segments[0] /")
    ],
    "Eq. 36: the bias of a ratio": [Edit("coherence", "1 + relative", "1 + 0 * relative")],
    "Eq. 37: the parabola": [Edit("band", "min(3, len(frequencies))", "1")],
    "Eq. 41: the tapers' smoothing": [
        Edit("band", "return Loss(", "return Loss(0 * seen, 0 * seen) or Loss(")
    ],
    "Eq. 43: Tweedie's formula": [Edit("timing", "1 + smoothing * ratio", "1 + 0 * ratio")],
    "Eq. 44: further terms": [
        Edit("contrasts", "fullest.value - fitted.value", "0 * fitted.value")
    ],
    "Eq. 9: the pull to the mean phase": [Edit("alignment", " + pull * mean", "")],
    "Eq. 10: the strongest partner": [
        Edit("alignment", "partners, units] = 0", "partners, units]")
    ],
    "Eq. 10: the shadow": [Edit("alignment", "_SHADOW = 0.008", "_SHADOW = 0")],
    "Eq. 39: units of few blocks": [Edit("band", "isinstance(units.sampling, Blocks)", "False")],
    "Eq. 44: the common power": [Edit("contrasts", "scales * growth", "scales")],
}


class Sample(NamedTuple):
    """The arguments of `analyse`, and the band of the rhythm."""

    inputs: tuple[Any, ...]
    band: tuple[float, float] = (6, 10)
    options: dict[str, Any] | None = None


def _kind(seed: int, kind: str, options: Any = None, **design: Any) -> Sample:
    run = neurons(kind, seed, **{"sampling_rate": 250} | design)
    return Sample((run.spiketrains["units"], run.signals), options=options)


def _missorted(seed: int, flaw: Any) -> Sample:
    units, lfp = _kind(seed, "Poisson", **FIVE_BURSTY).inputs
    times = flaw([unit.magnitude for unit in units], np.random.default_rng(seed))
    trains = [neo.SpikeTrain(unit[(unit > 0) & (unit < 300)], 300, "s") for unit in times]
    return Sample((trains, lfp))


def _two_ensembles(seed: int) -> Sample:
    draws = Draws(seed, 300)
    shared = draws.rhythm()
    drives = shared, 0.8 * shared + 0.6 * draws.rhythm()
    return Sample(([draws.units(np.exp(0.9 * drive), 10, 4) for drive in drives],))


def _gamma(seed: int, kind: str) -> Sample:
    run = neurons(kind, seed, duration=100 * pq.s, sampling_rate=1000)
    return Sample((run.spiketrains["units"], run.signals), (30, 50), {"window": 1, "top": 100})


def _delayed(seed: int, samples: int, count: int, rate: float) -> Sample:
    draws = Draws(seed, 100, 500)
    shared = draws.rhythm(55, 12)
    inputs = draws.units(np.exp(0.5 * shared), count, rate), draws.lfp(np.roll(shared, samples))
    return Sample(inputs, (30, 80), {"window": 1, "top": 100, "average": False})


def _with_a_clock(seed: int) -> Sample:
    units, lfp = Draws(seed, 300).coupled(0.64, count=10)
    return Sample(([*units, neo.SpikeTrain(np.arange(0.01, 300, 0.04), 300, "s")], lfp))


def _antiphase(seed: int) -> Sample:
    draws = Draws(seed, 300)
    shared = draws.rhythm()
    units = [unit for sign in (1, -1) for unit in draws.units(np.exp(sign * shared / 2), 5, 2)]
    return Sample((units, draws.lfp(shared)))


def _track(seed: int) -> Sample:
    units, others = real_recordings.track_halves(Path(os.environ["PPMT_DATA"]), seed % 2)
    rng = np.random.default_rng(seed)
    return Sample(([unit[rng.random(len(unit)) < 0.8] for unit in units], others))


def _lagged(seed: int) -> Sample:
    run = simulate.coupling(seed=seed, n_units=10, delay=40 * pq.ms, sampling_rate=250)
    return Sample((run.spiketrains["units"], run.signals), options={"window": 2})


def _drifting(seed: int) -> Sample:
    draws = Draws(seed, 300)
    falling = 1 - draws.times / 300
    return Sample(draws.coupled(0.64, depth=0.3 + 0.7 * falling, gain=0.1**falling))


def _real(seed: int) -> Sample:
    units, lfp = real_recordings.load(Path(os.environ["PPMT_DATA"]), "half of the spikes", seed)
    return Sample((units, lfp), options={"t_stop": 1200 * pq.s})


SAMPLES: dict[str, Callable[[int], Sample]] = {
    **{
        kind: partial(_kind, kind=kind)
        for kind in (
            *("Poisson", "regular", "fields", "phases anywhere", "2 of any gain and phase"),
            *("1 fast among 10 sparse", "1 bursty", "1 regular", "1 bursty, broad rhythm"),
        )
    },
    "1 regular at 40 Hz": partial(_gamma, kind="1 regular at 40 Hz"),
    "0.1 spikes/s": partial(_kind, kind="Poisson", firing_rate=0.1),
    "1 unit, 2 spikes/s": partial(_kind, kind="Poisson", n_units=1),
    "modulation 1.5": partial(_kind, kind="Poisson", modulation=1.5, n_units=10),
    "no drive": partial(_kind, kind="bursts", modulation=0, n_units=3),
    "no drive, 1 unit": partial(_kind, kind="1 bursty", modulation=0),
    "no drive, white floor": partial(_kind, kind="1 regular", modulation=0, options=_POISSON),
    "uncoupled, overlap": partial(
        _kind, kind="private", coherence=0, options={"overlap": 0.75, "t_stop": 80 * pq.s}
    ),
    "uncoupled, 1 s windows": partial(
        _kind, kind="private", coherence=0, options=_WINDOWS | {"window": 1, "t_stop": 60 * pq.s}
    ),
    "six windows": partial(_kind, kind="private", options={"t_stop": 24 * pq.s}),
    "a cell sorted twice": partial(_missorted, flaw=simulations.sorted_twice),
    "one dead time for all": partial(_missorted, flaw=simulations.one_dead_time),
    "two ensembles": _two_ensembles,
    "drifting rate and depth": _drifting,
    "wandering": lambda seed: Sample(wandering(seed, True)),
    "place cells": lambda seed: Sample(simulations.place_cells(seed)[0]),
    "mixed gains": lambda seed: Sample(simulations.mixed_gains(seed, count=20)),
    "von Mises": lambda seed: Sample(simulations.von_mises(seed, 2, 10, 2)),
    "beta bursts": lambda seed: Sample(simulations.events(seed, 20, 0.3, 5, 0), (15, 24)),
    "gamma, 20 ms late": partial(_delayed, samples=10, count=10, rate=5),
    "gamma, 20 ms late, 1 unit": partial(_delayed, samples=10, count=1, rate=3),
    "gamma, 20 ms late, 1 sparse unit": partial(_delayed, samples=10, count=1, rate=1.5),
    "one unit like a clock": _with_a_clock,
    "two groups in antiphase": _antiphase,
    "1 very regular": partial(_kind, kind="1 regular", regularity=16, firing_rate=20),
    "1 sparse unit, windows": partial(
        _kind, kind="Poisson", n_units=1, firing_rate=0.5, options={"average": False}
    ),
    "beta bursts, pooled neighbours": lambda seed: Sample(
        simulations.events(seed, 20, 0.3, 20, 0), (15, 24), _NEIGHBOURS
    ),
    "ripples": lambda seed: Sample(
        simulations.events(seed, 150, 0.1, 20, 0), (120, 180), {"window": 1, "top": 200}
    ),
    "theta, 40 ms late": _lagged,
    "evoked": lambda seed: Sample(
        (evoked_trials(seed, 0.64, n_units=3, n_trials=40),),
        options={"window": 2, "subtract_evoked": True},
    ),
}


if "PPMT_DATA" in os.environ:
    SAMPLES |= {"real, half of the spikes": _real, "real, linear track": _track}


def readings(sample: Sample) -> Scores:
    """Return the band's row, and the statistics at each frequency within and outside the band."""
    warnings.simplefilter("ignore")
    result = analyse(*sample.inputs, **sample.options or {})
    row = result.band(*sample.band).iloc[0]
    scores = {"surprise": -np.log(max(row["p"], 1e-6))}
    for name in ("coupled_power", "coherence", "phase", "delay"):
        scores[name] = row[name]
        scores[f"{name} known"] = np.isfinite(row[name])
        scores[f"{name} width"] = row[f"{name}_high"] - row[f"{name}_low"]
    frequencies = result.frequencies.magnitude
    inside = (frequencies >= sample.band[0]) & (frequencies <= sample.band[1])
    low, high = result.psd_interval(0)
    by_frequency = {
        "psd": result.psd(0).magnitude,
        "psd width": (high - low).magnitude,
        "coherence": result.coherence(0, 1).magnitude,
        "determined": result.determined(0, 1),
        "p < 0.05": result.p_values(0, 1).magnitude < 0.05,
        "power p < 0.05": result.power_p_values(0).magnitude < 0.05,
    }
    scores["lowest frequency's power p"] = result.power_p_values(0).magnitude[:, 0].mean()
    for name, values in by_frequency.items():
        scores[f"{name} in the band"] = values[:, inside].mean()
        scores[f"{name} elsewhere"] = values[:, ~inside].mean()
    if len(result.times) > 1:
        thirds = result.annotations["t_stop"] / 3
        tests = compare_groups(result, *sample.band, by=thirds).iloc[0]
        scores |= {f"{name} differs": -np.log(tests[f"{name}_p"]) for name in COMPARED}
    return scores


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
