"""Time and memory, each beside its peer in one run. Needs psutil and spectral_connectivity.

python benchmarks/speed.py [NAME ...]

Every measurement runs in a fresh process. Memory is the peak of that process and its workers.
"""

from __future__ import annotations

import argparse
import datetime
import multiprocessing
import os
import pickle
import subprocess
import sys
import tempfile
import threading
import warnings
import zlib
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import neo
import numpy as np
import psutil
import quantities as pq
from scipy import fft
from scipy import signal as dsp

from cluster_rates import permuted_coherence
from elephant_ppmt import (
    cluster_test,
    cut_trials,
    from_spikeinterface,
    load,
    ppmt_evolutionary_spectrum,
    read_nwb,
    simulate,
)
from elephant_ppmt_adapters import ensemble_means
from simulations import gamma_trials

Work = Callable[[], Any]
SETTINGS: dict[str, Any] = {"window_size": 4 * pq.s, "max_frequency": 100 * pq.Hz}


@dataclass(frozen=True)
class Cost:
    """Seconds, with those of all workers in the CPU times, and gigabytes."""

    wall: float
    user: float
    system: float
    peak: float
    added: float  # at the peak, beyond the input
    kept: float  # of that, in the result

    def __str__(self) -> str:
        return (
            f"wall {self.wall:.2f} s, user {self.user:.2f} s, system {self.system:.2f} s; peak "
            f"{self.peak:.2f} GB, {self.added:.2f} beyond the input, {self.kept:.2f} in the result"
        )

    def over(self, other: Cost) -> str:
        """Return the ratios of the times to another's."""
        cpu = (self.user + self.system) / (other.user + other.system)
        wall, user = self.wall / other.wall, self.user / other.user
        return f"ratios: wall {wall:.2f}, user {user:.2f}, all CPU {cpu:.2f}"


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
        while not done.wait(0.1):
            samples.append(_resident())

    threading.Thread(target=watch, daemon=True).start()
    start = np.array(os.times())
    result = work()
    wall = os.times().elapsed - start[4]
    done.set()
    peak = max(*samples, _resident())
    _stop_workers()  # their times count once they have ended
    used = np.array(os.times()) - start
    kept = sum(item.nbytes for item in getattr(result, "data_children_recur", ())) / 1e9
    return Cost(wall, used[0] + used[2], used[1] + used[3], peak, peak - samples[0], kept)


def _stop_workers() -> None:
    from joblib.externals.loky import get_reusable_executor

    get_reusable_executor().shutdown()


