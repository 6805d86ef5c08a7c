"""Figures of tables: of `band`, `compare` and `summarize`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from elephant_ppmt_adapters.diagnostics import listing

from ..result.measures import RhythmTable, kind_of
from ..result.study_table import spike_signal_rows
from ..result.summarize import FEWEST_SPIKES
from .style import (
    BLANK,
    MEASURES,
    MUTED,
    Canvas,
    axes,
    band_name,
    check_alpha,
    colour_bar,
    inches,
    label_phases,
    legend,
    measure_title,
    panels,
    power_units,
    remark,
    row_names,
    short,
    subject_names,
)

_MOST_PAIRS = 6
_MOST_LABELS = 25


def draw_groups(
    tables: list[pd.DataFrame], measure: str | None, figure: Canvas | None, ax: Axes | None
) -> Canvas:
    """Draw each table of groups as a row of curves, for its strongest pairs or channels."""
    kind = kind_of(tables[0])
    names = [name for name in kind.compared if any(_known(drawn, name).any() for drawn in tables)]
    names = _measures(measure, kind.compared, names or [kind.strength])
    rows = panels(figure, ax, (len(tables), len(names)), 3, sharex="row")
    colours: dict[Any, str] = {}  # a pair keeps its colour in all rows
    for table, row in zip(tables, rows, strict=True):
        for panel, name in zip(row, names, strict=False):
            _draw_pairs(panel, table, name, colours)
        if len(colours) > 1:
            legend(row[0])
    return rows[0, 0].figure


def _measures(measure: str | None, known: Sequence[str], usual: Sequence[str]) -> list[str]:
    """Return the one measure that was asked for, or else the usual ones."""
    if measure is not None and measure not in known:
        raise ValueError(f"measure must be one of {listing(known)} for this table; got {measure!r}")
    return list(usual) if measure is None else [measure]


def _draw_pairs(ax: Axes, table: pd.DataFrame, name: str, colours: dict[Any, str]) -> None:
    """Draw one measure of the most significant pairs."""
    keys = [row_names(table), *([table["channel_j"]] if "channel_j" in table else [])]
    # Of several factors, one lies along the axis, and each label of the others is a curve.
    factors = table.attrs.get("factors", ()) if "group_low" in table else ()
    others = [name for name in factors if table.groupby(name)["group_low"].nunique().max() > 1]
    pairs = list(table.groupby([*keys, *others], sort=False))
    shown = sorted(pairs, key=lambda pair: pair[1]["p"].fillna(1).min())[:_MOST_PAIRS]
    title = measure_title(name) + band_name(table)
    if name == "power":  # one axis holds one unit
        units = [power_units(rows).iloc[0] for _, rows in shown]
        shown = [pair for pair, unit in zip(shown, units, strict=True) if unit == units[0]]
        title += f" ({units[0]})"
    axes(ax, title, table.attrs.get("by", "group"), MEASURES[name])
    if len(shown) < len(pairs):
        subjects = "pairs" if "channel_j" in table else "channels"
        remark(ax, f"the {len(shown)} most significant of {len(pairs)} {subjects}")
    for pair, rows in shown:
        if rows["group_value"].isna().all():  # epochs stand in the order of time
            order = list(table.attrs.get("order", ()))
            positions = [order.index(g) if g in order else len(order) for g in rows["group"]]
            rows = rows.iloc[np.argsort(positions, kind="stable")]
        colour = colours.setdefault(pair, f"C{len(colours)}")
        label = ", ".join(
            [subject_names(rows).iloc[0], *(str(rows[other].iloc[0]) for other in others)]
        )
        draw_time_course(ax, rows, name, colour, label)
    if "event" in table.attrs:
        ax.axvline(table.attrs["event"], color="black", linestyle="--", linewidth=0.8)
    _scale(ax, name, pd.concat([rows for _, rows in shown]))


def draw_time_course(ax: Axes, rows: pd.DataFrame, name: str, colour: str, label: str = "") -> None:
    """Draw one pair's values and intervals: along the groups' values, or over their labels."""
    values, low, high = (
        rows[name + end].where(_known(rows, name)).to_numpy(float) for end in ("", "_low", "_high")
    )
    positions = rows["group_value"].to_numpy(float)
    if is_categorical := np.isnan(positions).all():
        positions = np.arange(len(rows)) + 0.06 * int(colour[1:])
        ax.set_xticks(
            range(len(rows)), [short(str(group)) for group in rows["group"]], parse_math=False
        )
        ax.set_xlim(-0.5, len(rows) - 0.3)
    if name == "phase" and np.isfinite(values).any():  # a curve must not jump at the trough
        centre = np.angle(np.nansum(np.exp(1j * values)))
        turns = 2 * np.pi * np.round((centre - values) / (2 * np.pi))
        values, low, high = values + turns, low + turns, high + turns
    ax.plot(
        positions, values, "o" if is_categorical else ".-", color=colour, linewidth=1, label=label
    )
    ax.vlines(positions, low, high, color=colour, linewidth=0.8, alpha=0.5)
    if not is_categorical:
        ax.fill_between(positions, low, high, color=colour, alpha=0.15, linewidth=0)


def summary(
    table: pd.DataFrame,
    *,
    measure: str | None = None,
    figure: Canvas | None = None,
    ax: Axes | None = None,
) -> Canvas:
    """Draw the table of `summarize`: each group's means, over the units or repeats behind them.

    Parameters
    ----------
    table : pandas.DataFrame
        What `summarize` returned.
    measure : str, optional
        One column to draw alone, such as "coherence". Default: a panel for each.
    figure : matplotlib.figure.Figure or SubFigure, optional
        An empty one to draw into. It keeps a size that you gave it, and gets as many panels as fit.
    ax : matplotlib.axes.Axes, optional
        Axes for the first panel alone, in the place of `figure`.

    Returns
    -------
    matplotlib.figure.Figure or SubFigure
        What was drawn into.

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
    measures = _measures(
        measure,
        kind.averaged,
        [
            name
            for name in kind.averaged
            if name in table and (name != "coherence" or table[name].notna().any())
        ],
    )
    if list(keys) == ["group"] and "group_value" in table:
        (row,) = panels(figure, ax, (1, len(measures)), 3)
        for panel, name in zip(row, measures, strict=False):
            _draw_bins(panel, table, name)
    else:
        n_panels = len(measures) + (measure is None)
        (row,) = panels(figure, ax, (1, n_panels), 1.8 + 0.45 * len(table), sharey=True)
        for panel, name in zip(row, measures, strict=False):
            _draw_means(panel, table, name)
        if len(row) > len(measures):
            _draw_shares(row[-1], table)
        names = [
            ", ".join(short(str(of[key]), 12) for key in keys) or "all"
            for _, of in table.iterrows()
        ]
        labels = [f"{name}\nn = {n}" for name, n in zip(names, table["n_rows"], strict=True)]
        row[0].set_yticks(range(len(table)), labels, parse_math=False)
        row[0].set_ylim(len(table) - 0.5, -0.6)
    if table.attrs:
        remark(row[0], f"points: each {table.attrs.get('over') or 'unit'}")
    return row[0].figure


