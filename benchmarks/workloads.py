"""Simulated inputs for the speed benchmarks."""

from __future__ import annotations

import datetime
import zlib
from pathlib import Path
from typing import Any

import neo
import numpy as np
import quantities as pq

from elephant_ppmt import simulate

SETTINGS: dict[str, Any] = {"window_size": 4 * pq.s, "max_frequency": 100 * pq.Hz}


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
