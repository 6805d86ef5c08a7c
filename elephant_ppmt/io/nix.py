"""Results as NIX files, through `neo.NixIO`."""

from __future__ import annotations

import copy
from pathlib import Path
from typing import Any

import neo
import numpy as np
import quantities as pq

from .annotations import check_format, define_units, from_json, parse_unit, to_json, user_units
from .atomic import check_room
from .neo_block import to_save

EXACT_FIELDS = "ppmt_exact_fields"
"""In a .nix file, the Block's annotations as JSON: NixIO alone fails on or mangles some types."""

_USER_UNITS = "ppmt_own_units"


def _open(path: Path, mode: str) -> Any:
    return neo.io.NixIO(str(path), mode=mode)


def holds_only_a_result(path: Path) -> bool:
    """Tell whether a file has one result, and no object that was added. It may raise if not."""
    with _open(path, "ro") as io:
        (block,) = io.nix_file.blocks
        check_format(block.metadata["ppmt_format_version"], str(path))
        tags = list(block.multi_tags)  # spike trains and epochs, whose times are arrays too
        times = {
            array.id for tag in tags for array in (tag.positions, tag.extents) if array is not None
        }
        objects = [*tags, *(array for array in block.data_arrays if array.id not in times)]
        sections = {item.metadata.id: item.metadata for item in objects}
        extras = len(block.groups) - 1 + len(block.tags)
        return not extras and all("measure" in section for section in sections.values())


def annotations_of(path: Path) -> dict[str, Any]:
    """Return a result's annotations, without reading its spectra."""
    with _open(path, "ro") as io:
        return from_json(io.nix_file.blocks[0].metadata[EXACT_FIELDS])["annotations"]


def write(result: neo.Block, path: Path, data: bool) -> None:
    """Write a copy of a result, as NixIO annotates what it writes."""
    block = copy.deepcopy(result)
    for segment in block.segments:
        segment.spiketrains = to_save(segment.spiketrains, data)
        segment.epochs = to_save(segment.epochs, data)
        segment.irregularlysampledsignals = to_save(segment.irregularlysampledsignals, data)
    undo_nix(block)
    exact = to_json({"annotations": block.annotations, "rec_datetime": block.rec_datetime})
    block.annotations = {k: v for k, v in block.annotations.items() if _is_flat(v)}
    block.annotations |= {EXACT_FIELDS: exact, _USER_UNITS: to_json(user_units(block))}
    check_room(path, _most_bytes(block))
    with _open(path, "ow") as io:
        io.write_block(block)


def _most_bytes(block: neo.Block) -> int:
    """Return a size that the file stays under. Each column is an array, with its own times."""
    total = 2**20 + 4 * len(to_json(block.annotations))
    for item in block.data_children_recur:
        n_columns = (*item.shape, 1)[1]
        has_times = not isinstance(item, neo.AnalogSignal)
        total += 100_000 + n_columns * (30_000 + 2 * len(item) * (item.itemsize + 8 * has_times))
    return total


def read(path: Path) -> neo.Block:
    """Return the first Block of a file."""
    try:
        with _open(path, "ro") as io:
            for section in (block.metadata for block in io.nix_file.blocks):
                if section is not None and _USER_UNITS in section:
                    define_units(from_json(section[_USER_UNITS]))
            block = io.read_block() if len(io.nix_file.blocks) else neo.Block()
    except Exception as error:  # nixio has no common base for what it raises
        cause = (
            "has a unit to define first"
            if isinstance(error, LookupError) and "units" in str(error)
            else "is damaged or is not a NIX file"
        )
        raise ValueError(f"{path} {cause}: {error}") from error
    return block


def _is_flat(value: Any) -> bool:
    items = value if isinstance(value, list | tuple) else [value]
    same_type = len({type(item) for item in items}) == 1
    plain = all(isinstance(item, str | int | float) for item in items)
    return (same_type and plain) or getattr(value, "ndim", 2) < 2


def undo_nix(block: neo.Block) -> None:
    """Undo what NixIO did to a Block. It would lose objects that share a nix_name."""
    for item in (block, *block.children_recur):
        for key in ("nix_name", "neo_name", _USER_UNITS):
            item.annotations.pop(key, None)
    for signal in (s for s in block.data_children_recur if "measure" in s.annotations):
        if (text := signal.dimensionality.string).startswith("("):  # made a CompoundUnit
            signal._dimensionality = parse_unit(text).dimensionality
        if (frequency := signal.array_annotations.get("frequency")) is not None:
            signal.array_annotate(frequency=np.asarray(frequency) * pq.Hz)  # one alone loses it
    if EXACT_FIELDS in block.annotations:
        fields = from_json(block.annotations.pop(EXACT_FIELDS))
        block.annotations |= fields["annotations"]
        block.rec_datetime = fields["rec_datetime"]
