"""Each option defined once, and flags and configs turned into small typed requests."""
