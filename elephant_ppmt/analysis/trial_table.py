"""The trials' annotations, which a result keeps so that `by` can group on them."""

from __future__ import annotations

import json
from typing import Any

import numpy as np

from elephant_ppmt_adapters.basics.messages import as_text

from ..multitaper.trials import Trials
from .plan import Plan


def trial_table(plan: Plan) -> str:
    """Return, as JSON, each trial's annotations and where its first window starts on its clock."""
    rows = []
    for trial, grid in plan.placement.trials:
        labels = {str(key): _as_label(value) for key, value in trial.annotations.items()}
        kept = {key: value for key, value in labels.items() if value is not None}
        rows.append({"start": grid.t_start, "labels": kept})
    return json.dumps(rows)


def trials_between(table: str, trials: Trials, first: int, stop: int, step: float) -> str:
    """Return the table of the trials that `Trials.between` keeps. `step` is in seconds."""
    rows = []
    for row, start, count in zip(
        json.loads(table), trials.first_windows, trials.n_windows, strict=True
    ):
        if start < stop and start + count > first:
            rows.append(row | {"start": row["start"] + max(first - start, 0) * step})
    return json.dumps(rows)


def _as_label(value: Any) -> Any:
    """Return an annotation as a number or a text; None if it is neither."""
    if isinstance(value, list | tuple | np.ndarray) and np.ndim(value) == 1:
        return ", ".join(map(as_text, value))
    if isinstance(value, np.generic | np.ndarray) and np.ndim(value) == 0:
        value = value.item()
    if isinstance(value, bytes):
        return as_text(value)
    return value if isinstance(value, str | int | float) and value == value else None
