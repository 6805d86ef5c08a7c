"""How often the cluster test finds a difference: where there is none, and where it is weak.

python benchmarks/cluster_rates.py [PATTERN] [--runs 300] [--first-seed 1000]

The studies of real recordings need PPMT_DATA. Building Neo objects would take most of the time, so
the runs go through the functions that `cluster_test` calls, from binned spikes on.
"""

from __future__ import annotations

import argparse
import os
import re
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import h5py
import joblib
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy.signal import resample_poly, windows

from elephant_ppmt.core.data import Data, Signal, Spikes
from elephant_ppmt.core.fitting import ChannelGroup
from elephant_ppmt.core.maps import Cells, TrialMap, Units
from elephant_ppmt.core.parallel import Workers, single_threaded_blas
from elephant_ppmt.core.windows import WindowGrid
from elephant_ppmt.stats.clusters import (
    NullMap,
    across_recordings,
    compared_maps,
    find_clusters,
    label_clusters,
)
from simulations import GammaTrials, gamma_trials

N_DRAWS = 199
WINDOW, STEP, N_FREQUENCIES = 64, 16, 20  # bins of 4 ms
Study = Callable[[np.random.Generator], float]


def trial_map(
    trials: GammaTrials, of: str, induced: bool = False, pooled: bool = False, window: int = WINDOW
) -> TrialMap:
    """Return the channels that a measure needs: "coupling", "ensembles", "units" or "lfp"."""
    counts, lfp = trials
    (n_trials, n_units, n_bins), step = counts.shape, window // 4
    n_windows = (n_bins - window) // step + 1
    n_bins = (n_windows - 1) * step + window
    grid = WindowGrid(0.004, window, step, 250 / window, N_FREQUENCIES, 2.0, 3, np.zeros(1, int))
    grid = grid.with_trials(np.zeros(n_trials, int), np.full(n_trials, n_windows))
    grid = replace(grid, evoked_removed=induced)

    def ensemble(some: np.ndarray) -> Spikes:
        by_unit = some[..., :n_bins].swapaxes(0, 1).reshape(some.shape[1], -1)
        units, bins = np.nonzero(by_unit)
        times = np.repeat((bins + 0.5) * 0.004, by_unit[units, bins])
        observed = np.ones((len(by_unit), grid.n_segments), dtype=bool)
        return Spikes(times, by_unit.sum(axis=1), list(range(len(by_unit))), observed)

    parts = np.split(counts, [n_units // 2], axis=1) if of == "ensembles" else [counts]
    signal = Signal.held(lfp[:, :n_bins].astype(np.float32).ravel(), grid, False)
    data = Data(grid, 0.0, dict(enumerate(map(ensemble, parts))), {2: signal})
    channels = {"coupling": [0, 2], "ensembles": [0, 1], "units": [0], "lfp": [2]}[of]
    group = ChannelGroup(grid, np.ones(grid.n_segments, dtype=bool))
    cells = Cells.pooled(group) if pooled else Cells.of_trials(group, range(n_windows))
    return TrialMap(
        [Units.of(data, group, c) for c in channels], cells, group.grid, Workers(1, False, 0)
    )


def null_map(
    *sides: GammaTrials, of: str = "coupling", baseline: int = 0, **options: Any
) -> NullMap:
    """Return the test of one or two sides. `baseline` is a number of windows at the start."""
    measure = {"coupling": TrialMap.against_signal, "ensembles": TrialMap.between_ensembles}
    maps = [trial_map(side, of, **options) for side in sides]
    numbers = np.arange(maps[0].cells.n_windows)
    masks = (numbers < baseline, numbers >= baseline + 3) if baseline else (None, None)
    with np.errstate(invalid="ignore", divide="ignore"):
        return compared_maps(maps, measure.get(of, TrialMap.power), *masks)[0]


def least_p(null: NullMap, rng: np.random.Generator) -> float:
    """Return the p-value of the largest cluster."""
    return float(find_clusters(null, N_DRAWS, int(rng.integers(2**31))).p.min(initial=1))


def simulated(*designs: dict[str, Any], n_recordings: int = 0, **options: Any) -> Study:
    """Return the study of one or two conditions, in one recording or across several."""

    def study(rng: np.random.Generator) -> float:
        def recording() -> NullMap:
            return null_map(*(gamma_trials(rng, **design) for design in designs), **options)

        if n_recordings:
            return least_p(across_recordings([recording() for _ in range(n_recordings)], 0), rng)
        return least_p(recording(), rng)

    return study


def permuted_coherence(
    first: GammaTrials,
    second: GammaTrials,
    rng: np.random.Generator,
    n_draws: int = N_DRAWS,
    window: int = WINDOW,
    step: int = STEP,
    n_frequencies: int = N_FREQUENCIES,
    fisher: bool = False,
) -> float:
    """Return the least p-value of the usual test, which permutes trials, on classical coherence.

    Its z is the difference of coherence over its standard deviation in the permutations, or else
    the difference of Fisher's z of the coherency.
    """
    tapers = windows.dpss(window, 2, 3).astype(np.float32)

    def transform(series: np.ndarray) -> np.ndarray:
        segments = sliding_window_view(series.astype(np.float32), window, axis=1)[:, ::step, None]
        tapered = (segments - segments.mean(axis=3, keepdims=True)) * tapers
        return np.asarray(fft.rfft(tapered)[..., 1 : n_frequencies + 1])

    x = transform(np.concatenate([first.counts, second.counts]).sum(axis=1))
    y = transform(np.concatenate([first.lfp, second.lfp]))
    cross = np.sum(x.conj() * y, axis=2)
    sums = np.array([cross.real, cross.imag, *(np.sum(np.abs(z) ** 2, axis=2) for z in (x, y))])
    sums, shape = sums.reshape(4, len(x), -1), cross.shape[1:]
    members = np.tile(np.arange(len(x)) < len(first.lfp), (n_draws + 1, 1))
    members[1:] = rng.permuted(members[1:], axis=1)
    of_first = members.astype(np.float32) @ sums

    def measure(side: np.ndarray, n_trials: int) -> np.ndarray:
        coherence = (side[0] ** 2 + side[1] ** 2) / (side[2] * side[3])
        return np.asarray(
            np.arctanh(np.sqrt(coherence)) - 1 / (6 * n_trials - 2) if fisher else coherence
        )

    sizes = len(first.lfp), len(second.lfp)
    z = measure(sums.sum(axis=1, keepdims=True) - of_first, sizes[1]) - measure(of_first, sizes[0])
    error = np.sqrt(sum(1 / (6 * n - 2) for n in sizes)) if fisher else z.std(axis=0)
    z = (z / error).reshape(-1, *shape)
    labels, masses = label_clusters(z, is_one_sided=False)
    largest = np.abs(masses)[labels].max(axis=(1, 2))
    return float(np.mean(largest >= largest[0]))


def classical(*designs: dict[str, Any], fisher: bool = False) -> Study:
    """Return the study of two conditions by the usual test."""

    def study(rng: np.random.Generator) -> float:
        first, second = (gamma_trials(rng, **design) for design in designs)
        return permuted_coherence(first, second, rng, fisher=fisher)

    return study


@cache
def real_trials(name: str) -> GammaTrials:
    """Return the working-memory trials with one LFP, or 600 s of theta as stretches of 5 s."""
    folder = Path(os.environ["PPMT_DATA"])
    if name == "theta":
        data = np.load(folder / "bursty-theta.npz")
        edges = np.arange(150_001) / 250 - 0.002
        counts = np.array(
            [np.histogram(data["spike_times"][data["unit"] == u], edges)[0] for u in range(11)]
        )
        return GammaTrials(
            counts.reshape(11, 120, -1).swapaxes(0, 1), data["lfp"][:150_000].reshape(120, -1)
        )
    with h5py.File(folder / "example_WM_data.mat") as file:
        lfp = resample_poly(file["lfp"][:, 1, :5000], 1, 4, axis=1)
        edges = np.arange(1251) / 250 - 1.502
        counts = [
            [np.histogram(file[unit][()], edges)[0] for unit in trial]
            for trial in file["spikeTimes"][()].T
        ]
    return GammaTrials(np.array(counts), lfp)


def random_halves(name: str, rng: np.random.Generator) -> list[GammaTrials]:
    """Return copies of two random halves of some real trials, each in the order of time."""
    counts, lfp = real_trials(name)
    numbers = np.sort(np.split(rng.permutation(len(lfp)), 2))
    return [GammaTrials(counts[half], lfp[half]) for half in numbers]


def halves(name: str, kept: float = 1.0, **options: Any) -> Study:
    """Return the study of random halves of real trials. The second keeps a share of its spikes."""

    def study(rng: np.random.Generator) -> float:
        first, second = random_halves(name, rng)
        has_spikes = second.counts > 0
        second.counts[has_spikes] = rng.binomial(second.counts[has_spikes], kept)
        return least_p(null_map(first, second, window=128, **options), rng)

    return study


def real_event(is_classical: bool) -> Study:
    """Return the study of random halves of real theta, of which one loses its coupling for 0.6 s.

    In that span its spikes are those of another stretch, so its firing rates stay as they were.
    """

    def study(rng: np.random.Generator) -> float:
        first, second = random_halves("theta", rng)
        second.counts[..., 500:650] = np.roll(second.counts[..., 500:650], 1, axis=0)
        if is_classical:
            return permuted_coherence(first, second, rng, window=128, step=32)
        return least_p(null_map(first, second, window=128), rng)

    return study


def other_trials_lfp(rng: np.random.Generator) -> float:
    """Test real spikes against the LFP of other trials, without their evoked responses."""
    counts, lfp = real_trials("memory")
    order = rng.permutation(len(lfp))
    unrelated = GammaTrials(counts[order], lfp[np.roll(order, 1)])
    return least_p(null_map(unrelated, window=128, induced=True), rng)


SLOW, FAST, NONE = {"rates": [8]}, {"rates": [24]}, {"depth": 0}
WEAK = {"depth": 0.15}  # the hardest case, as its chance patches look like events
BURSTY = {"rates": [10], "bursts": 0.5}
MIXED = {"depth": [0.6] * 3 + [0] * 3}
SIX, SIX_FAST = {"rates": [8] * 6}, {"rates": [24] * 6}
EVENT = {"depth": 0.3, "on": (0, 0.4)}
EVENTS = {"begins": (NONE, EVENT), "ends": ({"depth": 0.3}, {"depth": 0.3, "on": (-9, 0.3)})}
LONG = {"n_trials": 100}
STUDIES: dict[str, Study] = {
    "between: alike": simulated({}, {}),
    "between: weak coupling in both": simulated(WEAK, WEAK),
    "between: weak, three times the rate": simulated(SLOW | WEAK, FAST | WEAK),
    "between: weak, pooled": simulated({"depth": 0.07}, {"depth": 0.07}, pooled=True),
    "between: weak, six units": simulated(SIX | {"depth": 0.12}, SIX | {"depth": 0.12}),
    "between: uncoupled": simulated(NONE, NONE),
    "between: the same event in both": simulated(EVENT, EVENT),
    "between: three times the rate": simulated(SLOW, FAST),
    "between: and 15 against 60 trials": simulated(
        SLOW | {"n_trials": 15}, FAST | {"n_trials": 60}
    ),
    "between: 10 trials a side": simulated({"n_trials": 10}, {"n_trials": 10}),
    "between: 5 trials a side": simulated({"n_trials": 5}, {"n_trials": 5}),
    "between: another phase": simulated({}, {"phase": 2.5}),
    "between: bursts on one side": simulated({}, BURSTY),
    "between: only the coupled units fire more": simulated(
        MIXED | SIX, MIXED | {"rates": [24] * 3 + [8] * 3}
    ),
    "between: evoked on one side, subtracted": simulated({}, {"evoked": 0.3}, induced=True),
    "between: pooled, three times the rate": simulated(SLOW, FAST, pooled=True),
    "between: two ensembles, three times the rate": simulated(SIX, SIX_FAST, of="ensembles"),
    "baseline: steady": simulated({}, baseline=9),
    "baseline: weak": simulated(WEAK, baseline=9),
    "baseline: the rate triples": simulated(SLOW | {"rate_step": 3}, baseline=9),
    "baseline: uncoupled, the rate triples": simulated(SLOW | NONE | {"rate_step": 3}, baseline=9),
    "baseline: bursts, 15 trials": simulated(BURSTY | {"n_trials": 15}, baseline=9),
    "baseline: 6 trials": simulated({"n_trials": 6}, baseline=9),
    "baseline: 100 trials": simulated(LONG, baseline=9),
    "none: uncoupled": simulated(NONE),
    "none: bursts, 10 trials": simulated(NONE | BURSTY | {"n_trials": 10}),
    "none: evoked, subtracted, 8 trials": simulated(
        NONE | SIX | {"n_trials": 8, "evoked": 0.5}, induced=True
    ),
    "power: LFP, 15 against 60 trials": simulated({"n_trials": 15}, {"n_trials": 60}, of="lfp"),
    "power: LFP, baseline": simulated({}, of="lfp", baseline=9),
    "power: ensemble, three times the rate, bursts": simulated(
        SIX, SIX_FAST | {"bursts": 0.5}, of="units"
    ),
    "power: ensemble, baseline, the rate triples": simulated(
        SIX | {"rate_step": 3}, of="units", baseline=9
    ),
    "lists: 8 recordings, three times the rate": simulated(
        SLOW | {"n_trials": 10}, FAST | {"n_trials": 20}, n_recordings=8
    ),
    "lists: 8 recordings, baseline": simulated(
        SLOW | {"n_trials": 15, "rate_step": 3}, baseline=9, n_recordings=8
    ),
    "lists: 8 recordings, uncoupled": simulated(NONE | {"n_trials": 10}, n_recordings=8),
    "real: working memory, halves": halves("memory"),
    "real: working memory, one thinned": halves("memory", 1 / 3),
    "real: working memory, the LFP of other trials": other_trials_lfp,
    "real: theta, halves": halves("theta"),
    "real: theta, one thinned": halves("theta", 1 / 3),
    "classical: alike": classical({}, {}),
    "classical: three times the rate": classical(SLOW, FAST),
    **{f"event {name}: between": simulated(*sides) for name, sides in EVENTS.items()},
    **{f"event {name}: classical": classical(*sides) for name, sides in EVENTS.items()},
    **{
        f"event {name}: Fisher's z": classical(*sides, fisher=True)
        for name, sides in EVENTS.items()
    },
    "event in real theta: between": real_event(is_classical=False),
    "event in real theta: classical": real_event(is_classical=True),
    "event: baseline": simulated(EVENT, baseline=9),
    "event: none": simulated(EVENT),
}


def p_of_run(name: str, seed: int) -> float:
    """Return the least p-value in one run of a study."""
    return STUDIES[name](np.random.default_rng(seed))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pattern", nargs="?", default="")
    parser.add_argument("--runs", type=int, default=300)
    parser.add_argument("--first-seed", type=int, default=1000)
    args = parser.parse_args()
    seeds = range(args.first_seed, args.first_seed + args.runs)
    with single_threaded_blas(), joblib.Parallel(-1, backend="multiprocessing") as parallel:
        for name in STUDIES:
            if re.search(args.pattern, name) and ("PPMT_DATA" in os.environ or "real" not in name):
                p = np.array(parallel(joblib.delayed(p_of_run)(name, seed) for seed in seeds))
                print(f"| {name} | {np.mean(p <= 0.05):.3f} |", flush=True)
