"""Transform all channels of a fitted batch in a chunk of rows, and stack their coefficients."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..multitaper.blocks import Chunk, chunks_of
from ..multitaper.evidence import Sums
from ..multitaper.tapers import row_blocks
from .preparation import FittedBatch
from .sources import Series, UnitRows, transform_series

_CHUNK_VALUES = 1 << 20, 1 << 24  # the least and the most coefficients at a time

Index = slice | np.ndarray


class Stack(NamedTuple):
    """A batch in a chunk of rows. Its series are the entries, and then the summed spikes."""

    chunk: Chunk
    coefficients: np.ndarray  # (frequency, series, taper, row)
    sums: list[tuple[Index, Sums]]  # some entries at a time, and their own products by row
    rates: np.ndarray  # (row, entry)
    units: dict[int, UnitRows]  # of the ensembles that have several


def chunks_to_transform(fitted: FittedBatch) -> list[list[Chunk]]:
    """Return a batch's rows as chunks of a bearable size, in lists that share no block."""
    if not fitted.batch.rows.any():
        return []
    layout, entries = fitted.layout, fitted.entries
    n_units = sum(len(s.members.means) for s in fitted.sources.values() if s.members)
    n_series = len(entries) * (2 if entries.summed else 1) + len(entries.summed) + n_units
    per_row = n_series * layout.n_tapers * layout.n_frequencies + 4 * layout.window_bins
    least, most = (size // per_row for size in _CHUNK_VALUES)
    return chunks_of(layout, fitted.blocks, least, most)


def transform_chunk(fitted: FittedBatch, chunk: Chunk) -> Stack:
    """Return all of a batch's entries in some rows."""
    layout, entries, n_rows = fitted.layout, fitted.entries, len(chunk.rows)
    shape = layout.n_frequencies, len(entries) + len(entries.summed), layout.n_tapers, n_rows
    coefficients = np.empty(shape, np.complex64)
    sums: list[tuple[Index, Sums]] = []
    units: dict[int, UnitRows] = {}
    series: list[tuple[int, Series]] = []
    for channel, source in fitted.sources.items():
        if isinstance(source, Series):
            (entry,) = entries.of_channel[channel]
            series.append((entry, source))
            continue
        made = source.transform(chunk)
        places, taken = as_index(entries.of_channel[channel]), as_index(entries.in_source[channel])
        coefficients[:, places] = made.coefficients[:, taken]
        sums.append((places, Sums(*(v if v.shape[1] == 1 else v[:, taken] for v in made.sums))))
        if made.summed is not None:
            coefficients[:, entries.summed[channel]] = made.summed
        if made.units is not None:
            units[channel] = made.units

    # Signals go many at a time, as each alone is too little work for a call.
    for part in row_blocks(len(series), n_rows * layout.window_bins):
        places = as_index([entry for entry, _ in series[part]])
        made = transform_series([source for _, source in series[part]], chunk.rows, layout)
        coefficients[:, places] = made.coefficients
        sums.append((places, made.sums))

    rates = np.empty((n_rows, len(entries)))
    for places, of_entries in sums:
        rates[:, places] = of_entries.rate[..., 0]
    return Stack(chunk, coefficients, sums, rates, units)


def as_index(numbers: Sequence[int]) -> Index:
    """Return numbers as a slice if they follow each other, which spares copies."""
    is_a_run = list(numbers) == list(range(numbers[0], numbers[-1] + 1))
    return slice(numbers[0], numbers[-1] + 1) if is_a_run else np.array(numbers)
