"""Turns a `[cluster]` table into a dask client."""
