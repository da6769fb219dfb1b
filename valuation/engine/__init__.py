"""Blocks of the factorised cube, in each kind of world, and one policy's paths."""
