"""From spikes and signals to spectra, on NumPy arrays in seconds and hertz."""
