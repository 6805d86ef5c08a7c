"""`cluster_test`: when, and at which frequencies, coupling or power differs."""

from __future__ import annotations

from collections.abc import Sequence, ValuesView
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import neo
import numpy as np
import quantities as pq
from scipy import ndimage

from elephant_ppmt_adapters.diagnostics import listing, span_text, warn_once
from elephant_ppmt_adapters.neo_types import Channel
from elephant_ppmt_adapters.physical_units import time_span

from ..core.options import check_count, check_number
from ..core.parallel import progress_bar, single_threaded_blas
from ..io.packing import analysis_of, data_key
from ..prepare.settings import channel_index
from ..stats.clusters import FoundClusters, across_recordings, find_clusters
from .compare import check_results
from .evolutionary import EvolutionarySpectrum
from .tables import asked_pairs
from .trial_maps import MapAxes, MapTest

if TYPE_CHECKING:
    import pandas as pd

Results = EvolutionarySpectrum | Sequence[EvolutionarySpectrum]
_FEWEST_RECORDINGS = 6  # with fewer, no pattern of signs is as rare as 0.05


@dataclass(frozen=True, repr=False)
class Clusters:
    """What `cluster_test` found.

    Attributes
    ----------
    difference : neo.AnalogSignal
        Shape (window, frequency): the second result less the first, or each window less the
        baseline. Against no coupling it is the coupled power itself. Across recordings it is
        their mean.
    z : neo.AnalogSignal
        The difference over its standard error; NaN at the points that were not tested. For
        coupled power that error is taken at the weaker side's value. So z shapes the clusters,
        and is no test of a single point.
    labels : neo.AnalogSignal
        The cluster of each point, and 0 outside any.
    table : pandas.DataFrame
        A row for each cluster, by rising `p`: its `label`, `sign`, `mass` (the sum of its z) and
        `p`; `t_start` and `t_stop`, the seconds that its windows cover; and `low` and `high`, the
        edges of its frequency bins in hertz.

    See Also
    --------
    cluster_test : Makes it.
    elephant_ppmt.plots.clusters : Draws it.

    Examples
    --------
    >>> found = cluster_test(task, pair=("units", "lfp"))
    >>> found.z.shape == found.labels.shape == task.coupled_power("units", "lfp").shape
    True
    """

    difference: neo.AnalogSignal
    z: neo.AnalogSignal
    labels: neo.AnalogSignal
    table: pd.DataFrame

    def __repr__(self) -> str:
        about, n_found = self.difference.annotations, int((self.table["p"] <= 0.05).sum())
        return (
            f"<Clusters of {self.difference.name}, {about['contrast']}: {n_found} of "
            f"{len(self.table)} with p <= 0.05>"
        )


def cluster_test(
    first: Results,
    second: Results | None = None,
    *,
    pair: tuple[Channel, Channel] | None = None,
    channel: Channel | None = None,
    baseline: tuple[pq.Quantity, pq.Quantity] | None = None,
    n_draws: int = 1000,
    seed: int = 0,
) -> Clusters:
    """Find clusters in time and frequency where coupled power, or a channel's power, differs.

    Two results are tested against each other. One is tested against a `baseline` in its own trials,
    or else against no coupling. The p-values are corrected for the search over the map. Conditions
    may differ in firing rate, phase and number of trials, since trials are never exchanged.

    A p-value says that the maps differ, and not where the difference begins or ends. If conditions
    were recorded in blocks, drift passes for a difference.

    Parameters
    ----------
    first, second : EvolutionarySpectrum, or list of them
        Results that have kept their data, as `EvolutionarySpectrum.split` gives them. A continuous
        or pooled result is a map of one window. Lists hold six recordings or more, each of which
        counts once, and two lists are paired.
    pair : (channel, channel), optional
        Test the coupled power of an ensemble with a signal, or of two signals. Two ensembles are
        tested by their squared cross-spectrum. Default: the result's only pair.
    channel : int or str, optional
        Test the power of a signal, or of an ensemble of two units or more, in the place of a pair.
    baseline : (Quantity, Quantity), optional
        A span of the trials. The windows that lie wholly outside it are tested against those
        within.
    n_draws : int
        Random maps to draw under the null hypothesis. The least p-value is 1 / (n_draws + 1).
    seed : int
        Of those draws. The same seed gives the same result.

    Returns
    -------
    Clusters
        The maps of the difference, of its z and of the clusters, and a table of the clusters.

    See Also
    --------
    EvolutionarySpectrum.coupled_power : The map of one result.
    compare : For one band that was chosen beforehand.
    elephant_ppmt.plots.clusters : Draws what was found.

    References
    ----------
    Maris, E. & Oostenveld, R. (2007). Nonparametric statistical testing of EEG- and MEG-data.
    Journal of Neuroscience Methods, 164(1), 177-190.

    Wu, C. F. J. (1986). Jackknife, bootstrap and other resampling methods in regression analysis.
    The Annals of Statistics, 14(4), 1261-1295.

    Examples
    --------
    In the simulated task, the units follow a 40 Hz rhythm after 0 s, if the stimulus is attended:

    >>> conditions = task.split("condition")
    >>> found = cluster_test(conditions["ignore"], conditions["attend"], pair=("units", "lfp"))
    >>> best = found.table.iloc[0]
    >>> print(best["p"] < 0.01, best["sign"] > 0, best["low"] < 40 < best["high"])
    True True True
    """
    check_count("n_draws", n_draws)
    check_number("seed", seed, lambda n: n >= 0, "an integer of 0 or more", integer=True)
    recordings = _recordings(first, second)
    results = [result for sides in recordings for result in sides]
    names = _channel_names(results[0], pair, channel)
    if baseline is not None and second is not None:
        raise ValueError("give either a second result or a baseline, not both")
    if len(names) == 1 and baseline is None and second is None:
        raise ValueError(
            "a channel's power is tested against a second result or a baseline; give one"
        )
    axes = MapAxes.shared_by(results)
    masks = (
        (None, None) if baseline is None else axes.baseline_masks(time_span(baseline, "baseline"))
    )

    progress = analysis_of(results[0]).workers.progress
    with single_threaded_blas(), np.errstate(invalid="ignore", divide="ignore"):
        tests = []
        with progress_bar(len(recordings), "recordings", len(recordings) > 1 and progress) as bar:
            for sides in recordings:
                tests.append(MapTest(sides, names, axes, results[0], *masks))
                bar.update()
        null = (
            tests[0].null
            if len(tests) == 1
            else across_recordings([test.null for test in tests], seed)
        )
        with progress_bar(n_draws, "draws", progress) as bar:
            found = find_clusters(null, n_draws, seed, bar.update)
        is_found = np.append(False, found.p <= 0.05)[found.labels]
        diagnostics = [warning for test in tests for warning in test.warnings(is_found)]
    warn_once({diagnostic.code: diagnostic for diagnostic in diagnostics}.values())  # each once

    about: dict[str, Any] = {
        "measure": tests[0].measure,
        "channels": names,
        "contrast": _contrast(recordings, baseline),
    }
    about |= {"n_recordings": len(tests), "n_draws": n_draws, "seed": seed}
    name = f"{tests[0].measure}({', '.join(names)})"
    return Clusters(
        difference=axes.signal(null.difference, tests[0].unit, name, about),
        z=axes.signal(null.z, pq.dimensionless, f"z of {name}", about),
        labels=axes.signal(found.labels, pq.dimensionless, f"clusters of {name}", about),
        table=_table(found, axes),
    )


