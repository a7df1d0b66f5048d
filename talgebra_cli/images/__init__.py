"""Image files to a `Raster` and back.

Start at `header` and `model`, which define an image, and then at `reading` and `writing`. Each
file format has a module in `formats`.
"""
