"""Run time as a metric.

A trial's numerator is its seconds, or NaN if it was padded. Its denominator is 0 if it was in a thread's first call of
the detector, which often loads or compiles code. Trials that ran in one call share its time, and count as one sample.
"""

import numpy as np

from jaxmcad.metrics.intervals import Rate, of_few_samples
from jaxmcad.metrics.ledger import Terms
from jaxmcad.metrics.tally import MetricSums

SECONDS = "seconds"


def mean_time(terms: Terms) -> Rate:
    (calls,) = by_call(*timed(terms))
    return of_few_samples(MetricSums().add(*calls.T)) if len(calls) else Rate(np.nan, 0.0, np.inf)


def timed(*detectors: Terms) -> list[Terms]:
    """The trials whose times count for all of these detectors. First calls count only if there is nothing else."""
    every = np.stack(detectors)
    is_own = ~np.isnan(every).any((0, 2))
    is_warm = is_own & (every[..., 1] > 0).all(0)
    seconds = every[:, is_warm if is_warm.any() else is_own, 0]
    return [np.column_stack([each, np.ones_like(each)]) for each in seconds]


def by_call(*detectors: Terms) -> list[Terms]:
    """The sums over each run of trials that share a call of any of these detectors."""
    is_start = np.all([np.diff(each[:, 0], prepend=np.nan) != 0 for each in detectors], axis=0)
    return [np.add.reduceat(each, np.flatnonzero(is_start)) for each in detectors]
