"""Plant one small fault at a time in some modules, and count how many the given tests find.

    python benchmarks/mutants.py elephant_ppmt/stats/estimate.py --tests tests/stats

A fault swaps an operator or a function, changes a number, or drops a sign, a `conj` or a `clip`.
Each is planted in memory, in a forked process, so the source is never changed. This needs `fork`.
"""

from __future__ import annotations

import argparse
import ast
import copy
import importlib
import os
import random
import signal
import sys
import time
from collections.abc import Iterator
from importlib.machinery import SourceFileLoader
from pathlib import Path
from types import CodeType
from typing import Any, NamedTuple

import pytest

OPERATORS: dict[type, type] = {
    **{ast.Add: ast.Sub, ast.Sub: ast.Add, ast.Mult: ast.Div, ast.Div: ast.Mult},
    **{ast.Pow: ast.Mult, ast.BitAnd: ast.BitOr, ast.BitOr: ast.BitAnd},
    **{ast.Lt: ast.GtE, ast.LtE: ast.Gt, ast.Gt: ast.LtE, ast.GtE: ast.Lt},
    **{ast.Eq: ast.NotEq, ast.NotEq: ast.Eq},
}
NAMES = {"minimum": "maximum", "maximum": "minimum", "real": "imag", "imag": "real"}
SLOW_IMPORTS = ("elephant.conversion", "hypothesis", "matplotlib.pyplot", "pandas", "scipy.stats")


class Mutant(NamedTuple):
    """A module with one fault."""

    path: Path
    code: CodeType
    description: str


def faults(node: ast.AST) -> Iterator[ast.AST]:
    """Yield the faulty versions of one node."""
    changed: Any = copy.copy(node)
    match node:
        case ast.BinOp(op=op) | ast.AugAssign(op=op) if type(op) in OPERATORS:
            changed.op = OPERATORS[type(op)]()
        case ast.Compare(ops=[op]) if type(op) in OPERATORS:
            changed.ops = [OPERATORS[type(op)]()]
        case ast.Attribute(attr=name) if name in NAMES:
            changed.attr = NAMES[name]
        case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
            changed.value = value + 1
        case ast.UnaryOp(operand=operand):
            changed = operand
        case ast.Call(func=ast.Attribute(attr="conj" | "clip", value=operand)):
            changed = operand
        case _:
            return
    yield changed


class Swap(ast.NodeTransformer):
    """Puts one node in the place of another."""

    def __init__(self, old: ast.AST, new: ast.AST) -> None:
        self._old, self._new = old, new

    def visit(self, node: ast.AST) -> Any:
        """Return the node, or what replaces it."""
        return self._new if node is self._old else self.generic_visit(node)


def mutants(path: Path) -> Iterator[Mutant]:
    """Yield a module once with each fault. Annotations are left alone, as they are never run."""
    source = path.read_text()
    nodes = list(ast.walk(ast.parse(source)))
    hints = [getattr(node, key, None) for node in nodes for key in ("annotation", "returns")]
    in_hints = {part for hint in hints if hint for part in ast.walk(hint)}
    for place, node in enumerate(nodes):
        if node in in_hints or not any(faults(node)):
            continue
        tree = ast.parse(source)
        old: Any = list(ast.walk(tree))[place]
        for new in faults(old):
            words = f"{path}:{old.lineno}: {ast.unparse(old)}  ->  {ast.unparse(new)}"
            yield Mutant(path.resolve(), compile(Swap(old, new).visit(tree), path, "exec"), words)


def passes(tests: list[str], mutant: Mutant | None, seconds: int) -> bool:
    """Tell whether the tests pass with a mutant, within some seconds."""
    if child := os.fork():
        return os.waitpid(child, 0)[1] == 0
    signal.alarm(seconds)
    for stream in (sys.stdout, sys.stderr):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
    unchanged = SourceFileLoader.get_code

    def get_code(loader: SourceFileLoader, name: str) -> CodeType | None:
        if mutant and Path(loader.path).resolve() == mutant.path:
            return mutant.code
        return unchanged(loader, name)

    SourceFileLoader.get_code = get_code  # type: ignore[method-assign,assignment]
    os._exit(pytest.main(["-x", "--tb=no", "--assert=plain", "-p", "no:cacheprovider", *tests]))


def main() -> None:
    """Print each mutant that survives, and the share killed."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("modules", type=Path, nargs="+")
    parser.add_argument("--tests", nargs="+", required=True)
    parser.add_argument("--sample", type=int, help="try only so many, drawn at random")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()

    for name in SLOW_IMPORTS:
        importlib.import_module(name)
    start = time.perf_counter()
    if not passes(args.tests, None, seconds=0):
        raise SystemExit("the tests fail without any fault")
    patience = int(5 * (time.perf_counter() - start)) + 10

    found = [mutant for path in args.modules for mutant in mutants(path)]
    tried = random.Random(args.seed).sample(found, min(args.sample or len(found), len(found)))
    n_killed = 0
    for mutant in tried:
        if passes(args.tests, mutant, patience):
            print("survived", mutant.description, flush=True)
        else:
            n_killed += 1
    print(f"killed {n_killed} of {len(tried)} ({n_killed / len(tried):.0%}); {len(found)} exist")


if __name__ == "__main__":
    main()
