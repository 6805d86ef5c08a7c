"""From block sums to estimates with tests and confidence intervals, on NumPy arrays."""