def measure(prepare: Callable[..., Work], *args: Any) -> Cost:
    """Return the cost of the work that `prepare(*args)` returns, in a fresh process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, prepare, *args).result()


def recording(minutes: float) -> tuple[list[list[neo.SpikeTrain]], neo.AnalogSignal]:
    """Return 4 ensembles of 25 units at 2 spikes/s on one rhythm, and 4 LFP channels at 1250 Hz."""
    simulation = simulate.coupling(seed=0, n_units=100, duration=60 * minutes * pq.s)
    units, (lfp,) = simulation.spiketrains["units"], simulation.signals
    columns = 50 * np.random.default_rng(0).standard_normal((len(lfp), 4)) + lfp.magnitude
    signal = neo.AnalogSignal(columns, units=pq.uV, sampling_rate=lfp.sampling_rate)
    return [units[first::4] for first in range(4)], signal


def probe_recording(
    minutes: float, n_units: int = 400, n_channels: int = 32
) -> tuple[list[list[neo.SpikeTrain]], neo.AnalogSignal]:
    """Return single units at 5 spikes/s on one rhythm, and LFP channels at 500 Hz."""
    design = {"n_units": n_units, "firing_rate": 5, "sampling_rate": 500}
    simulation = simulate.coupling(seed=0, duration=60 * minutes * pq.s, **design)
    (lfp,) = simulation.signals
    columns = 50 * np.random.default_rng(0).standard_normal((len(lfp), n_channels), np.float32)
    columns += lfp.magnitude
    signal = neo.AnalogSignal(columns, units=pq.uV, sampling_rate=lfp.sampling_rate)
    return [[unit] for unit in simulation.spiketrains["units"]], signal


def write_nwb(
    path: Path, n_units: int, n_channels: int, minutes: float, rate: float, firing_rate: float = 2
) -> None:
    """Write units and an int16 series whose channels repeat one LFP, a block at a time."""
    import pynwb
    from hdmf.data_utils import GenericDataChunkIterator

    simulation = simulate.coupling(
        seed=0, n_units=n_units, firing_rate=firing_rate, duration=60 * minutes * pq.s
    )
    lfp = simulation.signals[0].magnitude[:, 0].astype(np.int16)
    shape = (round(60 * minutes * rate), n_channels)

    class Blocks(GenericDataChunkIterator):
        def _get_data(self, selection: Any) -> np.ndarray:
            rows = (np.arange(selection[0].start, selection[0].stop) * 1250 // rate).astype(int)
            return np.repeat(lfp[rows, None], selection[1].stop - selection[1].start, axis=1)

        def _get_maxshape(self) -> tuple[int, int]:
            return shape

        def _get_dtype(self) -> np.dtype:
            return lfp.dtype

    chunk = (12_500, n_channels)
    data = Blocks(chunk_shape=chunk, buffer_shape=(min(12 * chunk[0], shape[0]), n_channels))
    nwbfile = _new_file(simulation.spiketrains["units"], data, n_channels, rate)
    with pynwb.NWBHDF5IO(path, "w") as io:
        io.write(nwbfile)


def write_probe(path: Path, seconds: float, chunk: tuple[int, int]) -> None:
    """Write 20 units and 384 gzip-compressed channels at 2.5 kHz, in chunks of some shape.

    Each channel is one LFP plus noise. All chunks of a time repeat, which saves compressing them.
    """
    import h5py
    import pynwb

    simulation = simulate.coupling(seed=0, duration=seconds * pq.s, sampling_rate=2500)
    lfp = simulation.signals[0].magnitude.astype(np.int16)
    height, width = min(chunk[0], len(lfp)), chunk[1]
    data = pynwb.H5DataIO(
        shape=(len(lfp), 384), dtype=np.int16, chunks=(height, width), compression="gzip"
    )
    nwbfile = _new_file(simulation.spiketrains["units"], data, 384, 2500)
    with pynwb.NWBHDF5IO(path, "w") as io:
        io.write(nwbfile)
    noise = np.random.default_rng(0).normal(0, 20, (height, width)).astype(np.int16)
    with h5py.File(path, "r+") as file:
        stored = file["acquisition/LFP/data"].id
        for row in range(0, len(lfp), height):
            values = noise + np.resize(lfp[row : row + height], (height, 1))
            packed = zlib.compress(values.tobytes(), 1)
            for column in range(0, 384, width):
                stored.write_direct_chunk((row, column), packed)


def _new_file(units: list[neo.SpikeTrain], data: Any, n_channels: int, rate: float) -> Any:
    import pynwb

    nwbfile = pynwb.NWBFile(
        "A simulated recording", "benchmark", datetime.datetime.now(datetime.UTC)
    )
    group = nwbfile.create_electrode_group("probe", "", "area", nwbfile.create_device(name="none"))
    for _ in range(n_channels):
        nwbfile.add_electrode(group=group, location="area")
    for train in units:
        nwbfile.add_unit(spike_times=train.magnitude)
    electrodes = nwbfile.create_electrode_table_region(list(range(n_channels)), "all")
    nwbfile.add_acquisition(
        pynwb.ecephys.ElectricalSeries(
            name="LFP", data=data, electrodes=electrodes, rate=float(rate), conversion=1e-6
        )
    )
    return nwbfile


def ours(minutes: float, n_jobs: int | None = None) -> Work:
    """Prepare the default estimator, from Neo objects to result."""
    inputs = recording(minutes)
    return lambda: ppmt_evolutionary_spectrum(*inputs, n_jobs=n_jobs, **SETTINGS)


def whole_probe(source: float | Path) -> Work:
    """Prepare every unit against every channel up to the band's table: of minutes, or of a file."""
    inputs = None if isinstance(source, Path) else probe_recording(source)

    def work() -> Any:
        given = inputs or [read_nwb(source, group_by="id")]
        result = ppmt_evolutionary_spectrum(*given, pairs="spike-lfp", average=True, **SETTINGS)
        result.band(6, 10)
        return result

    return work


