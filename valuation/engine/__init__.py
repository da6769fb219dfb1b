"""value = Σ payment × chance × level × deflator, for a block of policies in a block of scenarios.

`routing` sees which axes each factor has, and picks one of three contractions. `policy_paths` is their slow reference.
"""
