"""The Solvency II position, by the standard formula. Articles are those of Delegated Regulation 2015/35."""