def plain_numpy(minutes: float) -> Work:
    """Prepare classical pooled coherence: single-precision FFTs, and a product per frequency."""
    units, lfp = probe_recording(minutes)
    tapers = dsp.windows.dpss(2000, 2, 3).astype(np.float32)

    def spectra(rows: np.ndarray) -> np.ndarray:
        windows = rows.reshape(len(rows), -1, 1, 2000)
        values = fft.rfft((windows - windows.mean(axis=3, keepdims=True)) * tapers)[..., 1:401]
        return np.ascontiguousarray(values.reshape(len(rows), -1, 400).transpose(2, 0, 1))

    def work() -> np.ndarray:
        bins, size = [(unit.magnitude * 500).astype(int) for (unit,) in units], 15 * 2000
        cross = first = second = 0
        for start in range(0, len(lfp), size):
            y = spectra(lfp.magnitude[start : start + size].T.astype(np.float32))
            parts = [
                unit[slice(*np.searchsorted(unit, [start, start + size]))] - start for unit in bins
            ]
            counts = (
                np.array(
                    [np.bincount(unit, minlength=size) for unit in parts[n : n + 4]], np.float32
                )
                for n in range(0, len(parts), 4)
            )
            x = np.concatenate([spectra(of_units) for of_units in counts], axis=1)
            cross = cross + x @ y.conj().swapaxes(1, 2)
            first = first + np.sum(np.abs(x) ** 2, axis=2)
            second = second + np.sum(np.abs(y) ** 2, axis=2)
        return np.abs(cross) ** 2 / (first[:, :, None] * second[:, None])

    return work


def one_ensemble(n_units: int) -> Work:
    """Prepare an hour of one ensemble, from spikes alone. Its units prefer any phase."""
    design = {"n_units": n_units, "phase_spread": np.pi, "sampling_rate": 100}
    units = simulate.coupling(seed=0, duration=3600 * pq.s, **design).spiketrains
    return lambda: ppmt_evolutionary_spectrum(units, **SETTINGS)


def table(method: str | None) -> Work:
    """Prepare a table of 400 units against one channel for an hour, or else the estimate."""
    inputs = probe_recording(60, n_channels=1)
    estimate = partial(
        ppmt_evolutionary_spectrum, *inputs, pairs="spike-lfp", average=True, **SETTINGS
    )
    return estimate if method is None else partial(getattr(estimate(), method), 6, 10)


def round_trip(path: Path, average: bool) -> Work:
    """Prepare saving and loading 1,000 pairs of 10 minutes, as NWB or as a pickle."""
    inputs = probe_recording(10, n_units=125, n_channels=8)
    result = ppmt_evolutionary_spectrum(*inputs, pairs="spike-lfp", average=average, **SETTINGS)
    ppmt_evolutionary_spectrum(inputs[0][0], **SETTINGS).save(
        path.with_name("first.nwb"), overwrite=True
    )  # imports pynwb

    def work() -> Any:
        if path.suffix == ".nwb":
            result.save(path, overwrite=True)
            return load(path)
        with path.open("wb") as file:
            pickle.dump(result, file)
        with path.open("rb") as file:
            return pickle.load(file)

    return work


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


