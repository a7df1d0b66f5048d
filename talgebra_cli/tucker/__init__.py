"""The Tucker decomposition of ordinary arrays: the one algorithm behind every method."""
