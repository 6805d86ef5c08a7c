"""`ppmt run`: take each file to its results, here or on a Dask cluster, and report."""

from __future__ import annotations

import argparse
import sys
import time
from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from elephant_ppmt_adapters.diagnostics import Diagnostic, collecting, warn_once

from ..core.parallel import progress_bar
from ..io.atomic import digest
from ..io.files import result_target, saved_annotations
from ..result.compare import compare, compare_groups
from ..result.evolutionary import EvolutionarySpectrum, load, pooled_of
from ..result.measures import KINDS, CouplingTable, RhythmTable, kind_of
from ..result.tables import TableSpec
from .cluster_runs import (
    beside_bands,
    clusters_of,
    clusters_table,
    clusters_text,
    draw_clusters,
    table_targets,
)
from .outputs import (
    Outputs,
    figure_mark,
    figure_target,
    identity_of,
    located,
    public_name,
    save_figure,
    save_table,
    source_annotations,
)
from .report import (
    band_text,
    channels_text,
    comparison_text,
    groups_text,
    one_line,
    peaks_text,
    retention_text,
    say,
    warn,
)
from .study import BySeries, Data, Study

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_MANY_PAIRS = 4  # more than an overview shows
_CONNECT_SECONDS = 10
_POLL_SECONDS = 0.1
NO_WORKERS_SECONDS = 300.0  # to wait for new workers, once all have gone


@dataclass
class Outcome:
    """What to tell the user about one file."""

    label: str
    text: str = ""
    tables: list[pd.DataFrame] = field(default_factory=list)
    diagnostics: list[Diagnostic] = field(default_factory=list)
    error: str | None = None
    clusters: pd.DataFrame | None = None


@dataclass(frozen=True)
class _Answer:
    """The tables of one band."""

    values: pd.DataFrame
    tests: Any = None  # between groups of windows, if there are several


