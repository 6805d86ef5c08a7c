"""Name a run's files and outputs, and write its figures and its table."""

from __future__ import annotations

import argparse
import hashlib
import os
import re
import threading
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

from elephant_ppmt_adapters.nwb.opening import is_url

from ..io.atomic import Target, digest
from ..io.files import SUFFIXES, saved_annotations
from .spreadsheet import table_text

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

# The parts of a link's query by which S3, CloudFront, Google and Azure sign it for a while.
_SIGNATURE = re.compile(
    "x-amz-.*|x-goog-.*|awsaccesskeyid|googleaccessid|signature|expires|policy|key-pair-id|"
    "response-content-.*|sig|s[etpvr]|spr|sk(oid|tid|[tesv])|(access_)?token",
    re.IGNORECASE,
)
_SAMPLED_BYTES = 1 << 20  # from each end of a file
_IMAGES = (".png", ".pdf", ".svg")
_DRAWING = threading.Lock()  # Matplotlib's fonts are shared between threads
_TABLE_START = "file,band_low,band_high,"
_CLUSTERS_START = "file,measure,contrast,"


def located(source: str) -> str:
    """Return a URL as it is, and a path in the form that holds on a worker too."""
    return source if is_url(source) else os.fspath(Path(source).resolve())


def identity_of(source: str) -> str:
    """Return a path as it is, and a URL without its password and its expiring signature."""
    if not is_url(source):
        return source
    parts = urlsplit(source)
    query = [
        item for item in parts.query.split("&") if not _SIGNATURE.fullmatch(item.split("=")[0])
    ]
    bare = f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}"
    return "?".join(filter(None, [bare, "&".join(query)]))


def public_name(source: str) -> str:
    """Return a source for a table. A URL's query may hold a secret, so a digest stands for it."""
    if not is_url(source):
        return source
    bare, _, query = identity_of(source).partition("?")
    return f"{bare}#{digest(query, 6)}" if query else bare


def source_annotations(source: str) -> dict[str, str]:
    """Return what a result records of its source: a name, and digests of its place and content."""
    name = public_name(source) if is_url(source) else Path(source).name
    place = digest(identity_of(source))
    return {"source": name, "source_place": place, "source_content": _content(source) or place}


def is_made_from(saved: dict[str, Any], source: str, may_have_moved: bool) -> bool:
    """Tell whether a saved result is of a source. Releases before 0.4 kept its whole path."""
    place = saved.get("source_place", digest(saved.get("source", "")))
    if place == digest(identity_of(source)):
        return True
    return may_have_moved and saved.get("source_content", "") == _content(source)


def _content(source: str) -> str | None:
    """Return a digest of a local file's ends, which hold the unique ids of its objects."""
    if is_url(source):
        return None
    path = Path(source, ".zattrs") if Path(source).is_dir() else Path(source)
    if not path.is_file():
        return None
    with path.open("rb") as file:
        start = file.read(_SAMPLED_BYTES)
        file.seek(max(path.stat().st_size - _SAMPLED_BYTES, 0))
        return hashlib.sha256(start + file.read()).hexdigest()[:12]


@dataclass(frozen=True)
class Outputs:
    """Where the results and figures of some sources go."""

    output: Path | None
    plot: Path | None
    one_output: bool  # whether it is a file, and not a folder
    one_plot: bool
    suffix: str
    compares: bool

    @classmethod
    def of(cls, args: argparse.Namespace, n_sources: int) -> Outputs:
        """Return the outputs that the flags name, and make their folders."""
        output, plot = (
            path and path.parent.resolve() / path.name for path in (args.output, args.plot)
        )
        one_output = _is_file(output, tuple(SUFFIXES), "-o")
        one_plot = _is_file(plot, _IMAGES, "--plot")
        if one_output and (n_sources > 1 or args.format not in (None, output.suffix[1:].lower())):
            raise ValueError(
                f"-o {args.output} is one file; with several files or --format, give a folder"
            )
        output, plot = (
            path if one or not path else path.resolve()
            for path, one in ((output, one_output), (plot, one_plot))
        )
        for folder in (None if one_output else output, None if one_plot else plot):
            if folder:
                folder.mkdir(parents=True, exist_ok=True)
        return cls(
            output,
            plot,
            one_output,
            one_plot,
            f".{args.format or 'nwb'}",
            args.compare is not None,
        )

    def is_result(self, source: str) -> bool:
        """Tell whether a source is a result in the output folder, as *.nwb finds on a rerun."""
        path = Path(source)
        return (
            path.parent == self.output
            and path.stem.endswith(".ppmt")
            and saved_annotations(path) is not None
        )

    def results(self, stem: str) -> list[Path]:
        """Return the path of a source's result, and then those of two conditions, if compared."""
        conditions = ("", ".first", ".second") if self.compares else ("",)
        if self.output and self.one_output:
            return [self.output.with_stem(self.output.stem + condition) for condition in conditions]
        return (
            [self.output / f"{stem}{condition}.ppmt{self.suffix}" for condition in conditions]
            if self.output
            else []
        )

    def figure(self, stem: str, alone: bool) -> Path | None:
        """Return the path of a source's figure."""
        if not (self.plot and self.one_plot):
            return self.plot and self.plot / f"{stem}.ppmt.png"
        return self.plot if alone else self.plot.with_stem(f"{self.plot.stem}-{stem}")

    def stems(self, sources: list[str]) -> list[str]:
        """Return a name for each source's outputs: the one that they have, or else a free one."""
        plain = [_stem(source) for source in sources]
        counts, found = Counter(map(str.casefold, plain)), []
        for source, stem in zip(sources, plain, strict=True):
            numbered, owner = f"{stem}-{digest(identity_of(source), 6)}", self._saved(stem)
            is_alone = counts[stem.casefold()] == 1 and self._saved(numbered) is None
            is_ours = is_alone if owner is None else is_made_from(owner, source, is_alone)
            found.append(stem if is_ours else numbered)
        return found

    def _saved(self, stem: str) -> dict[str, Any] | None:
        """Return the annotations of the result that has this name, if its source is known."""
        for path in () if self.one_output else self.results(stem):
            if path.exists() and "source" in (saved := saved_annotations(path) or {}):
                return saved
        return None