def _draw_shares(ax: Axes, table: pd.DataFrame) -> None:
    """Draw each group's share of rows with a finding."""
    kind = kind_of(table)
    title = "Channels with a peak" if kind is RhythmTable else "Pairs with q < 0.05"
    axes(ax, title, kind.share.replace("_", " ").capitalize(), "")
    ax.barh(range(len(table)), table[kind.share], 0.5, color=[f"C{n}" for n in range(len(table))])
    ax.set_xlim(0, 1)


def _draw_bins(ax: Axes, table: pd.DataFrame, name: str) -> None:
    """Draw the means along the covariate, with the units or repeats behind them."""
    axes(ax, _tested_title(table, name), table.attrs.get("axis", "group"), MEASURES[name])
    draw_time_course(ax, table, name, "C0")
    points = dict(enumerate(table.attrs.get("points", {}).get(name, ())))
    for row, position in table["group_value"].items():
        values = points.get(row, [])
        ax.scatter([position] * len(values), values, 14, "0.3", alpha=0.6, linewidths=0, zorder=3)
    if name == "phase":
        _scale(ax, name, table)


def _tested_title(table: pd.DataFrame, name: str) -> str:
    title = measure_title(name)
    if f"{name}_p" in table and np.isfinite(p := table[f"{name}_p"].iloc[0]):
        title += f", p = {p:.2g}"
    return title


