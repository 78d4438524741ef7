"""Error counts, summed over trials. They are integers, so neither the order nor the batching can change them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

# Estimates pile up at 0 and 1, so the grid is even in the middle and geometric towards both ends.
THRESHOLDS = np.unique(
    np.r_[np.arange(201) / 200, 10.0 ** (np.arange(-120, -23) / 10), 1 - 10.0 ** (np.arange(-60, -23) / 10)]
)
HALF = int(np.searchsorted(THRESHOLDS, 0.5))


class Counts(NamedTuple):
    """Each trial's missed detections (row 0) and false alarms (row 1), and its active and idle devices."""

    errors: Int[np.ndarray, "trials 2 thresholds"]
    devices: Int[np.ndarray, "trials 2"]

    @classmethod
    def of(cls, scores: Float[np.ndarray, "trials D"], active: Bool[np.ndarray, "trials D"]) -> "Counts":
        """A device is declared active when its score is over the threshold, which NaN never is."""
        first_unmet = np.searchsorted(THRESHOLDS, np.where(np.isnan(scores), 0, scores))
        histogram = np.zeros((len(scores), 2, THRESHOLDS.size + 1), np.int64)
        np.add.at(histogram, (np.arange(len(scores))[:, None], (~active).astype(int), first_unmet), 1)
        devices, undeclared = histogram.sum(-1), histogram.cumsum(-1)[..., :-1]
        return cls(np.stack([undeclared[:, 0], devices[:, 1:] - undeclared[:, 1]], axis=1), devices)

    def first(self, trials: int) -> "Counts":
        return Counts(self.errors[:trials], self.devices[:trials])


class Tally(NamedTuple):
    """The sums from which a ratio and its variance between trials follow, in the rows of `Counts`."""

    trials: Int[np.ndarray, ""]
    errors: Int[np.ndarray, "2 thresholds"]
    errors_squared: Int[np.ndarray, "2 thresholds"]
    errors_by_devices: Int[np.ndarray, "2 thresholds"]
    devices: Int[np.ndarray, "2 1"]
    devices_squared: Int[np.ndarray, "2 1"]

    @classmethod
    def of(cls, counts: Counts) -> "Tally":
        e, n = counts.errors, counts.devices[..., None]
        return cls(np.array(len(e)), *(term.sum(0) for term in (e, e * e, e * n, n, n * n)))

    @classmethod
    def empty(cls) -> "Tally":
        return cls.of(Counts.of(np.zeros((0, 1)), np.zeros((0, 1), bool)))

    def plus(self, other: "Tally") -> "Tally":
        return Tally(*(np.asarray(mine + theirs) for mine, theirs in zip(self, other, strict=True)))
