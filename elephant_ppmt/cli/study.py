"""What `ppmt run` asks of each file, and the results that answer it."""

from __future__ import annotations

import argparse
import hashlib
import os
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import neo
import numpy as np
import quantities as pq

from elephant_ppmt_adapters import find_artifacts, remove_spike_leakage
from elephant_ppmt_adapters.grid import merged
from elephant_ppmt_adapters.marks import EXCLUDE_ANNOTATION, epoch_intervals
from elephant_ppmt_adapters.notes import intervals_text, listing, warn_once
from elephant_ppmt_adapters.nwb.reader import Reading, read_uncut
from elephant_ppmt_adapters.nwb.remote import is_url
from elephant_ppmt_adapters.nwb.tables import as_list, canonical, equal
from elephant_ppmt_adapters.trials import Cut, cut_block

from .._version import __version__
from ..analysis.methods import METHODS
from ..result import EvolutionarySpectrum
from ..spectrum import ppmt_evolutionary_spectrum
from .values import joined_criteria

_PASSED_ON = (
    *("max_frequency", "frequency_resolution", "bin_size", "overlap", "nw", "num_tapers"),
    *("method", "pairs", "pool_trials", "average", "subtract_evoked"),
)


def located(source: str) -> str:
    """Return a URL as it is, and a path in the form that holds on a worker too."""
    return source if is_url(source) else os.fspath(Path(source).resolve())


@dataclass(frozen=True)
class Data:
    """A file's recording, not yet cleaned or cut."""

    block: neo.Block
    conditions: dict[str, list[Cut] | None]  # by name; without a comparison there is one, ""


@dataclass(frozen=True)
class Study:
    """The options that decide a result."""

    reading: Reading
    analysis: dict[str, Any]
    exclude: list[tuple[float, float]] = field(default_factory=list)
    reject_artifacts: bool = False
    remove_leakage: bool = False
    compare: str | None = None

    @classmethod
    def of(cls, args: argparse.Namespace) -> Study:
        """Return the study that the flags describe, or say how they conflict."""
        _check_flags(args)
        units: Any = [] if args.no_units else _flat(args.units)
        if args.where:
            units = joined_criteria([*args.where, *([("id", units)] if units else [])])
        reading = Reading(
            units=units,
            lfp=None if args.lfp.lower() == "none" else args.lfp,
            channels=_flat(args.channels),
            lfp_source=args.lfp_source and located(args.lfp_source),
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
        return cls(
            reading,
            analysis,
            args.exclude,
            args.reject_artifacts,
            args.remove_leakage,
            args.compare,
        )

    def read(self, source: str) -> Data:
        """Read what the study needs of a file."""
        notes: list[str] = []
        block, cuts = read_uncut(source, self.reading, notes)
        warn_once(notes)
        return Data(block, self._split(cuts) if self.compare and cuts else {"": cuts})

    def fingerprint(self, data: Data) -> str:
        """Return a digest of the options and of all that was read, whatever format held it."""
        options = asdict(self)
        options["reading"]["lfp_source"] = None  # its content counts, and not its place
        groups = [(g.name, [train.name for train in g.spiketrains]) for g in data.block.groups]
        digest = hashlib.sha256(repr((__version__, options, data.conditions, groups)).encode())
        for item in data.block.segments[0].data_children:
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
        self._clean(data.block)
        results, notes = [], list[str]()
        for name, cuts in data.conditions.items():
            block = data.block if cuts is None else cut_block(data.block, cuts, notes)
            result = ppmt_evolutionary_spectrum(
                block, n_jobs=n_jobs, progress=progress, **self.analysis
            )
            result.annotate(**{"condition": name} if self.compare else {})
            results.append(result)
        warn_once(notes)
        return results

    def _clean(self, block: neo.Block) -> None:
        (segment,) = block.segments
        rows, signals = np.reshape(self.exclude, (-1, 2)), list(segment.analogsignals)
        if (self.reject_artifacts or self.remove_leakage) and not signals:
            raise ValueError(
                "--reject-artifacts and --remove-leakage need an LFP, and none was read"
            )
        start, stop = float(segment.t_start), float(segment.t_stop)
        if len(outside := rows[(rows[:, 1] <= start) | (rows[:, 0] >= stop)]):
            warn_once(
                [
                    f"--exclude {intervals_text(outside)} lies outside the time read, {start:g} to "
                    f"{stop:g} s"
                ]
            )
        if self.reject_artifacts:
            rows = np.vstack([rows, epoch_intervals(find_artifacts(signals), "artefacts")])
        if len(rows := merged(rows)):
            epoch = neo.Epoch(rows[:, 0] * pq.s, np.diff(rows)[:, 0] * pq.s)
            epoch.annotations[EXCLUDE_ANNOTATION] = True
            segment.epochs.append(epoch)
        if self.remove_leakage:
            segment.analogsignals = [remove_spike_leakage(signals[0], list(segment.spiketrains))]

    def _split(self, cuts: list[Cut]) -> dict[str, list[Cut] | None]:
        """Return the trials of the compared column's two values: as they were typed, or sorted."""
        key = next(
            (name for name in cuts[0].labels if canonical(name) == canonical(self.compare)), None
        )
        if key is None:
            raise ValueError(
                f"--compare: the trials have no column {self.compare!r}; they have "
                f"{listing(cuts[0].labels, 40)}"
            )
        held = {canonical(v): v for cut in cuts for v in as_list(cut.labels[key]) if v == v}
        typed = next(
            (
                own
                for name, own in (self.reading.trial_where or {}).items()
                if canonical(name) == canonical(key) and isinstance(own, str)
            ),
            "",
        )
        values = [v for option in typed.split(",") for v in held if equal(v, option)] or sorted(
            held
        )
        if len(values) != 2:
            raise ValueError(
                f"--compare needs two values of {key!r}, but the trials have {listing(values)}; "
                f"choose two with --trial-where {key}=A,B"
            )
        sides = [
            [cut for cut in cuts if v in map(canonical, as_list(cut.labels[key]))] for v in values
        ]
        if {id(cut) for cut in sides[0]} & {id(cut) for cut in sides[1]}:
            raise ValueError(
                f"--compare: some trials have both {listing(values)}, so they are no two conditions"
            )
        return {str(held[v]): own for v, own in zip(values, sides, strict=True)}


def _check_flags(args: argparse.Namespace) -> None:
    if args.no_units and (args.units or args.where or args.group_by or args.remove_leakage):
        raise ValueError(
            "--no-units cannot go with --units, --where, --group-by or --remove-leakage"
        )
    if args.lfp_source and len(args.files) > 1:
        raise ValueError("--lfp-source belongs to one recording, but several files were given")
    for flag in ("trial_where", "align", "around", "compare", "subtract_evoked"):
        if getattr(args, flag) and not args.trials:
            raise ValueError(
                f"--{flag.replace('_', '-')} needs --trials, the name of an intervals table"
            )
    if (args.table or args.compare) and not args.band:
        raise ValueError("--table and --compare need a --band, such as 6-10Hz")
    if args.band and not METHODS[args.method].has_statistics:
        raise ValueError(f"--band needs statistics, and --method {args.method} has none")
    for low, high in args.band:
        if high > args.max_frequency:
            raise ValueError(
                f"--band {low:g}-{high:g}Hz passes --max-frequency {args.max_frequency:g}Hz"
            )


def _flat(lists: list[list[int]] | None) -> list[int] | None:
    return None if lists is None else [number for own in lists for number in own]
