"""Valuations of any claim over `financial` and `actuarial`, in memory or lazy on Dask."""
