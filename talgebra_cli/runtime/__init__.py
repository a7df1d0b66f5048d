"""Support for running jobs: threads, processes, Dask, memory limits, signals and staged files."""
