"""Take one file to its result, figure and summary, on this machine or on a cluster's worker."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from elephant_ppmt_adapters import read_nwb

from ..result import EvolutionarySpectrum
from ..result.evolutionary import load
from ..result.summary import summary_text
from ..spectrum import ppmt_evolutionary_spectrum
from ..storage import check_result_target
from ..storage.atomic import check_target, replacing
from .arguments import expand_pairs

_EXPECTED = (ValueError, TypeError, OSError, ImportError)


@dataclass(frozen=True)
class Outcome:
    """What to tell the user about one file."""

    source: Path
    text: str = ""
    warnings: list[str] = field(default_factory=list)
    error: str | None = None


@dataclass(frozen=True)
class Job:
    """The work on one file. Paths are absolute, so that they hold on a worker too."""

    source: Path
    reading: dict[str, Any]
    analysis: dict[str, Any]
    output: Path | None = None
    plot: Path | None = None
    overwrite: bool = False
    resume: bool = False  # take an existing result with the same options as finished
    n_jobs: int | None = None
    progress: bool | None = None
    traceback: bool = False

    def __call__(self) -> Outcome:
        """Do the work. A failure is returned, so that it stops no other file."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("ignore")
            warnings.filterwarnings("always", category=UserWarning, module="elephant_ppmt")
            try:
                text, error = self._work(), None
            except Exception as failure:
                if self.traceback:
                    raise
                text, error = "", one_line(failure)
        return Outcome(self.source, text, [str(warning.message) for warning in caught], error)

    def _work(self) -> str:
        result = self._finished()
        lines = ["skipped: already finished"] if result else []
        draw = self.plot and not (result and self.plot.exists())
        if self.plot and draw:
            check_target(self.plot, self.overwrite)
        if result is None:
            if self.output:
                check_result_target(self.output, self.overwrite)
            result = self._estimate()
            if self.output:
                result.save(self.output, overwrite=self.overwrite)
        lines.append(summary_text(result.average()) + "\n")
        if self.plot and draw:
            save_figure(result, self.plot, self.overwrite)
        lines.append(f"result: {self.output or 'not saved; give -o to keep it'}")
        return "\n".join(lines + ([f"figure: {self.plot}"] if self.plot else []))

    def _request(self) -> str:
        """Return what decides the result, to tell a finished file from one made otherwise."""
        options = {k: v for k, v in (self.reading | self.analysis).items() if v is not None}
        size = self.source.stat().st_size if self.source.is_file() else 0
        return f"{self.source.name} ({size} bytes): " + ", ".join(
            f"{k}={v}" for k, v in options.items()
        )

    def _finished(self) -> EvolutionarySpectrum | None:
        if not (self.resume and self.output and self.output.exists()) or self.overwrite:
            return None
        result = load(self.output)
        if result.annotations.get("request") != self._request():
            raise FileExistsError(
                f"{self.output} was made from another file or with other options; pass --overwrite"
            )
        return result

    def _estimate(self) -> EvolutionarySpectrum:
        block = read_nwb(self.source, **self.reading)
        options = dict(self.analysis)
        options["pairs"] = expand_pairs(options.get("pairs"), block)
        result = ppmt_evolutionary_spectrum(
            block, n_jobs=self.n_jobs, progress=self.progress, **options
        )
        result.annotate(request=self._request())
        return result


def save_figure(result: EvolutionarySpectrum, path: Path, overwrite: bool) -> None:
    """Write the overview, whole or not at all, without needing a screen."""
    from matplotlib.figure import Figure

    from ..plots import overview

    with replacing(path, overwrite) as temporary:
        overview(result, figure=Figure()).savefig(temporary, dpi=120)


def one_line(error: BaseException) -> str:
    """Return an error's message on one line."""
    text = " ".join(str(error).split())
    if isinstance(error, _EXPECTED):
        return text
    return f"{type(error).__name__}: {text} (--traceback shows where it arose)"
