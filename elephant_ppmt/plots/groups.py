"""Figures of tables whose rows are groups: of windows, or of units."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..result.kinds import RHYTHM, kind_of
from .style import (
    MEASURES,
    axes,
    band_name,
    label_phases,
    legend,
    measure_title,
    power_units,
    row_names,
    short,
    sized,
    subject_names,
)

_MOST_PAIRS = 6


def draw_groups(tables: list[pd.DataFrame], figure: Figure | None) -> Figure:
    """Draw each table of groups as a row of curves, for its strongest pairs or channels."""
    kind = kind_of(tables[0])
    names = [name for name in kind.compared if any(_known(drawn, name).any() for drawn in tables)]
    names = names or [kind.strength]
    figure = sized(figure, 4.6 * len(names), 3.8 * len(tables))
    rows = figure.subplots(len(tables), len(names), sharex="row", squeeze=False)
    colours: dict[Any, str] = {}  # a pair keeps its colour in all rows
    for table, row in zip(tables, rows, strict=True):
        for ax, name in zip(row, names, strict=True):
            _draw_pairs(ax, table, name, colours)
        legend(max(row, key=lambda ax: len(ax.lines)))
    return figure


def _draw_pairs(ax: Axes, table: pd.DataFrame, name: str, colours: dict[Any, str]) -> None:
    """Draw one measure of the most significant pairs."""
    keys = [row_names(table), *([table["channel_j"]] if "channel_j" in table else [])]
    pairs = list(table.groupby(keys, sort=False))
    shown = sorted(pairs, key=lambda pair: pair[1]["p"].fillna(1).min())[:_MOST_PAIRS]
    title = measure_title(name) + band_name(table)
    if name == "power":  # one axis holds one unit
        units = [power_units(rows).iloc[0] for _, rows in shown]
        shown = [pair for pair, unit in zip(shown, units, strict=True) if unit == units[0]]
        title += f" ({units[0]})"
    if len(shown) < len(pairs):
        subjects = "pairs" if "channel_j" in table else "channels"
        title += f"\nthe {len(shown)} most significant of {len(pairs)} {subjects}"
    axes(ax, title, table.attrs.get("by", "group"), MEASURES[name])
    for pair, rows in shown:
        if rows["group_value"].isna().all():  # epochs stand in the order of time
            places = {label: place for place, label in enumerate(table.attrs.get("order", ()))}
            rows = rows.iloc[
                np.argsort([places.get(g, len(places)) for g in rows["group"]], kind="stable")
            ]
        colour = colours.setdefault(pair, f"C{len(colours)}")
        draw_course(ax, rows, name, colour, subject_names(rows).iloc[0])
    if "event" in table.attrs:
        ax.axvline(table.attrs["event"], color="black", linestyle="--", label="event")
    _scale(ax, name, pd.concat([rows for _, rows in shown]))


def draw_course(ax: Axes, rows: pd.DataFrame, name: str, colour: str, label: str = "") -> None:
    """Draw one pair's values and intervals: along the groups' values, or over their labels."""
    values, low, high = (
        rows[name + end].where(_known(rows, name)).to_numpy(float) for end in ("", "_low", "_high")
    )
    places = rows["group_value"].to_numpy(float)
    if is_categorical := np.isnan(places).all():
        places = np.arange(len(rows)) + 0.06 * int(colour[1:])
        ax.set_xticks(
            range(len(rows)), [short(str(group)) for group in rows["group"]], parse_math=False
        )
        ax.set_xlim(-0.5, len(rows) - 0.3)
    if name == "phase" and np.isfinite(values).any():  # a curve must not jump at the trough
        centre = np.angle(np.nansum(np.exp(1j * values)))
        turns = 2 * np.pi * np.round((centre - values) / (2 * np.pi))
        values, low, high = values + turns, low + turns, high + turns
    ax.plot(places, values, "o" if is_categorical else ".-", color=colour, linewidth=1, label=label)
    ax.vlines(places, low, high, color=colour, linewidth=0.8, alpha=0.5)
    if not is_categorical:
        ax.fill_between(places, low, high, color=colour, alpha=0.15, linewidth=0)


def summary(table: pd.DataFrame, *, figure: Figure | None = None) -> Figure:
    """Draw the table of `summarize`: each group's means, over the units or repeats behind them.

    See Also
    --------
    elephant_ppmt.summarize : Makes the table.

    Examples
    --------
    >>> plots.summary(summarize(result.band(6, 10, per_unit=True))).savefig("summary.png")
    """
    if not (
        isinstance(table, pd.DataFrame) and (kind := kind_of(table)).share in table and len(table)
    ):
        raise ValueError("table must be one that summarize() returned, with a row or more")
    keys = table.columns[: table.columns.get_loc("n_rows")]
    if list(keys) == ["group"] and "group_value" in table:
        return _summary_of_bins(table, figure)
    names = [
        ", ".join(short(str(row[key])) for key in keys) or "all" for _, row in table.iterrows()
    ]
    subjects = "channels" if kind is RHYTHM else "pairs"
    labels = [f"{name}\n{n} {subjects}" for name, n in zip(names, table["n_rows"], strict=True)]
    figure = sized(figure, 4 * len(kind.averaged) + 4, 2.4 + 0.45 * len(table))
    first, share, *others = figure.subplots(1, len(kind.averaged) + 1, sharey=True)
    places = np.arange(len(table))
    for ax, name in zip([first, *others], kind.averaged, strict=True):
        _draw_means(ax, table, name)
    first.axvline(0, color="black", linewidth=0.6)
    title = "Channels with a peak" if kind is RHYTHM else "Pairs with q < 0.05"
    axes(share, title, kind.share.replace("_", " ").capitalize(), "")
    share.barh(places, table[kind.share], 0.5, color=[f"C{place}" for place in places])
    share.set_xlim(0, 1)
    first.set_yticks(places, labels, parse_math=False)
    first.set_ylim(len(table) - 0.5, -0.5)
    _title_errors(figure, table)
    return figure


def _summary_of_bins(table: pd.DataFrame, figure: Figure | None) -> Figure:
    """Draw the means along the covariate, with the units or repeats behind them."""
    kind = kind_of(table)
    figure = sized(figure, 4.6 * len(kind.averaged), 4)
    for ax, name in zip(figure.subplots(1, len(kind.averaged)), kind.averaged, strict=True):
        axes(ax, _tested_title(table, name), table.attrs.get("axis", "group"), MEASURES[name])
        draw_course(ax, table, name, "C0", "mean and interval")
        points = dict(enumerate(table.attrs.get("points", {}).get(name, ())))
        for row, place in table["group_value"].items():
            values = points.get(row, [])
            ax.scatter([place] * len(values), values, 14, "0.3", alpha=0.6, linewidths=0, zorder=3)
        if name == "phase":
            _scale(ax, name, table)
    _title_errors(figure, table)
    return figure


def _title_errors(figure: Figure, table: pd.DataFrame) -> None:
    over = table.attrs.get("over")
    sources = f"values of {over}" if over else "units"
    title = f"Errors between {sources}, which the small points show"
    figure.suptitle(title * bool(table.attrs), parse_math=False)


def _tested_title(table: pd.DataFrame, name: str) -> str:
    title = measure_title(name)
    if f"{name}_p" in table and np.isfinite(p := table[f"{name}_p"].iloc[0]):
        title += f", p = {p:.2g}"
    return title


def _draw_means(ax: Axes, table: pd.DataFrame, name: str) -> None:
    """Draw each group's mean with its interval, under a title with their test."""
    axes(ax, _tested_title(table, name), MEASURES[name], "")
    places = np.flatnonzero(_known(table, name))
    value, low, high = (table[name + end].to_numpy()[places] for end in ("", "_low", "_high"))
    for turn in (-2 * np.pi, 0, 2 * np.pi) if name == "phase" else (0,):
        ax.hlines(places, low + turn, high + turn, color="black")
    ax.plot(value, places, "o", color="black")
    points = dict(enumerate(table.attrs.get("points", {}).get(name, ())))
    for place, row in enumerate(table.index):
        values = points.get(row, [])
        offsets = 0.12 + 0.2 * (np.arange(len(values)) * 0.618 % 1)  # so that few are hidden
        ax.scatter(values, place + offsets, 12, f"C{place}", alpha=0.6, linewidths=0)
    if name == "phase":
        ax.set_xlim(-np.pi, np.pi)
        label_phases(ax.xaxis)


def _known(table: pd.DataFrame, name: str) -> Any:
    """Return the mask of the rows that measure something."""
    width = table[f"{name}_high"] - table[f"{name}_low"]
    return table[name].notna() & (width < (np.pi if name == "phase" else np.inf))


def _scale(ax: Axes, name: str, rows: pd.DataFrame) -> None:
    if name == "coherence":
        ax.set_ylim(0, 1)
    elif name == "phase":
        limits = ax.get_ylim()
        label_phases(ax.yaxis, turns=3)
        ax.set_ylim(min(limits[0], np.mean(limits) - 1.7), max(limits[1], np.mean(limits) + 1.7))
    elif (
        name == kind_of(rows).strength
        and 0 < (top := rows[f"{name}_high"][~(rows["q"] >= 0.05)].max()) < np.inf
    ):
        ax.set_ylim(-0.1 * top, 1.1 * top)
