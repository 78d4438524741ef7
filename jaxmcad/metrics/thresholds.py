"""The thresholds at which errors are counted, for scores in any unit."""

import decimal

import numpy as np
from jaxtyping import Float, Int

Thresholds = Float[np.ndarray, "thresholds"]


def _powers_of_ten(tenths: range) -> Thresholds:
    """In decimal arithmetic, which gives the same bits on every machine. NumPy's powers depend on the processor."""
    context = decimal.Context(prec=30, rounding=decimal.ROUND_HALF_EVEN, traps=[])
    return np.array([float(context.power(10, decimal.Decimal.from_float(each / 10))) for each in tenths])


# For activities and probabilities. They pile up at 0 and 1, so this is even in the middle and geometric at both ends.
STANDARD = np.unique(np.r_[np.arange(201) / 200, _powers_of_ten(range(-120, -23)), 1 - _powers_of_ten(range(-60, -23))])
# Binary digits after the leading one. With none, only the standard thresholds are counted.
MOST_BITS, FEWEST_BITS, NO_BITS = 24, 6, 0
_ENOUGH = 4096
_LAST_BITS = 1e-13  # No threshold that `refine` adds is nearer to a standard one than 2e-10 of its size.


def refine(thresholds: Thresholds, bits: int, scores: Float[np.ndarray, "..."]) -> tuple[Thresholds, int]:
    """Add a threshold just at or above each score, and drop digits from all until they are few enough.

    Each grid holds the next coarser one. So counts made earlier stay exact, and the end does not depend on batching.
    """
    if bits == NO_BITS:
        return STANDARD, bits
    # Most scores are 0, which is a standard threshold.
    own = np.r_[np.setdiff1d(thresholds, STANDARD, assume_unique=True), scores[scores != 0]]
    while True:
        own = np.unique(_round_up(own, bits))
        thresholds = np.unique(np.r_[-np.inf, STANDARD, own[np.isfinite(own)]])
        if len(thresholds) <= _ENOUGH or bits == FEWEST_BITS:
            return thresholds, bits
        bits -= 1


def standardised(stored: Thresholds) -> tuple[Thresholds, Int[np.ndarray, "thresholds"]]:
    """A file's thresholds with the standard ones exact, and the place in the file of each one's counts.

    Up to version 0.3.0, their last bits depended on the processor. Of two that stand for one, the nearer is kept.
    """
    above = np.searchsorted(STANDARD, stored * (1 - _LAST_BITS)).clip(max=len(STANDARD) - 1)
    distance = abs(stored - STANDARD[above])
    exact = np.where(distance <= _LAST_BITS * STANDARD[above], STANDARD[above], stored)
    nearest_first = np.argsort(distance, kind="stable")
    thresholds, first = np.unique(exact[nearest_first], return_index=True)
    return thresholds, nearest_first[first]


def _round_up(values: np.ndarray, bits: int) -> np.ndarray:
    mantissa, exponent = np.frexp(values)
    with np.errstate(over="ignore"):
        return np.ldexp(np.ceil(np.ldexp(mantissa, bits + 1)), exponent - bits - 1) + 0.0  # No negative zero.
