"""The difference between two detectors on the same trials.

A hard trial is hard for both, and that cancels in the difference. So its interval is often far narrower than theirs.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmcad.metrics import times
from jaxmcad.metrics.curves import ErrorCurve, terms_by_trial
from jaxmcad.metrics.intervals import TAIL
from jaxmcad.metrics.ledger import Terms, quotients
from jaxmcad.metrics.tally import are_counts

Shares = Float[np.ndarray, "trials"]
# Each limit allows for so many trials that the run did not show. Both constants were set by simulated coverage.
_UNSEEN = 1.25
_DOUBT = 2  # If n trials show how large such a trial is, it is taken to be 1 + _DOUBT / n times as large.
_ROUNDING = 1e-9


class Comparison(NamedTuple):
    """What `Study.compare` returns. The difference is significant if its interval does not hold 0.

    Attributes:
        estimate: The first detector's value less the second's.
        low: The lower end of a 95% interval for that difference.
        high: Its upper end.
        wins: The number of trials in which the first's value was lower.
        losses: The number in which it was higher.
        trials: The number of trials that were compared.
    """

    estimate: float
    low: float
    high: float
    wins: int
    losses: int
    trials: int

    def __str__(self) -> str:
        return (
            f"{self.estimate:.2e} [{self.low:.2e}, {self.high:.2e}]; in {self.trials} trials, "
            f"the first was lower in {self.wins} and higher in {self.losses}"
        )


def compared(first: ErrorCurve, second: ErrorCurve, metric: str) -> Comparison:
    if (first.point, first.trials) != (second.point, second.trials):
        raise ValueError(f"{first.detector} and {second.detector} did not run on the same trials.")
    pair = [terms_by_trial(curve, metric) for curve in (first, second)]
    is_known = ~np.isnan(pair[0][:, 0] + pair[1][:, 0])
    pair = times.timed(*pair) if metric == times.SECONDS else [terms[is_known] for terms in pair]
    if not all(terms[:, 1].any() for terms in pair):
        advice = " Padded trials have no time: run new ones with timed=True." * (metric == times.SECONDS)
        raise ValueError(f"No trial has a value of {metric} for both detectors.{advice}")
    mine, theirs = map(quotients, pair)
    interval = difference(*times.by_call(*pair) if metric == times.SECONDS else pair)
    return Comparison(*interval, int(np.sum(mine < theirs)), int(np.sum(mine > theirs)), len(mine))


def difference(first: Terms, second: Terms) -> tuple[float, float, float]:
    """Of the two ratios of sums, with its interval.

    That is Student's for the paired deviations. But detectors may differ in only a few trials, or in none so far, and
    then their variance says little. So each limit adds some trials that differ its way, as Agresti and Min's interval
    for paired proportions does. They are as large as the deviations that either detector has shown.
    """
    from scipy import special

    (first_rate, first_own), (second_rate, second_own) = _deviations(first), _deviations(second)
    estimate, paired = float(first_rate - second_rate), first_own - second_own
    # A trial is evidence only as far as it holds cases, as in `intervals.py`.
    trials = min(_sharing(first[:, 1]), _sharing(second[:, 1]))
    is_rate = are_counts(*first.T).all() and are_counts(*second.T).all()
    limit = 1.0 if is_rate else np.inf
    if trials <= 1:
        return estimate, -limit, limit

    unseen = min(max(map(_large_deviation, (first_own, second_own, paired))), limit / trials)
    whole_trial = (1 if is_rate else max(abs(first_rate), abs(second_rate))) / trials
    if unseen <= _ROUNDING * whole_trial:  # Nothing has varied yet.
        unseen = whole_trial
    # Values with no bound can have a long tail. Then only the few largest tell their variance.
    freedom = trials - 1 if is_rate or not paired.any() else min(trials - 1, 1 + _sharing((paired / unseen) ** 2))
    variance = paired @ paired * trials / (trials - 1) + _UNSEEN * unseen**2
    margin = float(_UNSEEN * unseen - special.stdtrit(freedom, TAIL) * np.sqrt(variance))
    return estimate, max(estimate - margin, -limit), min(estimate + margin, limit)


def _deviations(terms: Terms) -> tuple[float, Shares]:
    """The ratio of the sums, and each trial's share of its error."""
    top, bottom = terms.sum(0)
    return top / bottom, (terms[:, 0] - top / bottom * terms[:, 1]) / bottom


def _sharing(parts: Shares) -> float:
    """So many equal parts have the same sum and the same sum of squares."""
    return parts.sum() ** 2 / (parts @ parts)


def _large_deviation(deviations: Shares) -> float:
    """Their mean, in which each counts by its own size, on the side where that is larger. It is a burst's size."""
    sides = (np.maximum(sign * deviations, 0) for sign in (1, -1))
    return max((side @ side / side.sum() * (1 + _DOUBT / _sharing(side)) for side in sides if side.any()), default=0.0)