def _draw_means(ax: Axes, table: pd.DataFrame, name: str) -> None:
    """Draw each group's mean with its interval, under a title with their test."""
    axes(ax, _tested_title(table, name), MEASURES[name], "")
    positions = np.flatnonzero(_known(table, name))
    value, low, high = (table[name + end].to_numpy()[positions] for end in ("", "_low", "_high"))
    for turn in (-2 * np.pi, 0, 2 * np.pi) if name == "phase" else (0,):
        ax.hlines(positions, low + turn, high + turn, color="black")
    ax.plot(value, positions, "o", color="black")
    points = dict(enumerate(table.attrs.get("points", {}).get(name, ())))
    for position, row in enumerate(table.index):
        values = points.get(row, [])
        offsets = 0.12 + 0.2 * (np.arange(len(values)) * 0.618 % 1)  # so that few are hidden
        ax.scatter(values, position + offsets, 12, f"C{position}", alpha=0.6, linewidths=0)
    if name == "phase":
        ax.set_xlim(-np.pi, np.pi)
        label_phases(ax.xaxis)
    elif name == kind_of(table).strength:
        ax.axvline(0, color="black", linewidth=0.6)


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


def band(
    table: pd.DataFrame | Sequence[pd.DataFrame],
    *,
    alpha: float | None = 0.05,
    measure: str | None = None,
    figure: Canvas | None = None,
    ax: Axes | None = None,
) -> Canvas:
    """Draw a band's table: units by strength, by preferred phase, and against several channels.

    Several tables get a row each. Where a table has spike-signal pairs, only those are drawn.
    Rows with q of `alpha` or more are grey, and have no phase. A table of `band(by=...)` is drawn
    as curves with intervals. Tables of `phase_locking` and `rhythm` are drawn in the same way.

    Parameters
    ----------
    table : pandas.DataFrame, or list of them
        What `band`, `rhythm` or `phase_locking` returned.
    alpha : float or None
        The q-value under which a row is drawn in colour. None colours all.
    measure : str, optional
        One column to draw alone, such as "coherence". Default: a panel for each.
    figure : matplotlib.figure.Figure or SubFigure, optional
        An empty one to draw into. It keeps a size that you gave it, and gets as many panels as fit.
    ax : matplotlib.axes.Axes, optional
        Axes for the first panel alone, in the place of `figure`.

    Returns
    -------
    matplotlib.figure.Figure or SubFigure
        What was drawn into.

    See Also
    --------
    summary : Means over the units of such a table.

    Examples
    --------
    >>> plots.band(result.band(6, 10, per_unit=True)).savefig("units.png")
    """
    tables = [spike_signal_rows(given) for given in _tables(table, "q", "band", alpha)]
    if all("group" in drawn for drawn in tables):
        return draw_groups(tables, measure, figure, ax)
    kind = kind_of(tables[0])
    if kind is RhythmTable:
        return _rhythms(tables, alpha, _measures(measure, kind.compared, kind.compared), figure, ax)
    (name,) = _measures(measure, [*dict.fromkeys(kind.compared + kind.averaged)], [kind.strength])
    has_channels = any(drawn["channel_j"].nunique() > 1 for drawn in tables)
    rows = panels(figure, ax, (len(tables), 1 if measure else 2 + has_channels), 3.6)
    for row, drawn in zip(rows, tables, strict=True):
        drawn = _ranked(drawn, alpha)
        best = drawn.sort_values(["found", "rank"]).groupby("name").tail(1).sort_values("rank")
        title = "At the strongest channel" if has_channels else "Strength"
        axes(row[0], title + band_name(drawn), MEASURES[name], "")
        _forest(
            row[0],
            _points(best, name, best[name], best["found"]),
            best["name"],
            _criterion("coupled", alpha),
        )
        if len(row) > 1:
            polar = row[1].figure.add_subplot(row[1].get_subplotspec(), polar=True)
            row[1].remove()
            _phases(axes(polar, "Preferred phase", "", ""), best)
        if len(row) > 2:
            _matrix(axes(row[2], "Units by channels", "", ""), drawn)
    return rows[0, 0].figure


