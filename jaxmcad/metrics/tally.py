"""Error counts, summed over trials. They are integers, so the batching cannot change them."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmcad.metrics.thresholds import MOST_BITS, Thresholds, refine

Scores = Float[np.ndarray, "trials D"]
Marks = Bool[np.ndarray, "trials D"]
AT_HALF, TOP_K = "channel_error_at_half", "channel_error_top_k"  # Metrics, by how devices are declared active.
_TIE_SEED = 0x7135


class Sums(NamedTuple):
    """The sums over trials from which a ratio, errors over devices, and its variance between trials follow."""

    trials: Any = 0
    errors: Any = 0
    errors_squared: Any = 0
    errors_by_devices: Any = 0
    devices: Any = 0
    devices_squared: Any = 0

    @classmethod
    def of(cls, errors: Int[np.ndarray, "trials"], devices: Int[np.ndarray, "trials"]) -> "Sums":
        terms = errors, errors**2, errors * devices, devices, devices**2
        return cls(len(errors), *(term.sum().item() for term in terms))

    def plus(self, other: "Sums") -> "Sums":
        return Sums(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))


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
    metrics: dict[str, Sums]  # Each counts its own trials, since a file may be older than the metric.

    @classmethod
    def empty(cls) -> "Tally":
        thresholds, bits = refine(np.zeros(0), MOST_BITS, np.zeros(0))
        errors, devices = np.zeros((2, len(thresholds)), np.int64), np.zeros((2, 1), np.int64)
        return cls(0, errors, errors, errors, devices, devices, thresholds, bits, {})

    def at(self, thresholds: Any) -> Sums:
        """Each threshold gets the counts of the nearest counted one that is not above it."""
        index = np.searchsorted(self.thresholds, np.atleast_1d(thresholds), side="right") - 1
        errors = (each[:, index] for each in (self.errors, self.errors_squared, self.errors_by_devices))
        return Sums(self.trials, *errors)._replace(devices=self.devices, devices_squared=self.devices_squared)

    def metric(self, name: str) -> Sums:
        return self.metrics.get(name, Sums())

    def add(self, scores: Scores, active: Marks) -> "Tally":
        """With the next trials. A device is declared active when its score is over the threshold; NaN is an error."""
        unknown, scores = np.isnan(scores), nan_as_errors(scores, active)
        order = np.argsort(scores, axis=1)
        scores, active, unknown = (np.take_along_axis(each, order, 1) for each in (scores, active, unknown))

        thresholds, bits = refine(self.thresholds, self.bits, scores)
        sums = self.at(thresholds).plus(_errors(scores, active, thresholds))
        counts = active.sum(1)
        missed = counts - _found_among_highest(scores, active & ~unknown, counts, self.trials)
        recovered = (missed == 0) & ~unknown.any(1)
        new = {"top_k_miss": Sums.of(missed, counts), "exact_recovery": Sums.of(1 * recovered, np.ones_like(counts))}
        metrics = self.metrics | {name: self.metric(name).plus(more) for name, more in new.items()}
        return Tally(*sums, thresholds, bits, metrics)

    def add_ratio(self, name: str, terms: Float[np.ndarray, "trials 2"]) -> "Tally":
        """With real numerators and denominators. They are added one by one, so that batching cannot change the sums."""
        sums = functools.reduce(Sums.plus, (Sums.of(*pair) for pair in terms[..., None]), self.metric(name))
        return self._replace(metrics=self.metrics | {name: sums})


def nan_as_errors(scores: Scores, active: Marks) -> Scores:
    return np.where(np.isnan(scores), np.where(active, -np.inf, np.inf), scores)


def _errors(rising: Scores, active: Marks, thresholds: Thresholds) -> Sums:
    """As the threshold passes the r-th score of a trial, the count under it grows by 1, and its square by 2r − 1."""
    passed_at = np.searchsorted(thresholds, rising)

    def undeclared(kind: Marks) -> Sums:
        devices, rank, bins = kind.sum(1), kind.cumsum(1)[kind], passed_at[kind]
        steps = (np.bincount(bins, step, len(thresholds) + 1) for step in (None, 2 * rank - 1, devices.repeat(devices)))
        counts = (step[:-1].astype(np.int64).cumsum() for step in steps)
        return Sums(len(kind), *counts)._replace(devices=devices.sum()[None], devices_squared=(devices @ devices)[None])

    missed, quiet = undeclared(active), undeclared(~active)
    false = quiet._replace(
        errors=quiet.devices - quiet.errors,
        errors_squared=quiet.devices_squared - 2 * quiet.errors_by_devices + quiet.errors_squared,
        errors_by_devices=quiet.devices_squared - quiet.errors_by_devices,
    )
    return Sums(len(rising), *map(np.stack, zip(missed[1:], false[1:], strict=True)))


def _found_among_highest(rising: Scores, wanted: Marks, counts: Int[np.ndarray, "trials"], first: int) -> np.ndarray:
    """How many wanted devices are among each trial's `counts` highest. Lots, seeded by its number, settle ties."""
    lowest = np.take_along_axis(rising, -np.maximum(counts, 1)[:, None], 1)
    above, tied = rising > lowest, rising == lowest
    places, good, bad = counts - above.sum(1), (tied & wanted).sum(1), (tied & ~wanted).sum(1)
    lucky = np.minimum(good, places)
    for row in np.flatnonzero((good > 0) & (bad > 0) & (places < good + bad)).tolist():
        lucky[row] = np.random.default_rng([_TIE_SEED, first + row]).hypergeometric(good[row], bad[row], places[row])
    return (above & wanted).sum(1) + lucky
