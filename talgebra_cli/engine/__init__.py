"""Arrays in, arrays out: the methods of the paper as sources of slices for one algorithm."""
