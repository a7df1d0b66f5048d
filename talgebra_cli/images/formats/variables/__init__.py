"""Files of named arrays: HDF5, netCDF and Zarr, with the layouts of EMIT, NEON and PRISMA."""
