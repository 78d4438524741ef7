"""What follows from an estimate: the check of fit, and the channel estimates."""
