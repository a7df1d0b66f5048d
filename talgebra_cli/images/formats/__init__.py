"""Readers and writers, one module for each file format. `table.py` lists them all."""
