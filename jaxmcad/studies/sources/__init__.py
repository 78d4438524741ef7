"""A scenario of any kind, adapted to what a study needs."""
