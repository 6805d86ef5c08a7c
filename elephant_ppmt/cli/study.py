"""What `ppmt run` asks of each file, and the results that answer it."""

from __future__ import annotations

import argparse
import hashlib
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import neo
import numpy as np

from elephant_ppmt_adapters import find_artifacts, read_series, regress_out
from elephant_ppmt_adapters.covariates import DEFAULT_BINS, Covariate, bin_edges
from elephant_ppmt_adapters.diagnostics import Diagnostic, collecting, listing, warn_once
from elephant_ppmt_adapters.nwb.contents import as_list, canonical, equal
from elephant_ppmt_adapters.nwb.reader import Reading, open_session, read_uncut
from elephant_ppmt_adapters.physical_units import named_unit
from elephant_ppmt_adapters.trials import Cut, cut_block
from elephant_ppmt_adapters.unit_identity import KEPT_PREFIX
from elephant_ppmt_adapters.unusable_time import epoch_intervals

from .._version import __version__
from ..core.options import Calibrated
from ..io.annotations import store_diagnostics, stored_diagnostics
from ..prepare.methods import METHODS
from ..result import EvolutionarySpectrum
from ..spectrum import ppmt_evolutionary_spectrum
from .arguments import Edges, joined_criteria
from .outputs import located

_PASSED_ON = (
    *("max_frequency", "frequency_resolution", "bin_size", "overlap", "nw", "num_tapers"),
    *("method", "pairs", "pool_trials", "average", "subtract_evoked"),
)


def split(cuts: list[Cut], column: str, chosen: dict[str, Any]) -> tuple[str, dict[str, list[Cut]]]:
    """Return a column's name, and the trials of each of its values: as `chosen`, or sorted."""
    key = next((name for name in cuts[0].labels if canonical(name) == canonical(column)), None)
    if key is None:
        raise ValueError(
            f"--compare: the trials have no column {column!r}; they have "
            f"{listing(cuts[0].labels, 40)}"
        )
    held = {canonical(v): v for cut in cuts for v in as_list(cut.labels[key]) if v == v}
    values = sorted(held)
    for name, typed in chosen.items():
        if canonical(name) == canonical(key) and isinstance(typed, str):
            values = [v for option in typed.split(",") for v in held if equal(v, option)] or values
    if len(values) < 2:
        raise ValueError(
            f"--compare needs two values of {key!r} or more, but the trials have {listing(values)}"
        )
    sides = {
        str(held[value]): [cut for cut in cuts if value in map(canonical, as_list(cut.labels[key]))]
        for value in values
    }
    members = [id(cut) for side in sides.values() for cut in side]
    if len(set(members)) < len(members):
        raise ValueError(
            f"--compare: some trials have several of {listing(values)}, so they are no separate "
            f"conditions; choose some with --trial-where {key}=A,B"
        )
    return key, sides


