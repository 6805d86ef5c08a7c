"""`ppmt compare`: test a band between two saved results."""

from __future__ import annotations

import argparse
import sys
from functools import partial
from typing import Any

from elephant_ppmt_adapters.basics.notes import collecting

from ..result.comparisons import compare as compare_results
from ..result.evolutionary import load
from ..result.summary import comparison_text
from .messages import say, warn
from .outputs import save_figure, save_table, table_and_figure, table_target


def compare(args: argparse.Namespace) -> int:
    """Print the comparison, and write its table and figure."""
    table, figure = table_and_figure(args, table_target)
    with collecting() as notes:
        first, second = load(args.first), load(args.second)
        measure = args.measure or ("coupling" if first.pairs else "rhythm")
        found = [compare_results(first, second, *band, of=measure) for band in args.band]
    warn(notes)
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
        save_figure(partial(_draw, found, [args.first.stem, args.second.stem]), figure, [])
    return 0


def _draw(tables: list[Any], names: list[str], figure: Any) -> None:
    from .. import plots

    plots.comparison(tables, names=names, figure=figure)
