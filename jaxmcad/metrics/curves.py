"""One detector's errors: its curve, and the figures that sum it up."""

import collections
import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxmcad.detector import FINISHED, NAN_SCORES
from jaxmcad.metrics.intervals import PartialRate, Rate, rates, ratio
from jaxmcad.metrics.tally import AT_HALF, TOP_K, Tally
from jaxmcad.metrics.thresholds import STANDARD, Thresholds
from jaxmcad.numerics.arrays import as_numbers

# The figures that need no threshold, with their titles. The table, the exports and the plots all follow this.
METRICS = {
    "equal_error_rate": "equal error rate",
    "top_k_miss": "top-k miss",
    "exact_recovery": "exact recovery",
    "channel_error": "channel error",
}


@dataclasses.dataclass(frozen=True, eq=False)
class ErrorCurve:
    """One detector's errors at one point of a sweep. A device is declared active when its score is over a threshold.

    Attributes:
        detector: The detector's name.
        point: The values of the swept parameters.
        statuses: How many trials ended with each `status.name`. Every trial counts in the rates, however it ended.
        seconds: The time spent detecting, summed over trials, without sampling or compiling.
        padded_trials: How many trials ran in the program of a larger point of the sweep. They took that point's time.
    """

    detector: str
    point: Mapping[str, Any]
    statuses: Mapping[str, int]
    seconds: float
    tally: Tally = dataclasses.field(repr=False)
    fractions: bool | None = dataclasses.field(default=None, repr=False)  # As its detections said, if they did.
    padded_trials: int = dataclasses.field(default=0, repr=False)

    @classmethod
    def from_scores(
        cls, scores: Float[ArrayLike, "trials D"], truth: Float[ArrayLike, "trials D"], detector: str = "scores"
    ) -> "ErrorCurve":
        """The curve of scores on independent trials: any real numbers, the higher the likelier to be active."""
        values, active = (
            np.atleast_2d(as_numbers(*pair, real=True)) for pair in (("scores", scores), ("truth", truth))
        )
        if values.ndim != 2 or values.shape != active.shape or not values.shape[1]:
            raise ValueError(
                f"scores and truth must both have shape (trials, D), not {values.shape} and {active.shape}."
            )
        if not np.isin(active, (0, 1)).all():
            raise ValueError("truth must hold only 0 and 1.")
        values = values.astype(float)
        statuses = collections.Counter(NAN_SCORES for row in np.isnan(values) if row.any())
        return cls(detector, {}, dict(statuses), 0.0, Tally.empty().add(values, active == 1))

    @property
    def trials(self) -> int:
        return int(self.tally.trials)

    @property
    def unconverged(self) -> int:
        """Trials in which the detector did not meet its stopping rule, or gave NaN."""
        return sum(count for name, count in self.statuses.items() if name not in FINISHED)

    @property
    def thresholds(self) -> Thresholds:
        """The standard ones for activities and probabilities. Other scores add their own."""
        return (STANDARD if decides_at_half(self) else self.tally.thresholds[1:]).copy()

    @property
    def missed_detection(self) -> Rate:
        """The share of active devices declared idle, at each threshold."""
        return error_rates(self, self.thresholds)[0]

    @property
    def false_alarm(self) -> Rate:
        """The share of idle devices declared active, at each threshold."""
        return error_rates(self, self.thresholds)[1]

    @property
    def top_k_miss(self) -> Rate:
        """The share of active devices missed, when as many of the highest scores are chosen as there are active."""
        return metric(self, "top_k_miss")

    @property
    def exact_recovery(self) -> Rate:
        """The share of trials in which that choice missed none."""
        return metric(self, "exact_recovery")

    @property
    def channel_error(self) -> Rate:
        """The squared error of the channel estimates over the channels' energy, each summed over all trials."""
        if "channel_error" not in recorded([self]):
            raise ValueError("channel_error was not recorded: run the trials with monte_carlo(..., channels=True).")
        return metric(self, "channel_error")

    @property
    def equal_error_rate(self) -> Rate:
        """Where the two rates meet."""
        missed, false = self._closed()
        if np.isnan(missed.estimate + false.estimate).any():
            return Rate(np.nan, 0.0, 1.0)
        estimate = _where_zero(missed.estimate - false.estimate, missed.estimate)
        # At any threshold, the meeting point lies between the two rates.
        return Rate(
            estimate, float(np.minimum(missed.low, false.low).max()), float(np.maximum(missed.high, false.high).min())
        )

    def at(self, threshold: float = 0.5) -> tuple[Rate, Rate]:
        """Missed detection and false alarm at one threshold.

        For activities and probabilities it is one of `thresholds`, which include every multiple of 0.005. For other
        scores it is any number, and is rounded down to the curve's resolution.
        """
        nearest = STANDARD[abs(STANDARD - threshold).argmin()]
        if abs(nearest - threshold) <= 1e-9 * nearest:
            threshold = nearest
        elif decides_at_half(self) or np.isnan(threshold):
            raise ValueError(f"threshold {threshold} was not counted; the nearest that was is {nearest}.")
        missed, false = (Rate(*(part.item() for part in rate)) for rate in error_rates(self, threshold))
        return missed, false

    def missed_detection_at(self, false_alarm: float) -> Rate:
        """Missed detection where the false-alarm rate is the given one. The interval allows for both rates' errors."""
        if not 0 < false_alarm < 1:
            raise ValueError(f"false_alarm must lie strictly between 0 and 1, not {false_alarm}.")
        missed, false = self._closed()
        if np.isnan(missed.estimate + false.estimate).any():
            return Rate(np.nan, 0.0, 1.0)
        estimate = _where_zero(false_alarm - false.estimate, missed.estimate)
        low = missed.low[false.low >= false_alarm].max(initial=0.0)
        return Rate(estimate, float(low), float(missed.high[false.high <= false_alarm].min(initial=1.0)))

    def _closed(self) -> tuple[Rate, Rate]:
        """The curve's corners, between its two certain ends: every device declared active, and none."""
        steps = np.diff(self.tally.errors[0]) != 0
        missed, false = error_rates(self, self.tally.thresholds[np.r_[True, steps] | np.r_[steps, True]])
        return Rate(*(np.r_[0, part, 1] for part in missed)), Rate(*(np.r_[1, part, 0] for part in false))


