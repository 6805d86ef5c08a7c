"""The one loop behind the tables of a band: for all segments, for groups, and for single units."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Container, Iterable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import neo
import numpy as np

from elephant_ppmt_adapters.diagnostics import Diagnostic, listing, warn_once
from elephant_ppmt_adapters.physical_units import hertz, seconds

from ..core.analysis import FromData
from ..core.options import check_level, check_switch
from ..core.parallel import single_threaded_blas
from ..core.windows import Pair
from ..io.neo_block import channel_names, grid_frequencies, stored_pairs
from ..io.packing import source_of, windows_of
from ..prepare.settings import resolve_pairs
from ..stats.contrasts import Groups, at_common_power, q_values, unwrapped
from ..stats.estimate import Estimate, Interval
from .groups import Grouping, WindowGroups, groups_of

if TYPE_CHECKING:
    import pandas as pd


LIMITS = ("", "_low", "_high")
Columns = dict[str, np.ndarray]
ToTest = Iterator[tuple[np.ndarray, dict[str, Groups]]]
"""The positions of some subjects at a time, with each of their measures in all groups."""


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
    """Return how far to each side the tapers blur, in hertz."""
    return float(result.annotations["nw"] / seconds(result.annotations["window_size"], "window"))


def resolution_warnings(
    result: neo.Block, edges: tuple[float, float], leaking: list[str]
) -> list[Diagnostic]:
    """Return the notes on a band that the tapers cannot tell from zero, or from a neighbour."""
    half_width = half_bandwidth(result)
    start = (
        f"the tapers blur by {half_width:.3g} Hz, so the band from {edges[0]:g} to {edges[1]:g} Hz"
    )
    if edges[0] <= half_width * (1 + 1e-9):
        cause = "cannot be told from zero, and takes in slow changes of rate"
    elif edges[1] - edges[0] < 2 * half_width * (1 - 1e-9):
        cause = "is narrower than a blurred rhythm, and holds only part of its power"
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


def counts_of(
    result: neo.Block, n_units: np.ndarray, n_segments: np.ndarray, spikes: np.ndarray
) -> Columns:
    """Return each pair's time, and the units, spikes and rate of its first channel."""
    annotations = result.annotations
    window = seconds(annotations["window_size"], "window")
    span = seconds(annotations["t_stop"] - annotations["t_start"], "span")
    # Overlapping windows hold each spike several times.
    once = span / (window + (span - window) / (1 - annotations["overlap"]))
    repeats = annotations["n_trials"] if annotations["pool_trials"] else 1
    n_spikes = np.rint(spikes * once) + 0 * n_units
    return {
        "seconds": n_segments * window * once * repeats,
        "n_units": n_units,
        "n_spikes": n_spikes.astype(int) if np.isfinite(n_spikes).all() else n_spikes,
        "firing_rate": spikes
        / np.where(n_segments, n_segments * window * repeats, np.nan)
        / n_units,
    }


class Kind(NamedTuple):
    """What other functions need to know of a table."""

    name: str
    method: str  # of the result, that makes it
    subject: tuple[str, ...]  # the columns that name a row
    compared: tuple[str, ...]  # between groups; the first is the row's strength
    averaged: tuple[str, ...]  # across units
    share: str = "share_coupled"  # the column of a summary for the rows with a finding

    @property
    def strength(self) -> str:
        """The measure that rows are ranked by."""
        return self.compared[0]

    @property
    def needed(self) -> tuple[str, ...]:
        """The columns that a summary is made from."""
        return "n_spikes", *(name + end for name in self.averaged for end in LIMITS), "q"


COUPLING = Kind(
    name="coupling",
    method="band",
    subject=("channel_i", "channel_j"),
    compared=("coupled_power", "coherence", "phase"),
    averaged=("coupled_power", "phase"),
)


RHYTHM = Kind(
    name="rhythm",
    method="rhythm",
    subject=("channel",),
    compared=("power", "frequency", "own_frequency"),
    averaged=("power", "frequency", "own_frequency"),
    share="share_rhythmic",
)


LOCKING = Kind(
    name="locking",
    method="phase_locking",
    subject=("channel_i", "channel_j"),
    compared=("ppc", "phase"),
    averaged=("ppc", "plv", "phase"),
)


KINDS = {kind.name: kind for kind in (COUPLING, RHYTHM, LOCKING)}