def _stem(source: str) -> str:
    if not is_url(source):
        return Path(source).stem
    return re.sub(r"[^\w.-]", "_", PurePosixPath(urlsplit(source).path).stem)[:100] or "remote"


def _is_file(path: Path | None, suffixes: tuple[str, ...], flag: str) -> bool:
    """Tell an output file from an output folder."""
    if path is None or path.is_dir() or not path.suffix:
        return False
    if path.suffix.lower() not in suffixes:
        raise ValueError(
            f"{flag} must end in {' or '.join(suffixes)}, or be a folder; got {path.name}"
        )
    return True


def is_image(path: Path) -> bool:
    """Tell whether a path names a kind of figure that can be written."""
    return path.suffix.lower() in _IMAGES


def figure_target(path: Path, overwrite: bool) -> Target:
    """Return a path as the target of a figure."""

    def is_ours(existing: Path) -> bool:  # those of the first release have only Matplotlib's mark
        return bool(figure_mark(existing)) or b"Matplotlib" in existing.read_bytes()

    return Target(path, "a figure", is_ours, overwrite)


def figure_mark(path: Path) -> list[str]:
    """Return the digests of the source and of the request that a figure was drawn from."""
    mark = rb"elephant-ppmt (\w{12}) (\w{12})"  # in a PNG, a checksum follows without a gap
    found = re.search(mark, path.read_bytes()) if path.is_file() else None
    return [part.decode() for part in found.groups()] if found else []


def save_figure(draw: Callable[[Figure], object], target: Target, mark: list[str]) -> None:
    """Write a figure, whole or not at all, without needing a screen."""
    from matplotlib.figure import Figure

    with target.writing() as temporary, _DRAWING:
        draw(figure := Figure())
        figure.savefig(temporary, dpi=120, metadata={"Title": " ".join(["elephant-ppmt", *mark])})


def table_target(path: Path, overwrite: bool) -> Target:
    """Return a path as the target of a table."""
    if path.suffix.lower() != ".csv":
        raise ValueError(f"--table must end in .csv; got {path.name}")

    def is_ours(existing: Path) -> bool:
        with existing.open(encoding="utf-8") as file:
            header = file.readline().rstrip()
        return header.startswith(_CLUSTERS_START) or (
            header.startswith(_TABLE_START)
            and bool({"q", "phase_q", "power_q"} & {*header.split(",")})
        )

    return Target(path, "a table", is_ours, overwrite)


def summary_target(path: Path, overwrite: bool) -> Target:
    """Return a path as the target of a summary, which never replaces a table of pairs."""

    def is_ours(existing: Path) -> bool:
        with existing.open(encoding="utf-8") as file:
            return "n_rows,n_repeats,share_" in file.readline()

    return replace(table_target(path, overwrite), kind="a summary", is_ours=is_ours)


def table_and_figure(
    args: argparse.Namespace, as_table: Callable[[Path, bool], Target]
) -> tuple[Target | None, Target | None]:
    """Return the checked targets of a command that writes one table and one figure at most."""
    if args.plot and not is_image(args.plot):
        raise ValueError(f"--plot must end in .png, .pdf or .svg; got {args.plot.name}")
    table = args.table and as_table(args.table, args.overwrite)
    figure = args.plot and figure_target(args.plot, args.overwrite)
    for target in filter(None, (table, figure)):
        target.check()
    return table, figure


def save_table(tables: list[pd.DataFrame], target: Target, only_adds: bool = False) -> None:
    """Write tables as one CSV, whole or not at all; with `only_adds`, if no old row is lost."""
    text = table_text(tables).encode("utf-8", "surrogateescape")
    if only_adds and target.path.exists():
        old_rows = set(target.path.read_bytes().splitlines())
        if not old_rows <= set(text.splitlines()):
            raise FileExistsError(
                f"{target.path} holds rows that this run has not; pass --overwrite"
            )
    with target.writing() as temporary:
        temporary.write_bytes(text)
