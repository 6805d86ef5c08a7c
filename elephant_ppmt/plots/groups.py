"""Figures of tables whose rows are groups: of windows, or of units."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .style import MEASURES, axes, band_name, label_phases, legend, short, sized

_MOST_PAIRS = 6


def draw_groups(tables: list[pd.DataFrame], figure: Figure | None) -> Figure:
    """Draw each table of `band(by=...)` as a row of curves, for its strongest pairs."""
    names = [name for name in MEASURES if any(_known(own, name).any() for own in tables)]
    names = names or ["coupled_power"]
    figure = sized(figure, 4.6 * len(names), 3.8 * len(tables))
    rows = figure.subplots(len(tables), len(names), squeeze=False)
    for table, row in zip(tables, rows, strict=True):
        for ax, name in zip(row, names, strict=True):
            _draw_pairs(ax, table, name)
        legend(row[0])
    return figure


def _draw_pairs(ax: Axes, table: pd.DataFrame, name: str) -> None:
    """Draw one measure of the most significant pairs."""
    pairs = table.groupby(["channel_i", "channel_j"], sort=False)
    shown = sorted(pairs, key=lambda pair: pair[1]["p"].fillna(1).min())[:_MOST_PAIRS]
    title = MEASURES[name].removesuffix(" (rad)") + band_name(table)
    if len(shown) < len(pairs):
        title += f"\nthe {len(shown)} most significant of {len(pairs)} pairs"
    axes(ax, title, table.attrs.get("by", "group"), MEASURES[name])
    for number, (pair, rows) in enumerate(shown):
        label = " ~ ".join(short(str(channel)) for channel in pair)
        draw_course(ax, rows, name, f"C{number}", label)
    if "event" in table.attrs:
        ax.axvline(table.attrs["event"], color="black", linestyle="--", label="event")
    _scale(ax, name, pd.concat([rows for _, rows in shown]))


def draw_course(ax: Axes, rows: pd.DataFrame, name: str, colour: str, label: str = "") -> None:
    """Draw one pair's values and intervals: along the groups' values, or over their labels."""
    values, low, high = (
        rows[name + end].where(_known(rows, name)).to_numpy(float) for end in ("", "_low", "_high")
    )
    places = rows["group_value"].to_numpy(float)
    if np.isnan(places).all():
        places = np.arange(len(rows)) + 0.06 * int(colour[1:])
        ax.set_xticks(
            range(len(rows)), [short(str(own)) for own in rows["group"]], parse_math=False
        )
        ax.set_xlim(-0.5, len(rows) - 0.3)
    if name == "phase" and np.isfinite(values).any():  # a curve must not jump at the trough
        centre = np.angle(np.nansum(np.exp(1j * values)))
        turns = 2 * np.pi * np.round((centre - values) / (2 * np.pi))
        values, low, high = values + turns, low + turns, high + turns
    ax.plot(places, values, ".-", color=colour, linewidth=1, label=label)
    ax.vlines(places, low, high, color=colour, linewidth=0.8, alpha=0.5)
    if rows["group_value"].notna().any():
        ax.fill_between(places, low, high, color=colour, alpha=0.15, linewidth=0)


def summary(table: pd.DataFrame, *, figure: Figure | None = None) -> Figure:
    """Draw the table of `summarize`: each group's coupled power, share coupled and phase."""
    if not (isinstance(table, pd.DataFrame) and "share_coupled" in table and len(table)):
        raise ValueError("table must be one that summarize() returned, with a row or more")
    keys = table.columns[: table.columns.get_loc("n_rows")]
    names = [
        ", ".join(short(str(row[key])) for key in keys) or "all" for _, row in table.iterrows()
    ]
    labels = [f"{name}\n{count} pairs" for name, count in zip(names, table["n_rows"], strict=True)]
    figure = sized(figure, 12, 2.4 + 0.45 * len(table))
    power, share, phase = figure.subplots(1, 3, sharey=True)
    places = np.arange(len(table))
    _draw_means(power, table, "coupled_power")
    _draw_means(phase, table, "phase")
    power.axvline(0, color="black", linewidth=0.6)
    phase.set_xlim(-np.pi, np.pi)
    label_phases(phase.xaxis)
    axes(share, "Pairs with q < 0.05", "Share coupled", "").barh(
        places, table["share_coupled"], 0.5
    )
    share.set_xlim(0, 1)
    power.set_yticks(places, labels, parse_math=False)
    power.set_ylim(len(table) - 0.5, -0.5)
    over = table.attrs.get("over")
    figure.suptitle(
        f"Errors between {f'values of {over}' if over else 'units'}" * bool(table.attrs),
        parse_math=False,
    )
    return figure


def _draw_means(ax: Axes, table: pd.DataFrame, name: str) -> None:
    """Draw each group's mean with its interval, under a title with their test."""
    title = MEASURES[name].removesuffix(" (rad)")
    if f"{name}_p" in table and np.isfinite(p := table[f"{name}_p"].iloc[0]):
        title += f", p = {p:.2g}"
    axes(ax, title, MEASURES[name], "")
    places = np.flatnonzero(_known(table, name))
    value, low, high = (table[name + end].to_numpy()[places] for end in ("", "_low", "_high"))
    for turn in (-2 * np.pi, 0, 2 * np.pi) if name == "phase" else (0,):
        ax.hlines(places, low + turn, high + turn)
    ax.plot(value, places, "o")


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
    elif (top := rows["coupled_power_high"][rows["q"] < 0.05].max()) > 0 and np.isfinite(top):
        ax.set_ylim(-0.1 * top, 1.1 * top)
