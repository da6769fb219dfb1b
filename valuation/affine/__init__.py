"""Books in the affine market: by simulation, and by transform where that is exact."""
