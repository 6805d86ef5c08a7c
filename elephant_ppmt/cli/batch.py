"""`ppmt run`: name each file's outputs, run the files here or on a cluster, and report."""

from __future__ import annotations

import argparse
import hashlib
import os
import sys
from collections import Counter
from collections.abc import Generator
from contextlib import closing
from pathlib import Path
from typing import Any

import joblib

from ..analysis.parallel import progress_bar
from ..storage import SUFFIXES
from .arguments import analysis_options, reading_options
from .jobs import Job, Outcome

_IMAGES = (".png", ".pdf", ".svg")
_CONNECT_SECONDS = 10


def run(args: argparse.Namespace) -> int:
    """Analyse the files; return 1 if any failed, else 0."""
    jobs = _jobs(args)
    outcomes = _on_cluster(jobs, args.scheduler) if args.scheduler else (job() for job in jobs)
    failed = 0
    with (
        closing(outcomes),
        progress_bar(len(jobs), "files", len(jobs) > 1 and args.progress) as bar,
    ):
        for outcome in outcomes:
            with bar.external_write_mode():
                report(outcome)
            failed += outcome.error is not None
            bar.update()
    if len(jobs) > 1:
        print(f"{len(jobs) - failed} of {len(jobs)} files done, {failed} failed")
    return int(failed > 0)


def report(outcome: Outcome) -> None:
    """Print an outcome: the summary to standard output, the rest to standard error."""
    if outcome.error is not None:
        print(f"ppmt: error: {outcome.source.name}: {outcome.error}", file=sys.stderr)
        return
    for warning in outcome.warnings:
        print(f"ppmt: warning: {outcome.source.name}: {warning}", file=sys.stderr)
    print(f"{outcome.source}\n{outcome.text}\n", flush=True)


def _jobs(args: argparse.Namespace) -> list[Job]:
    reading, analysis = reading_options(args), analysis_options(args)
    sources = list(dict.fromkeys(path.absolute() for path in args.files))
    suffix = f".ppmt.{args.format or 'nwb'}"
    output, plot = (path and path.absolute() for path in (args.output, args.plot))
    one_output = _is_file(output, tuple(SUFFIXES), "-o")
    if one_output and (len(sources) > 1 or args.format not in (None, output.suffix[1:].lower())):
        raise ValueError(
            f"-o {args.output} is one file; with several files or --format, give a folder"
        )
    one_plot = _is_file(plot, _IMAGES, "--plot")
    if output and not one_output:  # on a rerun, a pattern such as *.nwb also finds the results
        results = {output / f"{source.stem}{suffix}" for source in sources}
        sources = [source for source in sources if source not in results]
    for folder in (None if one_output else output, None if one_plot else plot):
        if folder:
            folder.mkdir(parents=True, exist_ok=True)

    def figure(stem: str) -> Path | None:
        if not one_plot:
            return plot and plot / f"{stem}.ppmt.png"
        return plot if len(sources) == 1 else plot.with_name(f"{plot.stem}-{stem}{plot.suffix}")

    return [
        Job(
            source,
            reading,
            analysis,
            output if one_output or not output else output / f"{stem}{suffix}",
            figure(stem),
            args.overwrite,
            resume=not one_output,
            n_jobs=1 if args.scheduler else args.n_jobs,
            progress=False if args.scheduler else args.progress,
            traceback=args.traceback,
        )
        for source, stem in zip(sources, _stems(sources), strict=True)
    ]


def _is_file(path: Path | None, suffixes: tuple[str, ...], flag: str) -> bool:
    """Tell an output file from an output folder."""
    if path is None or path.is_dir() or not path.suffix:
        return False
    if path.suffix.lower() not in suffixes:
        raise ValueError(
            f"{flag} must end in {' or '.join(suffixes)}, or be a folder; got {path.name}"
        )
    return True


def _stems(sources: list[Path]) -> list[str]:
    """Return a distinct name for each file's outputs."""
    counts = Counter(source.stem for source in sources)
    return [
        source.stem
        if counts[source.stem] == 1
        else f"{source.stem}-{hashlib.sha256(os.fsencode(source)).hexdigest()[:6]}"
        for source in sources
    ]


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
