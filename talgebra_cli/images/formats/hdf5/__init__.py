"""HDF5 and netCDF-4, with the published layouts of EMIT, NEON and PRISMA."""
