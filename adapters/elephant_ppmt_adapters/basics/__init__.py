"""What all adapters build on: physical units, Neo's types, time grids, filters and messages."""
