"""Take one file to its results, figure and tables, on this machine or on a cluster's worker."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from elephant_ppmt_adapters.notes import collecting

from ..result.comparisons import compare
from ..result.evolutionary import EvolutionarySpectrum, load, pooled_of
from ..result.summary import account_text, band_text, channels_text, comparison_text, peaks_text
from ..storage import result_target, saved_annotations
from .messages import in_flags, one_line
from .outputs import digest, figure_mark, figure_target, place_of, save_figure
from .study import Study

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_MANY_PAIRS = 4  # more than an overview shows


@dataclass
class Outcome:
    """What to tell the user about one file."""

    label: str
    text: str = ""
    tables: list[pd.DataFrame] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    error: str | None = None


@dataclass(frozen=True)
class Job:
    """The work on one file. Paths are absolute, so that they hold on a worker too."""

    label: str  # the source as the user gave it
    source: str
    study: Study
    bands: list[tuple[float, float]]
    outputs: list[Path]  # one for each condition, or none
    plot: Path | None
    overwrite: bool = False
    resume: bool = False  # take an existing result of the same data and options as finished
    n_jobs: int | None = None
    progress: bool | None = None
    traceback: bool = False

    def __call__(self) -> Outcome:
        """Do the work. A failure is returned, so that it stops no other file."""
        outcome = Outcome(self.label)
        with collecting() as notes:
            try:
                self._work(outcome)
            except Exception as failure:
                if self.traceback:
                    raise
                outcome.tables, outcome.error = [], one_line(failure)
        outcome.warnings = [in_flags(note) for note in dict.fromkeys(notes)]
        return outcome

    def _work(self, outcome: Outcome) -> None:
        place = place_of(self.source)
        drawn = figure_mark(self.plot) if self.plot else []
        # A rerun keeps this source's own figure in step with its result.
        redraw = self.overwrite or (
            self.resume
            and drawn[:1] == [digest(place, 12)]
            and any(path.exists() for path in self.outputs)
        )
        if self.plot:
            figure_target(self.plot, redraw).check()
        for path in self.outputs:
            result_target(path, self.overwrite or self.resume).check()
        results, request, skipped = self._results(place)
        pooled = [pooled_of(own) for own in results]
        tables = [
            compare(pooled[0], pooled[1], *band) if self.study.compare else pooled[0].band(*band)
            for band in self.bands
        ]
        mark = [digest(place, 12), digest(f"{request} {self.bands}", 12)]
        if self.plot and (self.overwrite or drawn != mark):
            save_figure(partial(_draw, results, tables), figure_target(self.plot, redraw), mark)
        saved = ", ".join(map(str, self.outputs)) or "not saved; give -o to keep it"
        lines = ["skipped: already finished"] * skipped + [
            _summary(pooled, tables),
            "",
            f"result: {saved}",
        ]
        outcome.text = "\n".join(lines + [f"figure: {self.plot}"] * bool(self.plot))
        outcome.tables = [self._labelled(table, pooled) for table in tables]

    def _results(self, place: str) -> tuple[list[EvolutionarySpectrum], str, bool]:
        """Return the results, what identifies them, and whether they were there already."""
        data = self.study.read(self.source)
        request = self.study.fingerprint(data)
        finished = [path for path in self.outputs if path.exists() and not self.overwrite]
        for path in finished:
            if (saved_annotations(path) or {}).get("request") != request:
                raise FileExistsError(
                    f"{path} was made from other data, with other options or by another version; "
                    "pass --overwrite"
                )
        if finished and finished == self.outputs:
            return [load(path) for path in finished], request, True
        results = self.study.estimate(data, self.n_jobs, self.progress)
        for result, path in zip(results, self.outputs, strict=False):
            result.annotate(request=request, source=place)
            result.save(path, overwrite=self.overwrite or path in finished)
        return results, request, False

    def _labelled(self, table: pd.DataFrame, results: list[EvolutionarySpectrum]) -> pd.DataFrame:
        labels = {"file": place_of(self.label)} | dict(
            zip(("band_low", "band_high"), table.attrs["band"], strict=True)
        )
        if self.study.compare:
            labels |= {
                side: own.annotations["condition"]
                for side, own in zip(("first", "second"), results, strict=True)
            }
        return table.assign(**labels)[[*labels, *table.columns]]


def _summary(pooled: list[EvolutionarySpectrum], tables: list[pd.DataFrame]) -> str:
    first, names = pooled[0], [own.annotations.get("condition") for own in pooled]
    parts = [
        f"{name}: " * bool(name) + account_text(own.annotations)
        for name, own in zip(names, pooled, strict=True)
    ]
    ensembles = first.channel_names[: first.annotations["n_ensembles"]]
    for table in tables:
        title = "{:g} to {:g} Hz".format(
            *table.attrs["band"]
        ) + f", from {names[0]} to {names[-1]}" * (len(pooled) > 1)
        parts.append(
            f"{title}\n" + (comparison_text if len(pooled) > 1 else band_text)(table, ensembles)
        )
    if not tables:
        parts += [channels_text(first), *([peaks_text(first)] if first.pairs else [])]
    return "\n\n".join(parts)


def _draw(results: list[EvolutionarySpectrum], tables: list[pd.DataFrame], figure: Figure) -> None:
    """Draw a comparison, or the bands of many pairs, or else the overview."""
    from .. import plots

    if len(results) > 1:
        plots.comparison(
            tables, names=[own.annotations["condition"] for own in results], figure=figure
        )
    elif tables and len(tables[0]) > _MANY_PAIRS:
        plots.band(tables, figure=figure)
    else:
        plots.overview(results[0], figure=figure)