@dataclass(frozen=True)
class Job:
    """The work on one file. Paths are absolute, so that they hold on a worker too."""

    label: str  # the source as the user gave it
    source: str
    study: Study
    bands: list[tuple[float, float]]
    outputs: list[Path]  # that of the one result, and then those of two conditions; or none
    plot: Path | None
    overwrite: bool = False
    resume: bool = False  # take an existing result of the same data and options as finished
    n_jobs: int | None = None
    progress: bool | None = None
    traceback: bool = False
    by: Any = None  # a duration, a column of the trials, or a `BySeries`
    keeps_data: bool = True  # in the saved results
    measure: str | None = None  # the kind of the bands' tables
    per_unit: bool = False
    clusters: bool = False  # whether the maps are tested
    baseline: Any = None

    def __call__(self) -> Outcome:
        """Do the work. A failure is returned, so that it stops no other file."""
        outcome = Outcome(self.label)
        with collecting() as diagnostics:
            try:
                self._work(outcome)
            except Exception as failure:
                if self.traceback:
                    raise
                outcome.tables, outcome.error = [], one_line(failure)
        outcome.diagnostics = diagnostics
        return outcome

    def _work(self, outcome: Outcome) -> None:
        place = identity_of(self.source)
        drawn = figure_mark(self.plot) if self.plot else []
        # A rerun keeps this source's own figure in step with its result.
        redraw = self.overwrite or (
            self.resume
            and drawn[:1] == [digest(place)]
            and any(path.exists() for path in self.outputs)
        )
        if self.plot:
            figure_target(self.plot, redraw).check()
        for path in self.outputs:
            result_target(path, self.overwrite or self.resume).check()
        data = self.study.read(self.source, self.by)
        outputs = self.outputs[1:] if len(data.conditions) > 1 else self.outputs[:1]
        if self.clusters and self.study.compare and len(data.conditions) != 2:
            raise ValueError(
                "--clusters compares two values; choose them with --trial-where COLUMN=A,B"
            )
        results, request, skipped = self._results(data, outputs)
        answers = [self._answer(results, data.by, band) for band in self.bands]
        grouping = "" if self.by is None else f" {self.by}"
        if self.measure or self.per_unit:
            grouping += f" {self.measure} {self.per_unit}"
        mark = [digest(place), digest(f"{request} {self.bands}{grouping}")]
        if self.plot and (self.bands or not self.clusters) and (self.overwrite or drawn != mark):
            tables = [answer.values for answer in answers]
            save_figure(partial(_draw, results, tables), figure_target(self.plot, redraw), mark)
        summary = _summary(results, answers, lists_peaks=not self.clusters)
        if self.clusters:
            found = clusters_of(results, self.baseline, self.measure)
            outcome.clusters = clusters_table(found, public_name(self.label))
            summary += "\n\n" + clusters_text(outcome.clusters, len(found))
            if self.plot:
                target = figure_target(beside_bands(self.plot, self.bands), redraw)
                mark = [digest(place), digest(f"{request} clusters {self.baseline} {self.measure}")]
                save_figure(partial(draw_clusters, found), target, mark)
        outcome.text = self._report(summary, outputs, skipped)
        tables = [
            answer.tests if self.study.compare and data.by else answer.values for answer in answers
        ]
        outcome.tables = [self._labelled(table, results, data) for table in tables]

    def _answer(
        self, results: list[EvolutionarySpectrum], by: Any, band: tuple[float, float]
    ) -> _Answer:
        first, kind = results[0], self._kind(results[0])
        if len(results) > 1:
            return _Answer(compare(first, results[1], *band, of=kind.name))
        values = getattr(first, kind.method)(*band, by=by, per_unit=self.per_unit)
        if by is None or values["group"][values["seconds"] > 0].nunique() < 2:
            return _Answer(values)
        return _Answer(
            values, compare_groups(first, *band, by=by, of=kind.name, per_unit=self.per_unit)
        )

    def _kind(self, result: EvolutionarySpectrum) -> type[TableSpec]:
        if self.measure:
            return KINDS[self.measure]
        if result.pairs:
            return CouplingTable
        if result.annotations["n_ensembles"] and self.study.reading.lfp is not None:
            warn_once(
                [
                    Diagnostic(
                        "lfp-not-found",
                        "no LFP was found, so --band measures the spikes' own rhythm; if the LFP "
                        "is in another file, give --lfp-source",
                    )
                ]
            )
        return RhythmTable

    def _report(self, summary: str, outputs: list[Path], skipped: bool) -> str:
        saved = ", ".join(map(str, outputs)) or "not saved; give -o to keep it"
        lines = ["skipped: already finished"] if skipped else []
        lines += [summary, "", f"result: {saved}"]
        if self.plot:
            lines.append(f"figure: {self.plot}")
        return "\n".join(lines)

    def _results(
        self, data: Data, outputs: list[Path]
    ) -> tuple[list[EvolutionarySpectrum], str, bool]:
        """Return the results, what identifies them, and whether they were there already."""
        request = self.study.fingerprint(data)
        if not self.keeps_data:
            request += " without data"
        finished = [path for path in outputs if path.exists() and not self.overwrite]
        for path in finished:
            if (saved_annotations(path) or {}).get("request") != request:
                raise FileExistsError(
                    f"{path} was made from other data, with other options or by another version; "
                    "pass --overwrite"
                )
        needs_data = (
            data.by is not None or self.per_unit or self.clusters or self.measure == "locking"
        )
        is_enough = self.keeps_data or not needs_data
        if finished and finished == outputs and is_enough:
            return [load(path) for path in finished], request, True
        results = self.study.estimate(data, self.n_jobs, self.progress)
        for result, path in zip(results, outputs, strict=False):
            result.annotate(request=request, **source_annotations(self.source))
            result.save(path, overwrite=self.overwrite or path in finished, data=self.keeps_data)
        return results, request, False

    def _labelled(
        self, table: pd.DataFrame, results: list[EvolutionarySpectrum], data: Data
    ) -> pd.DataFrame:
        low, high = table.attrs["band"]
        labels = {"file": public_name(self.label), "band_low": low, "band_high": high}
        if len(results) > 1:
            labels["first"], labels["second"] = (
                result.annotations["condition"] for result in results
            )
        ensembles = results[0].channel_names[: results[0].annotations["n_ensembles"]]
        for column in self.study.reading.keep:
            kept = data.kept(column)
            values = dict(zip(ensembles, kept.values(), strict=True))
            name = f"unit_{column}" if column in table or column in labels else column
            if "unit" in table:
                labels[name] = table["unit"].map(data.kept_by_unit(column))
            else:
                labels[name] = table[kind_of(table).key_columns[0]].map(values)
        labelled = table.assign(**labels)[[*labels, *table.columns]]
        return labelled.assign(grouped_by=table.attrs["by"]) if "group" in table else labelled


