"""Figures from simulated scenarios, and their errors."""
