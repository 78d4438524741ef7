"""Whether a detector's probabilities are too sure: the errors that they make, beside those that they expect."""

from typing import NamedTuple

import numpy as np

from jaxmcad.metrics.curves import ErrorCurve, decides_at_half
from jaxmcad.metrics.intervals import TAIL

_TOLERATED = 1.25  # An approximate posterior may make so many times the errors that it expects, even on its own model.


class Calibration(NamedTuple):
    made: float
    expected: float
    trials: int
    is_too_sure: bool


def calibration(curve: ErrorCurve) -> Calibration | None:
    """None if its scores are no probabilities. Those that are only 0 and 1 are taken to be decisions."""
    from scipy import special

    sums = curve.made_and_expected
    made, expected = sums.errors, sums.devices
    if not (sums.trials and decides_at_half(curve) and (expected or curve.fractions)):
        return None
    if made <= expected:
        return Calibration(made, expected, sums.trials, False)
    # Errors come in bursts, so the lower limit is Poisson's for the number of those.
    scatter = sums.errors_squared - 2 * sums.errors_by_devices + sums.devices_squared
    burst = max(1, (scatter - (made - expected) ** 2 / sums.trials) / made)
    fewest = burst * special.gammaincinv(made / burst, TAIL)
    return Calibration(made, expected, sums.trials, bool(fewest > _TOLERATED * expected))


def columns(curve: ErrorCurve) -> dict[str, float]:
    made, expected, trials, _ = calibration(curve) or (np.nan, np.nan, 0, False)
    return {"errors_made": made, "errors_expected": expected, "errors_trials": trials}