def _recordings(first: Any, second: Any) -> list[list[EvolutionarySpectrum]]:
    """Return the one or two results of each recording."""
    given = [first] if second is None else [first, second]
    sides = [
        list(side) if isinstance(side, list | tuple | ValuesView) else [side] for side in given
    ]
    check_results(
        "cluster_test takes results, or lists of them", *(r for side in sides for r in side)
    )
    if len({len(side) for side in sides}) > 1:
        raise ValueError(
            f"two lists are paired by recording, but they hold {len(sides[0])} and {len(sides[1])}"
        )
    if len(sides[0]) != 1 and len(sides[0]) < _FEWEST_RECORDINGS:
        raise ValueError(
            f"a test across recordings needs {_FEWEST_RECORDINGS} to reach p = 0.05; got "
            f"{len(sides[0])}. Test each alone, and give two conditions as first and second"
        )
    distinct = {data_key(result) + str(result.annotations["t_start"]) for result in sides[0]}
    if len(distinct) < len(sides[0]):
        raise ValueError("the list holds a recording twice, but each must count once")
    return [list(results) for results in zip(*sides, strict=True)]


def _channel_names(result: EvolutionarySpectrum, pair: Any, channel: Any) -> list[str]:
    """Return the names of the one or two channels to test. An ensemble comes before a signal."""
    names = result.channel_names
    if channel is not None:
        if pair is not None:
            raise ValueError("give either pair or channel, not both")
        return [names[channel_index(channel, names)]]
    if pair is None and len(result.pairs) != 1:
        raise ValueError(f"give a pair or a channel; the result has the channels {listing(names)}")
    ((i, j),) = asked_pairs(result, pair if pair is None else [pair])
    is_reversed = j < result.annotations["n_ensembles"] <= i
    return [names[j], names[i]] if is_reversed else [names[i], names[j]]


def _contrast(recordings: list[list[EvolutionarySpectrum]], baseline: Any) -> str:
    """Return what the difference is of, in words."""
    if baseline is not None:
        return f"less {span_text(*time_span(baseline, 'baseline'))}"
    if len(recordings[0]) == 1:
        return "against none"
    first, second = (result.annotations.get("condition") for result in recordings[0])
    return f"{second} less {first}" if first != second and first and second else "second less first"


def _table(found: FoundClusters, axes: MapAxes) -> pd.DataFrame:
    import pandas as pd

    extents = [
        (w.start, w.stop - 1, f.start, f.stop - 1) for w, f in ndimage.find_objects(found.labels)
    ]
    first_windows, last_windows, first_bins, last_bins = np.array(extents, int).reshape(-1, 4).T
    half_bin = axes.frequencies[0] / 2
    return pd.DataFrame(
        {
            "label": np.arange(1, len(extents) + 1),
            "sign": np.sign(found.masses).astype(int),
            "mass": found.masses,
            "p": found.p,
            "t_start": axes.starts[first_windows].round(9),
            "t_stop": (axes.starts[last_windows] + axes.length).round(9),
            "low": axes.frequencies[first_bins] - half_bin,
            "high": axes.frequencies[last_bins] + half_bin,
        }
    )
