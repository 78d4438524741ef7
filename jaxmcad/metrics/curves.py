"""One detector's errors: its curve, and the figures that sum it up."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxmcad.checks import checked_divisor
from jaxmcad.declaring import Marks, Scores
from jaxmcad.metrics.functions import (
    ALWAYS,
    CHANNEL_ERROR,
    EARLIER_CHANNEL_ERROR,
    RATES,
    Truth,
    by_device,
    errors_at_half,
    several_sent,
    top_k_metrics,
)
from jaxmcad.metrics.intervals import PartialRate, Rate, of_metric, rates, ratio
from jaxmcad.metrics.ledger import Ledger, Terms, Values, quotients, with_trials
from jaxmcad.metrics.tally import MetricSums, Tally
from jaxmcad.metrics.thresholds import STANDARD, Thresholds
from jaxmcad.metrics.times import SECONDS, mean_time
from jaxmcad.numerics.arrays import as_numbers
from jaxmcad.status import INVALID, SETTLED

METRICS = ("equal_error_rate", *ALWAYS, CHANNEL_ERROR)  # Ours that need no threshold.
OWN_DECISIONS, AT_HALF = "its own rule", "threshold 0.5"


@dataclasses.dataclass(frozen=True, eq=False)
class ErrorCurve:
    """One detector's errors at one point of a sweep. A device is declared active when its score is over a threshold.

    Each rate is a tuple of `estimate`, `low` and `high`, of which the last two are a 95% interval.

    Attributes:
        detector: The detector's name.
        point: The values of the swept parameters.
        statuses: How many trials ended with each `status.name`. Every trial counts in the rates, however it ended.
        seconds: The time spent detecting, summed over trials, without sampling or compiling. It includes padded
            trials, which `metric("seconds")` leaves out.
        padded_trials: How many trials ran in the program of a larger point of the sweep. They took that point's time.
        unchecked_trials: How many trials were kept by `resume="anyway"`, although they may be of another study.
    """

    detector: str
    point: Mapping[str, Any]
    statuses: Mapping[str, int]
    seconds: float
    tally: Tally = dataclasses.field(repr=False)
    fractions: bool | None = dataclasses.field(default=None, repr=False)  # Whether 0.5 is a threshold, if known.
    padded_trials: int = dataclasses.field(default=0, repr=False)
    sketch: Sequence[Any] = dataclasses.field(default=(), repr=False)  # Of its first trials, for resuming.
    sees_truth: bool = dataclasses.field(default=False, repr=False)
    unchecked_trials: int = dataclasses.field(default=0, repr=False)
    # The errors that its probabilities made and expected, if it has any.
    made_and_expected: MetricSums = dataclasses.field(default=MetricSums(), repr=False)
    ledger: Ledger = dataclasses.field(default_factory=dict, repr=False)

    @classmethod
    def from_scores(
        cls,
        scores: Float[ArrayLike, "trials D"],
        truth: Float[ArrayLike, "trials D"],
        detector: str = "scores",
        *,
        sequences: int = 1,
        hypotheses: int = 1,
    ) -> "ErrorCurve":
        """The curve of scores on independent trials: any real numbers, the higher the likelier to be active.

        Args:
            scores: Of shape (trials, D).
            truth: Of the same shape, with 1 for each active device and 0 for the others.
            detector: The curve's name.
            sequences: Q, if each Q consecutive columns are one device's.
            hypotheses: J, if each J consecutive columns are guesses at one sequence. Their scores are added.

        Returns:
            The curve.

        Example:
            >>> curve = mcad.ErrorCurve.from_scores([[0.9, 0.4, 0.6, 0.1]], truth=[[1, 1, 0, 0]])
            >>> f"{curve.top_k_miss:.2f}"
            '0.50'
        """
        values, active = (
            np.atleast_2d(as_numbers(*pair, real=True)) for pair in (("scores", scores), ("truth", truth))
        )
        if values.ndim != 2 or values.shape != active.shape or not values.shape[1]:
            raise ValueError(
                f"scores and truth must both have shape (trials, D), not {values.shape} and {active.shape}."
            )
        if not np.isin(active, (0, 1)).all():
            raise ValueError("truth must hold only 0 and 1.")
        sequences = checked_divisor("sequences", sequences, active.shape[1], "the number of columns")
        hypotheses = checked_divisor("hypotheses", hypotheses, sequences, "sequences, which counts them too")
        if fault := several_sent(active > 0, sequences):
            raise fault[1]
        found, trials = values.astype(float), Truth(active > 0, sequences, hypotheses)
        terms = {name: np.array(each, float).T for name, each in top_k_metrics(found, trials).items()}
        statuses = {"nan_scores": count} if (count := int(np.isnan(found).any(1).sum())) else {}
        return counted(cls(detector, {}, statuses, 0.0, Tally.empty()), *by_device(found, trials), terms)

    @property
    def trials(self) -> int:
        """The number of trials that were counted."""
        return int(self.tally.trials)

    @property
    def unconverged(self) -> int:
        """Trials in which the detector did not meet its stopping rule, or gave NaN, though the problem was valid."""
        return sum(count for name, count in self.statuses.items() if name not in (*SETTLED, *INVALID))

    @property
    def invalid_problems(self) -> int:
        """Trials whose problem was invalid, for example with NaN among its gains. `statuses` names the causes."""
        return sum(count for name, count in self.statuses.items() if name in INVALID)

    @property
    def thresholds(self) -> Thresholds:
        """The thresholds at which errors were counted. Activities and probabilities all have the same ones."""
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
        return self.metric("top_k_miss")

    @property
    def exact_recovery(self) -> Rate:
        """The share of trials in which that choice missed none."""
        return self.metric("exact_recovery")

    @property
    def channel_error(self) -> Rate:
        """The squared error of the channel estimates over the channels' energy, each summed over all trials.

        With a basis U, both are those of the channel U h, over the symbols of a signature.
        """
        return self.metric(CHANNEL_ERROR)

    def metric(self, name: str) -> Rate:
        """The estimate and the 95% interval of one of your own metrics, or of one of ours that needs no threshold.

        Args:
            name: A key of `metrics`, or one of ours such as `"top_k_miss"`. `"missed_detection"` and `"false_alarm"`
                are those of the detector's decisions. `"seconds"` is the mean time of a trial that was not padded.

        Returns:
            A tuple of `estimate`, `low` and `high`, of which the last two are a 95% interval.
        """
        if name == SECONDS:
            if SECONDS not in self.ledger and self.seconds and not self.padded_trials:  # An older file has their sum.
                return Rate(self.seconds / self.trials, 0.0, np.inf)
            return mean_time(self.ledger.get(SECONDS, Values()).terms(self.trials))
        if name in RATES and decided_by(self) != OWN_DECISIONS:
            if decided_by(self) is None:
                raise ValueError(f"{self.detector} gave no decisions or probabilities: use at(threshold) for {name}.")
            return self.at(0.5)[RATES.index(name)]
        if name not in (names := recorded([self])) and name not in self.tally.metrics:
            advice = "channels=True" if name == CHANNEL_ERROR else f"metrics={{{name!r}: function}}"
            raise ValueError(f"{name} was not recorded, only {', '.join(names)}: run the trials with {advice}.")
        if name == "equal_error_rate":
            return self.equal_error_rate
        if name == CHANNEL_ERROR and has_earlier_channel_error(self):
            name = EARLIER_CHANNEL_ERROR
        sums = self.tally.metric(name)
        if name in (CHANNEL_ERROR, EARLIER_CHANNEL_ERROR):
            active = self.tally.metric("top_k_miss")
            return self._of_its_trials(ratio(sums, active.devices_squared / max(active.devices, 1)), sums)
        return self._of_its_trials(of_metric(sums), sums)

    def by_trial(self, metric: str) -> Float[np.ndarray, "trials"]:
        """A metric's value in each trial, in the order of the trials. A study keeps those of its first ten million.

        Args:
            metric: Any name that the method `metric` takes, but `"equal_error_rate"`.

        Returns:
            An array. A trial has NaN if its denominator was 0, if the metric was not recorded in it, or for
            `"seconds"` if it was padded.
        """
        terms = terms_by_trial(self, metric)
        return terms[:, 0] if metric == SECONDS else quotients(terms)

    def _of_its_trials(self, found: Rate, sums: MetricSums) -> Rate:
        rate = (PartialRate if sums.trials < self.trials else Rate)(*map(float, found))
        if isinstance(rate, PartialRate):
            rate.trials = sums.trials
        return rate

    @property
    def equal_error_rate(self) -> Rate:
        """Where the two rates meet. If they cross between two thresholds, the scores between are split at random."""
        missed, false = self._closed()
        if np.isnan(missed.estimate + false.estimate).any():
            return Rate(np.nan, 0.0, 1.0)
        estimate = _where_zero(missed.estimate - false.estimate, missed.estimate)
        # At any threshold, the meeting point lies between the two rates.
        return Rate(
            estimate, float(np.minimum(missed.low, false.low).max()), float(np.maximum(missed.high, false.high).min())
        )

    def at(self, threshold: float = 0.5) -> tuple[Rate, Rate]:
        """Missed detection and false alarm at one threshold. `metric` gives those of the detector's decisions.

        Args:
            threshold: For activities and probabilities it is one of `thresholds`, which include every multiple of
                0.005. For other scores it is any number, and is rounded down to the curve's resolution.

        Returns:
            The two rates. Each is a tuple of `estimate`, `low` and `high`.
        """
        nearest = STANDARD[abs(STANDARD - threshold).argmin()]
        if abs(nearest - threshold) <= 1e-9 * nearest:
            threshold = nearest
        elif decides_at_half(self) or np.isnan(threshold):
            raise ValueError(f"threshold {threshold} was not counted; the nearest that was is {nearest}.")
        missed, false = (Rate(*(part.item() for part in rate)) for rate in error_rates(self, threshold))
        return missed, false

    def threshold_at(self, false_alarm: float) -> float:
        """The lowest of `thresholds` at which the false-alarm rate was seen to be no more than the given one.

        Args:
            false_alarm: The rate. At least one false alarm must be expected among the idle devices that were drawn.

        Returns:
            The threshold, in the unit of the scores. It is infinite if none of `thresholds` keeps to the rate.
        """
        _require_rate(false_alarm)
        if not false_alarm * (idle := self.tally.devices[1, 0]) >= 1:
            raise ValueError(
                f"false_alarm {false_alarm} is too low to be seen among {idle} idle devices: run more trials."
            )
        thresholds = self.thresholds
        keeps = self.tally.at(thresholds).errors[1] / idle <= false_alarm
        return float(thresholds[keeps.argmax()]) if keeps.any() else np.inf

    def missed_detection_at(self, false_alarm: float) -> Rate:
        """Missed detection where the false-alarm rate is the given one. The interval allows for both rates' errors.

        It is interpolated between two thresholds, but never towards declaring all devices or none. Above the highest
        false-alarm rate of the curve, it is the miss rate there. The estimate is NaN below the curve's lowest rate, and
        where not even one false alarm is expected among the idle devices that were drawn.

        Args:
            false_alarm: The rate, strictly between 0 and 1.

        Returns:
            A tuple of `estimate`, `low` and `high`, of which the last two are a 95% interval.
        """
        _require_rate(false_alarm)
        missed, false = self._closed()
        if np.isnan(missed.estimate + false.estimate).any():
            return Rate(np.nan, 0.0, 1.0)
        inner = (missed.estimate + 1 - false.estimate) % 2 > 0  # Some devices are declared active, and some are not.
        keeps = inner & (false.estimate <= false_alarm)
        estimate = np.nan
        if keeps.any() and false_alarm * self.tally.devices[1, 0] >= 1:
            estimate = _where_zero(false_alarm - false.estimate[inner], missed.estimate[inner])
        low = missed.low[false.low >= false_alarm].max(initial=0.0)
        return Rate(estimate, float(low), float(missed.high[false.high <= false_alarm].min(initial=1.0)))

    def _closed(self) -> tuple[Rate, Rate]:
        """The curve's corners, between its two certain ends: every device declared active, and none."""
        steps = np.diff(self.tally.errors[0]) != 0
        missed, false = error_rates(self, self.tally.thresholds[np.r_[True, steps] | np.r_[steps, True]])
        return Rate(*(np.r_[0, part, 1] for part in missed)), Rate(*(np.r_[1, part, 0] for part in false))


