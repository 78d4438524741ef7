"""Error counts and metrics, summed over trials in a way that the batching cannot change."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmcad.declaring import Marks, Scores
from jaxmcad.metrics.thresholds import MOST_BITS, Thresholds, refine


class Sums(NamedTuple):
    """The sums over trials from which a ratio, errors over devices, and its variance between trials follow."""

    trials: Any = 0
    errors: Any = 0
    errors_squared: Any = 0
    errors_by_devices: Any = 0
    devices: Any = 0
    devices_squared: Any = 0

    def plus(self, other: "Sums") -> "Sums":
        return Sums(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))


class MetricSums(NamedTuple):
    """`Sums` of a metric's numerators and denominators, and what kind of numbers they were."""

    trials: int = 0
    errors: float = 0
    errors_squared: float = 0
    errors_by_devices: float = 0
    devices: float = 0
    devices_squared: float = 0
    not_counts: int = 0  # The trials whose value was not so many cases out of so many.
    negative: int = 0

    def add(self, numerators: Float[np.ndarray, "trials"], denominators: Float[np.ndarray, "trials"]) -> "MetricSums":
        top, bottom = np.asarray(numerators, float), np.asarray(denominators, float)
        counts = are_counts(top, bottom)
        terms = np.column_stack([top**0, top, top**2, top * bottom, bottom, bottom**2, ~counts, top < 0])
        totals = np.vstack([self, terms]).cumsum(0)[-1].tolist()  # One by one, so that they are always rounded alike.
        return MetricSums(*(int(total) if total.is_integer() and abs(total) < 2**53 else total for total in totals))


def are_counts(top: Float[np.ndarray, "trials"], bottom: Float[np.ndarray, "trials"]) -> Bool[np.ndarray, "trials"]:
    """Whether each value is so many cases out of so many."""
    return (top >= 0) & (top <= bottom) & (top % 1 == 0) & (bottom % 1 == 0)


class Tally(NamedTuple):
    """`Sums` at each threshold, for missed detections (row 0) and false alarms (row 1); and those that need none."""

    trials: int
    errors: Int[np.ndarray, "2 thresholds"]
    errors_squared: Int[np.ndarray, "2 thresholds"]
    errors_by_devices: Int[np.ndarray, "2 thresholds"]
    devices: Int[np.ndarray, "2 1"]
    devices_squared: Int[np.ndarray, "2 1"]
    thresholds: Thresholds
    bits: int
    metrics: dict[str, MetricSums]  # Each counts its own trials, since a file may be older than the metric.

    @classmethod
    def empty(cls) -> "Tally":
        thresholds, bits = refine(np.zeros(0), MOST_BITS, np.zeros(0))
        errors, devices = np.zeros((2, len(thresholds)), np.int64), np.zeros((2, 1), np.int64)
        return cls(0, errors, errors, errors, devices, devices, thresholds, bits, {})

    def at(self, thresholds: Any) -> Sums:
        """Each threshold gets the counts of the nearest counted one that is not above it."""
        index = np.searchsorted(self.thresholds, np.atleast_1d(thresholds), side="right") - 1
        errors = (each.take(index, 1) for each in (self.errors, self.errors_squared, self.errors_by_devices))
        return Sums(self.trials, *errors)._replace(devices=self.devices, devices_squared=self.devices_squared)

    def metric(self, name: str) -> MetricSums:
        return self.metrics.get(name, MetricSums())

    def add(self, scores: Scores, active: Marks, metrics: Mapping[str, Any]) -> "Tally":
        """With the next trials, and each metric's numerators and denominators in them.

        A device is declared active when its score is over the threshold.
        """
        thresholds, bits = refine(self.thresholds, self.bits, scores)
        sums = self.at(thresholds).plus(_errors(scores, active, thresholds))
        grown = {name: self.metric(name).add(*terms) for name, terms in metrics.items()}
        return Tally(*sums, thresholds, bits, self.metrics | grown)


def _errors(scores: Scores, active: Marks, thresholds: Thresholds) -> Sums:
    missed, quiet = (_undeclared(scores, kind, thresholds) for kind in (active, ~active))
    false = quiet._replace(
        errors=quiet.devices - quiet.errors,
        errors_squared=quiet.devices_squared - 2 * quiet.errors_by_devices + quiet.errors_squared,
        errors_by_devices=quiet.devices_squared - quiet.errors_by_devices,
    )
    return Sums(len(scores), *map(np.stack, zip(missed[1:], false[1:], strict=True)))


def _undeclared(scores: Scores, kind: Marks, thresholds: Thresholds) -> Sums:
    """The sums for the devices of one kind whose scores are not over each threshold.

    As the threshold passes the r-th lowest score of a trial, the count grows by 1, and its square by 2r − 1. Equal
    scores are passed together: from the count a to the count b, the square grows by b² − a².
    """
    devices = kind.sum(1)
    rising = np.sort(np.where(kind, scores, np.inf))[:, : devices.max(initial=0)]
    is_last = np.ones(rising.shape, bool)  # Of its equals. Most scores are 0, so this leaves few.
    is_last[:, :-1] = rising[:, :-1] != rising[:, 1:]
    trial, place = np.nonzero(is_last & (rising < np.inf))
    after = place + 1
    before = np.where(np.diff(trial, prepend=-1) > 0, 0, np.roll(after, 1))
    passed_at = np.searchsorted(thresholds, rising[trial, place])
    steps = after - before, after**2 - before**2, (after - before) * devices[trial]
    counts = (np.bincount(passed_at, step, len(thresholds) + 1)[:-1].astype(np.int64).cumsum() for step in steps)
    return Sums(len(kind), *counts)._replace(devices=devices.sum()[None], devices_squared=(devices @ devices)[None])
