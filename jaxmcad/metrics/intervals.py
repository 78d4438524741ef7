"""95% confidence intervals for an error rate, with the trial as the independent unit."""

from typing import Any, NamedTuple

import numpy as np

from jaxmcad.metrics.tally import MetricSums, Sums

TAIL = 0.025
_WIDEST = np.log(1e9)  # Limits that are further than this factor from the estimate say nothing.


class Rate(NamedTuple):
    """An error rate with its 95% confidence interval: three numbers, or three arrays over the thresholds."""

    estimate: Any
    low: Any
    high: Any

    def __format__(self, form: str) -> str:
        """With a format such as `.3f`, it is the estimate."""
        return format(self.estimate, form) if form else str(self)

    def __float__(self) -> float:
        return float(self.estimate)

    def __str__(self) -> str:
        if np.ndim(self.estimate):
            return repr(self)
        if np.isnan(self.estimate):
            return "no data"
        return f"{self.estimate:.2e} [{self.low:.2e}, {self.high:.2e}]" if self.estimate else f"< {self.high:.1e}"


class PartialRate(Rate):
    """A rate over only `trials` of a study's trials, since it was not recorded for the others."""

    trials: int

    def __str__(self) -> str:
        return f"{super().__str__()} (from {self.trials} trials only)" if self.trials else "not recorded"

    __repr__ = __str__


def rates(sums: Sums | MetricSums) -> Rate:
    """Clopper-Pearson intervals at an effective sample size, after Korn and Graubard (Survey Methodology, 1998).

    Errors come in bursts, so the variance is taken between trials, and the number of devices is scaled down to the
    binomial sample that would have that variance. With no error seen, nothing is known of the bursts: the bound is
    then the one for the chance that a trial has any error.
    """
    from scipy import special

    errors, errors_squared, devices = (
        np.asarray(each, float) for each in (sums.errors, sums.errors_squared, sums.devices)
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        rate, variance, trials = _moments(sums)
        binomial = np.minimum(rate * (1 - rate) / variance, devices)

        def size(freedom: np.ndarray) -> np.ndarray:
            caution = (special.ndtri(TAIL) / special.stdtrit(np.maximum(freedom, 1), TAIL)) ** 2
            return np.where((rate > 0) & (rate < 1), np.fmax(binomial * caution, trials), trials)

        # A run that missed the large bursts underrates both the rate and its variance. So the upper limit's degrees
        # of freedom follow the number of trials that share the errors; the constants were set by simulated coverage.
        below, above = size(trials - 1), size(np.minimum(errors**2 / errors_squared / 2 + 1.5, trials - 1))
        low = np.where(rate > 0, special.betaincinv(below * rate, below * (1 - rate) + 1, TAIL), 0)
        high = np.where(rate < 1, special.betaincinv(above * rate + 1, above * (1 - rate), 1 - TAIL), 1)
    return Rate(rate, low, high)


def ratio(sums: Sums | MetricSums, per_trial: float) -> Rate:
    """For squared errors over energies, with `per_trial` active devices: Student's interval for the logarithm.

    The degrees of freedom follow the number of trials that share either sum, since a few can hold nearly all of it.
    The limits also allow for what a run may not have shown: a few missed devices, and a few strong ones.
    """
    from scipy import special

    with np.errstate(all="ignore"):
        rate, variance, trials = _moments(sums)
        freedom = np.fmin(trials, np.square(sums.errors) / np.float64(sums.errors_squared)) - 1
        margin, unseen = -special.stdtrit(freedom, TAIL) * np.sqrt(variance) / rate, -np.log(TAIL) / trials
        margin *= 1 + 2 / np.sqrt(freedom + 1)  # Skew fades at this pace; the 2 was set by simulated coverage.
        low = rate * np.exp(-np.hypot(margin, np.log1p(unseen)))
        high = rate + np.hypot(rate * np.expm1(margin), unseen / per_trial)
    return Rate(rate, low, high) if np.isfinite(high) and margin < _WIDEST else Rate(rate, 0.0, np.inf)


def of_metric(sums: MetricSums) -> Rate:
    """The interval that suits the values so far: counts of cases, other numbers of one sign, or any numbers."""
    if not sums.not_counts:
        return rates(sums)
    from scipy import special

    with np.errstate(all="ignore"):
        mean, variance, trials = _moments(sums)
        margin = np.nan_to_num(-special.stdtrit(trials - 1, TAIL) * np.sqrt(variance), nan=np.inf, posinf=np.inf)
        # Values that have not varied yet may still do so. Allow for a rare change that is as large as their mean.
        unseen = np.nan_to_num(-np.log(TAIL) / trials * abs(mean))
    found = ratio(sums, np.inf) if not sums.negative and sums.errors else Rate(mean, mean - margin, mean + margin)
    if sums.negative:
        return Rate(mean, np.minimum(found.low, mean - unseen), np.maximum(found.high, mean + unseen))
    return found._replace(high=np.maximum(found.high, mean + unseen))  # `ratio` allows for it on the low side.


def of_few_samples(sums: MetricSums) -> Rate:
    """Student's interval for the logarithm, for positive values that have no rare bursts."""
    from scipy import special

    with np.errstate(all="ignore"):
        mean, variance, samples = _moments(sums)
        margin = -special.stdtrit(samples - 1, TAIL) * np.sqrt(variance) / mean
    factor = np.exp(margin) if margin < _WIDEST else np.inf
    return Rate(float(mean), float(mean / factor), float(mean * factor))


def _moments(sums: Sums | MetricSums) -> tuple[Any, Any, Any]:
    """The ratio, its variance between trials, and the effective number of trials."""
    _, errors, errors_squared, errors_by_devices, devices, devices_squared = (
        np.asarray(each, float) for each in sums[:6]
    )
    rate = errors / devices
    # A trial is evidence only as far as it holds devices: this many trials of equal size would say as much.
    trials = devices**2 / devices_squared
    scatter = errors_squared - 2 * rate * errors_by_devices + rate**2 * devices_squared
    return rate, np.maximum(scatter, 0) * trials / (trials - 1) / devices**2, trials
