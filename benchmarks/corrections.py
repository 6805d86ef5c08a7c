"""The corrections of the calibrated estimator, each as the edits of the source that remove it."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple


class Edit(NamedTuple):
    """A text of a module, and what takes its place."""

    module: str
    old: str
    new: str

    def find(self, package: Path) -> Path:
        """Return the module's file; refuse an edit that no longer fits the source."""
        (path,) = package.glob(f"**/{self.module}.py")
        if path.read_text().count(self.old) != 1:
            raise ValueError(f"{self.module} does not hold {self.old!r} once")
        return path

    def apply(self, package: Path) -> None:
        """Change the module in a copy of the package."""
        path = self.find(package)
        path.write_text(path.read_text().replace(self.old, self.new))


CORRECTIONS: dict[str, list[Edit]] = {
    "errors of sorting: copies and split bursts": [
        Edit("ties", "if is_moved.any() else", "if False else")
    ],
    "errors of sorting: hidden spikes": [Edit("population", "if not units.hidden:", "if True:")],
    "Eq. 2: a band's neighbours": [
        Edit("weights", "    along = np.moveaxis(bands, axis, 0)\n", "    return bands\n")
    ],
    "Eq. 3: the blocks' scatter": [
        Edit("weights", "np.maximum(variance, self.least_variance)", "self.least_variance")
    ],
    "Eq. 3: the least power": [Edit("weights", "_LEAST_POWER = 0.3", "_LEAST_POWER = 1e-9")],
    "Eq. 4: a spread must be clear": [Edit("weights", "_CLEAR = 2.5", "_CLEAR = 0")],
    "Eq. 5: gains of their own": [Edit("weights", "fit.spread > 0", "fit.spread < 0")],
    "Eq. 6: phases that cancel": [Edit("weights", "None] < CANCELLING", "None] < 0")],
    "Eq. 7: products of different units' rates": [
        Edit("population", "rate_product=rate_product[", "rate_product=(rate**2)["),
        Edit("lone_unit", " - floor[:, :1] / (self.poisson * self.mean_count)", ""),
    ],
    "Eq. 11: valleys stay in the fit": [Edit("floor", " & ~valleys", "")],
    "Eq. 11: a peak's skirts": [Edit("floor", "(stop - first + 2) // 4", "0")],
    "Eq. 11: the floor's error": [Edit("floor", "np.hypot(unseen,", "np.hypot(0,")],
    "Eq. 11: the dip near zero": [Edit("floor", "(1 - np.mean(", "(1 - 0 * np.mean(")],
    "Eq. 11: a white floor is measured": [
        Edit("floor", "if measures_white_floor(layout):", "if False:")
    ],
    "Eq. 13: the partner's rate": [
        Edit("multitaper/moments", "ratio(counted, sums.rate)", "np.ones(counted.shape)")
    ],
    "Eq. 14: the link": [Edit("link", "share.clip(0.01, 1)", "1")],
    "Eq. 14: in each block": [
        Edit(
            "pooled",
            "link(*rate.by_block()",
            "link(rate.of_rate[None], np.ones((1, len(rate.noise), 1))",
        )
    ],
    "Eq. 14: above the plateau": [Edit("link", "0 if broadband else", "0 if True else")],
    "Eq. 14: with the evoked response": [Edit("link", "evoked - (0 if", "0 * evoked - (0 if")],
    "Eq. 14: between ensembles": [Edit("pooled", "if not len(both):", "if True:")],
    "Eq. 17: overlap": [Edit("multitaper/blocks", "overlap.item() * ", "")],
    "Eq. 20: merged blocks": [Edit("sampling", "_MERGED = 3", "_MERGED = 1")],
    "Eq. 21: across frequencies": [
        Edit("multitaper/moments", "if self.correlation is None:", "if True:")
    ],
    "Eq. 22: measured scatter": [Edit("pooled", "if len(evidence.cross) == 1:", "if True:")],
    "Eq. 22: few units scatter more": [
        Edit("population", "1 / np.sqrt(between.mean(axis=0))", "np.ones(len(floor))")
    ],
    "Eq. 22: twice the link": [
        Edit("multitaper/moments", "2 * self.value - self.of_rate", "self.value")
    ],
    "Eq. 23: detected power stays": [Edit("whittle", 'if smoothing == "auto":\n', "if False:\n")],
    "Eq. 24: the chance of any power": [Edit("calibrated/coherency", "value * weight", "value")],
    "Eq. 24: coupling shows power": [Edit("calibrated/coherency", "strength - DETECTED", "-1")],
    "Eq. 26: the upper limit's skew": [Edit("measures", " + skew", "")],
    "Eq. 26: the limit without the link": [
        Edit("explained", "for end in self._link_range", "for end in ()")
    ],
    "Eq. 26: the least coherence": [Edit("explained", "self._least_coherence(level)\n", "0\n")],
    "Eq. 27: correlated tapers": [
        Edit("independence", "if len(rows) >= _FEWEST_ROWS:", "if False:")
    ],
    "Eq. 27: uneven windows": [Edit("windowed", "(n_even_rows /", "(first.sums.n_rows[0] /")],
    "Eq. 36: the bias of a ratio": [Edit("explained", "1 + relative", "1 + 0 * relative")],
    "Eq. 37: the parabola": [Edit("band", "min(3, len(frequencies))", "1")],
    "Eq. 41: the blur": [Edit("band", "return Loss(", "return Loss(0 * seen, 0 * seen) or Loss(")],
    "Eq. 43: Tweedie's formula": [Edit("timing", "1 + blur * ratio", "1 + 0 * ratio")],
    "Eq. 44: further terms": [
        Edit("comparison", "fullest.value - fitted.value", "0 * fitted.value")
    ],
    "Eq. 9: the pull to the mean phase": [Edit("alignment", " + pull * mean", "")],
    "Eq. 10: the strongest partner": [
        Edit("alignment", "partners, units] = 0", "partners, units]")
    ],
    "Eq. 10: the shadow": [Edit("calibrated/phases", "_SHADOW = 0.008", "_SHADOW = 0")],
    "Eq. 39: units of few blocks": [
        Edit("inference/units", "isinstance(units.sampling, Blocks)", "False")
    ],
    "Eq. 44: the common power": [Edit("comparison", "scales * growth", "scales")],
}
