"""The estimator of Rupasinghe & Babadi as the paper prints it, and its state-space baseline."""
