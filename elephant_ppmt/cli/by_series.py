"""`--by-series`: one set of groups for all files of a run."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import neo
import numpy as np

from elephant_ppmt_adapters import read_series
from elephant_ppmt_adapters.arrays.covariate_bins import DEFAULT_BINS, bin_edges
from elephant_ppmt_adapters.arrays.covariates import Covariate
from elephant_ppmt_adapters.basics.notes import collecting
from elephant_ppmt_adapters.basics.unit_names import named_unit
from elephant_ppmt_adapters.nwb.session import Reading, open_session

from .values import Edges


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
