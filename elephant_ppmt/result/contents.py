"""What a result's Block holds beside its spectra: the pooled sums, and perhaps its data."""

from __future__ import annotations

from typing import Any

import neo
import numpy as np

from elephant_ppmt_adapters.basics.physical_units import hertz, seconds

from ..analysis.methods import Method, calibrated_options
from ..analysis.parallel import Workers
from ..estimators.data import Data
from ..estimators.moments import FromData, Moments, Windows
from ..estimators.pooled import Pooled, Pools
from ..multitaper.layout import Layout
from ..storage.blocks import find_signal, stored
from . import legacy
from .annotations import ESTIMATOR_VERSION, estimator_version
from .kept_data import data_of, has_data
from .kept_sums import evidence_of, has_sums


class _Memo(dict[str, Any]):
    """What was worked out from a result. Copies and pickles of the result start without it."""

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, ()


def has_statistics(block: neo.Block) -> bool:
    """Tell whether the Block keeps sums, and so can give p-values and intervals."""
    return has_sums(block) or legacy.has_evidence(block)


def remember(block: neo.Block, moments: Moments) -> None:
    """Let a Block that was just filled keep the moments that filled it."""
    block._memo = _Memo(moments=moments)


def moments_of(block: neo.Block) -> Moments:
    """Return what gives the Block's statistics, or say that its method has none."""
    if not isinstance(getattr(block, "_memo", None), _Memo):
        remember(block, _read_moments(block))
    return block._memo["moments"]


def windows_of(block: neo.Block, purpose: str) -> Windows:
    """Return what gives single windows and their groups, or say that `purpose` needs the data."""
    if (windows := moments_of(block).windows) is None:
        raise ValueError(_lacking(block, purpose))
    return windows


def source_of(block: neo.Block, purpose: str) -> FromData:
    """Return the same where the sums of an earlier format would not do."""
    if not isinstance(windows := moments_of(block).windows, FromData):
        raise ValueError(_lacking(block, purpose))
    return windows


def workers_for(data: Data, block: neo.Block) -> Workers:
    """Return the workers that estimate a Block's pairs again from some data."""
    n_pairs = len(stored(block, "csd"))
    forecast = Method().forecast(data.layout, len(data.ensembles), len(data.channels), n_pairs)
    return Workers(n_jobs=None, progress=None, seconds=forecast, lean=True)


def grid_of(block: neo.Block) -> Layout:
    """Return the layout of the Block's spectra, with one row for each window."""
    notes, (n_windows, n_frequencies) = block.annotations, find_signal(block, "psd").shape
    bin_size = seconds(notes["bin_size"], "bin_size")
    length = round(seconds(notes["window_size"], "window_size") / bin_size)
    return Layout(
        bin_size=bin_size,
        window_bins=length,
        step_bins=round(length * (1 - notes["overlap"])),
        frequency_resolution=hertz(notes["frequency_resolution"], "frequency_resolution"),
        n_frequencies=n_frequencies,
        nw=notes["nw"],
        n_tapers=notes["num_tapers"],
        row_window=np.arange(n_windows),
        pooled=notes["averaged"],
        evoked_removed=notes.get("subtract_evoked", False),
    )


def _read_moments(block: neo.Block) -> Moments:
    grid, options = grid_of(block), calibrated_options(block.annotations)
    if has_sums(block):
        pools = Pools([Pooled(evidence, options) for evidence in evidence_of(block, grid)])
        if not has_data(block):
            return Moments(pools, None)
        data = data_of(block, grid)
        return Moments(pools, FromData(data, options, workers_for(data, block)))
    if legacy.has_evidence(block):
        return legacy.moments_of(block, grid, options)
    raise ValueError(
        f"method {block.annotations['method']!r} gives no p-values or intervals, as its "
        "estimates have no known sampling law. Use method 'calibrated'"
    )


def _lacking(block: neo.Block, purpose: str) -> str:
    if estimator_version(block.annotations) < ESTIMATOR_VERSION:
        kind = "is pooled, and " if block.annotations["averaged"] else ""
        cause = f"{kind}was made by a release that kept none; analyse the recording again"
    else:
        cause = (
            "has none: it was saved with data=False, or the data was too large to keep. Its "
            "pooled statistics work, as result.band() and result.average().p_values()"
        )
    return f"{purpose} needs the data (spikes and signals), and this result {cause}"