@dataclass(frozen=True)
class BySeries:
    """A series to group by, with its bins and the unit that they are in."""

    name: str
    bins: int | tuple[float, ...] | None = None
    unit: str | None = None  # None for that of each file

    @classmethod
    def of(cls, name: str, bins: int | Edges | None) -> BySeries:
        """Return what the flags ask for."""
        if isinstance(bins, Edges):
            return cls(name, bins.values, bins.unit or None)
        return cls(name, bins)

    def read(self, source: str) -> Any:
        """Return a file's series, as `by` takes it."""
        series = self._in_unit(read_series(source, self.name))
        return series if self.bins is None else (series, self.bins)

    def shared(self, sources: list[str], reading: Reading, window: float) -> BySeries:
        """Return the same with one unit and one set of edges, from the time of all files.

        A file that cannot be read has no say. Its own job will tell why.
        """
        if isinstance(self.bins, tuple) and self.unit is not None:
            return self
        common, covariates, means = self, list[Covariate](), []
        for source in sources:
            try:
                with collecting():
                    series = read_series(source, self.name)
                with open_session(source, reading, []) as session:
                    spans = session.analysed_spans
                unit = Covariate.of(series).unit_text
                common = common if covariates else replace(self, unit=unit)
                covariate = Covariate.of(common._in_unit(series))
            except Exception:
                continue
            if isinstance(self.bins, tuple) and unit != common.unit:
                raise ValueError(
                    f"{self.name!r} is in {common.unit} in one file and in {unit} in another, so "
                    "--bins needs a unit, as in 0,5,15cm/s"
                )
            starts = np.concatenate(
                [np.arange(a, max(b - window, a) + 1e-6, window) for a, b in spans]
            )
            covariates.append(covariate)
            means.append(covariate.means(starts, window))
        are_states = self.bins is None and all(covariate.is_state for covariate in covariates)
        if not covariates or are_states or isinstance(self.bins, tuple):
            return common
        count = DEFAULT_BINS if self.bins is None else self.bins
        edges = bin_edges(count, np.concatenate(means), covariates[0])
        if not covariates[0].period:  # the analysis may have other windows, with other extremes
            every = np.concatenate([covariate.distinct for covariate in covariates])
            edges[[0, -1]] = every.min(), every.max()
        return replace(common, bins=tuple(edges.tolist()))

    def _in_unit(self, series: neo.IrregularlySampledSignal) -> neo.IrregularlySampledSignal:
        covariate = Covariate.of(series)
        if self.unit is None or self.unit.casefold() == covariate.unit_text.casefold():
            return series
        try:
            return series.rescale(named_unit(self.unit))
        except (TypeError, ValueError):
            raise ValueError(
                f"{covariate.name!r} is in {covariate.unit_text or 'no unit'}, but its bins are in "
                f"{self.unit or 'none'}"
            ) from None


@dataclass(frozen=True)
class Data:
    """A file's recording, not yet cleaned or cut."""

    source: str
    block: neo.Block
    diagnostics: list[Diagnostic]  # from reading it
    conditions: dict[str, list[Cut] | None]  # two by name, or else one, ""
    by: Any = None  # what groups the windows of that one

    def kept(self, column: str) -> dict[str, Any]:
        """Return a column of the units for each ensemble that has a name, or else for ""."""
        groups = {group.name: group.spiketrains for group in self.block.groups}
        found = {}
        for name, trains in (groups or {"": self.block.segments[0].spiketrains}).items():
            values = list(
                dict.fromkeys(train.annotations[KEPT_PREFIX + column] for train in trains)
            )
            found[name] = values[0] if len(values) == 1 else "mixed"
        return found

    def kept_by_unit(self, column: str) -> dict[str | int, Any]:
        """Return a column of the units for each unit's name."""
        trains = self.block.segments[0].spiketrains
        return {train.name: train.annotations[KEPT_PREFIX + column] for train in trains}


