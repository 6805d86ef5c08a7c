"""`--clusters`: the cluster tests of one or two results, as text, a table and a figure."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from elephant_ppmt_adapters.diagnostics import Diagnostic, span_text, warn_once

from ..io.atomic import Target
from ..io.neo_block import stored
from ..result import EvolutionarySpectrum
from ..result.cluster_tests import Clusters, cluster_test
from .outputs import table_target

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_MOST_MAPS = 4  # in one figure
_MOST_LINES = 10


def clusters_of(
    results: list[EvolutionarySpectrum], baseline: Any, measure: str | None
) -> list[Clusters]:
    """Return the test of each spike-signal pair, or else each pair; for "rhythm", each channel.

    Of many, one that cannot be tested is left out with a warning.
    """
    first = results[0]
    names, n_ensembles = first.channel_names, first.annotations["n_ensembles"]
    asked: list[dict[str, Any]]
    if measure == "rhythm" or not first.pairs:
        asked = [{"channel": names[channel]} for channel, _ in stored(first, "psd")]
    else:
        pairs = [(i, j) for i, j in first.pairs if i < n_ensembles <= j] or first.pairs
        asked = [{"pair": (names[i], names[j])} for i, j in pairs]
    found, failures = [], []
    for which in asked:
        try:
            found.append(cluster_test(*results, baseline=baseline, **which))
        except ValueError as error:
            failures.append(error)
    if not found:
        raise failures[0]
    if failures:
        message = (
            f"{len(failures)} of {len(asked)} maps were not tested; in the first, {failures[0]}"
        )
        warn_once([Diagnostic("maps-left-out", message)])
    return found


def clusters_table(found: list[Clusters], file: str) -> pd.DataFrame:
    """Return the clusters of all maps, by rising p, with the columns that say what each is of."""
    import pandas as pd

    tables = []
    for clusters in found:
        about = clusters.difference.annotations
        labels = {"file": file, "measure": about["measure"], "contrast": about["contrast"]}
        labels |= {"channel_i": about["channels"][0], "channel_j": about["channels"][-1]}
        tables.append(clusters.table.assign(**labels)[[*labels, *clusters.table]])
    return pd.concat(tables).sort_values("p", kind="stable")


def clusters_text(table: pd.DataFrame, n_maps: int) -> str:
    """Return a line for each significant cluster."""
    found = table[table["p"] <= 0.05]
    count = "1 cluster" if len(found) == 1 else f"{len(found) or 'no'} clusters"
    scope = "the map" if n_maps == 1 else f"each of {n_maps} maps but not across them"
    lines = [f"{count} with p of 0.05 or less, corrected within {scope}"]
    for row in found[:_MOST_LINES].itertuples():
        channels = " ~ ".join(dict.fromkeys([row.channel_i, row.channel_j]))
        lines.append(
            f"{channels}, {row.contrast}: {'more' if row.sign > 0 else 'less'} "
            f"{row.measure.replace('_', ' ')} within {span_text(row.t_start, row.t_stop)} and "
            f"{row.low:.3g} to {row.high:.3g} Hz, p = {row.p:.2g}"
        )
    return "\n".join(lines)


def draw_clusters(found: list[Clusters], figure: Figure) -> None:
    """Draw the maps with the most significant clusters."""
    from .. import plots

    shown = sorted(found, key=lambda clusters: min(clusters.table["p"], default=1))[:_MOST_MAPS]
    figure.set_size_inches(6, 0.4 + 3 * len(shown))
    figure.set_layout_engine("constrained")
    for row, clusters in enumerate(shown, start=1):
        plots.clusters(clusters, ax=figure.add_subplot(len(shown), 1, row))
    if len(shown) < len(found):
        figure.suptitle(f"The {len(shown)} most significant of {len(found)} maps")


def beside_bands(path: Path, bands: list[Any]) -> Path:
    """Return the path of the clusters' table or figure. Where bands have theirs, it is another."""
    return path.with_stem(f"{path.stem}.clusters") if bands else path


def table_targets(args: argparse.Namespace, overwrite: bool) -> dict[str, Target]:
    """Return the checked targets of `--table`: for the "bands", the "clusters", or both."""
    paths = {"bands": args.table} if args.table and args.band else {}
    if args.table and args.clusters:
        paths["clusters"] = beside_bands(args.table, args.band)
    targets = {kind: table_target(path, overwrite) for kind, path in paths.items()}
    for target in targets.values():
        target.check()
    return targets
