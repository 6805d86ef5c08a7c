"""`ppmt run`: run the files here or on a cluster, and report."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Generator
from contextlib import closing
from typing import Any

import joblib

from elephant_ppmt_adapters.basics.notes import Note

from ..analysis.parallel import progress_bar
from ..storage.atomic import Target
from .jobs import Job, Outcome
from .messages import say, warn
from .outputs import Outputs, table_target, table_text
from .study import Study, located

_CONNECT_SECONDS = 10
_BINS = 4


def run(args: argparse.Namespace) -> int:
    """Analyse the files; return 1 if any failed, else 0."""
    jobs = _jobs(args)
    table = args.table and table_target(args.table, args.overwrite or jobs[0].resume)
    if table:
        table.check()
    outcomes = _on_cluster(jobs, args.scheduler) if args.scheduler else (job() for job in jobs)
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
        _save_table(
            table_text([own for job in jobs for own in done.get(job.label, ())]),
            table,
            args.overwrite,
        )
        say(
            f"table: {args.table}" + ", without the files that failed" * (len(done) < len(jobs)),
            sys.stdout,
        )
    return int(len(done) < len(jobs))


def report(outcome: Outcome) -> None:
    """Print an outcome: the summary to standard output, the rest to standard error."""
    if outcome.error is not None:
        say(f"ppmt: error: {outcome.label}: {outcome.error}", sys.stderr)
        return
    warn(outcome.notes, outcome.label)
    say(f"{outcome.label}\n{outcome.text}\n", sys.stdout)


def _jobs(args: argparse.Namespace) -> list[Job]:
    study, labels = Study.of(args), dict[str, str]()
    for label in args.files:
        if located(label) in labels:
            warn([Note("selection-repeated", "was given twice, and is analysed once")], label)
        labels.setdefault(located(label), label)
    outputs = Outputs.of(args, len(labels))
    if not (sources := [source for source in labels if not outputs.is_result(source)]):
        raise ValueError("the files given are results, and no recordings")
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
            by=args.by if args.by_series is None else args.by_series,
            bins=(_BINS if args.bins is None else args.bins) if args.by_series else None,
            keeps_data=not args.no_data,
            measure=args.measure,
            per_unit=args.per_unit,
        )
        for source, stem in zip(sources, outputs.stems(sources), strict=True)
    ]


def _save_table(text: str, target: Target, overwrite: bool) -> None:
    """Write the table. A rerun may add rows to its own without being told to overwrite."""
    if target.path.exists() and not overwrite:
        old = target.path.read_text(encoding="utf-8", errors="surrogateescape").splitlines()
        if not set(old) <= set(text.splitlines()):
            raise FileExistsError(
                f"{target.path} holds rows that this run has not; pass --overwrite"
            )
    with target.writing() as temporary:
        temporary.write_text(text, encoding="utf-8", errors="surrogateescape")


def _on_cluster(jobs: list[Job], address: str) -> Generator[Outcome, None, None]:
    try:
        from distributed import Client
    except ImportError:
        raise ImportError("--scheduler needs the 'dask' extra of elephant-ppmt") from None
    try:
        client: Any = Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise OSError(f"no Dask scheduler answers at {address}: {error}") from None
    with client, joblib.parallel_config(backend="dask"):
        pool = joblib.Parallel(
            -1, return_as="generator_unordered", batch_size=1, pre_dispatch="all"
        )
        yield from pool(joblib.delayed(job.__call__)() for job in jobs)
