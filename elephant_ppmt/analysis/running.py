"""Carry out a plan: load the channels, account for the data, and run the method."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from elephant_ppmt_adapters.arrays.recording import EVENT_ANNOTATION, Recording
from elephant_ppmt_adapters.basics.neo_types import n_units
from elephant_ppmt_adapters.basics.notes import Note

from ..estimators.data import Data
from ..estimators.problem import Estimate, Problem
from . import limits
from .account import Account
from .clocks import span_notes
from .ensembles import Ensembles
from .methods import Method
from .parallel import Workers, single_threaded_blas
from .plan import Plan
from .signals import SignalRows
from .trial_table import trial_table


def run(recording: Recording, plan: Plan) -> tuple[Estimate, dict[str, Any], list[Note]]:
    """Return the estimate, the annotations about the method and the data, and the notes on them."""
    notes = [*recording.notes, *plan.notes]
    spiking, continuous = plan.ensembles, plan.signals
    method, workers = plan.method, plan.workers
    ensembles = Ensembles(spiking, recording.channel_names, plan, method, notes)
    signals = SignalRows(continuous, recording, plan, ensembles.offset, notes)
    notes += span_notes(recording, signals.gaps)
    account = Account(recording, plan, ensembles, signals)
    account.check(notes)
    with single_threaded_blas():
        data = _data(plan, method, ensembles, signals, workers, notes)
    workers = replace(workers, threaded_inputs=workers.threaded_inputs or data.is_held)
    problem = Problem(
        layout=plan.layout,
        ensembles=spiking,
        signals=continuous,
        pairs=plan.pairs,
        load=ensembles.spikes,
        load_halves=ensembles.halves,
        samples=signals.samples,
        data=data,
        average=plan.streams,
    )
    with single_threaded_blas():
        estimate = method.estimate(problem, workers)
    return (
        estimate,
        method.annotations | _describe(recording, plan, ensembles) | account.annotations(),
        notes,
    )


def _data(
    plan: Plan,
    method: Method,
    ensembles: Ensembles,
    signals: SignalRows,
    workers: Workers,
    notes: list[Note],
) -> Data:
    """Return the data. The signals are decimated at once if the result is to keep them."""
    size = 4 * plan.placement.n_bins * len(signals.finite)
    is_too_large = plan.streams and size > limits.MOST_KEPT_BYTES
    if is_too_large:
        notes.append(
            Note(
                "data-not-kept",
                f"the decimated signals would take {size / limits.GIB:.1f} GiB, so the result "
                "does not keep its data, and gives no groups or single units; for those, pass "
                "fewer channels",
            )
        )
    is_kept = method.has_statistics and not is_too_large
    return Data(
        layout=plan.layout,
        trials=plan.placement.windows_alone,
        t_start=plan.t_start,
        ensembles=ensembles.placed,
        signals=signals.decimated(workers) if is_kept else signals.read_when_needed(),
        pool_trials=plan.settings.pool_trials,
        single_precision=plan.single_precision,
    )


def _describe(recording: Recording, plan: Plan, ensembles: Ensembles) -> dict[str, Any]:
    """Return the annotations about the data. Lists have one entry per ensemble."""
    described: dict[str, Any] = {
        "channel_names": recording.channel_names,
        "n_ensembles": recording.n_ensembles,
        "n_trials": len(plan.placement.trials),
        "pool_trials": plan.settings.pool_trials,
        "subtract_evoked": plan.layout.evoked_removed,
        "dropped_tail": plan.placement.tail * plan.layout.bin_size,
    }
    first, _ = plan.placement.trials[0]
    if plan.layout.row_trial is not None:
        described["trial_table"] = trial_table(plan)
    elif described["n_trials"] == 1 and (zero := first.annotations.get(EVENT_ANNOTATION)):
        described[EVENT_ANNOTATION] = float(zero)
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
