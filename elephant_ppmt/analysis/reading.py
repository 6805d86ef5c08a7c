"""Read a recording's channels as a plan lays them out, and check what they hold."""

from __future__ import annotations

from typing import NamedTuple

from elephant_ppmt_adapters.arrays.recording import Recording
from elephant_ppmt_adapters.basics.notes import Note

from ..estimators.data import Data, Signal
from . import limits
from .account import Use, check_uses, uses_of
from .clocks import span_notes, tick_notes
from .decimation import decimated, read_when_needed
from .plan import Plan
from .signal_notes import flaw_notes
from .signals import ScannedSignal, scan_signals
from .spikes import lateness_of, place_spikes
from .ties import repair_sorting


class CheckedData(NamedTuple):
    """The data of an analysis, and what was found on the way to it."""

    data: Data
    uses: dict[int, Use]
    notes: list[Note]


def read_data(recording: Recording, plan: Plan) -> CheckedData:
    """Return the data, or refuse a recording that leaves none."""
    placed = {channel: place_spikes(recording, channel, plan) for channel in plan.ensembles}
    scanned = scan_signals(recording, plan)

    uses = uses_of(placed, scanned, plan)
    account_notes = check_uses(list(uses.values()), plan)
    ensembles, notes = repair_sorting(placed, plan)
    notes += tick_notes(placed, plan)
    notes += flaw_notes({plan.names[channel]: signal.flaws for channel, signal in scanned.items()})
    notes += span_notes(recording, scanned)
    notes += account_notes

    if plan.method.has_statistics:
        signals = _signals_to_keep(scanned, plan, notes)
    else:
        # Such a method cannot correct an ensemble's phase, so it samples signals where spikes lie.
        offset = lateness_of([spikes.rounding for spikes in placed.values()])
        signals = {c: read_when_needed(signal, plan, offset) for c, signal in scanned.items()}
    data = Data(
        layout=plan.layout,
        trials=plan.placement.windows_alone,
        t_start=plan.t_start,
        ensembles=ensembles,
        signals=signals,
        pool_trials=plan.settings.pool_trials,
        single_precision=plan.single_precision,
    )
    return CheckedData(data, uses, notes)


def _signals_to_keep(
    scanned: dict[int, ScannedSignal], plan: Plan, notes: list[Note]
) -> dict[int, Signal]:
    """Return the signals decimated, unless they are too large for a result to keep."""
    size = 4 * plan.placement.n_bins * len(scanned)
    if not plan.streams or size <= limits.MOST_KEPT_BYTES:
        return decimated(scanned, plan)
    message = (
        f"the decimated signals would take {size / limits.GIB:.1f} GiB, so the result does not "
        "keep its data, and gives no groups or single units; for those, pass fewer channels"
    )
    notes.append(Note("data-not-kept", message))
    return {channel: read_when_needed(signal, plan, 0.0) for channel, signal in scanned.items()}
