"""The annotations that record what was analysed, and how."""

from __future__ import annotations

from typing import Any

import numpy as np

from elephant_ppmt_adapters.arrays.recording import EVENT_ANNOTATION, Recording
from elephant_ppmt_adapters.basics.neo_types import n_units

from .account import account_annotations
from .plan import Plan
from .reading import CheckedData
from .trial_table import trial_table


def describe(recording: Recording, plan: Plan, reading: CheckedData) -> dict[str, Any]:
    """Return the annotations about the method and the data. Lists have one entry per ensemble."""
    settings, trials = plan.settings, plan.placement.trials
    pairs = "all" if settings.pairs is None else " ".join(f"{i}:{j}" for i, j in plan.pairs)
    described = plan.method.annotations | {
        "channel_names": recording.channel_names,
        "n_ensembles": recording.n_ensembles,
        "n_trials": len(trials),
        "max_frequency": settings.max_frequency,
        "pairs": pairs,
        "pool_trials": settings.pool_trials,
        "subtract_evoked": settings.subtract_evoked,
        "dropped_tail": plan.placement.tail * plan.layout.bin_size,
    }
    first_trial, _ = trials[0]
    if plan.layout.row_trial is not None:
        described["trial_table"] = trial_table(plan)
    elif len(trials) == 1 and (zero := first_trial.annotations.get(EVENT_ANNOTATION)):
        described[EVENT_ANNOTATION] = float(zero)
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
    return described | account_annotations(reading.uses, plan, recording.n_ensembles)