def neuropixels(path: Path) -> Work:
    """Prepare one ensemble against all channels of a file, up to the table of a band."""
    import pandas  # noqa: F401
    import pynwb  # noqa: F401

    def work() -> Any:
        block = read_nwb(path, max_frequency=40)
        options = {"window_size": 4 * pq.s, "max_frequency": 40, "pairs": "spike-lfp"}
        result = ppmt_evolutionary_spectrum(block, average=True, **options)
        result.band(6, 10)
        return block

    return work


def decompress(path: Path) -> Work:
    """Prepare reading each chunk of that file once."""
    import h5py

    def work() -> None:
        with h5py.File(path) as file:
            data = file["acquisition/LFP/data"]
            for chunk in data.iter_chunks():
                data[chunk]

    return work


def trials(is_cut: bool) -> Work:
    """Prepare 1,000 s of 20 units and an LFP, as trials of 1 s or in one piece."""
    simulation = simulate.coupling(seed=0, duration=1002 * pq.s, firing_rate=5)
    segment = neo.Segment()
    segment.spiketrains, segment.analogsignals = simulation.spiketrains["units"], simulation.signals
    events = 0.5 + 1.0003 * np.arange(1000 if is_cut else 1)
    around = 0 * pq.s, (1 if is_cut else 1000) * pq.s
    block = cut_trials(segment, events * pq.s, around=around)
    return lambda: ppmt_evolutionary_spectrum(block, window_size=pq.s, max_frequency=100, n_jobs=1)


def _hour(_: Path) -> None:
    # Neighbours on a virtual machine slow single runs, so each side's quickest counts.
    runs = [(measure(ours, 60, 1), measure(classical, 60)) for _ in range(5)]
    cost, peer = (min(side, key=lambda run: run.user) for side in zip(*runs, strict=True))
    print(f"  one worker: {cost}\n  spectral_connectivity: {peer}\n  {cost.over(peer)}")
    print(f"  all cores: {measure(ours, 60)}")


def _whole_probe(folder: Path) -> None:
    cost, plain, short = measure(whole_probe, 60), measure(plain_numpy, 60), measure(whole_probe, 6)
    print(f"  ours: {cost}\n  plain NumPy: {plain}\n  {cost.over(plain)}")
    print(f"  6 min: {short}\n  60 min over that, {cost.over(short)}")
    write_nwb(path := folder / "probe.nwb", 400, 32, 60, 500, firing_rate=5)
    print(f"  from an NWB file: {measure(whole_probe, path)}")


def _ensemble(_: Path) -> None:
    few, many = measure(one_ensemble, 100), measure(one_ensemble, 1000)
    print(f"  100 units: {few}\n  1,000 units: {many}\n  {many.over(few)}")


def _tables(_: Path) -> None:
    print(f"  the estimate: {(estimate := measure(table, None))}")
    for method in ("rhythm", "phase_locking"):
        print(f"  {method}: {(cost := measure(table, method))}\n  {cost.over(estimate)}")


def _saving(folder: Path) -> None:
    for average in (False, True):
        cost, pickled = (
            measure(round_trip, folder / name, average) for name in ("r.nwb", "r.pickle")
        )
        print(f"  average={average}\n  NWB: {cost}\n  pickle: {pickled}\n  {cost.over(pickled)}")


def _growth(_: Path) -> None:
    short, long = measure(ours, 10), measure(ours, 100)
    print(f"  10 min: {short}\n  100 min: {long}\n  {long.over(short)}")


def _probe(folder: Path) -> None:
    write_nwb(path := folder / "probe.nwb", 200, 64, 60, 1250)
    one, two = measure(probe, path, 1), measure(probe, path, 2)
    print(f"  one worker: {one}\n  two: {two}\n  speed-up {one.wall / two.wall:.2f}")


def _case_1(_: Path) -> None:
    published, dense = measure(case_1, "published"), 3 * 16 * measure(dense_iteration).wall
    print(f"  published: {published}\n  dense, scaled to 3 tapers and 16 iterations: {dense:.0f} s")
    print(f"  speed-up {dense / published.wall:.0f}")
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


