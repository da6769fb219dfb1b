"""Market scenarios: our own models, the affine market and outside files."""
