"""The command line's arguments, and the values that they take."""

from __future__ import annotations

import argparse
import operator
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import quantities as pq

from elephant_ppmt_adapters.nwb.contents import Typed

from .._version import __version__
from ..prepare.methods import METHODS
from ..result.measures import KINDS

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_TIME_UNITS = {"us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0}
_COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_EXAMPLES = {
    "demo": "ppmt demo",
    "info": "ppmt info recording.nwb",
    "run": """ppmt run recording.nwb --window 4s --max-frequency 25Hz --channels 0 --plot figure.png
  ppmt run data/*.nwb --window 4s --max-frequency 25Hz --where quality=good --group-by id \\
      --pairs spike-lfp --average --band 6-10Hz --table theta.csv
  ppmt run recording.nwb --window 4s --max-frequency 25Hz --trials epochs --compare tags \\
      --band 6-10Hz
  ppmt run recording.nwb --window 500ms --max-frequency 100Hz --trials trials --align go_time \\
      --around -1s 2s --subtract-evoked --clusters --baseline -1s 0s --plot map.png
  ppmt run recording.nwb --window 2s --max-frequency 25Hz --band 6-10Hz --by-series head:speed""",
    "compare": """ppmt compare before.nwb after.nwb --band 6-10Hz
  ppmt compare ignore.nwb attend.nwb --clusters --plot map.png""",
    "summarize": "ppmt summarize theta.csv --by cell_type --over file --plot classes.png",
}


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


def time_value(text: str) -> pq.Quantity:
    """Read a time such as 4s."""
    match = re.fullmatch(rf"\s*({_NUMBER})\s*([a-z]+)\s*", text)
    if not match or match[2] not in _TIME_UNITS:
        raise argparse.ArgumentTypeError(f"{text!r} is not a time with a unit, such as 4s or 500ms")
    return float(match[1]) * _TIME_UNITS[match[2]] * pq.s


def by_value(text: str) -> pq.Quantity | str:
    """Read a duration such as 30s, or else the name of a column."""
    return time_value(text) if re.match(rf"\s*{_NUMBER}\s*[a-z]{{0,3}}\s*$", text) else text


def frequency_value(text: str) -> float:
    """Read a frequency such as 25Hz."""
    if not (match := re.fullmatch(rf"\s*({_NUMBER})\s*(k?hz)?\s*", text, re.IGNORECASE)):
        raise argparse.ArgumentTypeError(f"{text!r} is not a frequency, such as 25Hz")
    return float(match[1]) * (1000 if (match[2] or "").lower() == "khz" else 1)


def integer_list(text: str) -> list[int]:
    """Read integers such as 0,3,8-11."""
    if not re.fullmatch(r"\d{1,18}(-\d{1,18})?(,\d{1,18}(-\d{1,18})?)*", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of integers, such as 0,3,8-11")
    ends = [[int(end) for end in part.split("-")] for part in text.split(",")]
    if not all(0 <= span[-1] - span[0] < 10**6 for span in ends):
        raise argparse.ArgumentTypeError(f"{text!r} holds a range that runs backwards or too far")
    return [number for span in ends for number in range(span[0], span[-1] + 1)]


def criterion_value(text: str) -> tuple[str, Typed | Comparison]:
    """Read a criterion such as quality=good."""
    if match := re.fullmatch(rf"([^<>=]+?)\s*([<>]=?)\s*({_NUMBER})", text):
        return match[1], Comparison(match[2], float(match[3]))
    if match := re.fullmatch(r"([^<>=]+?)\s*=(.*)", text):
        return match[1], Typed(match[2])
    raise argparse.ArgumentTypeError(f"{text!r} is not like quality=good, area=CA1,CA3 or snr>2")


def pair_value(text: str) -> str | tuple[int, int]:
    """Read a pair such as 0:2."""
    if text == "spike-lfp":
        return text
    if not (match := re.fullmatch(r"(\d+)[:,](\d+)", text)):
        raise argparse.ArgumentTypeError(f"{text!r} is neither spike-lfp nor a pair such as 0:2")
    return int(match[1]), int(match[2])


def joined_criteria(given: list[tuple[str, Any]]) -> dict[str, Any]:
    """Return criteria as a dict, in which a column has one entry."""
    criteria = {}
    for column in dict(given):
        on_column = tuple(criterion for name, criterion in given if name == column)
        are_comparisons = all(isinstance(criterion, Comparison) for criterion in on_column)
        if len(on_column) > 1 and not are_comparisons:
            raise ValueError(f"{column} is selected twice; list its values as {column}=a,b")
        criteria[column] = on_column[0] if len(on_column) == 1 else _AllOf(on_column)
    return criteria


def span_value(text: str) -> tuple[float, float]:
    """Read a span such as 10s:25s, in seconds."""
    ends = [float(time_value(end)) for end in text.split(":")]
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise argparse.ArgumentTypeError(f"{text!r} is not two times in order, such as 10s:25s")
    return ends[0], ends[1]


def band_value(text: str) -> tuple[float, float]:
    """Read a band such as 6-10Hz, in hertz."""
    edge = rf"\s*({_NUMBER})\s*(k?hz)?\s*"
    if match := re.fullmatch(f"{edge}-{edge}", text, re.I):
        low, high = (frequency_value(match[n] + (match[n + 1] or match[4] or "")) for n in (1, 3))
        if 0 <= low < high:
            return low, high
    raise argparse.ArgumentTypeError(f"{text!r} is not a band, such as 6-10Hz")


class Edges(NamedTuple):
    """The edges of bins, as they were typed."""

    values: tuple[float, ...]
    unit: str  # empty for that of the series


def bins_value(text: str) -> int | Edges:
    """Read a number of bins, or edges such as 0,5,15cm/s."""
    if re.fullmatch(r"\s*[-+]?\d+\s*", text):
        return int(text)
    parts = [re.fullmatch(rf"\s*({_NUMBER}|[-+]?inf)\s*(.*?)\s*", part) for part in text.split(",")]
    values = tuple(float(part[1]) for part in parts if part)
    units = {part[2] for part in parts if part and part[2]}
    if not 1 < len(values) == len(parts) or len(units) > 1 or sorted({*values}) != [*values]:
        raise argparse.ArgumentTypeError(
            f"{text!r} is neither a number of bins nor rising edges in one unit, such as 0,5,15cm/s"
        )
    return Edges(values, units.pop() if units else "")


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
    _add_compare(command("compare", "test a band or the maps of two saved results").add_argument)
    _add_summarize(
        command("summarize", "average a table of pairs across units and files").add_argument
    )
    return parser


def _add_compare(add: Any) -> None:
    add("first", type=Path, metavar="FIRST", help="a result of ppmt run -o")
    add("second", type=Path, metavar="SECOND", help="another, from other data")
    _add_band(add)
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
    _add_band(add)
    add("--per-unit", action="store_true", help="a row of each --band for every unit")


def _add_band(add: Any) -> None:
    add(
        "--band",
        type=band_value,
        action="append",
        default=[],
        metavar="LOW-HIGH",
        help="a band to measure, such as 6-10Hz; may be repeated",
    )
    add(
        "--measure",
        choices=list(KINDS),
        help="of --band and --clusters (default: coupling; rhythm if no pair)",
    )
    add("--clusters", action="store_true", help="test when, and at which frequencies, maps differ")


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
    add("--compare", metavar="COLUMN", help="test --band and --clusters between a column's values")
    add(
        "--baseline",
        type=time_value,
        nargs=2,
        metavar=("START", "STOP"),
        help="of --clusters, such as -1s 0s",
    )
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
    add("--no-repair", action="store_true", help="leave spikes that two units share as they are")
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
