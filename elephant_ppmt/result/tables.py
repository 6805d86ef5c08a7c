"""The one loop behind the tables of a band: for all segments, for groups, and for single units.

Each kind of table is a `TableSpec`, and `measures.py` has the three kinds.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import neo
import numpy as np

from elephant_ppmt_adapters.diagnostics import Diagnostic, listing, warn_once
from elephant_ppmt_adapters.physical_units import factor, hertz, seconds

from ..checks.estimates import signal_warnings
from ..core.block_sums import BlockSums, Key
from ..core.numerics import ratio
from ..core.options import check_level, check_switch
from ..core.parallel import single_threaded_blas
from ..core.spectra import Spectra, by_key
from ..core.windows import Pair
from ..io.neo_block import channel_names, channel_units, grid_frequencies, stored_pairs
from ..io.packing import analysis_of, kept_data, with_segments
from ..prepare.settings import resolve_pairs
from ..stats.contrasts import Groups, at_common_power, q_values, unwrapped
from ..stats.estimate import Estimate, Interval, concatenated
from .groups import Grouping, WindowGroups, groups_of

if TYPE_CHECKING:
    import pandas as pd


LIMITS = ("", "_low", "_high")
Columns = dict[str, np.ndarray]
Contrasts = Iterator[tuple[np.ndarray, dict[str, Groups]]]
"""The numbers of some rows at a time, with each of their measures in all groups."""
Masks = Sequence[np.ndarray | None]
"""Sets of segments, each as a mask. None stands for all segments."""


def band_edges(low: Any, high: Any) -> tuple[float, float]:
    """Return a band in hertz. It may start at zero."""
    from_zero = np.ndim(low) == 0 and not isinstance(low, str | bool | None) and float(low) == 0
    edges = 0.0 if from_zero else hertz(low, "low"), hertz(high, "high")
    if edges[0] >= edges[1]:
        raise ValueError(f"a band's low must be under its high; got {low} and {high}")
    return edges


def checked_band(result: neo.Block, low: Any, high: Any) -> tuple[float, float]:
    """Return a band in hertz that touches the result's frequencies, or refuse it."""
    (low, high), grid = band_edges(low, high), grid_frequencies(result)
    top = max(grid[-1] + grid[0] / 2, hertz(result.annotations["max_frequency"], "max_frequency"))
    if high <= grid[0] / 2 or high > top:
        raise ValueError(
            f"the band from {low:g} to {high:g} Hz is not within the result's frequencies, "
            f"{grid[0]:g} to {grid[-1]:g} Hz; change it or max_frequency"
        )
    return min(low, grid[-1]), high


def half_bandwidth(result: neo.Block) -> float:
    """Return the tapers' half-bandwidth in hertz: how far to each side they smooth a spectrum."""
    return float(result.annotations["nw"] / seconds(result.annotations["window_size"], "window"))


def resolution_warnings(
    result: neo.Block, edges: tuple[float, float], leaking: list[str]
) -> list[Diagnostic]:
    """Return a warning if the tapers cannot tell a band from zero, or from its neighbours."""
    half_width = half_bandwidth(result)
    start = (
        f"the tapers' half-bandwidth is {half_width:.3g} Hz, so the band from {edges[0]:g} to "
        f"{edges[1]:g} Hz"
    )
    if edges[0] <= half_width * (1 + 1e-9):
        cause = "cannot be told from zero, and takes in slow changes of rate"
    elif edges[1] - edges[0] < 2 * half_width * (1 - 1e-9):
        cause = "is narrower than their bandwidth, and holds only part of a rhythm's power"
    elif leaking:
        cause = f"cannot be told from a stronger coupling beside it, for {listing(leaking, 4)}"
    else:
        return []
    return [
        Diagnostic(
            "band-unresolved",
            f"{start} {cause}; widen or move the band, or use a longer window_size",
        )
    ]


def asked_pairs(result: neo.Block, pairs: Any) -> list[Pair]:
    """Return the pairs that `pairs` names, or all; refuse those that were not estimated."""
    names, held = channel_names(result), stored_pairs(result)
    if not held:
        raise ValueError("the result has no pairs; it needs two channels or more")
    if pairs is None:
        return held
    asked, known = resolve_pairs(pairs, names, result.annotations["n_ensembles"]), set(held)
    if absent := [(names[i], names[j]) for i, j in asked if (min(i, j), max(i, j)) not in known]:
        raise ValueError(f"the pair {listing(absent)} was not estimated; add it to pairs")
    return asked


