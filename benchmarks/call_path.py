"""Count what one call of the estimator runs, and list it in the order of first use.

    python benchmarks/call_path.py [--list]

The call is the README's: 20 simulated units and an LFP, on one worker. To count another version,
put its folder and that folder's `adapters` on PYTHONPATH.
"""

from __future__ import annotations

import argparse
import ast
import re
import sys
from collections.abc import Callable
from itertools import groupby
from pathlib import Path
from types import FrameType
from typing import NamedTuple

import quantities as pq

import elephant_ppmt
import elephant_ppmt_adapters

PACKAGES = [Path(package.__file__).parent for package in (elephant_ppmt, elephant_ppmt_adapters)]


class Call(NamedTuple):
    """A named function of the source."""

    module: str  # its file, from the package's folder on
    function: str


def calls_of(work: Callable[[], object]) -> list[Call]:
    """Return every call that some work makes on this thread, in order."""
    modules = {
        str(path): path.relative_to(package.parent).as_posix()
        for package in PACKAGES
        for path in package.rglob("*.py")
    }
    calls = []

    def note(frame: FrameType, event: str, _: object) -> None:
        code = frame.f_code
        is_named = not code.co_name.startswith("<")
        if event == "call" and is_named and code.co_filename in modules:
            calls.append(Call(modules[code.co_filename], code.co_qualname))

    sys.setprofile(note)
    try:
        work()
    finally:
        sys.setprofile(None)
    return calls


def n_returns(calls: list[Call]) -> int:
    """Return how often a function is the first of its kind in a module that had been left."""
    visits = [module for module, _ in groupby(call.module for call in dict.fromkeys(calls))]
    return len(visits) - len(set(visits))


def source_counts() -> dict[str, int]:
    """Return the size of the source, and how often `own` is part of a name in it."""
    texts = [path.read_text() for package in PACKAGES for path in package.rglob("*.py")]
    nodes = [node for text in texts for node in ast.walk(ast.parse(text))]
    described = ast.Module | ast.ClassDef | ast.FunctionDef
    docstrings = [n.body[0] for n in nodes if isinstance(n, described) and ast.get_docstring(n)]
    n_lines = sum(len(text.splitlines()) for text in texts)
    names = [getattr(node, "id", None) or getattr(node, "arg", None) for node in nodes]
    return {
        "source lines": n_lines,
        "without docstrings": n_lines - sum(d.end_lineno - d.lineno + 1 for d in docstrings),
        "uses of a variable named own": sum(bool(re.fullmatch("_?own", n or "")) for n in names),
    }


def main() -> None:
    """Print the counts."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--list", action="store_true", help="print the functions too")
    args = parser.parse_args()

    from elephant_ppmt import ppmt_evolutionary_spectrum, simulate

    recording = simulate.coupling(seed=0)
    inputs = recording.spiketrains["units"], recording.signals[0]
    options = {"window_size": 4 * pq.s, "max_frequency": 25, "n_jobs": 1}
    calls = calls_of(lambda: ppmt_evolutionary_spectrum(*inputs, **options))
    if args.list:
        for module, of_module in groupby(dict.fromkeys(calls), key=lambda call: call.module):
            print(f"{module}: {' '.join(call.function for call in of_module)}")
    counts = source_counts() | {
        "functions in one call": len(set(calls)),
        "files in one call": len({call.module for call in calls}),
        "returns to a module that was left": n_returns(calls),
    }
    for name, count in counts.items():
        print(f"| {name} | {count:,} |")


if __name__ == "__main__":
    main()
