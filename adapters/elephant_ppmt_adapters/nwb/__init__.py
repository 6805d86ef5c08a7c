"""NWB to Neo: files as Blocks. pynwb is imported only when a file is read."""
