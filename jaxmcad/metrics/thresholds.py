"""The thresholds at which errors are counted, for scores in any unit."""

import numpy as np
from jaxtyping import Float

Thresholds = Float[np.ndarray, "thresholds"]

# For activities and probabilities. They pile up at 0 and 1, so this is even in the middle and geometric at both ends.
STANDARD = np.unique(
    np.r_[np.arange(201) / 200, 10.0 ** (np.arange(-120, -23) / 10), 1 - 10.0 ** (np.arange(-60, -23) / 10)]
)
# Binary digits after the leading one. With none, only the standard thresholds are counted.
MOST_BITS, FEWEST_BITS, NO_BITS = 24, 6, 0
_ENOUGH = 4096


def refine(thresholds: Thresholds, bits: int, scores: Float[np.ndarray, "..."]) -> tuple[Thresholds, int]:
    """Add a threshold just at or above each score, and drop digits from all until they are few enough.

    Each grid holds the next coarser one. So counts made earlier stay exact, and the end does not depend on batching.
    """
    if bits == NO_BITS:
        return STANDARD, bits
    own = np.r_[np.setdiff1d(thresholds, STANDARD, assume_unique=True), scores.ravel()]
    while True:
        own = np.unique(_round_up(own, bits))
        thresholds = np.unique(np.r_[-np.inf, STANDARD, own[np.isfinite(own)]])
        if len(thresholds) <= _ENOUGH or bits == FEWEST_BITS:
            return thresholds, bits
        bits -= 1


def _round_up(values: np.ndarray, bits: int) -> np.ndarray:
    mantissa, exponent = np.frexp(values)
    with np.errstate(over="ignore"):
        return np.ldexp(np.ceil(np.ldexp(mantissa, bits + 1)), exponent - bits - 1) + 0.0  # No negative zero.
