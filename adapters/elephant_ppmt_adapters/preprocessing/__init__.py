"""Neo to Neo: trials, joined Segments, and signals without artefacts, waveforms or conduction."""
