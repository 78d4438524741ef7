"""Studies on disk: the study file, resuming it, and the exports."""
