"""Files of named arrays: HDF5, netCDF and Zarr, with the layouts of EMIT, NEON and PRISMA.

`stores.py` opens a file. `sensors.py` or `conventions.py` finds the image's `Layout` in it, with
the help of `attributes.py` and `georeferencing.py`. `reader.py` then reads windows by that layout.
"""
