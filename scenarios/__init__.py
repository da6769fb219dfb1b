"""Curves, market and mortality models, and the readers of their files. Nothing here is public yet."""

__all__: list[str] = []
