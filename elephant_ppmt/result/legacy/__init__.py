"""Results of formats 1 to 3, which kept sums and not their data, as today's statistics take them.

Their sums went through weights that were fitted once, so they cannot be split by unit, and their
groups share those weights.
"""

from __future__ import annotations

import hashlib
from dataclasses import replace

import neo
import numpy as np

from elephant_ppmt_adapters.basics.physical_units import in_seconds

from ...estimators.moments import Moments
from ...estimators.options import Calibrated
from ...estimators.pooled import Pooled, Pools
from ...multitaper.evidence import BlockEvidence, RowEvidence
from ...multitaper.layout import Layout
from ...storage.blocks import find_signal, unstacked
from .format_1 import evidence_of_format_1
from .format_2 import evidence_of_format_2
from .format_3 import evidence_of_format_3
from .rows import FromRows

_MARKS = "channel_profiles", "profiles", "raw_psd"  # the measures that formats 3, 2 and 1 have


def has_evidence(block: neo.Block) -> bool:
    """Tell whether a Block keeps the evidence of one of these formats."""
    return any(find_signal(block, measure) is not None for measure in _MARKS)


def moments_of(block: neo.Block, grid: Layout, options: Calibrated | None) -> Moments:
    """Return the moments of such a Block, given the layout of its spectra."""
    evidence = _evidence(block, _with_rows(block, grid))
    if isinstance(evidence, BlockEvidence):
        return Moments(Pools([Pooled(evidence, options)]), None)
    rows = FromRows(evidence, options)
    return Moments(Pools([rows.whole]), None if grid.pooled else rows)


def data_key(moments: Moments) -> str:
    """Return the digest by which these formats knew the spans of one analysis."""
    source = moments.windows if isinstance(moments.windows, FromRows) else moments.pools.batches[0]
    power = source.evidence.sums.power
    return hashlib.sha256(power[:, 0, :8].astype(np.float32).tobytes()).hexdigest()[:16]


def _evidence(block: neo.Block, layout: Layout) -> RowEvidence | BlockEvidence:
    if find_signal(block, "channel_profiles") is not None:
        return evidence_of_format_3(block, layout)
    if find_signal(block, "profiles") is not None:
        return evidence_of_format_2(block, layout)
    return evidence_of_format_1(block, replace(layout, pooled=False))


def _with_rows(block: neo.Block, grid: Layout) -> Layout:
    """Return the layout of the rows whose sums the Block keeps, if it keeps any."""
    signal = None if grid.pooled else find_signal(block, "power_sums")
    if signal is None and (signal := find_signal(block, "raw_psd")) is None:
        return grid
    centres = in_seconds(signal.times[:: signal.annotations.get("n_stacked", 1)], "times")
    windows = np.rint((centres - centres[0]) / (grid.step_bins * grid.bin_size)).astype(int)
    if (trials := unstacked(block, "row_trials")) is not None:
        return replace(grid, row_window=windows, row_trial=trials.ravel().astype(int))
    # Formats 1 and 2 kept only the order of the trials within a window.
    order = np.arange(len(windows)) - np.searchsorted(windows, windows)
    return replace(grid, row_window=windows, row_trial=order if order.any() else None)
