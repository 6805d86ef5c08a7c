"""`find_artifacts`: the times at which signals are flawed, as an Epoch."""

from __future__ import annotations

from numbers import Real

import neo
import numpy as np
import quantities as pq

from ..arrays.containers import signal_list
from ..arrays.frames import Frames, scan
from ..arrays.full_rate import kept_flaws
from ..arrays.samples import Samples
from ..arrays.signal_flaws import THRESHOLD, Flaws, flaws_of
from ..basics.argument_types import Signals
from ..basics.intervals import merged
from ..basics.neo_types import extent
from ..basics.physical_units import seconds


def find_artifacts(
    signal: Signals, *, threshold: float = THRESHOLD, margin: pq.Quantity = 0 * pq.s
) -> neo.Epoch:
    """Return the times at which any column has an artefact or a dropout, to pass as `exclude`.

    Parameters
    ----------
    signal : neo.AnalogSignal or list of them
        If `read_nwb` decimated it, the default threshold gives what its full rate showed.
    threshold : float
        An artefact passes so many times the column's usual deviation from its level, and lasts
        while it stays above a third of that. A dropout is a stretch of one value, such as zero.
        A column that is constant, or a stimulus without noise, has neither.
    margin : Quantity
        Time to add on both sides, beyond the 50 ms that each gets anyway.

    Returns
    -------
    neo.Epoch
        With the label "artefact" or "dropout" on each entry.

    See Also
    --------
    elephant_ppmt.ppmt_evolutionary_spectrum : Takes the Epoch as `exclude`.

    Examples
    --------
    >>> lfp = recording.signals[0].copy()
    >>> lfp[12_500:12_600] += 1e5 * lfp.units  # 10 s into the recording
    >>> found = find_artifacts(lfp)
    >>> print(found.labels, found.times.round())
    ['artefact'] [10.] s
    """
    if isinstance(threshold, bool) or not isinstance(threshold, Real) or not threshold > 0:
        raise ValueError(f"threshold must be a positive number; got {threshold!r}")
    if (extra := seconds(margin, "margin")) < 0:
        raise ValueError(f"margin must be zero or more; got {margin}")
    none = np.empty((0, 2))
    flaws = [found for one in signal_list(signal) for found in _flaws(one, threshold)]
    kinds = {
        kind: merged(
            np.vstack([none, *(getattr(found, kind) for found in flaws)])
            + np.array([-extra, extra])
        )
        for kind in ("artefact", "dropout")
    }
    rows = np.vstack(list(kinds.values()))
    labels = np.repeat(list(kinds), list(map(len, kinds.values())))
    order = np.argsort(rows[:, 0])
    return neo.Epoch(
        rows[order, 0] * pq.s, np.diff(rows[order])[:, 0] * pq.s, labels[order], name="artefacts"
    )


def _flaws(signal: neo.AnalogSignal, threshold: float) -> list[Flaws]:
    """Return the flaws of each column: those of its full rate, or else those that it shows."""
    kept = kept_flaws(signal) if threshold == THRESHOLD else [None] * signal.shape[1]
    found = [flaws for flaws in kept if flaws is not None]
    if unknown := [column for column, flaws in enumerate(kept) if flaws is None]:
        frames, _ = scan(Samples(signal, unknown), *extent(signal), np.empty((0, 2)))
        for place in range(len(unknown)):
            found += flaws_of(Frames.of([frames], [place]), list, threshold)
    return found
