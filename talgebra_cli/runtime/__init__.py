"""What running takes: threads, processes, Dask, memory, signals and staged files."""
