"""Estimators on NumPy arrays, in seconds and hertz. Nothing here knows Neo, units or NWB."""
