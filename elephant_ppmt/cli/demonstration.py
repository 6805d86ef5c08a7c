"""`ppmt demo`: simulate a recording, analyse it, and show the estimate beside the truth."""

from __future__ import annotations

import argparse
import datetime
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import quantities as pq

from elephant_ppmt_adapters.nwb.reader import Reading

from ..io.atomic import Target
from ..result import EvolutionarySpectrum
from ..result.evolutionary import load
from ..simulate.coupling_study import coupling
from ..simulate.simulation import Simulation
from .outputs import figure_target, located, save_figure
from .run import Job, report
from .study import Study

_BAND = (7.0, 9.0)  # Hz
_ONSET = 200.0  # seconds


def demo(args: argparse.Namespace) -> int:
    """Write and analyse a simulated recording in a new folder; return the exit code."""
    times = {"duration": 2 * _ONSET * pq.s, "onset": _ONSET * pq.s}
    simulation = coupling(seed=args.seed, firing_rate=1, bursts=0.4, **times)
    names = (f"ppmt-demo-{n}" if n > 1 else "ppmt-demo" for n in count(1))
    folder = next(Path(name) for name in names if not Path(name).exists())
    folder.mkdir()
    source, output, figure = (
        folder / name for name in ("recording.nwb", "result.nwb", "figure.png")
    )
    with Target(source, "a recording", lambda _: False, overwrite=False).writing() as temporary:
        _write_recording(simulation, temporary)

    study = Study(Reading(group_by="location"), simulation.settings)
    outcome = Job(
        str(source), located(str(source)), study, [], [output], None, traceback=args.traceback
    )()
    if outcome.error is not None:
        report(outcome)
        return 1
    result = load(output)
    save_figure(partial(_draw, simulation.truth, result), figure_target(figure, False), [])
    print(
        "Simulated 20 bursty units at under 2 spikes/s, driven by an 8 Hz rhythm that couples to "
        f"the LFP from {_ONSET:g} s on.\n"
    )
    print(_table(simulation.truth, result))
    print(
        "\nSpiking noise hides much of the coupling from classical coherence. The estimate "
        "allows for it.\n"
    )
    print(f"recording: {source}\nresult: {output}\nfigure: {figure}")
    return 0


def _table(truth: EvolutionarySpectrum, result: EvolutionarySpectrum) -> str:
    """Return the true, estimated and classical coherence, before and after the onset."""
    title = "From {:g} to {:g} Hz".format(*_BAND)
    lines = [f"{title:<28}{'truth':>10}{'estimate':>10}{'classical':>10}"]
    for name, span in (("before", (None, _ONSET * pq.s)), ("after", (_ONSET * pq.s, None))):
        row, pooled = result.average(*span).band(*_BAND).iloc[0], truth.average(*span)
        inside = (pooled.frequencies >= _BAND[0]) & (pooled.frequencies <= _BAND[1])
        weights = pooled.psd(0).magnitude[0, inside]
        true = np.average(pooled.coherence(0, 1).magnitude[0, inside], weights=weights)
        values = true, row["coherence"], row["classical_coherence"]
        lines.append(
            f"{f'coherence {name} the onset':<28}" + "".join(f"{v:>10.2f}" for v in values)
        )
    return "\n".join(lines)


def _draw(truth: EvolutionarySpectrum, result: EvolutionarySpectrum, figure: Any) -> None:
    """Draw the latent power and the coherence over time: true, and estimated from the spikes."""
    from .. import plots

    figure.set_size_inches(9, 5.5)
    figure.set_layout_engine("constrained")
    powers, coherences = figure.subplots(2, 2, sharex=True, sharey=True)
    for column, (name, shown) in enumerate({"true": truth, "estimated": result}.items()):
        plots.spectrogram(shown, 0, ax=powers[column]).set_title(f"Latent power, {name}")
        plots.coherogram(shown, 0, 1, ax=coherences[column]).set_title(
            f"Coherence with the LFP, {name}"
        )
    powers[0].images[0].set_clim(powers[1].images[0].get_clim())
    coherences[1].images[0].set_clim(coherences[0].images[0].get_clim())


def _write_recording(simulation: Simulation, path: Path) -> None:
    import pynwb
    from pynwb.ecephys import LFP

    nwbfile = pynwb.NWBFile(
        session_description="Simulated spikes and LFP, written by ppmt demo",
        identifier="ppmt-demo",
        session_start_time=datetime.datetime.now(datetime.UTC),
    )
    group = nwbfile.create_electrode_group(
        "probe", "A simulated probe", "CA1", nwbfile.create_device(name="simulator")
    )
    nwbfile.add_electrode(group=group, location="CA1")
    for train in simulation.spiketrains["units"]:
        nwbfile.add_unit(spike_times=train.magnitude, electrodes=[0])
    for start, tag in ((0.0, "before"), (_ONSET, "after")):
        nwbfile.add_epoch(start, start + _ONSET, [tag])
    nwbfile.add_trial_column("cue_time", "A simulated event, to which nothing responds")
    for start in np.arange(_ONSET, 2 * _ONSET, 5):
        nwbfile.add_trial(start, start + 5, cue_time=start + 2)
    nwbfile.create_processing_module("behavior", "Simulated tracking").add(_tracking())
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


def _tracking() -> Any:
    """Return a head that circles at a changing speed, on which nothing else depends."""
    from pynwb.behavior import Position, SpatialSeries

    times = np.arange(0, 2 * _ONSET, 1 / 30)
    speed = 15 - 12 * np.cos(2 * np.pi * times / 40)  # cm/s
    angle = np.cumsum(speed) / 30 / 50
    positions = 50 * np.column_stack([np.cos(angle), np.sin(angle)])
    return Position(
        SpatialSeries(
            name="head", data=positions, rate=30.0, unit="cm", reference_frame="the centre"
        )
    )
