"""Methods that rules prescribe, and the roll-forward: Solvency II's standard formula, IFRS 17 and the bridge."""
