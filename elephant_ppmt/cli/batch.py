"""`ppmt run`: run the files here or on a cluster, and report."""

from __future__ import annotations

import argparse
import sys
from contextlib import closing

from elephant_ppmt_adapters.basics.notes import Note

from ..analysis.parallel import progress_bar
from .by_series import BySeries
from .cluster import on_cluster
from .jobs import Job, Outcome
from .messages import say, warn
from .outputs import Outputs, save_table, table_target
from .sources import identity_of, located
from .study import Study


def run(args: argparse.Namespace) -> int:
    """Analyse the files; return 1 if any failed, else 0."""
    jobs = _jobs(args)
    table = args.table and table_target(args.table, args.overwrite or jobs[0].resume)
    if table:
        table.check()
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
                done[outcome.label] = outcome.tables
            bar.update()
    if len(jobs) > 1:
        say(f"{len(done)} of {len(jobs)} files done, {len(jobs) - len(done)} failed", sys.stdout)
    if table and done:
        tables = [rows for job in jobs for rows in done.get(job.label, ())]
        save_table(tables, table, only_adds=not args.overwrite)
        lacking = ", without the files that failed" if len(done) < len(jobs) else ""
        say(f"table: {args.table}{lacking}", sys.stdout)
    return int(len(done) < len(jobs))


def report(outcome: Outcome) -> None:
    """Print an outcome: the summary to standard output, the rest to standard error."""
    if outcome.error is not None:
        say(f"ppmt: error: {outcome.label}: {outcome.error}", sys.stderr)
        return
    warn(outcome.notes, outcome.label)
    say(f"{outcome.label}\n{outcome.text}\n", sys.stdout)


def _jobs(args: argparse.Namespace) -> list[Job]:
    study, given = Study.of(args), dict[str, str]()
    for label in args.files:
        if identity_of(located(label)) in given:
            warn([Note("selection-repeated", "was given twice, and is analysed once")], label)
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
        )
        for source, stem in zip(sources, outputs.stems(sources), strict=True)
    ]