def counts_of(n_units: np.ndarray, durations: np.ndarray, spikes: np.ndarray) -> Columns:
    """Return each row's time, and the units, spikes and rate of its first channel.

    `durations` is (row, 2), as in `Duration`. `spikes` are summed over segments, so where those
    overlap they hold a spike several times.
    """
    once, summed = durations.T
    n_spikes = np.rint(spikes * ratio(once, summed)) + 0 * n_units
    return {
        "seconds": once,
        "n_units": n_units,
        "n_spikes": n_spikes.astype(int) if np.isfinite(n_spikes).all() else n_spikes,
        "firing_rate": spikes / np.where(summed, summed, np.nan) / n_units,
    }


def durations_of(result: neo.Block, sums: BlockSums, n_segments: np.ndarray) -> np.ndarray:
    """Return the `Duration` (row, 2) of some rows of the same sums, with `n_segments` each."""
    if sums.duration:
        return np.outer(ratio(n_segments, sums.n_segments.sum(axis=0).max()), sums.duration)
    # Earlier releases kept none, so the segments are taken to fill the span in each trial.
    annotations = result.annotations
    window = seconds(annotations["window_size"], "window")
    span = seconds(annotations["t_stop"] - annotations["t_start"], "span")
    once = span / (window + (span - window) / (1 - annotations["overlap"]))
    repeats = annotations["n_trials"] if annotations["pool_trials"] else 1
    return np.outer(n_segments * window * repeats, [once, 1])


class Measurement(NamedTuple):
    """Band statistics per channel or pair, from one set of segments."""

    columns: Columns  # of the table, each (row,)
    estimates: dict[str, Estimate]  # each (row, 1): the measures that groups are compared by


