"""Simulated inputs for the speed benchmarks."""

from __future__ import annotations

import datetime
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

    nwbfile = pynwb.NWBFile(
        "A simulated recording", "benchmark", datetime.datetime.now(datetime.UTC)
    )
    group = nwbfile.create_electrode_group("probe", "", "area", nwbfile.create_device(name="none"))
    for _ in range(n_channels):
        nwbfile.add_electrode(group=group, location="area")
    for train in simulation.spiketrains["units"]:
        nwbfile.add_unit(spike_times=train.magnitude)
    chunk = (12_500, n_channels)
    nwbfile.add_acquisition(
        pynwb.ecephys.ElectricalSeries(
            name="LFP",
            data=Blocks(chunk_shape=chunk, buffer_shape=(min(12 * chunk[0], shape[0]), n_channels)),
            electrodes=nwbfile.create_electrode_table_region(list(range(n_channels)), "all"),
            rate=float(rate),
            conversion=1e-6,
        )
    )
    with pynwb.NWBHDF5IO(path, "w") as io:
        io.write(nwbfile)
