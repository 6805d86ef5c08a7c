"""`ppmt demo`: a simulated recording, from NWB file to figure, with the truth beside it."""

from __future__ import annotations

import argparse
import datetime
from itertools import count
from pathlib import Path

import numpy as np
import quantities as pq

from ..result.evolutionary import load
from ..simulate import Simulation, coupling
from ..storage.atomic import replacing
from .batch import report
from .jobs import Job

_PEAK = 8.0  # Hz
_ONSET = 200 * pq.s


def demo(args: argparse.Namespace) -> int:
    """Write and analyse a simulated recording in a new folder; return the exit code."""
    simulation = coupling(seed=args.seed, firing_rate=0.5, duration=2 * _ONSET, onset=_ONSET)
    names = (f"ppmt-demo{f'-{n}' * (n > 1)}" for n in count(1))
    folder = next(Path(name).absolute() for name in names if not Path(name).exists())
    folder.mkdir()
    source, output = folder / "recording.nwb", folder / "result.nwb"
    with replacing(source, overwrite=False) as temporary:
        _write_recording(simulation, temporary)
    print(
        f"Simulated 20 units at 0.5 spikes/s, driven by an {_PEAK:g} Hz rhythm that couples to "
        f"the LFP from {_ONSET.item():g} s on.\n"
    )
    reading = {"group_by": "location"}
    job = Job(
        source,
        reading,
        simulation.settings,
        output,
        folder / "figure.png",
        traceback=args.traceback,
    )
    report(outcome := job())
    if outcome.error is None:
        _compare(simulation, output)
    return int(outcome.error is not None)


def _compare(simulation: Simulation, output: Path) -> None:
    results = simulation.truth, load(output), simulation.estimate(method="psth")
    band = np.abs(simulation.truth.frequencies.magnitude - _PEAK) <= 0.5

    def row(label: str, values: list[float]) -> None:
        print(f"{label:<28}" + "".join(f"{value:>10.2f}" for value in values))

    print(f"{f'At {_PEAK:g} +- 0.5 Hz':<28}{'truth':>10}{'estimate':>10}{'classical':>10}")
    before, after = ([r.average(*span) for r in results] for span in ((None, _ONSET), (_ONSET,)))
    row("coherence before the onset", [r.coherence(0, 1).magnitude[0, band].mean() for r in before])
    row("coherence after the onset", [r.coherence(0, 1).magnitude[0, band].mean() for r in after])
    row(
        "phase after the onset (rad)",
        [np.angle(r.csd(0, 1).magnitude[0, band].sum()) for r in after],
    )


def _write_recording(simulation: Simulation, path: Path) -> None:
    import pynwb
    from pynwb.ecephys import LFP

    nwbfile = pynwb.NWBFile(
        session_description="Simulated spikes and LFP, written by ppmt demo",
        identifier="ppmt-demo",
        session_start_time=datetime.datetime.now(datetime.UTC),
    )
    group = nwbfile.create_electrode_group(
        "probe", "A simulated probe", "simulated area", nwbfile.create_device(name="simulator")
    )
    nwbfile.add_electrode(group=group, location="simulated area")
    for train in simulation.spiketrains["units"]:
        nwbfile.add_unit(spike_times=train.magnitude, electrodes=[0])
    (signal,) = simulation.signals
    container = LFP()
    nwbfile.create_processing_module("ecephys", "The simulated LFP").add(container)
    container.create_electrical_series(
        name="LFP",
        data=signal.magnitude.round().astype(np.int16),
        conversion=1e-6,
        rate=float(signal.sampling_rate),
        electrodes=nwbfile.create_electrode_table_region([0], "The only electrode"),
    )
    with pynwb.NWBHDF5IO(path, "w") as io:
        io.write(nwbfile)
