"""The methods that can be asked for, and what each can honour."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

from ..estimators import baselines, driver
from ..estimators.calibrated.linearise import linearise
from ..estimators.options import Calibrated, Published
from ..estimators.problem import Estimate, Problem, Runner
from ..estimators.published import spectrum as published
from ..estimators.published.selection import cross_validate

NAMES = ("calibrated", "published", "psth", "state-space")
DIRECT = "multitaper"
"""The method recorded for signals alone."""


@dataclass(frozen=True)
class Method:
    """An estimator and its options."""

    name: str
    options: Calibrated | Published | None = None

    @property
    def bernoulli(self) -> bool:
        """Whether the model allows at most one spike per unit and bin."""
        return self.name in ("published", "state-space")

    @property
    def fine_bins(self) -> bool:
        """Whether the default bins are as fine as the paper's, 16 to a cycle."""
        return self.name in ("published", "psth", "state-space")

    @property
    def has_statistics(self) -> bool:
        """Whether its coherence has a known sampling law."""
        return self.name in ("calibrated", "psth", DIRECT)

    @property
    def annotations(self) -> dict[str, Any]:
        """The method and its options, flat and without None."""
        options = asdict(self.options) if self.options else {}
        return {"method": self.name} | {k: "auto" if v is None else v for k, v in options.items()}

    def estimate(self, problem: Problem, run: Runner) -> Estimate:
        """Run the estimator."""
        if isinstance(self.options, Published):
            return published.estimate(problem, cross_validate(problem, self.options, run), run)
        if isinstance(self.options, Calibrated):
            lineariser = partial(linearise, options=self.options)
            return driver.estimate(problem, lineariser, self.options, run)
        baseline = baselines.state_space if self.name == "state-space" else baselines.psth
        estimate = driver.estimate(problem, baseline, None, run)
        return estimate if self.has_statistics else Estimate(estimate.spectra)


def resolve(method: Any) -> Method:
    """Return the Method that the `method` argument names."""
    if isinstance(method, Calibrated):
        return Method("calibrated", method)
    if isinstance(method, Published):
        return Method("published", method)
    if not isinstance(method, str) or method not in NAMES:
        error = ValueError if isinstance(method, str) else TypeError
        raise error(
            f"method must be one of {', '.join(map(repr, NAMES))}, or Calibrated(...) or "
            f"Published(...); got {method!r}"
        )
    defaults: dict[str, Calibrated | Published] = {
        "calibrated": Calibrated(),
        "published": Published(),
    }
    return Method(method, defaults.get(method))


def calibrated_options(annotations: dict[str, Any]) -> Calibrated | None:
    """Return the options that a result's annotations record, if its method is calibrated."""
    if annotations["method"] != "calibrated":
        return None
    return Calibrated(annotations["frequency_smoothing"], annotations["time_smoothing"])
