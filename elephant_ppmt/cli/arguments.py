"""The command line's arguments, and the keyword arguments that they stand for."""

from __future__ import annotations

import argparse
import operator
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

import neo
import quantities as pq

from elephant_ppmt_adapters.recording import as_recording

from .._version import __version__
from ..analysis.methods import METHODS

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_TIME_UNITS = {"us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0}
_COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}

_EXAMPLES = {
    "demo": "ppmt demo",
    "info": "ppmt info recording.nwb",
    "run": """ppmt run recording.nwb --window 4s --max-frequency 25Hz --channels 0 --plot figure.png
  ppmt run recording.nwb --window 4s --max-frequency 25Hz --where quality=good \\
      --group-by location --channels 3 17 --pairs spike-lfp -o result.nwb
  ppmt run recording.nwb --trials trials --window 500ms --max-frequency 100Hz -o result.nix
  ppmt run data/*.nwb --window 4s --max-frequency 25Hz -o results --plot figures""",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


@dataclass(frozen=True)
class Comparison:
    """A criterion such as snr>2, as a predicate on a column's values."""

    sign: str
    limit: float

    def __call__(self, value: Any) -> bool:
        """Tell whether a value meets the criterion."""
        return not isinstance(value, str) and _COMPARISONS[self.sign](value, self.limit)


@dataclass(frozen=True)
class _AllOf:
    criteria: tuple[Comparison, ...]

    def __call__(self, value: Any) -> bool:
        return all(criterion(value) for criterion in self.criteria)


def _time(text: str) -> pq.Quantity:
    match = re.fullmatch(rf"\s*({_NUMBER})\s*([a-z]+)\s*", text)
    if not match or match[2] not in _TIME_UNITS:
        raise argparse.ArgumentTypeError(f"{text!r} is not a time with a unit, such as 4s or 500ms")
    return float(match[1]) * _TIME_UNITS[match[2]] * pq.s


def _frequency(text: str) -> float:
    if not (match := re.fullmatch(rf"\s*({_NUMBER})\s*(k?hz)?\s*", text, re.IGNORECASE)):
        raise argparse.ArgumentTypeError(f"{text!r} is not a frequency, such as 25Hz")
    return float(match[1]) * (1000 if (match[2] or "").lower() == "khz" else 1)


def _integers(text: str) -> list[int]:
    if not re.fullmatch(r"\d{1,18}(-\d{1,6})?(,\d{1,18}(-\d{1,6})?)*", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of integers, such as 0,3,8-11")
    ends = [[int(end) for end in part.split("-")] for part in text.split(",")]
    if any(own[0] > own[-1] for own in ends):
        raise argparse.ArgumentTypeError(f"{text!r} holds a range that runs backwards")
    return [number for own in ends for number in range(own[0], own[-1] + 1)]


def _criterion(text: str) -> tuple[str, list[str] | Comparison]:
    if match := re.fullmatch(rf"([^<>=]+?)\s*([<>]=?)\s*({_NUMBER})", text):
        return match[1], Comparison(match[2], float(match[3]))
    if match := re.fullmatch(r"([^<>=]+?)\s*=(.*)", text):
        return match[1], [match[2], *match[2].split(",")]  # a value may itself hold a comma
    raise argparse.ArgumentTypeError(f"{text!r} is not like quality=good, area=CA1,CA3 or snr>2")


def _pair(text: str) -> str | tuple[int, int]:
    if text == "spike-lfp":
        return text
    if not (match := re.fullmatch(r"(\d+)[:,](\d+)", text)):
        raise argparse.ArgumentTypeError(f"{text!r} is neither spike-lfp nor a pair such as 0:2")
    return int(match[1]), int(match[2])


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
    info = command("info", "list a file's units, their columns, its series and interval tables")
    info.add_argument("file", type=Path, metavar="FILE")
    run = command("run", "estimate spectra and spike-LFP coherence of NWB files")
    run.add_argument("files", type=Path, nargs="+", metavar="FILE")
    _add_analysis(run.add_argument_group("analysis").add_argument)
    _add_selection(run.add_argument_group("selection").add_argument)
    _add_output(run.add_argument_group("output and execution").add_argument)
    return parser


def _add_analysis(add: Any) -> None:
    time, frequency = {"type": _time, "metavar": "TIME"}, {"type": _frequency, "metavar": "HZ"}
    add("--window", required=True, help="window length, such as 4s", **time)
    add("--max-frequency", required=True, help="such as 25Hz", **frequency)
    add("--frequency-resolution", help="grid spacing (default: 1 / window)", **frequency)
    add("--bin-size", help="default: chosen from --max-frequency", **time)
    add("--overlap", type=float, default=0.0, help="fraction of a window (default: 0)")
    add("--nw", type=float, default=2.0, help="time-half-bandwidth product (default: 2)")
    add("--num-tapers", type=int, metavar="N", help="default: 2 nw - 1")
    add("--method", choices=list(METHODS), default="calibrated", help="default: calibrated")
    add("--pairs", type=_pair, nargs="+", metavar="I:J", help="or spike-lfp (default: all)")
    add("--pool-trials", action="store_true", help="take trials as repeats of one latent path")


def _add_selection(add: Any) -> None:
    numbers = {"type": _integers, "nargs": "+"}
    add("--units", metavar="ID", help="unit ids, such as 3 8 10-15 (default: all)", **numbers)
    add(
        "--where",
        type=_criterion,
        action="append",
        default=[],
        metavar="COLUMN=VALUE",
        help="keep units by a column, such as quality=good or 'snr>2'; may be repeated",
    )
    add("--no-units", action="store_true", help="analyse the signals alone")
    add("--units-table", metavar="NAME", help="where a file has several")
    add("--group-by", metavar="COLUMN", help="one ensemble per value, such as location or id")
    add("--lfp", default="auto", metavar="NAME", help="a series' name or path, auto or none")
    add("--channels", metavar="N", help="columns of the series (default: all)", **numbers)
    add("--lfp-source", type=Path, metavar="FILE", help="a second file that holds the LFP")
    add("--trials", metavar="TABLE", help="an intervals table to cut trials from")
    add("--t-start", type=_time, metavar="TIME", help="start of the span to read")
    add("--t-stop", type=_time, metavar="TIME", help="end of the span to read")


def _add_output(add: Any) -> None:
    add("-o", "--output", type=Path, metavar="OUT", help="a .nwb or .nix file, or a folder")
    add("--plot", type=Path, metavar="PNG", help="a .png, .pdf or .svg file, or a folder")
    add("--format", choices=("nwb", "nix"), help="of the results in a folder (default: nwb)")
    add("--overwrite", action="store_true", help="replace results and figures that exist")
    add("--n-jobs", type=int, metavar="N", help="workers (default: all cores on large jobs)")
    add("--scheduler", metavar="ADDRESS", help="spread the files over this Dask cluster")
    add("--progress", action=argparse.BooleanOptionalAction, help="default: in a terminal")


def reading_options(args: argparse.Namespace) -> dict[str, Any]:
    """Return the keyword arguments of `read_nwb`."""
    if args.no_units and (args.units or args.where or args.group_by):
        raise ValueError("--no-units cannot go with --units, --where or --group-by")
    if args.lfp_source and len(args.files) > 1:
        raise ValueError("--lfp-source belongs to one recording, but several files were given")
    units: Any = [] if args.no_units else _flat(args.units)
    if args.where:
        units = _criteria([*args.where, *([("id", units)] if units else [])])
    return {
        "units": units,
        "units_table": args.units_table,
        "group_by": args.group_by,
        "lfp": None if args.lfp.lower() == "none" else args.lfp,
        "channels": _flat(args.channels),
        "lfp_source": args.lfp_source and args.lfp_source.resolve(),
        "trials": args.trials,
        "t_start": args.t_start,
        "t_stop": args.t_stop,
    }


def analysis_options(args: argparse.Namespace) -> dict[str, Any]:
    """Return the keyword arguments of `ppmt_evolutionary_spectrum` that decide the result."""
    same = ("max_frequency", "frequency_resolution", "bin_size", "overlap", "nw", "num_tapers")
    options = {key: getattr(args, key) for key in (*same, "method", "pairs", "pool_trials")}
    return {"window_size": args.window, **options}


def expand_pairs(pairs: list[Any] | None, block: neo.Block) -> list[tuple[int, int]] | None:
    """Replace "spike-lfp" by each ensemble of a Block against each of its signals' columns."""
    if pairs is None or "spike-lfp" not in pairs:
        return pairs
    recording = as_recording(block)
    first, n_signals = recording.n_ensembles, len(recording.signal_units)
    if not (first and n_signals):
        raise ValueError("--pairs spike-lfp needs both units and an LFP")
    between = [(i, first + j) for i in range(first) for j in range(n_signals)]
    return between + [pair for pair in pairs if pair != "spike-lfp"]


def _flat(lists: list[list[int]] | None) -> list[int] | None:
    return None if lists is None else [number for own in lists for number in own]


def _criteria(given: list[tuple[str, Any]]) -> dict[str, Any]:
    criteria = {}
    for column in dict(given):
        own = tuple(criterion for name, criterion in given if name == column)
        if len(own) > 1 and not all(isinstance(criterion, Comparison) for criterion in own):
            raise ValueError(f"{column} is selected twice; list its values as {column}=a,b")
        criteria[column] = own[0] if len(own) == 1 else _AllOf(own)
    return criteria
