"""Arrays to numbers with errors: tests, intervals, bands and comparisons."""
