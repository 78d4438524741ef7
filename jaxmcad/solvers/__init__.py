"""One file for each algorithm. `base.Solver` says what an algorithm provides."""
