"""The path of all estimators that turn each ensemble into a `Source`.

Channels become eigencoefficients, those become evidence, and the evidence becomes spectra. With
`Calibrated` options the last step smooths and undoes spiking noise. Without, it is the direct
multitaper estimate.
"""

from __future__ import annotations

from dataclasses import replace

from .options import Calibrated
from .pooled import Pooled
from .preparation import Prepare, prepare_channels
from .problem import Estimate, Problem, Runner
from .rows import row_evidence
from .streaming import block_evidence
from .windowed import Windowed


def estimate(
    problem: Problem, prepare: Prepare, options: Calibrated | None, run: Runner
) -> Estimate:
    """Return the spectra, pooled or of each window, and the evidence behind them."""
    channels = prepare_channels(problem, prepare, run)
    if problem.average:
        found = Pooled(block_evidence(problem, channels, run), options).estimate()
    else:
        found = Windowed(row_evidence(problem, channels, run), options).estimate(run)
    diagnostics = {
        c: channels.sources[c].diagnostics | found.diagnostics.get(c, {}) for c in problem.ensembles
    }
    return replace(found, diagnostics=diagnostics)
