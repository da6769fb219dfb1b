"""Robust values: Hainaut, Devolder and Pelsser's closed forms, and shifts of untraded risks on any book."""
