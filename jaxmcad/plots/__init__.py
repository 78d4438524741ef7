"""Pictures of studies and solutions."""
