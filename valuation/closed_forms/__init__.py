"""Values that need no simulation: formulas, affine transforms and cliquets."""
