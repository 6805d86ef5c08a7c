"""Fill arrays with the volts of some stored columns, decimated on the way."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..arrays.signal_flaws import Flaws
from .chunks import ChunkedColumns, column_groups
from .clock import Clock
from .stream import Piece, Stream


class StoredVolts(NamedTuple):
    """Some columns of an array, in a file or in memory, and how they become volts."""

    data: Any  # (time, column)
    columns: list[int]
    gains: np.ndarray  # of all stored columns
    offset: float
    clock: Clock
    path: str  # for messages


def fill_volts(
    volts: list[np.ndarray],
    stored: StoredVolts,
    pieces: list[Piece],
    factor: int,
    hidden: np.ndarray,
) -> list[list[Flaws]]:
    """Fill an array for each piece; return the flaws of each piece's columns."""
    n_samples = sum(piece.length(1) for piece in pieces)
    flaws = [[Flaws()] * len(stored.columns) for _ in pieces]
    for places in column_groups(stored.data, stored.columns):
        columns = np.array(stored.columns)[places]
        chunks = ChunkedColumns(stored.data, columns, stored.path)
        stream = Stream(chunks, stored.clock, factor, hidden, n_samples)
        is_a_range = (np.diff(places) == 1).all()
        targets = slice(places[0], places[-1] + 1) if is_a_range else places
        for number in sorted(range(len(pieces)), key=pieces.__getitem__):
            for rows, values in stream.values(number, pieces[number]):
                volts[number][rows, targets] = values * stored.gains[columns] + stored.offset
        if stream.look is None:
            continue
        for column, place in enumerate(places):
            of_pieces = stream.look.flaws(column, len(pieces))
            for of_piece, found in zip(flaws, of_pieces, strict=True):
                of_piece[place] = found
    return flaws