def recorded(curves: Iterable[ErrorCurve]) -> dict[str, str]:
    """`METRICS`, without the channel error unless it was asked for."""
    asked = any({AT_HALF, TOP_K} & set(curve.tally.metrics) for curve in curves)
    return {name: title for name, title in METRICS.items() if asked or name != "channel_error"}


def metric(curve: ErrorCurve, name: str) -> Rate:
    """One of `METRICS`. It says so if it does not cover all trials."""
    if name == "equal_error_rate":
        return curve.equal_error_rate
    if name == "channel_error":
        sums, active = (
            curve.tally.metric(AT_HALF if decides_at_half(curve) else TOP_K),
            curve.tally.metric("top_k_miss"),
        )
        found = ratio(sums, active.devices_squared / max(active.devices, 1))
    else:
        sums = curve.tally.metric(name)
        found = rates(sums)
    rate = Rate(*map(float, found))
    if sums.trials < curve.trials:
        rate = PartialRate(*rate)
        rate.trials = sums.trials
    return rate


def error_rates(curve: ErrorCurve, thresholds: Any) -> tuple[Rate, Rate]:
    both = rates(curve.tally.at(thresholds))
    return Rate(*(part[0] for part in both)), Rate(*(part[1] for part in both))


def decides_at_half(curve: ErrorCurve) -> bool:
    """Whether 0.5 is a threshold that means something.

    If the detector has not said, its scores must lie between 0 and 1, and 0.5 must not miss every active device.
    """
    if curve.fractions is not None:
        return curve.fractions
    tally = curve.tally
    missed, active = tally.at(0.5).errors[0, 0], tally.devices[0, 0]
    return bool(tally.thresholds[1] >= 0 and tally.thresholds[-1] <= 1 and not 0 < missed == active)


def label(curve: ErrorCurve) -> str:
    return ", ".join([curve.detector, *(f"{name}={value}" for name, value in curve.point.items())])


def _where_zero(rising: np.ndarray, values: np.ndarray) -> float:
    """`values` where `rising` first reaches 0. Between thresholds, a coin that picks one of them gives the line."""
    after = int(np.argmax(rising >= 0))
    share = rising[after] / (rising[after] - rising[after - 1])
    return float(values[after] + share * (values[after - 1] - values[after]))
