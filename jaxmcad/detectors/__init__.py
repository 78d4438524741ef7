"""Running any detector, ours or a user's, and deciding from its scores."""
