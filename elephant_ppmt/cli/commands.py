"""The short commands: `ppmt info`, `compare`, `summarize` and `demo`."""

from __future__ import annotations

import argparse
import datetime
import sys
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import quantities as pq

from elephant_ppmt_adapters.diagnostics import collecting, lines_by_code, listing
from elephant_ppmt_adapters.nwb.describe import describe
from elephant_ppmt_adapters.nwb.reader import Reading

from ..io.annotations import stored_diagnostics
from ..io.atomic import Target
from ..io.files import saved_annotations
from ..result.compare import compare as compare_results
from ..result.evolutionary import load
from ..result.summarize import summarize as summarize_table
from ..simulate import Simulation, coupling
from .outputs import (
    located,
    save_figure,
    save_table,
    summary_target,
    table_and_figure,
    table_target,
)
from .report import comparison_text, in_flags, retention_text, say, study_text, warn
from .run import Job, report
from .spreadsheet import read_table
from .study import Study

_SETTINGS = ("method", "window_size", "max_frequency", "nw", "averaged", "condition", "source")
_BAND = (7.5, 8.5)  # Hz
_ONSET = 200.0  # seconds


def info(source: str) -> int:
    """Print a file's contents; return the exit code."""
    if (saved := saved_annotations(Path(source))) is not None:
        lines = [
            f"A result of elephant-ppmt {saved['elephant_ppmt_version']}, in format "
            f"{saved['ppmt_format_version']}; open it with load()",
            f"  channels: {listing(saved['channel_names'], most=40)}",
            *(f"  {key}: {saved[key]}" for key in _SETTINGS if key in saved),
            retention_text(saved),
            *(
                f"warned: {in_flags(line)}"
                for line in lines_by_code(stored_diagnostics(saved)).values()
            ),
        ]
        say("\n".join(lines), sys.stdout)
        return 0
    with collecting() as diagnostics:
        say(describe(source), sys.stdout)
    warn(diagnostics, source)
    return 0


def compare(args: argparse.Namespace) -> int:
    """Print the comparison, and write its table and figure."""
    table, figure = table_and_figure(args, table_target)
    with collecting() as diagnostics:
        first, second = load(args.first), load(args.second)
        measure = args.measure or ("coupling" if first.pairs else "rhythm")
        found = [compare_results(first, second, *band, of=measure) for band in args.band]
    warn(diagnostics)
    ensembles = first.channel_names[: first.annotations["n_ensembles"]]
    labelled = []
    for (low, high), rows in zip(args.band, found, strict=True):
        say(f"{low:g} to {high:g} Hz, from {args.first} to {args.second}", sys.stdout)
        say(comparison_text(rows, ensembles), sys.stdout)
        labels = {"file": str(args.first), "band_low": low, "band_high": high}
        labels |= {"first": str(args.first), "second": str(args.second)}
        labelled.append(rows.assign(**labels)[[*labels, *rows]])
    if table:
        save_table(labelled, table)
    if figure:
        save_figure(
            partial(_draw_comparison, found, [args.first.stem, args.second.stem]), figure, []
        )
    return 0


def _draw_comparison(tables: list[Any], names: list[str], figure: Any) -> None:
    from .. import plots

    plots.comparison(tables, names=names, figure=figure)


def summarize(args: argparse.Namespace) -> int:
    """Print the summary, and write its table and figure."""
    table, figure = table_and_figure(args, summary_target)
    with collecting() as diagnostics:
        summary = summarize_table(read_table(args.file), by=args.by, over=args.over)
    warn(diagnostics)
    say(study_text(summary), sys.stdout)
    if table:
        save_table([summary], table)
    if figure:
        save_figure(partial(_draw_summary, summary), figure, [])
    return 0


def _draw_summary(summary: Any, figure: Any) -> None:
    from .. import plots

    plots.summary(summary, figure=figure)


def demo(args: argparse.Namespace) -> int:
    """Write and analyse a simulated recording in a new folder; return the exit code."""
    times = {"duration": 2 * _ONSET * pq.s, "onset": _ONSET * pq.s}
    simulation = coupling(seed=args.seed, firing_rate=0.7, bursts=0.4, **times)
    names = (f"ppmt-demo-{n}" if n > 1 else "ppmt-demo" for n in count(1))
    folder = next(Path(name) for name in names if not Path(name).exists())
    folder.mkdir()
    source, output = folder / "recording.nwb", folder / "result.nwb"
    with Target(source, "a recording", lambda _: False, overwrite=False).writing() as temporary:
        _write_recording(simulation, temporary)
    print(
        "Simulated 20 bursty units at about 1 spike/s, driven by an 8 Hz rhythm that couples to "
        f"the LFP from {_ONSET:g} s on.\n"
    )
    study = Study(Reading(group_by="location"), simulation.settings)
    job = Job(
        str(source),
        located(str(source)),
        study,
        [],
        [output],
        folder / "figure.png",
        traceback=args.traceback,
    )
    report(outcome := job())
    if outcome.error is None:
        _compare(simulation, output)
    return int(outcome.error is not None)


def _compare(simulation: Simulation, output: Path) -> None:
    result, onset = load(output), _ONSET * pq.s
    print(
        f"{'From {:g} to {:g} Hz'.format(*_BAND):<28}{'truth':>10}{'estimate':>10}{'classical':>10}"
    )
    for name, span in (("before", (None, onset)), ("after", (onset, None))):
        row, truth = result.average(*span).band(*_BAND).iloc[0], simulation.truth.average(*span)
        inside = (truth.frequencies >= _BAND[0]) & (truth.frequencies <= _BAND[1])
        true = np.average(
            truth.coherence(0, 1).magnitude[0, inside], weights=truth.psd(0).magnitude[0, inside]
        )
        values = true, row["coherence"], row["classical_coherence"]
        print(
            f"{f'coherence {name} the onset':<28}" + "".join(f"{value:>10.2f}" for value in values)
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
    places = 50 * np.column_stack([np.cos(angle), np.sin(angle)])
    return Position(
        SpatialSeries(name="head", data=places, rate=30.0, unit="cm", reference_frame="the centre")
    )
