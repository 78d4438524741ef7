"""The counts that show whether probabilities can be trusted."""

import numpy as np
from jaxtyping import ArrayLike, Float


def error_counts(probability: Float[ArrayLike, "... D"], truth: Float[ArrayLike, "... D"]) -> dict[str, float]:
    """The errors made at 0.5, those that the probabilities expect, and those made at odds of over 1,000 to 1."""
    probability = np.asarray(probability)
    doubt, wrong = np.minimum(probability, 1 - probability), (probability > 0.5) != np.asarray(truth)
    return {"made": wrong.sum(), "expected": doubt.sum(), "sure": (wrong & (doubt < 1e-3)).sum()}
