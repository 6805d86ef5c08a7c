"""The PPMT-ESD estimator as the paper prints it."""
