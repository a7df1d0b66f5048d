"""Which mode of an array is which. This module imports no numpy, so that `--help` can use it."""

# An image is rows x columns x bands.
BAND_AXIS = 2
# A set of images has one more mode, which runs over them.
SAMPLE_AXIS = 3
