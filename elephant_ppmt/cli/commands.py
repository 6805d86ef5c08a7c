"""The short commands: `ppmt info`, `compare` and `summarize`."""

from __future__ import annotations

import argparse
import sys
from functools import partial
from pathlib import Path
from typing import Any

from elephant_ppmt_adapters.diagnostics import collecting, lines_by_code, listing
from elephant_ppmt_adapters.nwb.describe import describe

from ..io.annotations import stored_diagnostics
from ..io.files import saved_annotations
from ..result.compare import compare as compare_results
from ..result.evolutionary import load
from ..result.summarize import summarize as summarize_table
from .cluster_runs import (
    beside_bands,
    clusters_of,
    clusters_table,
    clusters_text,
    draw_clusters,
    table_targets,
)
from .outputs import (
    figure_target,
    save_figure,
    save_table,
    summary_target,
    table_and_figure,
    table_target,
)
from .report import comparison_text, in_flags, retention_text, say, study_text, warn
from .spreadsheet import read_table

_SETTINGS = ("method", "window_size", "max_frequency", "nw", "averaged", "condition", "source")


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
    if not (args.band or args.clusters):
        raise ValueError("give a --band, such as 6-10Hz, or --clusters")
    if args.clusters and args.measure == "locking":
        raise ValueError("--clusters cannot go with --measure locking")
    table, figure = table_and_figure(args, table_target)
    first, second = load(args.first), load(args.second)
    if args.clusters:
        _compare_maps(args, [first, second])
    if not args.band:
        return 0
    with collecting() as diagnostics:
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


def _compare_maps(args: argparse.Namespace, results: list[Any]) -> None:
    """Print the clusters in which two results differ, and write their table and figure."""
    targets = table_targets(args, args.overwrite)
    with collecting() as diagnostics:
        found = clusters_of(results, None, args.measure)
    warn(diagnostics)
    table = clusters_table(found, str(args.first))
    say(clusters_text(table, len(found)), sys.stdout)
    if "clusters" in targets:
        save_table([table], targets["clusters"])
    if args.plot:
        target = figure_target(beside_bands(args.plot, args.band), args.overwrite)
        save_figure(partial(draw_clusters, found), target, [])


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