def _ranked(table: pd.DataFrame, alpha: float | None) -> pd.DataFrame:
    """Return the table with each row's `name`, whether it was `found`, and its `rank` by strength.

    A few spikes can give any strength by chance, so such rows come last unless they are found.
    """
    found, strength = _found(table["q"], alpha), table[kind_of(table).strength]
    is_too_sparse = (table.get("n_spikes", np.inf) < FEWEST_SPIKES) & ~(table["q"] < 0.05)
    rank = strength.mask(is_too_sparse | strength.isna(), -np.inf)
    return table.assign(name=row_names(table), found=found, rank=rank)


def _rhythms(
    tables: list[pd.DataFrame],
    alpha: float | None,
    names: list[str],
    figure: Canvas | None,
    ax: Axes | None,
) -> Canvas:
    """Draw some measures of the channels: their power and their frequencies."""
    height = 1.9 + 0.12 * min(max(map(len, tables)), _MOST_LABELS)
    rows = panels(figure, ax, (len(tables), len(names)), height, sharey="row")
    for table, row in zip(tables, rows, strict=True):
        table = _ranked(table, alpha).sort_values("rank")
        table = table.sort_values("n_units", key=pd.notna, kind="stable")
        units = power_units(table)  # one axis holds one unit: that of spikes, if there are any
        for ax, name in zip(row, names, strict=False):
            is_power = name == "power"
            label = f"{MEASURES[name]} ({units.iloc[-1]})" if is_power else MEASURES[name]
            axes(ax, measure_title(name) + band_name(table), label, "")
            values = table[name].where(units == units.iloc[-1]) if is_power else table[name]
            found = table["found"] | table["q"].isna() if is_power else values.notna()
            criterion = "detected" if is_power else "with a peak"
            _forest(ax, _points(table, name, values, found), table["name"], criterion)
            if not is_power and "band" in table.attrs:
                ax.set_xlim(*table.attrs["band"])
    return rows[0, 0].figure


