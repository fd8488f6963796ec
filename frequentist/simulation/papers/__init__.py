"""For each paper: its designs with their true coefficients, its comparators, and its published cells."""