def _summary(results: list[EvolutionarySpectrum], answers: list[_Answer], lists_peaks: bool) -> str:
    first, names = results[0], [result.annotations.get("condition") for result in results]
    parts = [retention_text(result.annotations) for result in results]
    if len(results) > 1:
        parts = [f"{name}: {retention}" for name, retention in zip(names, parts, strict=True)]
    ensembles = first.channel_names[: first.annotations["n_ensembles"]]
    for answer in answers:
        title = "{:g} to {:g} Hz".format(*answer.values.attrs["band"])
        if len(results) > 1:
            title += f", from {names[0] or 'blank'} to {names[1] or 'blank'}"
            text = comparison_text(answer.values, ensembles)
        elif "group" in answer.values:
            text = groups_text(answer.values, answer.tests, ensembles)
        else:
            text = band_text(answer.values, ensembles)
        parts.append(f"{title}\n{text}")
    if not answers and lists_peaks:
        pooled = pooled_of(first)
        parts += [channels_text(pooled), *([peaks_text(pooled)] if first.pairs else [])]
    return "\n\n".join(parts)


def _draw(results: list[EvolutionarySpectrum], tables: list[pd.DataFrame], figure: Figure) -> None:
    """Draw a comparison, or the bands of many pairs, or else the overview."""
    from .. import plots

    if len(results) > 1:
        plots.comparison(
            tables, names=[result.annotations["condition"] for result in results], figure=figure
        )
    elif tables and (
        len(tables[0]) > _MANY_PAIRS
        or "group" in tables[0]
        or kind_of(tables[0]) is not CouplingTable
    ):
        plots.band(tables, figure=figure)
    else:
        plots.overview(results[0], figure=figure)


def on_cluster(jobs: list[Job], address: str) -> Generator[Outcome, None, None]:
    """Yield each job's outcome as it ends. One that the cluster gives up on has failed."""
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise ImportError("--scheduler needs the 'dask' extra of elephant-ppmt") from None
    try:
        client: Any = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise OSError(f"no Dask scheduler answers at {address}: {error}") from None
    with client:
        pending = {client.submit(job.__call__, pure=False): job for job in jobs}
        # Dask blames every task of a dead worker. Those it gives up on are tried again, each alone.
        suspects, is_alone = list[Job](), len(jobs) == 1
        last_seen = None  # when the cluster last had a worker
        while pending or suspects:
            if not pending:
                job, is_alone = suspects.pop(0), True
                pending = {client.submit(job.__call__, pure=False): job}
            for future in [future for future in pending if future.done()]:
                if (
                    not is_alone
                    and future.status == "error"
                    and isinstance(future.exception(), KilledWorker)
                ):
                    suspects.append(pending.pop(future))
                else:
                    yield _outcome(future, pending.pop(future))
            try:
                last_seen = time.monotonic() if client.nthreads() else last_seen
            except Exception:  # Dask raises several kinds once its scheduler is gone
                break
            if last_seen is not None and time.monotonic() - last_seen > NO_WORKERS_SECONDS:
                break
            time.sleep(_POLL_SECONDS)
        for job in (*pending.values(), *suspects):
            yield Outcome(job.label, error="the cluster has lost its scheduler or all its workers")