@dataclass(frozen=True)
class Study:
    """The options that decide a result."""

    reading: Reading
    analysis: dict[str, Any]
    reject_artifacts: bool = False
    remove_leakage: bool = False
    compare: str | None = None
    given: list[int] = field(default_factory=list)

    @classmethod
    def of(cls, args: argparse.Namespace) -> Study:
        """Return the study that the flags describe, or say how they conflict."""
        _check_flags(args)
        units: Any = [] if args.no_units else _flat(args.units)
        if args.where:
            units = joined_criteria([*args.where, *([("id", units)] if units else [])])
        channels, given = _flat(args.channels), _flat(args.given) or []
        reading = Reading(
            units=units,
            lfp=_lfp(args.lfp),
            channels=channels and list(dict.fromkeys(channels + given)),
            keep=tuple(dict.fromkeys(args.keep)),
            lfp_source=args.lfp_source and list(dict.fromkeys(map(located, args.lfp_source))),
            # Short windows have so wide a bandwidth that they need more than the reader's passband.
            max_frequency=max(args.max_frequency, args.nw / max(float(args.window), 1e-9) * 2),
            exclude=tuple(args.exclude),
            between_trials=bool(args.reject_artifacts or args.remove_leakage or given),
            trial_where=joined_criteria(args.trial_where) or None,
            **{
                key: getattr(args, key)
                for key in (
                    "group_by",
                    "units_table",
                    "t_start",
                    "t_stop",
                    "trials",
                    "align",
                    "around",
                )
            },
        )
        analysis = {"window_size": args.window} | {key: getattr(args, key) for key in _PASSED_ON}
        if args.no_repair:
            analysis["method"] = Calibrated(repair_duplicates=False)
        return cls(
            reading,
            analysis,
            args.reject_artifacts,
            args.remove_leakage,
            args.compare,
            given,
        )

    def read(self, source: str, by: Any = None) -> Data:
        """Read what the study needs of a file, and the series if `by` is one."""
        with collecting() as diagnostics:
            by = by.read(source) if isinstance(by, BySeries) else by
            block, cuts = read_uncut(source, self.reading, diagnostics)
        warn_once(diagnostics)
        if self.compare is None or not cuts:
            return Data(source, block, diagnostics, {"": cuts}, by)
        key, sides = split(cuts, self.compare, self.reading.trial_where or {})
        if len(sides) == 2:
            return Data(source, block, diagnostics, dict(sides))
        if self.analysis["pool_trials"]:
            raise ValueError(
                f"--compare between {len(sides)} values needs the trials apart, so it cannot go "
                "with --pool-trials"
            )
        labelled = [
            replace(cut, labels=cut.labels | {key: name}) for name in sides for cut in sides[name]
        ]
        return Data(
            source, block, diagnostics, {"": sorted(labelled, key=lambda cut: cut.start)}, key
        )

    def fingerprint(self, data: Data) -> str:
        """Return a digest of the options and of all that was read, whatever format held it."""
        options = asdict(self)
        options["reading"]["lfp_source"] = None  # its content counts, and not its place
        options["reading"]["keep"] = None  # it changes only the table
        groups = [(g.name, [train.name for train in g.spiketrains]) for g in data.block.groups]
        digest = hashlib.sha256(repr((__version__, options, data.conditions, groups)).encode())
        cuts = [cut for of_condition in data.conditions.values() for cut in of_condition or ()]
        of_trials = [signal for cut in cuts for signal in cut.signals or ()]
        for item in (*data.block.segments[0].data_children, *of_trials):
            clock = [float(getattr(item, key, 0)) for key in ("t_start", "t_stop")]
            digest.update(repr((item.name, item.shape, clock)).encode())
            for values in (
                item,
                getattr(item, "durations", 0),
                item.annotations.get("obs_intervals", 0),
            ):
                digest.update(np.ascontiguousarray(values).ravel().view(np.uint8).data)
        return digest.hexdigest()

    def estimate(
        self, data: Data, n_jobs: int | None, progress: bool | None
    ) -> list[EvolutionarySpectrum]:
        """Clean the recording, and return the result of each condition."""
        with collecting() as diagnostics:
            whole = self._cleaned(data)
        results = []
        for name, cuts in data.conditions.items():
            block = whole if cuts is None else cut_block(whole, cuts, diagnostics)
            result = ppmt_evolutionary_spectrum(
                block, n_jobs=n_jobs, progress=progress, **self.analysis
            )
            result.annotate(**{"condition": name} if len(data.conditions) > 1 else {})
            store_diagnostics(
                result.annotations,
                data.diagnostics + diagnostics + stored_diagnostics(result.annotations),
            )
            results.append(result)
        warn_once(diagnostics)
        return results

    def _cleaned(self, data: Data) -> neo.Block:
        """Return the recording. To remove artefacts or leakage at the full rate, it is reread."""
        block, signals = data.block, list(data.block.segments[0].analogsignals)
        if (self.reject_artifacts or self.remove_leakage or self.given) and not signals:
            raise ValueError(
                "--reject-artifacts, --remove-leakage and --given need an LFP, and none was read"
            )
        flawed = epoch_intervals(find_artifacts(signals) if self.reject_artifacts else None, "LFP")
        if len(flawed) or self.remove_leakage:
            exclude = (*self.reading.exclude, *map(tuple, flawed.tolist()))
            reading = replace(self.reading, exclude=exclude, remove_leakage=self.remove_leakage)
            block.segments[0].analogsignals, signals = [], []  # to make room
            block, _ = read_uncut(data.source, reading, [])
        if self.given:
            (segment,) = block.segments
            segment.analogsignals = [self._without_given(one) for one in segment.analogsignals]
        return block

    def _without_given(self, signal: neo.AnalogSignal) -> neo.AnalogSignal:
        """Return a probe's other channels, less what the given ones predict."""
        numbers = self.reading.channels or list(range(signal.shape[1]))
        is_given = np.isin(numbers, self.given)
        if is_given.sum() < len(set(self.given)) or is_given.all():
            raise ValueError(
                f"--given must name some of the {len(numbers)} channels, and leave at least one; "
                f"got {self.given}"
            )
        rest = regress_out(*(signal[:, np.flatnonzero(mask)] for mask in (~is_given, is_given)))
        if np.isnan(rest.magnitude).all():
            raise ValueError(
                f"the channels --given {self.given} explain all of the others, as they do under an "
                "average reference, so nothing is left; give fewer"
            )
        return rest


