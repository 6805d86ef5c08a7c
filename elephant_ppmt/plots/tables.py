"""Figures of a band's tables, and of those that `compare` returns."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from ..result.kinds import RHYTHM, kind_of
from ..result.study import FEWEST_SPIKES
from ..result.study_table import spike_signal_rows
from .groups import draw_groups
from .style import (
    MASKED,
    MEASURES,
    MUTED,
    axes,
    band_name,
    legend,
    measure_title,
    power_units,
    row_names,
    short,
    sized,
    subject_names,
)
from .support import check_alpha

_MOST_LABELS = 25


def band(
    table: pd.DataFrame | Sequence[pd.DataFrame],
    *,
    alpha: float | None = 0.05,
    figure: Figure | None = None,
) -> Figure:
    """Draw a band's table: units by strength, by preferred phase, and against several channels.

    Several tables get a row each. Where a table has spike-signal pairs, only those are drawn.
    Rows with q of `alpha` or more are grey, and have no phase. A table of `band(by=...)` is drawn
    as curves with intervals. Tables of `phase_locking` and `rhythm` are drawn in the same way.

    See Also
    --------
    summary : Means over the units of such a table.

    Examples
    --------
    >>> plots.band(result.band(6, 10, per_unit=True)).savefig("units.png")
    """
    tables = [spike_signal_rows(given) for given in _tables(table, "q", "band", alpha)]
    if all("group" in drawn for drawn in tables):
        return draw_groups(tables, figure)
    if kind_of(tables[0]) is RHYTHM:
        return _rhythms(tables, alpha, figure)
    strength = kind_of(tables[0]).strength
    n_panels = 2 + any(drawn["channel_j"].nunique() > 1 for drawn in tables)
    figure = sized(figure, 5.2 * n_panels, 4.8 * len(tables))
    grid = figure.add_gridspec(len(tables), n_panels)
    for row, drawn in enumerate(tables):
        drawn = _ranked(drawn, alpha)
        best = drawn.sort_values(["found", "rank"]).groupby("name").tail(1).sort_values("rank")
        where = band_name(drawn)
        if n_panels > 2:
            where += "\neach at its strongest channel"
        ax = axes(figure.add_subplot(grid[row, 0]), f"Strength{where}", MEASURES[strength], "")
        points = _points(best, strength, best[strength], best["found"])
        _forest(ax, points, best["name"], _criterion("coupled", alpha))
        ax = figure.add_subplot(grid[row, 1], polar=True)
        _phases(axes(ax, f"Preferred phase{where}", "", ""), best)
        if n_panels > 2:
            ax = figure.add_subplot(grid[row, 2])
            _matrix(axes(ax, f"Units by channels{band_name(drawn)}", "", ""), drawn, alpha)
    return figure


def _ranked(table: pd.DataFrame, alpha: float | None) -> pd.DataFrame:
    """Return the table with each row's `name`, whether it was `found`, and its `rank` by strength.

    A few spikes can give any strength by chance, so such rows come last unless they are found.
    """
    found, strength = _found(table["q"], alpha), table[kind_of(table).strength]
    is_too_sparse = (table.get("n_spikes", np.inf) < FEWEST_SPIKES) & ~(table["q"] < 0.05)
    rank = strength.mask(is_too_sparse | strength.isna(), -np.inf)
    return table.assign(name=row_names(table), found=found, rank=rank)


def _rhythms(tables: list[pd.DataFrame], alpha: float | None, figure: Figure | None) -> Figure:
    """Draw the channels' power and frequencies."""
    n_rows = min(max(map(len, tables)), _MOST_LABELS)
    figure = sized(figure, 12, (1.9 + 0.16 * n_rows) * len(tables))
    rows = figure.subplots(len(tables), len(RHYTHM.compared), sharey="row", squeeze=False)
    for table, row in zip(tables, rows, strict=True):
        table = _ranked(table, alpha).sort_values("rank")
        table = table.sort_values("n_units", key=pd.notna, kind="stable")
        units = power_units(table)  # one axis holds one unit: that of spikes, if there are any
        for ax, name in zip(row, RHYTHM.compared, strict=True):
            is_power = name == "power"
            label = f"{MEASURES[name]} ({units.iloc[-1]})" if is_power else MEASURES[name]
            axes(ax, measure_title(name) + band_name(table), label, "")
            values = table[name].where(units == units.iloc[-1]) if is_power else table[name]
            found = table["found"] | table["q"].isna() if is_power else values.notna()
            criterion = "detected" if is_power else "with a peak"
            _forest(ax, _points(table, name, values, found), table["name"], criterion)
            if not is_power and "band" in table.attrs:
                ax.set_xlim(*table.attrs["band"])
    return figure


