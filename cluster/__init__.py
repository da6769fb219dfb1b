"""Reads the run file, builds the Dask graph, writes the store, and is the command line."""

__all__: list[str] = []