def _neuropixels(folder: Path) -> None:
    chunks = {"time": (2500, 384), "channels": (10**9, 1), "both": (78_125, 64)}
    for seconds in (200, 2000):
        for name, chunk in chunks.items():
            write_probe(path := folder / "probe.nwb", seconds, chunk)
            cost, least = measure(neuropixels, path), measure(decompress, path)
            print(f"  {seconds} s, chunks along {name}\n  ours: {cost}\n  decompressing: {least}")
            print(f"  {cost.over(least)}", flush=True)


def raw_probe(path: Path) -> Work:
    """Prepare decimating all channels of an NWB file, or of a binary file by SpikeInterface."""
    if path.suffix == ".nwb":
        import pynwb  # noqa: F401

        return lambda: read_nwb(path, units=[], max_frequency=100)
    from spikeinterface.core import read_binary

    recording = read_binary(path, 30_000, "int16", 64, gain_to_uV=1.0, offset_to_uV=0.0)
    return lambda: from_spikeinterface(None, recording, max_frequency=100)


def _spikeinterface(folder: Path) -> None:
    import h5py

    write_nwb(nwb := folder / "raw.nwb", 2, 64, 10, 30_000)
    with h5py.File(nwb) as file, (binary := folder / "raw.bin").open("wb") as target:
        data = file["acquisition/LFP/data"]
        for start in range(0, len(data), 300_000):
            target.write(data[start : start + 300_000].astype("int16").tobytes())
    ours, reference = measure(raw_probe, binary), measure(raw_probe, nwb)
    print(f"  from_spikeinterface: {ours}\n  read_nwb: {reference}\n  {ours.over(reference)}")


def clusters(n_units: int) -> Work:
    """Prepare 1,000 draws on 100 trials a side, in a map of 50 by 50; for 0 units, classical."""
    import pandas  # noqa: F401

    sides = [gamma_trials(seed, 100, [20] * max(n_units, 1)) for seed in (0, 1)]
    if not n_units:
        return lambda: permuted_coherence(*sides, np.random.default_rng(0), 1000, 156, 7, 50)
    settings = {"window_size": 0.624 * pq.s, "overlap": 1 - 7 / 156, "bin_size": 4 * pq.ms}
    blocks = (side.block() for side in sides)
    results = [
        ppmt_evolutionary_spectrum(block, max_frequency=80.2, n_jobs=1, **settings)
        for block in blocks
    ]
    return lambda: cluster_test(*results)


def _clusters(_: Path) -> None:
    plain, one, fifty = (measure(clusters, n_units) for n_units in (0, 1, 50))
    print(f"  classical permutation: {plain}\n  one unit: {one}\n  {one.over(plain)}")
    print(f"  50 units: {fifty}\n  {fifty.over(one)}")


def _trials(_: Path) -> None:
    runs = [(measure(trials, True), measure(trials, False)) for _ in range(3)]
    cut, whole = (min(side, key=lambda cost: cost.user) for side in zip(*runs, strict=True))
    print(f"  1,000 trials: {cut}\n  one piece: {whole}\n  {cut.over(whole)}")


BENCHMARKS = {
    "hour": _hour,
    "whole-probe": _whole_probe,
    "ensemble": _ensemble,
    "tables": _tables,
    "saving": _saving,
    "growth": _growth,
    "probe": _probe,
    "case-1": _case_1,
    "small": _small,
    "reading": _reading,
    "neuropixels": _neuropixels,
    "trials": _trials,
    "clusters": _clusters,
    "spikeinterface": _spikeinterface,
}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(BENCHMARKS), help=", ".join(BENCHMARKS))
    for name in parser.parse_args().names:
        print(name, flush=True)
        with tempfile.TemporaryDirectory() as temporary:
            BENCHMARKS[name](Path(temporary))
