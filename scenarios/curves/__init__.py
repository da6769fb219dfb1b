"""Today's term structure of interest, from a file or extrapolated."""
