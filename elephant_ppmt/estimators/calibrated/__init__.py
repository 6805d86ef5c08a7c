"""The calibrated estimator. `docs/calibrated.md` derives it."""