def named_kind(name: Any) -> Kind:
    """Return the kind that the argument `of` names."""
    if not isinstance(name, str) or name not in KINDS:
        raise ValueError(f"of must be one of {listing(KINDS)}; got {name!r}")
    return KINDS[name]


def kind_of(columns: Container[str]) -> Kind:
    """Return the kind of a table of values or of tests. By default it is coupling."""
    for kind in KINDS.values():
        if any(kind.strength + end in columns for end in ("", "_p")):
            return kind
    return COUPLING


_KNOWN_COLUMNS = {
    *("file", "unit", "n_units", "power_unit", "p", "band_low", "band_high"),
    *("group", "group_value", "group_low", "group_high", "grouped_by"),
}.union(*(kind.needed + kind.subject for kind in KINDS.values()))


def usual_name(column: Any) -> Any:
    """Return the name of a column that summaries rest on, also if it was retyped in capitals."""
    plain = "_".join(str(column).lower().replace("-", " ").replace(".", " ").split())
    return plain if plain in _KNOWN_COLUMNS else column


class Subjects(NamedTuple):
    """A pair for each row of a table."""

    pairs: list[Pair]
    names: dict[str, list[Any]]  # the columns that name them
    n_units: np.ndarray  # of the first channel; NaN for a signal
    windows: FromData | None = None  # where the pairs are to be found, if not in the result


def subjects_of(result: neo.Block, pairs: list[Pair], per_unit: bool) -> Subjects:
    """Return a row for each pair, or for each of its units."""
    if check_switch("per_unit", per_unit):
        return _of_units(result, pairs)
    return of_channels(result, pairs)


def of_channels(result: neo.Block, pairs: list[Pair]) -> Subjects:
    """Return a row for each pair."""
    names, sizes = result.annotations["channel_names"], result.annotations.get("n_units", [])
    columns = {"channel_i": [names[i] for i, _ in pairs], "channel_j": [names[j] for _, j in pairs]}
    n_units = np.array([sizes[i] if i < len(sizes) else np.nan for i, _ in pairs])
    return Subjects(pairs, columns, n_units)


def _of_units(result: neo.Block, pairs: list[Pair]) -> Subjects:
    """Return a row for each unit of each pair's first ensemble. Two signals keep their one row."""
    source = source_of(result, "per_unit")
    data, numbers = source.data.with_single_units()
    whole_pairs, unit_pairs, labels = [], [], list[Any]()
    for i, j in pairs:
        if i in numbers:
            segments = [(unit, j) for unit in numbers[i]]
        else:
            segments = [(i, unit) for unit in numbers.get(j, [j])]
        unit_pairs += segments
        whole_pairs += [(i, j)] * len(segments)
        ensemble = data.ensembles.get(i) or data.ensembles.get(j)
        labels += ensemble.labels if ensemble else [None]
    names = of_channels(result, whole_pairs).names | {"unit": labels}
    n_units = np.array([1 if i in numbers else np.nan for i, _ in whole_pairs])
    return Subjects(unit_pairs, names, n_units, FromData(data, source.options, source.run))


class Compared(NamedTuple):
    """A measure as groups are compared by it. Arrays are (subject, 1)."""

    measure: Estimate
    size: np.ndarray  # how much it counts; zero where it has no value
    bias: np.ndarray | None = None  # of a squared magnitude, whose errors grow with it


class Answer(NamedTuple):
    """What some rows say of some subjects, which are channels or pairs."""

    columns: Columns
    compared: dict[str, Compared]


class Part(NamedTuple):
    """Subjects that are answered together."""

    positions: list[int]  # among all subjects
    segments: np.ndarray  # the mask of those that any of them has
    answer: Callable[[np.ndarray], Answer]  # from the mask of some of those rows