def _lfp(names: list[str] | None) -> str | list[str] | None:
    if not (special := {name.lower() for name in names or ["auto"]} & {"auto", "none"}):
        return names
    if len(set(names or ())) > 1:
        raise ValueError(f"--lfp {special.pop()} cannot go with another --lfp")
    return "auto" if "auto" in special else None


def _check_flags(args: argparse.Namespace) -> None:
    if args.no_units and (args.units or args.where or args.group_by or args.remove_leakage):
        raise ValueError(
            "--no-units cannot go with --units, --where, --group-by or --remove-leakage"
        )
    if args.no_repair and args.method != "calibrated":
        raise ValueError(f"--no-repair needs --method calibrated, as {args.method} makes no repair")
    if args.lfp_source and len(args.files) > 1:
        raise ValueError("--lfp-source belongs to one recording, but several files were given")
    for flag in ("trial_where", "align", "around", "compare", "subtract_evoked"):
        if getattr(args, flag) and not args.trials:
            raise ValueError(
                f"--{flag.replace('_', '-')} needs --trials, the name of intervals or events"
            )
    _check_groups(args)
    if (args.band or args.clusters) and not METHODS[args.method].has_statistics:
        flag = "--band" if args.band else "--clusters"
        raise ValueError(f"{flag} needs statistics, and --method {args.method} has none")
    _check_clusters(args)
    for low, high in args.band:
        if high > args.max_frequency:
            raise ValueError(
                f"--band {low:g}-{high:g}Hz passes --max-frequency {args.max_frequency:g}Hz"
            )


def _check_clusters(args: argparse.Namespace) -> None:
    if args.baseline and not (args.clusters and args.trials):
        raise ValueError("--baseline needs --clusters and --trials")
    if args.baseline and (args.compare or args.average):
        raise ValueError("--baseline cannot go with --compare or --average")
    if args.clusters and (args.pool_trials or args.measure == "locking"):
        raise ValueError("--clusters cannot go with --pool-trials or --measure locking")


def _check_groups(args: argparse.Namespace) -> None:
    asked = {"--compare": args.compare, "--by": args.by, "--by-series": args.by_series}
    grouping = [flag for flag, value in asked.items() if value is not None]
    if len(grouping) > 1:
        raise ValueError(f"{' and '.join(grouping)} cannot go together")
    of_band = {
        "--table": args.table,
        "--keep": args.keep,
        "--measure": args.measure,
        "--per-unit": args.per_unit,
    }
    if args.per_unit and args.compare:
        raise ValueError("--per-unit cannot go with --compare; give --group-by id instead")
    for flag in (*grouping, *(flag for flag, value in of_band.items() if value)):
        if not args.band and not (args.clusters and flag in ("--compare", "--table", "--measure")):
            raise ValueError(f"{flag} needs a --band, such as 6-10Hz")
    if isinstance(args.by, str) and not args.trials:
        raise ValueError(f"--by {args.by} needs --trials, or a duration such as 30s")
    if args.bins is not None and not args.by_series:
        raise ValueError("--bins needs --by-series")
    if args.keep and args.no_units:
        raise ValueError("--keep copies columns of the units, so it cannot go with --no-units")


def _flat(lists: list[list[int]] | None) -> list[int] | None:
    return None if lists is None else [number for numbers in lists for number in numbers]
