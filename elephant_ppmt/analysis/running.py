"""Carry out a plan: load the channels, account for the data, and run the method."""

from __future__ import annotations

from typing import Any

import numpy as np

from elephant_ppmt_adapters.arrays.recording import Recording
from elephant_ppmt_adapters.basics.neo_types import n_units

from ..estimators.problem import Estimate, Problem
from .account import Account
from .clocks import span_notes
from .ensembles import Ensembles
from .methods import Method
from .parallel import Workers, single_threaded_blas
from .plan import Plan
from .signals import SignalRows
from .trial_table import trial_table


def run(
    recording: Recording, plan: Plan, method: Method, n_jobs: int | None, progress: bool | None
) -> tuple[Estimate, dict[str, Any], list[str]]:
    """Return the estimate, the annotations about the method and the data, and the notes on them."""
    notes = [*recording.notes, *plan.notes]
    spiking = [channel for channel in plan.channels if channel < recording.n_ensembles]
    continuous = plan.channels[len(spiking) :]
    ensembles = Ensembles(spiking, recording.channel_names, plan, method, notes)
    signals = SignalRows(continuous, recording, plan, ensembles.offset, notes)
    notes += span_notes(recording, signals.gaps)
    account = Account(recording, plan, ensembles, signals)
    account.check(notes)
    loaders = ensembles.units, ensembles.spikes, ensembles.halves, signals.samples, signals.usable
    problem = Problem(
        plan.layout, spiking, continuous, plan.pairs, *loaders, plan.single_precision, plan.streams
    )
    workers = Workers(
        n_jobs, progress, plan.seconds, method.holds_lock, signals.in_memory, method.streams
    )
    with single_threaded_blas():
        estimate = method.estimate(problem, workers)
    return (
        estimate,
        method.annotations | _describe(recording, plan, ensembles) | account.annotations(),
        notes,
    )


def _describe(recording: Recording, plan: Plan, ensembles: Ensembles) -> dict[str, Any]:
    """Return the annotations about the data. Lists have one entry per ensemble."""
    described: dict[str, Any] = {
        "channel_names": recording.channel_names,
        "n_ensembles": recording.n_ensembles,
        "n_trials": len(plan.placement.trials),
        "pool_trials": plan.pool_trials,
        "subtract_evoked": plan.layout.evoked_removed,
        "dropped_tail": plan.dropped_tail,
    }
    if plan.layout.row_trial is not None and not plan.streams:
        described["trial_table"] = trial_table(plan)
    excluded = np.unique(np.vstack([trial.excluded for trial in recording.trials]), axis=0)
    if len(excluded):
        described |= {"exclude_starts": excluded[:, 0], "exclude_stops": excluded[:, 1]}
    if channels := range(recording.n_ensembles):
        spikes, clipped, ties = ensembles.n_spikes, ensembles.n_clipped, ensembles.ties
        described |= {
            "n_units": [max(n_units(t.ensembles[c]) for t in recording.trials) for c in channels],
            "clipped_share": [clipped[c] / (spikes.get(c) or 1) for c in channels],
            "reassigned_share": [ties[c].share if c in ties else 0.0 for c in channels],
        }
    return described
