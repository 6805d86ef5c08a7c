"""What every estimator builds on: layout, tapers, products and pooling, on NumPy arrays."""