def comparison(
    table: pd.DataFrame | Sequence[pd.DataFrame],
    *,
    names: Sequence[str] = ("first", "second"),
    alpha: float | None = 0.05,
    figure: Figure | None = None,
) -> Figure:
    """Draw each pair's differences between two conditions, which have these `names`.

    Several tables get a row each. Differences with q of `alpha` or more are grey.

    See Also
    --------
    elephant_ppmt.compare : Makes the table.

    Examples
    --------
    >>> early, late = result.average(t_stop=148 * pq.s), result.average(t_start=148 * pq.s)
    >>> plots.comparison(compare(early, late, 6, 10)).savefig("comparison.png")
    """
    tables = _tables(table, "{}_difference", "compare", alpha)
    height = 1.8 + 0.14 * min(max(map(len, tables)), _MOST_LABELS)
    figure = sized(figure, 12, 0.4 + height * len(tables))
    figure.suptitle(f"{names[1]} less {names[0]}", parse_math=False)
    kind = kind_of(tables[0])
    measures = [
        name
        for name in kind.compared
        if name in (kind.strength, "phase")
        or any(drawn[f"{name}_difference"].notna().any() for drawn in tables)
    ]
    rows = figure.subplots(len(tables), len(measures), sharey="row", squeeze=False)
    for drawn, row in zip(tables, rows, strict=True):
        for ax, name in zip(row, measures, strict=True):
            _differences(ax, drawn.sort_values(f"{kind.strength}_difference"), name, alpha)
    return figure


def _differences(ax: Axes, table: pd.DataFrame, name: str, alpha: float | None) -> None:
    # A phase whose limits take in the whole circle is no measurement.
    width = table[f"{name}_high"] - table[f"{name}_low"]
    known = width < (2 * np.pi - 1e-6 if name == "phase" else np.inf)
    values = table[f"{name}_difference"].where(known)
    title = f"{MEASURES[name]}{band_name(table)}\n{values.notna().sum()} of {len(table)} determined"
    labels = subject_names(table)
    points = _points(table, name, values, _found(table[f"{name}_q"], alpha))
    _forest(axes(ax, title, "Difference", ""), points, labels, _criterion("differs", alpha))


def _tables(given: Any, column: str, maker: str, alpha: float | None) -> list[pd.DataFrame]:
    check_alpha(alpha)
    tables = list(given) if isinstance(given, list | tuple) else [given]
    if not tables or not all(
        isinstance(t, pd.DataFrame) and column.format(kind_of(t).strength) in t and len(t)
        for t in tables
    ):
        raise ValueError(f"table must be one that {maker}() returned, with a row or more")
    return tables


def _found(q: pd.Series, alpha: float | None) -> pd.Series:
    return q.notna() if alpha is None else q < alpha


