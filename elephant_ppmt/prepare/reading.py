"""Read a recording's channels as a plan lays them out, and describe what was read."""

from __future__ import annotations

import json
from typing import Any, NamedTuple

import numpy as np

from elephant_ppmt_adapters.diagnostics import Diagnostic, as_text
from elephant_ppmt_adapters.neo_types import n_units
from elephant_ppmt_adapters.recording import EVENT_ANNOTATION, Recording

from ..checks.inputs import clipping_warnings, flaw_warnings, span_warnings, tick_warnings
from ..core.data import Data, Signal
from ..core.windows import WindowGrid
from . import settings
from .duplicates import repair_sorting
from .plan import Plan
from .retention import Retention, check_retention, retention_annotations, retention_of
from .signals import ScannedSignal, decimated, read_when_needed, scan_signals
from .spikes import lateness_of, place_spikes


class CheckedData(NamedTuple):
    """The data of an analysis, and what was found on the way to it."""

    data: Data
    retentions: dict[int, Retention]
    duplicates: list[list[Any]]  # the units that share spikes, as `repair_sorting` gives them
    diagnostics: list[Diagnostic]


def read_data(recording: Recording, plan: Plan) -> CheckedData:
    """Return the data, or refuse a recording that leaves none."""
    placed = {channel: place_spikes(recording, channel, plan) for channel in plan.ensembles}
    scanned = scan_signals(recording, plan)

    retentions = retention_of(placed, scanned, plan)
    retention_warnings = check_retention(list(retentions.values()), plan)
    ensembles, duplicates, diagnostics = repair_sorting(placed, plan)
    diagnostics += tick_warnings(
        {plan.names[c]: spikes.tick for c, spikes in placed.items()}, plan.grid.bin_size
    )
    diagnostics += flaw_warnings(
        {plan.names[channel]: signal.flaws for channel, signal in scanned.items()},
        [trial for trial, _ in plan.trials],
    )
    diagnostics += clipping_warnings(recording)
    diagnostics += span_warnings(recording, {c: signal.missing for c, signal in scanned.items()})
    diagnostics += retention_warnings

    if plan.method.has_statistics:
        signals = _signals_to_keep(scanned, plan, diagnostics)
    else:
        # Such a method cannot correct an ensemble's phase, so it samples signals where spikes lie.
        offset = lateness_of([spikes.rounding for spikes in placed.values()])
        signals = {c: read_when_needed(signal, plan, offset) for c, signal in scanned.items()}
    data = Data(
        trial_grid=plan.grid,
        t_start=plan.t_start,
        ensembles=ensembles,
        signals=signals,
        pool_trials=plan.settings.pool_trials,
        single_precision=plan.single_precision,
    )
    return CheckedData(data, retentions, duplicates, diagnostics)


def _signals_to_keep(
    scanned: dict[int, ScannedSignal], plan: Plan, diagnostics: list[Diagnostic]
) -> dict[int, Signal]:
    """Return the signals decimated, unless they are too large for a result to keep."""
    size = 4 * plan.grid.n_bins * len(scanned)
    if not plan.streams or size <= settings.MOST_KEPT_BYTES:
        return decimated(scanned, plan)
    message = (
        f"the decimated signals would take {size / settings.GIB:.1f} GiB, so the result does not "
        "keep its data, and gives no groups or single units; for those, pass fewer channels"
    )
    diagnostics.append(Diagnostic("data-not-kept", message))
    return {channel: read_when_needed(signal, plan, 0.0) for channel, signal in scanned.items()}


def describe(recording: Recording, plan: Plan, reading: CheckedData) -> dict[str, Any]:
    """Return the annotations about the method and the data. Lists have one entry per ensemble."""
    settings, trials = plan.settings, plan.trials
    pairs = "all" if settings.pairs is None else " ".join(f"{i}:{j}" for i, j in plan.pairs)
    described = plan.method.annotations | {
        "channel_names": recording.channel_names,
        "n_ensembles": recording.n_ensembles,
        "n_trials": len(trials),
        "max_frequency": settings.max_frequency,
        "pairs": pairs,
        "pool_trials": settings.pool_trials,
        "subtract_evoked": settings.subtract_evoked,
        "dropped_tail": plan.dropped_tail,
    }
    first_trial, _ = trials[0]
    if len(trials) > 1 and not settings.pool_trials:
        described["trial_table"] = trial_table(plan)
    elif len(trials) == 1 and (zero := first_trial.annotations.get(EVENT_ANNOTATION)):
        described[EVENT_ANNOTATION] = float(zero)
    if reading.duplicates:
        described["duplicates"] = json.dumps(reading.duplicates)
    excluded = np.unique(np.vstack([trial.excluded for trial in recording.trials]), axis=0)
    if len(excluded):
        described["exclude_starts"], described["exclude_stops"] = excluded.T

    if channels := range(recording.n_ensembles):
        shares = {c: ensemble.reassigned_share for c, ensemble in reading.data.ensembles.items()}
        described["n_units"] = [
            max(n_units(trial.ensembles[channel]) for trial in recording.trials)
            for channel in channels
        ]
        described["reassigned_share"] = [shares.get(channel, 0.0) for channel in channels]
        described["clipped_share"] = [0.0] * len(channels)  # unless the method's estimate has one
    return described | retention_annotations(reading.retentions, plan, recording.n_ensembles)


def trial_table(plan: Plan) -> str:
    """Return, as JSON, each trial's annotations and where its first window starts on its clock."""
    rows = []
    for trial, grid in plan.trials:
        labels = {str(key): _as_label(value) for key, value in trial.annotations.items()}
        kept = {key: value for key, value in labels.items() if value is not None}
        rows.append({"start": grid.t_start, "labels": kept})
    return json.dumps(rows)


def trials_between(table: str, grid: WindowGrid, first: int, stop: int) -> str:
    """Return a `trial_table` cut to the windows from `first` to before `stop`."""
    rows = []
    trials = zip(json.loads(table), grid.trial_first_windows, grid.trial_n_windows, strict=True)
    for row, start, count in trials:
        if start < stop and start + count > first:
            rows.append(row | {"start": row["start"] + max(first - start, 0) * grid.step_size})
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
