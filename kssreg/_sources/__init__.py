"""Fit rows that come a block of workers at a time, from files, queries or a Dask cluster."""
