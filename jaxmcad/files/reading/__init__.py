"""What the variables of a file mean: which one has which role, and which axis is which."""