def counted(
    curve: ErrorCurve, scores: Scores, active: Marks, metrics: Mapping[str, Terms], times: Terms | None = None
) -> ErrorCurve:
    """With the next trials, whose scores are those of `by_device`."""
    kept = dict(metrics)
    if RATES[0] not in metrics and curve.fractions is not False:
        kept |= {name: np.array(terms, float).T for name, terms in errors_at_half(scores, active).items()}
    ledger = with_trials(curve.ledger, curve.trials, kept if times is None else kept | {SECONDS: times})
    tally = curve.tally.add(scores, active, {name: terms.T for name, terms in metrics.items()})
    return dataclasses.replace(curve, tally=tally, ledger=ledger)


def terms_by_trial(curve: ErrorCurve, metric: str) -> Terms:
    if metric == "equal_error_rate":
        raise ValueError("equal_error_rate is no sum over trials, so a trial has no value of it. Use top_k_miss.")
    if metric != SECONDS:
        curve.metric(metric)  # It refuses a metric that the curve does not have, and says why.
    elif not curve.seconds:
        raise ValueError(f"{label(curve)} has no times, since no study has run its detector.")
    if metric not in curve.ledger:
        raise ValueError(
            f"{label(curve)} has no trial's own value of {metric}. Files of version 0.4 and earlier hold only the "
            "sums, so run more trials, or run the study afresh."
        )
    return curve.ledger[metric].terms(curve.trials)


