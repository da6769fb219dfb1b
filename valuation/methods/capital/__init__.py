"""Solvency capital: the net asset value at a horizon, and its distribution."""
