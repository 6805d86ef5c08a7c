"""Time and memory, each beside its peer in one run. Needs psutil and spectral_connectivity.

    python benchmarks/speed.py [hour growth probe case-1 small reading]

Every measurement runs in a fresh process. Memory is the peak of that process and its workers.
"""

from __future__ import annotations

import argparse
import multiprocessing
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import quantities as pq
from scipy import signal as dsp

from elephant_ppmt import ppmt_evolutionary_spectrum, read_nwb, simulate
from elephant_ppmt_adapters import ensemble_means
from workloads import SETTINGS, recording, write_nwb

Work = Callable[[], Any]


@dataclass(frozen=True)
class Cost:
    """Seconds, and gigabytes: at the peak, and there beyond the input and the result."""

    seconds: float
    peak: float
    working: float

    def __str__(self) -> str:
        return f"{self.seconds:.2f} s, peak {self.peak:.2f} GB ({self.working:.2f} GB working)"


def _resident() -> float:
    total = 0
    for process in (psutil.Process(), *psutil.Process().children(recursive=True)):
        try:
            total += process.memory_info().rss
        except psutil.NoSuchProcess:
            continue
    return total / 1e9


def _measure(prepare: Callable[..., Work], *args: Any) -> Cost:
    warnings.simplefilter("ignore")
    work, done = prepare(*args), threading.Event()
    samples = [_resident()]

    def watch() -> None:
        while not done.wait(0.05):
            samples.append(_resident())

    threading.Thread(target=watch, daemon=True).start()
    start = time.perf_counter()
    result = work()
    seconds = time.perf_counter() - start
    done.set()
    peak = max(*samples, _resident())
    kept = sum(item.nbytes for item in getattr(result, "data_children_recur", ())) / 1e9
    _stop_workers()
    return Cost(seconds, peak, peak - samples[0] - kept)


def _stop_workers() -> None:
    from joblib.externals.loky import get_reusable_executor

    get_reusable_executor().shutdown()


def measure(prepare: Callable[..., Work], *args: Any) -> Cost:
    """Return the cost of the work that `prepare(*args)` returns, in a fresh process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, prepare, *args).result()


def ours(minutes: float) -> Work:
    """Prepare the default estimator, from Neo objects to result."""
    inputs = recording(minutes)
    return lambda: ppmt_evolutionary_spectrum(*inputs, **SETTINGS)


def classical(minutes: float) -> Work:
    """Prepare spectral_connectivity's coherence. Binning and decimating are not timed."""
    from spectral_connectivity import Connectivity, Multitaper

    ensembles, lfp = recording(minutes)
    means, _ = ensemble_means(ensembles, bin_size=4 * pq.ms)
    series = np.hstack([means, dsp.resample_poly(lfp.magnitude, 1, 5)])[:, None]
    options = {
        "time_halfbandwidth_product": 2,
        "time_window_duration": 4,
        "sampling_frequency": 250,
    }
    return lambda: Connectivity.from_multitaper(Multitaper(series, **options)).coherence_magnitude()


def case_1(method: str) -> Work:
    """Prepare the paper's Case 1."""
    simulation = simulate.case_1(seed=0)
    return lambda: simulation.estimate(method=method)


def dense_iteration() -> Work:
    """Prepare one EM iteration of one taper of the tests' dense transcription."""
    sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
    from dense import algorithm_2

    means, _ = ensemble_means(simulate.case_1(seed=0).spiketrains, bin_size=pq.s / 32)
    data = means.reshape(20, 3200, 3)
    return lambda: algorithm_2(data, 20, [None] * 3, 32, 800, 100, iterations=1, steps=8, tapers=1)


def probe(path: Path, n_jobs: int) -> Work:
    """Prepare 200 single units against one LFP channel, from the file on."""
    pairs = [(unit, 200) for unit in range(200)]
    return lambda: ppmt_evolutionary_spectrum(
        read_nwb(path, group_by="id", channels=[10]), pairs=pairs, n_jobs=n_jobs, **SETTINGS
    )


def one_channel(path: Path) -> Work:
    """Prepare reading one channel."""
    return lambda: read_nwb(path, channels=[0])


def _hour(_: Path) -> None:
    own, peer = measure(ours, 60), measure(classical, 60)
    print(f"  calibrated: {own}\n  spectral_connectivity: {peer}")
    print(f"  time ratio {own.seconds / peer.seconds:.2f}")


def _growth(_: Path) -> None:
    short, long = measure(ours, 10), measure(ours, 100)
    print(f"  10 min: {short}\n  100 min: {long}\n  time ratio {long.seconds / short.seconds:.1f}")


def _probe(folder: Path) -> None:
    write_nwb(path := folder / "probe.nwb", 200, 64, 60, 1250)
    one, two = measure(probe, path, 1), measure(probe, path, 2)
    print(f"  one worker: {one}\n  two: {two}\n  speed-up {one.seconds / two.seconds:.2f}")


def _case_1(_: Path) -> None:
    published, dense = measure(case_1, "published"), 3 * 16 * measure(dense_iteration).seconds
    print(f"  published: {published}\n  dense, scaled to 3 tapers and 16 iterations: {dense:.0f} s")
    print(f"  speed-up {dense / published.seconds:.0f}")
    for method in ("calibrated", "state-space"):
        print(f"  {method}: {measure(case_1, method)}")


def _small(_: Path) -> None:
    print(f"  first call on a minute of data: {measure(ours, 1)}")
    code = "import elephant, time; t = time.time(); import elephant_ppmt; print(time.time() - t)"
    seconds = float(subprocess.check_output([sys.executable, "-c", code]))
    print(f"  import after Elephant's: {seconds:.2f} s")


def _reading(folder: Path) -> None:
    for label, n_channels, rate in (("2.3 GB at 1250 Hz", 256, 1250), ("1 h at 30 kHz", 4, 30_000)):
        write_nwb(path := folder / "large.nwb", 2, n_channels, 60, rate)
        print(f"  one channel of {label}: {measure(one_channel, path)}")


BENCHMARKS = {
    "hour": _hour,
    "growth": _growth,
    "probe": _probe,
    "case-1": _case_1,
    "small": _small,
    "reading": _reading,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(BENCHMARKS), help=", ".join(BENCHMARKS))
    for name in parser.parse_args().names:
        print(name, flush=True)
        with tempfile.TemporaryDirectory() as temporary:
            BENCHMARKS[name](Path(temporary))
