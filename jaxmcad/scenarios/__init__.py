"""Random networks, signatures, activity and channels."""
