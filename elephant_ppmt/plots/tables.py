"""Figures of the tables that `EvolutionarySpectrum.band` and `compare` return."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from .style import MASKED, MUTED, axes, label_phases, legend, short, sized
from .support import check_alpha

_MOST_LABELS = 25
_COMPARED = {"coupled_power": "Coupled power", "coherence": "Coherence", "phase": "Phase (rad)"}


def band(
    table: pd.DataFrame | Sequence[pd.DataFrame],
    *,
    alpha: float | None = 0.05,
    figure: Figure | None = None,
) -> Figure:
    """Draw a band's table: units by strength, by preferred phase, and against several channels.

    Several tables get a row each. Where a table has spike-signal pairs, only those are drawn.
    Rows with q of `alpha` or more are grey, and have no phase.
    """
    tables = [_spike_signal_rows(own) for own in _tables(table, "q", "band", alpha)]
    n_panels = 2 + any(own["channel_j"].nunique() > 1 for own in tables)
    figure = sized(figure, 5 * n_panels, 4.4 * len(tables))
    for own, row in zip(tables, figure.subplots(len(tables), n_panels, squeeze=False), strict=True):
        own = own.assign(found=_found(own["q"], alpha))
        best = (
            own.sort_values(["found", "coupled_power"])
            .groupby("channel_i")
            .tail(1)
            .sort_values("coupled_power")
        )
        where = "\neach at its strongest channel" * (n_panels > 2)
        axes(row[0], f"Strength{_band_name(own)}{where}", "Coupled power", "")
        _forest(
            row[0],
            best,
            "coupled_power",
            "coupled_power",
            best["found"],
            best["channel_i"],
            alpha,
            "coupled",
        )
        _phases(
            axes(
                row[1], f"Preferred phase{_band_name(own)}{where}", "Phase (rad)", "Coupled power"
            ),
            best,
        )
        if n_panels > 2:
            _matrix(axes(row[2], f"Units by channels{_band_name(own)}", "", ""), own, alpha)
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
    """
    tables = _tables(table, "phase_q", "compare", alpha)
    height = 1.8 + 0.14 * min(max(map(len, tables)), _MOST_LABELS)
    figure = sized(figure, 12, 0.4 + height * len(tables))
    figure.suptitle(f"{names[1]} less {names[0]}", parse_math=False)
    for own, row in zip(
        tables, figure.subplots(len(tables), 3, sharey="row", squeeze=False), strict=True
    ):
        own = own.sort_values("coupled_power_difference")
        labels = own["channel_i"].map(short) + " ~ " + own["channel_j"].map(short)
        for ax, (name, label) in zip(row, _COMPARED.items(), strict=True):
            # A phase whose limits take in the whole circle is no measurement.
            known = (own["phase_high"] - own["phase_low"] < 2 * np.pi - 1e-6) | (name != "phase")
            values = own.assign(value=own[f"{name}_difference"].where(known))
            count = values["value"].notna().sum()
            title = f"{label}{_band_name(own)}\n{count} of {len(own)} determined"
            axes(ax, title, "Difference", "")
            _forest(
                ax, values, "value", name, _found(own[f"{name}_q"], alpha), labels, alpha, "differs"
            )
    return figure


def _tables(given: Any, column: str, maker: str, alpha: float | None) -> list[pd.DataFrame]:
    check_alpha(alpha)
    tables = list(given) if isinstance(given, list | tuple) else [given]
    if not tables or not all(
        isinstance(t, pd.DataFrame) and column in t and len(t) for t in tables
    ):
        raise ValueError(f"table must be one that {maker}() returned, with a row or more")
    return tables


def _spike_signal_rows(table: pd.DataFrame) -> pd.DataFrame:
    spiking = table["n_units"].notna()
    mixed = spiking & ~table["channel_j"].isin(table["channel_i"][spiking])
    return table[mixed] if mixed.any() else table


def _found(q: pd.Series, alpha: float | None) -> pd.Series:
    return q.notna() if alpha is None else q < alpha


def _band_name(table: pd.DataFrame) -> str:
    return ", {:g} to {:g} Hz".format(*table.attrs["band"]) if "band" in table.attrs else ""


def _label(axis: Any, names: Sequence[str]) -> None:
    step = -(-len(names) // _MOST_LABELS)
    axis.set_ticks(
        range(0, len(names), step), list(names)[::step], parse_math=False, fontsize="x-small"
    )


def _forest(
    ax: Axes,
    table: pd.DataFrame,
    column: str,
    name: str,
    found: pd.Series,
    labels: pd.Series,
    alpha: float | None,
    verb: str,
) -> None:
    """Draw each row's value and interval, in colour if it is `found`."""
    values, places = table[column].to_numpy(), np.arange(len(table))
    reach = 3 * np.nanmax(np.abs(values), initial=1e-300)  # an interval may have no end
    low, high = (
        np.nan_to_num(table[f"{name}_{end}"], posinf=reach, neginf=-reach)
        for end in ("low", "high")
    )
    for rows, colour, text in (
        (found, "C0", f"{verb} (q < {alpha})" if alpha else "all"),
        (~found, MUTED, "not detected"),
    ):
        if (rows := rows.to_numpy() & np.isfinite(values)).any():
            ax.hlines(places[rows], low[rows], high[rows], color=colour, linewidth=0.8, alpha=0.6)
            ax.plot(values[rows], places[rows], ".", color=colour, label=f"{text}: {rows.sum()}")
    ax.axvline(0, color="black", linewidth=0.6)
    _label(ax.yaxis, [short(label, 34) for label in labels])
    ax.set_ylim(-1, len(table))
    legend(ax, loc="lower right")


def _phases(ax: Axes, best: pd.DataFrame) -> None:
    rows = best[best["found"]]
    for turn in (-2 * np.pi, 0, 2 * np.pi):  # an interval may wrap around
        ax.hlines(
            rows["coupled_power"],
            rows["phase_low"] + turn,
            rows["phase_high"] + turn,
            linewidth=0.8,
            alpha=0.5,
        )
    ax.plot(rows["phase"], rows["coupled_power"], ".", label=f"coupled: {len(rows)} of {len(best)}")
    first = "unit" if best["n_units"].notna().all() else "first"
    label_phases(
        ax.xaxis,
        first,
        best["channel_j"].iloc[0] if best["channel_j"].nunique() == 1 else "channel",
    )
    ax.set(xlim=(-np.pi, np.pi), ylim=(0, None))
    legend(ax)


def _matrix(ax: Axes, table: pd.DataFrame, alpha: float | None) -> None:
    shown = table.assign(value=table["coupled_power"].where(table["found"]))
    grid = shown.pivot(index="channel_i", columns="channel_j", values="value")
    by_strength = table.groupby("channel_i")["coupled_power"].max().sort_values().index
    grid = grid.loc[by_strength, table["channel_j"].unique()]
    top = np.nanmax(grid.to_numpy(), initial=0) or 1
    image = ax.imshow(
        grid, aspect="auto", origin="lower", interpolation="nearest", vmin=0, vmax=top
    )
    ax.set_facecolor(MASKED)
    ax.figure.colorbar(image, ax=ax, label="Coupled power", pad=0.02)
    _label(ax.yaxis, [short(name) for name in grid.index])
    _label(ax.xaxis, [short(name) for name in grid.columns])
    ax.tick_params("x", rotation=90)
    legend(ax, [Patch(fc=MASKED, ec="0.5", label=f"not detected (q \u2265 {alpha})")] * bool(alpha))
