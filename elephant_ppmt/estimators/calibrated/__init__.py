"""The calibrated estimator. `docs/theory.md` derives it."""