def _label(axis: Any, names: Sequence[str]) -> None:
    step = -(-len(names) // _MOST_LABELS)
    axis.set_ticks(
        range(0, len(names), step), list(names)[::step], parse_math=False, fontsize="x-small"
    )


class _Points(NamedTuple):
    values: np.ndarray
    low: np.ndarray
    high: np.ndarray
    found: np.ndarray  # mask of the significant ones


def _points(table: pd.DataFrame, name: str, values: pd.Series, found: pd.Series) -> _Points:
    columns = values, table[f"{name}_low"], table[f"{name}_high"], found
    return _Points(*(column.to_numpy() for column in columns))


def _criterion(verb: str, alpha: float | None) -> str:
    return f"{verb} (q < {alpha})" if alpha else "all"


def _forest(ax: Axes, points: _Points, labels: pd.Series, criterion: str) -> None:
    """Draw each value and interval, in colour if it meets the criterion."""
    values, places = points.values, np.arange(len(labels))
    left, right = _range(*points)
    low, high = points.low.clip(left, right), points.high.clip(left, right)
    for rows, colour, text in (
        (points.found, "C0", criterion),
        (~points.found, MUTED, "not detected"),
    ):
        if (rows := rows & np.isfinite(values)).any():
            ax.hlines(places[rows], low[rows], high[rows], color=colour, linewidth=0.8, alpha=0.6)
            ax.plot(values[rows], places[rows], ".", color=colour, label=f"{text}: {rows.sum()}")
    _mark_beyond(ax, places[values < left], left, "<")
    _mark_beyond(ax, places[values > right], right, ">")
    ax.axvline(0, color="black", linewidth=0.6)
    _label(ax.yaxis, [short(str(label), 34) for label in labels])
    ax.set(xlim=(left, right), ylim=(-1, len(labels)))
    legend(ax)


def _mark_beyond(ax: Axes, places: np.ndarray, edge: float, marker: str) -> None:
    if len(places):
        label = f"off the scale: {len(places)}"
        ax.plot(np.full(len(places), edge), places, marker, color=MUTED, clip_on=False, label=label)


def _range(
    values: np.ndarray, low: np.ndarray, high: np.ndarray, found: np.ndarray
) -> tuple[float, float]:
    """Return limits that hold the rows that are `found`, and the better measured half of all."""
    widths = high - low
    is_known = np.isfinite(values) & np.isfinite(widths)
    if not is_known.any():
        return -1.0, 1.0
    matters = is_known & (found | (widths <= np.median(widths[is_known])))
    left, right = min(low[matters].min(), 0), max(high[matters].max(), 0)
    margin = 0.08 * (right - left) or 1.0
    return left - margin, right + margin


def _phases(ax: Any, best: pd.DataFrame) -> None:
    """Draw the coupled units around the cycle, as far out as they are strong."""
    rows = best[best["found"] & (best["phase_high"] - best["phase_low"] < np.pi)]
    measure = kind_of(best).strength
    strength = rows[measure].clip(lower=0)
    arcs = np.linspace(rows["phase_low"], rows["phase_high"], 20)
    ax.plot(arcs, np.broadcast_to(strength, arcs.shape), color="C0", linewidth=0.8, alpha=0.5)
    ax.plot(rows["phase"], strength, ".", color="C0")
    ax.set_thetagrids([0, 90, 180, 270], ["peak", "falling", "trough", "rising"])
    ax.tick_params(axis="x", pad=8)
    ax.set_rlim(0, 1.1 * strength.max() if strength.max() > 0 else 1)
    ax.yaxis.set_major_locator(MaxNLocator(4))
    ax.tick_params(axis="y", labelsize="x-small")
    # The scale goes to the side of the circle that has the fewest units.
    ax.set_rlabel_position(np.degrees(np.angle(-np.exp(1j * rows["phase"]).sum())) + 20)
    channel = best["channel_j"].iloc[0] if best["channel_j"].nunique() == 1 else "its channel"
    radius = "PPC" if measure == "ppc" else "coupled power"
    text = f"{len(rows)} of {len(best)} in the cycle of {short(str(channel))}; radius: {radius}"
    ax.set_xlabel(text, parse_math=False)


def _matrix(ax: Axes, table: pd.DataFrame, alpha: float | None) -> None:
    strength = kind_of(table).strength
    shown = table.assign(value=table[strength].where(table["found"]))
    grid = shown.pivot(index="name", columns="channel_j", values="value")
    by_strength = table.groupby("name")["rank"].max().sort_values().index
    grid = grid.loc[by_strength, table["channel_j"].unique()]
    top = np.nanmax(grid.to_numpy(), initial=0) or 1
    image = ax.imshow(
        grid, aspect="auto", origin="lower", interpolation="nearest", vmin=0, vmax=top
    )
    ax.set_facecolor(MASKED)
    ax.figure.colorbar(image, ax=ax, label=MEASURES[strength], pad=0.02)
    _label(ax.yaxis, [short(name) for name in grid.index])
    _label(ax.xaxis, [short(name) for name in grid.columns])
    ax.tick_params("x", rotation=90)
    masked = Patch(fc=MASKED, ec="0.5", label=f"not detected (q \u2265 {alpha})")
    legend(ax, [masked] if alpha else [])
