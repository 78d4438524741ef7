"""`solve`, its loop and its derivatives, and a file for each algorithm, as `base.Solver` describes it."""
