"""Files to a Raster and back, one module a format."""
