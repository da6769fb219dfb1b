"""One-year loadings along joint paths of market and mortality, by least-squares Monte Carlo.

`slices` sums the book into a few figures for each year and path. `states` turns those into a small state.
`random_deaths` adds a finite pool's own fluctuation. `backward` regresses year by year, and `one_year`
applies the principle to the fitted sensitivities. No loading ever comes from a regression's residuals.
`tasks` lays these out, and `time_consistent` has the two methods.
"""
