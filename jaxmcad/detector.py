"""What a detector is given in each trial, and what a study takes from it."""

from typing import Any, NamedTuple

import jax
from jaxtyping import Array, Complex

from jaxmcad.numerics.shapes import Flag, Vector
from jaxmcad.problem import Problem
from jaxmcad.status import SETTLED, Status

# The statuses of a detector that reports none of its own.
RETURNED, NAN_SCORES, NAN_CHANNELS = "returned", "nan_scores", "nan_channels"
FINISHED = (*SETTLED, RETURNED)


class NotReceived(ValueError):
    """`received` was read from an observation that has none. A study then draws it, and asks again."""


@jax.tree_util.register_pytree_node_class
class Observation:
    """One trial as a detector function sees it: all but the truth. A plain function finds NumPy arrays in it.

    Attributes:
        problem: The signatures, gains, covariance and noise power.
        received: Y, of shape (B, L, M), with zeros for antennas that a station lacks. It is drawn only if it is read.
        activity_rate: The scenario's mean share of active devices.
        active_count: How many devices are active in this trial.
        key: Randomness that is independent of the trial. It seeds `numpy.random.default_rng` too, in a plain function.
    """

    def __init__(
        self,
        problem: Problem,
        received: Any = None,
        activity_rate: Any = None,
        active_count: Any = None,
        key: Any = None,
    ) -> None:
        self.problem, self._received = problem, received
        self.activity_rate, self.active_count, self.key = activity_rate, active_count, key

    @property
    def received(self) -> Complex[Array, "B L M"]:
        if self._drawn() is None:
            raise NotReceived("received is not known: a scenario needs a method trial(key) to give it.")
        return self._received

    def with_received(self, received: Any) -> "Observation":
        """`received` may be a function that draws it. Not public."""
        return Observation(self.problem, received, self.activity_rate, self.active_count, self.key)

    def _drawn(self) -> Any:
        if callable(self._received):
            self._received = self._received()
        return self._received

    def tree_flatten(self) -> tuple[tuple[Any, ...], None]:
        return (self.problem, self._drawn(), self.activity_rate, self.active_count, self.key), None

    @classmethod
    def tree_unflatten(cls, _: None, fields: tuple[Any, ...]) -> "Observation":
        return cls(*fields)

    def __reduce__(self) -> tuple[Any, ...]:
        return Observation, self.tree_flatten()[0]


class Detection(NamedTuple):
    """Any detector's answer to one observation. None stands for what it does not say."""

    scores: Vector
    status: Status | None = None
    fractions: Flag | None = None  # Whether the scores are activities or probabilities, for which 0.5 is a threshold.
    channels: Complex[Array, "B D M"] | None = None
