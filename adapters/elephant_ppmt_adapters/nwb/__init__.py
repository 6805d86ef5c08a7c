"""NWB files as Neo Blocks. pynwb is imported only when a file is read."""