class TableSpec(ABC):
    """One kind of table, set up for one band of one result.

    The class names the table's columns, and `measure` computes them. Tables of groups, of single
    units and of comparisons all follow from that.
    """

    name: ClassVar[str]  # as in the argument `of`
    method: ClassVar[str]  # of the result, that makes the table
    key_columns: ClassVar[tuple[str, ...]]  # that name a row's channels
    strength: ClassVar[str]  # the measure that rows are ranked by
    compared: ClassVar[tuple[str, ...]]  # the measures that are tested between groups
    averaged: ClassVar[tuple[str, ...]]  # and those that are averaged across units
    share: ClassVar[str] = "share_coupled"  # the column of a summary for the rows with a finding

    def __init__(
        self,
        result: neo.Block,
        low: Any,
        high: Any,
        asked: Any,
        level: float,
        per_unit: bool = False,
        like: neo.Block | None = None,
        uniform: bool = True,
    ) -> None:
        """Check a request for the pairs or channels `asked`. Power is in the units of `like`.

        `uniform` says whether a table that takes a signal's phases ranks them first.
        """
        check_level(level)
        self.result, self.level = result, level
        self.uniform = check_switch("uniform", uniform)
        self.like = result if like is None else like
        self.analysis = analysis_of(result)
        self.asked = self.select(asked)
        self.band = band_edges(low, high)  # as it was asked for
        self.edges = checked_band(result, *self.band)

        self.rows = self.of_channels = self.asked  # the pair of each row, and that of the result
        self.per_unit, labels = check_switch("per_unit", per_unit), {}
        if per_unit:
            labels["unit"] = self._split_into_units()
        names = channel_names(result)
        self.names: dict[str, list[Any]] = {
            column: [names[pair[side]] for pair in self.of_channels]
            for side, column in enumerate(self.key_columns)
        } | labels
        n_ensembles = result.annotations["n_ensembles"]
        for side, column in enumerate(self.key_columns):
            kinds = [
                "spikes" if pair[side] < n_ensembles else "signal" for pair in self.of_channels
            ]
            self.names[column.replace("channel", "kind")] = kinds
        self.masks: Masks = [None]  # the segments of each group in the table
        self.diagnostics = self.check()

    @abstractmethod
    def select(self, asked: Any) -> list[Pair]:
        """Return the pairs that a caller asks for. A channel alone is paired with itself."""

    @abstractmethod
    def measure(self, masks: Masks) -> Iterable[Measurement]:
        """Return the statistics of all rows, for each set of segments."""

    def check(self) -> list[Diagnostic]:
        """Raise ValueError if the table cannot be made; return what distorts its band."""
        return signal_warnings(self.analysis, self.channels, self.edges, channel_names(self.result))

    @property
    def channels(self) -> list[int]:
        """The result's channels that take part."""
        return sorted({channel for pair in self.asked for channel in pair})

    @property
    def keys(self) -> list[Key]:
        """The channel or pair of each row."""
        return [i if i == j else (i, j) for i, j in self.rows]

    @cached_property
    def n_units(self) -> np.ndarray:
        """The number of units in each row's first channel; NaN for a signal."""
        sizes = self.result.annotations.get("n_units", [])
        return np.array(
            [1 if i < 0 else sizes[i] if i < len(sizes) else np.nan for i, _ in self.rows]
        )

    @cached_property
    def scales(self) -> np.ndarray:
        """The factor that brings each row's power to the units of `like`."""
        if self.like is self.result:
            return np.ones(len(self.rows))
        return unit_scales(self.result, self.like, [i for i, _ in self.of_channels])

    @cached_property
    def whole(self) -> Measurement:
        """The statistics from all segments."""
        (measurement,) = self.measure([None])
        return measurement

    def spectra_in(
        self, mask: np.ndarray | None, unit_bins: range = range(0)
    ) -> dict[Key, Spectra]:
        """Return the rows' spectra from some segments, with single units' at `unit_bins`."""
        if mask is None and not self.per_unit:
            return whole_spectra(self.result, self.keys, unit_bins)
        groups = self.analysis.groups(self.keys, mask)
        return by_key(self.analysis.pool(group, unit_bins) for group in groups)

    def groups(self, by: Grouping) -> WindowGroups:
        """Return the groups that `by` makes of the segments that some row has."""
        grid = with_segments(self.result, "by").grid
        used = np.any([group.segments for group in self.analysis.groups(self.keys)], axis=0)
        return groups_of(self.result, grid, used, by, self.diagnostics)

    def table(self, by: Grouping | None) -> pd.DataFrame:
        """Return the table: of all segments, or with each row once for each group."""
        import pandas as pd

        attributes = {"band": self.band, "level": self.level}
        if by is None:
            table = pd.DataFrame(self.names | self.whole.columns).drop(columns="seconds")
        else:
            groups = self.groups(by)
            self.masks = [groups.members == group for group in range(len(groups.labels))]
            pieces = []
            for group, measurement in enumerate(self.measure(self.masks)):
                if taken := groups.factors.keys() & {*self.names, *measurement.columns, "q"}:
                    raise ValueError(
                        f"by: the table has its own column {listing(taken)}; rename the factor"
                    )
                pieces.append(
                    pd.DataFrame(self.names | groups.columns(group) | measurement.columns)
                )
            table = pd.concat(pieces).sort_index(kind="stable").reset_index(drop=True)
            attributes |= groups.attributes
        table["q"] = q_values(table["p"].to_numpy())
        table.attrs.update(attributes)
        return table

    def contrasts_with(self, other: Self) -> Contrasts:
        """Yield the measures of this result and of another, which has the same rows."""
        yield np.arange(len(self.rows)), _as_groups([self.whole, other.whole])

    def contrasts_between(self, groups: WindowGroups) -> Contrasts:
        """Yield the measures of the groups that have data."""
        masks = [groups.members == group for group in groups.filled]
        yield np.arange(len(self.rows)), _as_groups(list(self.measure(masks)))

    def unit_spikes(self, mask: np.ndarray | None = None) -> dict[str, dict[str | int, float]]:
        """Return the spikes of each unit in some segments, for the rows' ensembles of several."""
        data, names, found = self.analysis.data, channel_names(self.result), {}
        for i, j in {i: (i, j) for i, j in self.rows if i != j and i >= 0}.values():
            if mask is None and (
                sums := self.analysis.spectra[i, j].sums.units.get((i, j)) if j >= 0 else None
            ):
                found[names[i]] = dict(zip(sums.labels, sums.n_spikes.tolist(), strict=False))
            elif mask is not None and data and i in data.ensembles and not data.pool_trials:
                units = data.units(i)
                found[names[i]] = dict(
                    zip(units.labels, units.counts[:, mask].sum(axis=1).tolist(), strict=True)
                )
        return found

    def _split_into_units(self) -> list[Any]:
        """Give each unit of each pair's first ensemble its own row, and return their labels."""
        data, numbers = kept_data(self.result, "per_unit").with_single_units()
        self.analysis = replace(self.analysis, data=data)
        self.rows, self.of_channels, labels = [], [], list[Any]()
        for i, j in self.asked:
            if i in numbers:
                rows = [(unit, unit if i == j else j) for unit in numbers[i]]
            else:
                rows = [(i, unit) for unit in numbers.get(j, [j])]
            self.rows += rows
            self.of_channels += [(i, j)] * len(rows)
            ensemble = data.ensembles.get(i) or data.ensembles.get(j)
            labels += _distinct(ensemble.labels) if ensemble else [None]
        return labels


