"""The command line's arguments."""

from __future__ import annotations

import argparse
import re
from pathlib import Path
from typing import Any, NoReturn

from .._version import __version__
from ..analysis.methods import METHODS
from ..result.kinds import KINDS
from .values import (
    band_value,
    bins_value,
    by_value,
    criterion_value,
    frequency_value,
    integer_list,
    pair_value,
    span_value,
    time_value,
)

_EXAMPLES = {
    "demo": "ppmt demo",
    "info": "ppmt info recording.nwb",
    "run": """ppmt run recording.nwb --window 4s --max-frequency 25Hz --channels 0 --plot figure.png
  ppmt run data/*.nwb --window 4s --max-frequency 25Hz --where quality=good --group-by id \\
      --pairs spike-lfp --average --band 6-10Hz --table theta.csv
  ppmt run recording.nwb --window 4s --max-frequency 25Hz --trials epochs --compare tags \\
      --band 6-10Hz
  ppmt run recording.nwb --window 500ms --max-frequency 100Hz --trials trials --align go_time \\
      --around -1s 2s --subtract-evoked -o result.nwb
  ppmt run recording.nwb --window 2s --max-frequency 25Hz --band 6-10Hz --by-series head:speed""",
    "compare": "ppmt compare before.nwb after.nwb --band 6-10Hz",
    "summarize": "ppmt summarize theta.csv --by cell_type --over file --plot classes.png",
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # so that -1s is no flag

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of `ppmt`."""
    parser = _Parser(
        prog="ppmt",
        description="Which rhythms drive your neurons, and how they couple to the LFP.",
        epilog="examples:\n  " + "\n  ".join(text.split("\n")[0] for text in _EXAMPLES.values()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"elephant-ppmt {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, about: str) -> argparse.ArgumentParser:
        added = commands.add_parser(
            name,
            help=about,
            description=about,
            epilog=f"examples:\n  {_EXAMPLES[name]}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        added.add_argument("--traceback", action="store_true", help="show where an error arose")
        return added

    demo = command("demo", "simulate and analyse a recording, in a new folder under this one")
    demo.add_argument("--seed", type=int, default=0, help="of the simulation (default: 0)")
    info = command("info", "list a file's units, their columns, its series, events and intervals")
    info.add_argument("file", metavar="FILE", help="an NWB file or its URL, or a saved result")
    run = command("run", "estimate spectra and spike-LFP coherence of NWB files")
    run.add_argument("files", nargs="+", metavar="FILE", help="NWB files, or their URLs")
    _add_analysis(run.add_argument_group("analysis").add_argument)
    _add_selection(run.add_argument_group("selection").add_argument)
    _add_trials(run.add_argument_group("trials and conditions").add_argument)
    _add_cleaning(run.add_argument_group("cleaning").add_argument)
    _add_output(run.add_argument_group("output and execution").add_argument)
    _add_compare(command("compare", "test a band between two saved results").add_argument)
    _add_summarize(
        command("summarize", "average a table of pairs across units and files").add_argument
    )
    return parser


def _add_compare(add: Any) -> None:
    add("first", type=Path, metavar="FIRST", help="a result of ppmt run -o")
    add("second", type=Path, metavar="SECOND", help="another, from other data")
    _add_band(add, required=True)
    add("--table", type=Path, metavar="CSV", help="the comparison as a table")
    add("--plot", type=Path, metavar="PNG", help="a .png, .pdf or .svg file")
    add("--overwrite", action="store_true", help="replace that table and figure")


def _add_summarize(add: Any) -> None:
    add("file", type=Path, metavar="TABLE.csv", help="from ppmt run --band --table")
    add("--by", nargs="+", action="extend", metavar="COLUMN", help="groups, such as a cell class")
    add("--over", metavar="COLUMN", help="independent repeats, such as file or an animal")
    add("--table", type=Path, metavar="CSV", help="the summary as a table")
    add("--plot", type=Path, metavar="PNG", help="a .png, .pdf or .svg file")
    add("--overwrite", action="store_true", help="replace that table and figure")


def _add_analysis(add: Any) -> None:
    time = {"type": time_value, "metavar": "TIME"}
    frequency = {"type": frequency_value, "metavar": "HZ"}
    add("--window", required=True, help="window length, such as 4s", **time)
    add("--max-frequency", required=True, help="such as 25Hz", **frequency)
    add("--frequency-resolution", help="grid spacing (default: 1 / window)", **frequency)
    add("--bin-size", help="default: chosen from --max-frequency", **time)
    add("--overlap", type=float, default=0.0, help="fraction of a window (default: 0)")
    add("--nw", type=float, default=2.0, help="time-half-bandwidth product (default: 2)")
    add("--num-tapers", type=int, metavar="N", help="default: 2 nw - 1")
    add("--method", choices=list(METHODS), default="calibrated", help="default: calibrated")
    add("--pairs", type=pair_value, nargs="+", metavar="I:J", help="or spike-lfp (default: all)")
    add(
        "--average",
        action="store_true",
        help="keep only the pooled window: far quicker and smaller",
    )
    _add_band(add, required=False)
    add("--per-unit", action="store_true", help="a row of each --band for every unit")


def _add_band(add: Any, required: bool) -> None:
    add(
        "--band",
        required=required,
        type=band_value,
        action="append",
        default=[],
        metavar="LOW-HIGH",
        help="a band to measure, such as 6-10Hz; may be repeated",
    )
    add("--measure", choices=list(KINDS), help="of --band (default: coupling; rhythm if no pair)")


def _add_selection(add: Any) -> None:
    numbers = {"type": integer_list, "nargs": "+"}
    add("--units", metavar="ID", help="unit ids, such as 3 8 10-15 (default: all)", **numbers)
    add(
        "--where",
        type=criterion_value,
        action="append",
        default=[],
        metavar="COLUMN=VALUE",
        help="keep units by a column, such as quality=good or 'snr>2'; may be repeated",
    )
    add("--no-units", action="store_true", help="analyse the signals alone")
    add("--units-table", metavar="NAME", help="where a file has several")
    add("--group-by", metavar="COLUMN", help="one ensemble per value, such as location or id")
    add("--lfp", action="append", metavar="NAME", help="a series, auto or none; may be repeated")
    add("--channels", metavar="N", help="columns of the series (default: all)", **numbers)
    add("--lfp-source", action="append", metavar="FILE", help="a probe's file; may be repeated")
    add("--t-start", type=time_value, metavar="TIME", help="start of the span to read")
    add("--t-stop", type=time_value, metavar="TIME", help="end of the span to read")


def _add_trials(add: Any) -> None:
    add("--trials", metavar="TABLE", help="intervals or events to cut trials from")
    add(
        "--trial-where",
        type=criterion_value,
        action="append",
        default=[],
        metavar="COLUMN=VALUE",
        help="keep trials by a column, such as tags=run; may be repeated",
    )
    add("--align", metavar="COLUMN", help="a column or a table of events, which become time 0")
    add("--around", type=time_value, nargs=2, metavar=("START", "STOP"), help="such as -1s 2s")
    add("--compare", metavar="COLUMN", help="compare each --band between a column's values")
    add(
        "--by",
        type=by_value,
        metavar="TIME|COLUMN",
        help="each --band per span, or per value of a column",
    )
    add(
        "--by-series",
        metavar="NAME[:COLUMN]",
        help="each --band per state or bin of a series; head:speed is the speed of a position",
    )
    add(
        "--bins",
        type=bins_value,
        metavar="N|EDGES",
        help="of --by-series: a number of bins of equal time (default: 4), or such as 0,5,15cm/s",
    )
    add("--subtract-evoked", action="store_true", help="remove what is locked to the trial")
    add("--pool-trials", action="store_true", help="take trials as repeats of one latent path")


def _add_cleaning(add: Any) -> None:
    add(
        "--exclude",
        type=span_value,
        nargs="+",
        action="extend",
        default=[],
        metavar="START:STOP",
        help="time to leave out, such as 10s:25s",
    )
    add(
        "--reject-artifacts", action="store_true", help="leave out the LFP's artefacts and dropouts"
    )
    add("--remove-leakage", action="store_true", help="remove the units' waveforms from the LFP")
    add(
        "--given",
        type=integer_list,
        nargs="+",
        metavar="CHANNEL",
        help="regress these out of the other channels",
    )


def _add_output(add: Any) -> None:
    add("-o", "--output", type=Path, metavar="OUT", help="a .nwb or .nix file, or a folder")
    add("--table", type=Path, metavar="CSV", help="one table of all files, bands and pairs")
    add(
        "--keep",
        nargs="+",
        action="extend",
        default=[],
        metavar="COLUMN",
        help="columns of the units, copied into the table",
    )
    add("--plot", type=Path, metavar="PNG", help="a .png, .pdf or .svg file, or a folder")
    add("--no-data", action="store_true", help="leave the spikes and signals out of the result")
    add("--format", choices=("nwb", "nix"), help="of the results in a folder (default: nwb)")
    add("--overwrite", action="store_true", help="replace results, tables and figures")
    add("--n-jobs", type=int, metavar="N", help="workers (default: all cores on large jobs)")
    add("--scheduler", metavar="ADDRESS", help="spread the files over this Dask cluster")
    add("--progress", action=argparse.BooleanOptionalAction, help="default: in a terminal")
