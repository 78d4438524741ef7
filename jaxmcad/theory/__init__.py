"""What the model says before any detector is run: information, identifiability, limiting errors and a bound."""