def recorded(curves: Iterable[ErrorCurve]) -> list[str]:
    """Our metrics, with the channel error only if it was asked for, and then the user's."""
    names = (CHANNEL_ERROR if name == EARLIER_CHANNEL_ERROR else name for c in curves for name in c.tally.metrics)
    return [name for name in dict.fromkeys([*METRICS[:-1], *names]) if name not in RATES]


def has_earlier_channel_error(curve: ErrorCurve) -> bool:
    """Whether all that it has is from a file of version 0.4 or earlier, which measured it in another way."""
    return curve.tally.metric(EARLIER_CHANNEL_ERROR).trials > 0 == curve.tally.metric(CHANNEL_ERROR).trials


def title(metric: str) -> str:
    return metric.replace("top_k", "top-k").replace("_", " ") if metric in METRICS else metric


def error_rates(curve: ErrorCurve, thresholds: Any) -> tuple[Rate, Rate]:
    both = rates(curve.tally.at(thresholds))
    return Rate(*(part[0] for part in both)), Rate(*(part[1] for part in both))


def decided_by(curve: ErrorCurve) -> str | None:
    """The rule behind the two rates that a table shows. None if there is none."""
    if curve.tally.metric(RATES[0]).trials:
        return OWN_DECISIONS
    return AT_HALF if decides_at_half(curve) else None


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
    return ", ".join(
        [
            curve.detector + " (sees the truth)" * curve.sees_truth,
            *(f"{name}={value}" for name, value in curve.point.items()),
        ]
    )


def _require_rate(false_alarm: float) -> None:
    if not 0 < false_alarm < 1:
        raise ValueError(f"false_alarm must lie strictly between 0 and 1, not {false_alarm}.")


def _where_zero(rising: np.ndarray, values: np.ndarray) -> float:
    """`values` where `rising` first reaches 0. Picking one of two thresholds at random gives the line between them."""
    after = int(np.argmax(rising >= 0))
    share = rising[after] / (rising[after] - rising[after - 1]) if after else 0
    return float(values[after] + share * (values[after - 1] - values[after]))
