"""Stresses: a model with changed assumptions, which is valued on the base run's random numbers."""