def comparison(
    table: pd.DataFrame | Sequence[pd.DataFrame],
    *,
    names: Sequence[str] = ("first", "second"),
    alpha: float | None = 0.05,
    measure: str | None = None,
    figure: Canvas | None = None,
    ax: Axes | None = None,
) -> Canvas:
    """Draw each pair's differences between two conditions, which have these `names`.

    Several tables get a row each. Differences with q of `alpha` or more are grey.

    Parameters
    ----------
    table : pandas.DataFrame, or list of them
        What `compare` returned.
    names : (str, str)
        Of the first and the second condition.
    alpha : float or None
        The q-value under which a row is drawn in colour. None colours all.
    measure : str, optional
        One column to draw alone, such as "coherence". Default: a panel for each.
    figure : matplotlib.figure.Figure or SubFigure, optional
        An empty one to draw into. It keeps a size that you gave it, and gets as many panels as fit.
    ax : matplotlib.axes.Axes, optional
        Axes for the first panel alone, in the place of `figure`.

    Returns
    -------
    matplotlib.figure.Figure or SubFigure
        What was drawn into.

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

    kind = kind_of(tables[0])
    measures = [
        name
        for name in kind.compared
        if name in (kind.strength, "phase")
        or any(drawn[f"{name}_difference"].notna().any() for drawn in tables)
    ]
    measures = _measures(measure, kind.compared, measures)
    rows = panels(figure, ax, (len(tables), len(measures)), height, sharey="row")
    label = f"{short(str(names[1]))} less {short(str(names[0]))}"
    for drawn, row in zip(tables, rows, strict=True):
        for panel, name in zip(row, measures, strict=False):
            _differences(
                panel, drawn.sort_values(f"{kind.strength}_difference"), name, alpha, label
            )
    return rows[0, 0].figure


def _differences(ax: Axes, table: pd.DataFrame, name: str, alpha: float | None, label: str) -> None:
    # A phase whose limits take in the whole circle is no measurement.
    width = table[f"{name}_high"] - table[f"{name}_low"]
    known = width < (2 * np.pi - 1e-6 if name == "phase" else np.inf)
    values = table[f"{name}_difference"].where(known)
    title = MEASURES[name] + band_name(table)
    if values.isna().any():
        remark(ax, f"{values.notna().sum()} of {len(table)} determined")
    labels = subject_names(table)
    points = _points(table, name, values, _found(table[f"{name}_q"], alpha))
    _forest(axes(ax, title, label, ""), points, labels, _criterion("differs", alpha))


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
    """Name some ticks: as many as the axis has room for."""
    room = inches(axis.axes)[axis.axis_name == "y"] * 72 / plt.rcParams["font.size"]
    step = -(-len(names) // int(np.clip(room, 2, _MOST_LABELS)))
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
    values, positions = points.values, np.arange(len(labels))
    left, right = _range(*points)
    low, high = points.low.clip(left, right), points.high.clip(left, right)
    for rows, colour, text in (
        (points.found, "C0", criterion),
        (~points.found, MUTED, "not detected"),
    ):
        if (rows := rows & np.isfinite(values)).any():
            ax.hlines(
                positions[rows], low[rows], high[rows], color=colour, linewidth=0.8, alpha=0.6
            )
            ax.plot(values[rows], positions[rows], ".", color=colour, label=f"{text}: {rows.sum()}")
    _mark_beyond(ax, positions[values < left], left, "<")
    _mark_beyond(ax, positions[values > right], right, ">")
    ax.axvline(0, color="black", linewidth=0.6)
    _label(ax.yaxis, [short(str(label), 18) for label in labels])
    ax.set(xlim=(left, right), ylim=(-1, len(labels)))
    is_rising = (np.diff(values[np.isfinite(values)]) >= 0).all()
    legend(ax, "lower right" if is_rising else "best")


def _mark_beyond(ax: Axes, positions: np.ndarray, edge: float, marker: str) -> None:
    if len(positions):
        label = f"off the scale: {len(positions)}"
        ax.plot(
            np.full(len(positions), edge),
            positions,
            marker,
            color=MUTED,
            clip_on=False,
            label=label,
        )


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
    text = f"{len(rows)} of {len(best)}, in the cycle of {short(str(channel))}\nradius: {radius}"
    ax.set_xlabel(text, parse_math=False, fontsize="small")


def _matrix(ax: Axes, table: pd.DataFrame) -> None:
    """Draw each unit's strength at each channel, with a dot on those that are coupled."""
    strength = kind_of(table).strength
    by_strength = table.groupby("name")["rank"].max().sort_values().index
    shown = by_strength, table["channel_j"].unique()
    values = table.pivot(index="name", columns="channel_j", values=strength).loc[shown]
    found = table.pivot(index="name", columns="channel_j", values="found").loc[shown]
    top = (
        table[strength][table["found"]].max()
        if table["found"].any()
        else table[strength].abs().quantile(0.9)
    )
    image = ax.imshow(
        values, aspect="auto", origin="lower", interpolation="nearest", vmin=0, vmax=top or 1
    )
    ax.set_facecolor(BLANK)
    ax.plot(*np.nonzero(found.eq(True).to_numpy())[::-1], ".", color="white", markersize=2)
    colour_bar(image, MEASURES[strength])
    _label(ax.yaxis, [short(name) for name in values.index])
    _label(ax.xaxis, [short(name) for name in values.columns])
    ax.tick_params("x", rotation=90)
