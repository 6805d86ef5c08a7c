"""How a result lies in a Neo Block, and in NWB and NIX files."""
