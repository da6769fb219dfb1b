"""Compiled projection of policies, and its product with survival."""