def _distinct(labels: list[str | int]) -> list[str | int]:
    """Return the labels of an ensemble's units, with a number on each repeat of a name."""
    seen, distinct = Counter[str | int](), list[str | int]()
    for label in labels:
        seen[label] += 1
        distinct.append(label if seen[label] == 1 else f"{label} ({seen[label]})")
    return distinct


def whole_spectra(result: neo.Block, keys: Sequence[Key], unit_bins: range) -> dict[Key, Spectra]:
    """Return the spectra of all segments. Sums of single units that were not kept are made anew."""
    spectra = analysis_of(result).spectra
    units = (spectra[key].sums.units.get(key) for key in keys if isinstance(key, tuple))
    if all(sums is None or sums.frequency_bins for sums in units):
        return spectra
    analysis = with_segments(result, "the coupled power of so many units")
    with single_threaded_blas():
        return by_key(analysis.pool(group, unit_bins) for group in analysis.groups(keys))


def unit_scales(result: neo.Block, like: neo.Block, channels: list[int]) -> np.ndarray:
    """Return the factors that bring the power of some channels to their unit in another result."""
    units, names = channel_units(result), channel_names(result)
    wanted = dict(zip(channel_names(like), channel_units(like), strict=True))
    return np.array([factor(units[channel], wanted[names[channel]]) ** 2 for channel in channels])


def table_of(spec: TableSpec, by: Grouping | None) -> pd.DataFrame:
    """Return a table, and issue its warnings."""
    with single_threaded_blas():
        table = spec.table(by)
    warn_once(spec.diagnostics, depth=2)
    return table


def with_limits(found: dict[str, Interval], has_data: np.ndarray) -> Columns:
    """Return the columns of some measures (row, 1) and of their confidence limits."""
    return {
        name + end: np.where(has_data, values, np.nan)[:, 0]
        for name, interval in found.items()
        for end, values in zip(LIMITS, interval, strict=True)
    }


def joined(parts: Iterable[tuple[list[int], Measurement]]) -> Measurement:
    """Return one measurement of all rows, from those of some rows with their numbers."""
    rows, pieces = zip(*parts, strict=True)
    order = np.argsort(np.concatenate(rows))
    columns = {
        name: np.concatenate([piece.columns[name] for piece in pieces])[order]
        for name in pieces[0].columns
    }
    estimates = {
        name: concatenated([piece.estimates[name] for piece in pieces], order)
        for name in pieces[0].estimates
    }
    return Measurement(columns, estimates)


def _as_groups(measurements: list[Measurement]) -> dict[str, Groups]:
    """Return each measure's groups. Each has its own blocks, so they count as independent."""
    found, sets = {}, np.arange(len(measurements))
    for name in measurements[0].estimates:
        estimates = [measurement.estimates[name] for measurement in measurements]
        groups = (at_common_power if name == "ppc" else Groups.of)(estimates, sets)
        found[name] = unwrapped(groups) if name == "phase" else groups
    return found