class Question(ABC):
    """A band, and the subjects that a table is to have. Each kind of table has its own answers."""

    pairs: list[Pair]  # of the result's channels; a channel alone is paired with itself
    names: dict[str, list[Any]]  # the columns that name the subjects

    def __init__(self, result: neo.Block, low: Any, high: Any, level: float) -> None:
        check_level(level)
        self.result, self.level = result, level
        self.band = band_edges(low, high)  # as it was asked for
        self.edges = checked_band(result, *self.band)
        self.diagnostics: list[Diagnostic] = []

    @abstractmethod
    def put_to(self, second: neo.Block) -> Self:
        """Return the same question for another result, whose channels are matched by name."""

    @cached_property
    @abstractmethod
    def whole(self) -> Answer:
        """The answer of all rows."""

    @abstractmethod
    def parts(self) -> Iterator[Part]:
        """Yield the subjects in parts. All groups of one part are answered before the next."""

    def groups(self, by: Grouping) -> WindowGroups:
        """Return the groups that `by` makes of the rows that some subject has."""
        used = np.any([part.segments for part in self.parts()], axis=0)
        return groups_of(
            self.result, windows_of(self.result, "by").grid, used, by, self.diagnostics
        )

    def table(self, by: Grouping | None) -> pd.DataFrame:
        """Return a row for each subject, or for each subject and group."""
        import pandas as pd

        attributes = {"band": self.band, "level": self.level}
        if by is None:
            table = pd.DataFrame(self.names | self.whole.columns).drop(columns="seconds")
        else:
            groups = self.groups(by)
            table = self._by_groups(groups)
            attributes |= groups.attributes
        table["q"] = q_values(table["p"].to_numpy())
        table.attrs.update(attributes)
        return table

    def compared_with(self, other: Self) -> ToTest:
        """Yield the measures of this result and of another."""
        yield np.arange(len(self.pairs)), _as_groups([self.whole, other.whole])

    def compared_between(self, groups: WindowGroups) -> ToTest:
        """Yield the measures of the groups that have data."""
        for part in self.parts():
            answers = [part.answer(part.segments & (groups.members == n)) for n in groups.filled]
            yield np.array(part.positions), _as_groups(answers)

    def _by_groups(self, groups: WindowGroups) -> pd.DataFrame:
        """Return the rows of all groups, with those of one subject together."""
        import pandas as pd

        pieces = []
        for part in self.parts():
            for group in range(len(groups.labels)):
                columns = part.answer(part.segments & (groups.members == group)).columns
                labels = groups.columns(group) | {"seconds": columns.pop("seconds")}
                pieces.append(pd.DataFrame(labels | columns, index=part.positions))
        numbers = pd.concat(pieces).sort_index(kind="stable")
        return pd.DataFrame(self.names).join(numbers).reset_index(drop=True)


def table_of(question: Question, by: Grouping | None) -> pd.DataFrame:
    """Return a question's table, and warn of its notes."""
    with single_threaded_blas():
        table = question.table(by)
    warn_once(question.diagnostics, depth=2)
    return table


def with_limits(found: dict[str, Interval], has_data: np.ndarray) -> Columns:
    """Return the columns of some measures (subject, 1) and of their limits."""
    return {
        name + end: np.where(has_data, values, np.nan)[:, 0]
        for name, interval in found.items()
        for end, values in zip(LIMITS, interval, strict=True)
    }


def joined(parts: Iterable[tuple[list[int], Answer]]) -> Answer:
    """Return one answer of all subjects in their order, from those of some at their positions."""
    positions, answers = zip(*parts, strict=True)
    order = np.argsort(np.concatenate(positions))

    def segments(arrays: Iterable[Any]) -> np.ndarray:
        return np.concatenate(list(arrays))[order]

    compared = {}
    for name, first in answers[0].compared.items():
        measures, sizes, biases = zip(*(answer.compared[name] for answer in answers), strict=True)
        n_terms = max(len(measure.errors) for measure in measures)
        errors = (
            np.pad(m.errors, [(0, n_terms - len(m.errors)), (0, 0), (0, 0)]) for m in measures
        )
        measure = Estimate(
            value=segments(measure.value for measure in measures),
            errors=np.concatenate(list(errors), axis=1)[:, order],
            dof=segments(measure.dof for measure in measures),
        )
        compared[name] = Compared(
            measure, segments(sizes), None if first.bias is None else segments(biases)
        )
    columns = {
        name: segments(answer.columns[name] for answer in answers) for name in answers[0].columns
    }
    return Answer(columns, compared)


def _as_groups(answers: list[Answer]) -> dict[str, Groups]:
    """Return each measure's groups. Each has its own blocks, so they count as independent."""
    found = {}
    for name, first in answers[0].compared.items():
        measures, sizes, biases = zip(*(answer.compared[name] for answer in answers), strict=True)
        known = [Estimate(np.nan_to_num(m.value), m.errors, m.dof) for m in measures]
        groups = Groups.of(known, np.array(sizes)[..., 0], np.arange(len(answers)))
        if first.bias is not None:
            groups = at_common_power(groups, np.array(biases)[..., 0], np.ones(groups.values.shape))
        found[name] = unwrapped(groups) if name == "phase" else groups
    return found