def _outcome(future: Any, job: Job) -> Outcome:
    from distributed import KilledWorker

    try:
        return future.result()
    except KilledWorker:
        cause = "its workers died, as they do when memory runs out; choose fewer --channels"
    except Exception as error:
        if job.traceback:
            raise
        cause = f"the cluster gave it up: {one_line(error)}"
    return Outcome(job.label, error=cause)


def run(args: argparse.Namespace) -> int:
    """Analyse the files; return 1 if any failed, else 0."""
    jobs = _jobs(args)
    targets = table_targets(args, args.overwrite or jobs[0].resume)
    outcomes = on_cluster(jobs, args.scheduler) if args.scheduler else (job() for job in jobs)
    done = {}
    with (
        closing(outcomes),
        progress_bar(len(jobs), "files", len(jobs) > 1 and args.progress) as bar,
    ):
        for outcome in outcomes:
            with bar.external_write_mode():
                report(outcome)
            if outcome.error is None:
                done[outcome.label] = outcome
            bar.update()
    if len(jobs) > 1:
        say(f"{len(done)} of {len(jobs)} files done, {len(jobs) - len(done)} failed", sys.stdout)
    finished = [done[job.label] for job in jobs if job.label in done]
    tables = {
        "bands": [table for outcome in finished for table in outcome.tables],
        "clusters": [outcome.clusters for outcome in finished],
    }
    for kind, target in targets.items() if done else ():
        save_table(tables[kind], target, only_adds=not args.overwrite)
        lacking = ", without the files that failed" if len(done) < len(jobs) else ""
        say(f"table: {target.path}{lacking}", sys.stdout)
    return int(len(done) < len(jobs))


def report(outcome: Outcome) -> None:
    """Print an outcome: the summary to standard output, the rest to standard error."""
    if outcome.error is not None:
        say(f"ppmt: error: {outcome.label}: {outcome.error}", sys.stderr)
        return
    warn(outcome.diagnostics, outcome.label)
    say(f"{outcome.label}\n{outcome.text}\n", sys.stdout)


def _jobs(args: argparse.Namespace) -> list[Job]:
    study, given = Study.of(args), dict[str, str]()
    for label in args.files:
        if identity_of(located(label)) in given:
            warn([Diagnostic("selection-repeated", "was given twice, and is analysed once")], label)
        given.setdefault(identity_of(located(label)), label)
    labels = {located(label): label for label in given.values()}
    outputs = Outputs.of(args, len(labels))
    if not (sources := [source for source in labels if not outputs.is_result(source)]):
        raise ValueError("the files given are results, and no recordings")
    by = args.by if args.by_series is None else BySeries.of(args.by_series, args.bins)
    if isinstance(by, BySeries) and len(sources) > 1:
        by = by.shared(sources, study.reading, float(args.window))
    return [
        Job(
            labels[source],
            source,
            study,
            list(dict.fromkeys(args.band)),
            outputs.results(stem),
            outputs.figure(stem, alone=len(sources) == 1),
            args.overwrite,
            resume=bool(outputs.output) and not outputs.one_output,
            n_jobs=1 if args.scheduler else args.n_jobs,
            progress=False if args.scheduler else args.progress,
            traceback=args.traceback,
            by=by,
            keeps_data=not args.no_data,
            measure=args.measure,
            per_unit=args.per_unit,
            clusters=args.clusters,
            baseline=args.baseline and tuple(args.baseline),
        )
        for source, stem in zip(sources, outputs.stems(sources), strict=True)
    ]
