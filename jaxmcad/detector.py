"""What a detector is: it says what it needs, and turns an `Observation` into a `Detection`."""

import abc
import dataclasses
from typing import Any, ClassVar, Literal, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxmcad.numerics.arrays import as_count, as_numbers, namespace, require_shape
from jaxmcad.numerics.display import with_values
from jaxmcad.numerics.shapes import Flag, Vector
from jaxmcad.problem import Problem
from jaxmcad.status import Outcome, Status, first_of, is_settled

Need = Literal["received", "known_gains", "activity_rate", "active_count", "truth"]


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
        self.problem, self._received = problem, received  # That may be a function which draws it.
        self.activity_rate, self.active_count, self.key = activity_rate, active_count, key

    @property
    def received(self) -> Complex[Array, "B L M"]:
        if self._drawn() is None:
            raise NotReceived("received is not known. Give it, or give the scenario a method trial(key) that draws it.")
        return self._received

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


class Detection(eqx.Module):
    """A detector's answer. `detect` returns one, and a function of yours may return one too.

    Args:
        scores: A real number for each device, of shape (D,). A higher score means that it is likelier to be active.
        channels: Estimates of √(a g) h, of shape (B, D, M), if the detector has its own.
        converged: Whether the detector met its own stopping rule. A study counts the trials in which it did not.
        status: How it ended. By default it is `returned` or `not_converged`.
        estimate: The `Solution` behind the scores, if the detector solved for one.
    """

    scores: Vector
    channels: Complex[Array, "B D M"] | None
    converged: Flag
    status: Status
    estimate: Any = eqx.field(repr=False)

    def __init__(
        self,
        scores: Float[ArrayLike, "D"],
        channels: Complex[ArrayLike, "B D M"] | None = None,
        converged: ArrayLike = True,
        *,
        status: Status | None = None,
        estimate: Any = None,
    ) -> None:
        self.scores, self.estimate = as_numbers("scores", scores, real=True), estimate
        self.channels = None if channels is None else as_numbers("channels", channels)
        require_shape("converged", flag := as_numbers("converged", converged), (), meaning="a single True or False")
        status = first_of({}, Outcome.returned) if status is None else status
        self.status = first_of({Outcome.not_converged: (flag == 0) & is_settled(status)}, status)
        self.converged = is_settled(self.status)

    def __repr__(self) -> str:
        return with_values(self)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Limits:
    """What the user asked of a detector that iterates. None leaves it its own default."""

    tol: float | None = None
    max_iterations: int | None = None
    history: bool = False

    def __post_init__(self) -> None:
        if self.tol is not None:
            if not self.tol > 0:
                raise ValueError(f"tol must be above 0, not {self.tol}.")
            object.__setattr__(self, "tol", float(self.tol))
        if self.max_iterations is not None:
            object.__setattr__(self, "max_iterations", as_count("max_iterations", self.max_iterations, least=0))

    def given(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("tol", "max_iterations") if getattr(self, name) is not None}


class Detector(eqx.Module):
    """A subclass writes `run`. Studies, the commands and `detect` then take it. This interface is private."""

    command_name: ClassVar[str | None] = None
    needs: ClassVar[tuple[Need, ...]] = ()
    scores_are: ClassVar[Literal["activities", "probabilities", "ranks", "unknown"]] = "activities"
    has_estimate: ClassVar[bool] = False  # Whether its detections hold a `Solution`.
    is_traceable: ClassVar[bool] = True
    pads: ClassVar[bool] = True  # Whether a study may pad its problems.
    cost: ClassVar[float] = 1  # Its usual time, in default solves. That decides how far a study pads it.

    @abc.abstractmethod
    def run(self, seen: Observation, limits: Limits) -> Detection: ...

    @classmethod
    def by_command_name(cls, activity_rate: float | None) -> Self:
        return cls()

    def knows(self, need: Need, seen: Observation) -> Any:
        """The rate or the count: the detector's own field if that is set, and else the observation's."""
        own = getattr(self, need, None)
        return getattr(seen, need) if own is None else own

    def check_rate(self, rate: Any) -> None:
        rate = as_numbers("activity_rate", rate, real=True)
        if namespace(rate) is np and not np.all((rate > 0) & (rate < 1)):
            raise ValueError(f"activity_rate must lie strictly between 0 and 1 for {type(self).__name__}, not {rate}.")


class Reference(Detector):
    """A curve to compare with, which sees the truth. A study shows that to no class but those of this package."""

    needs: ClassVar[tuple[Need, ...]] = ("truth",)

    @abc.abstractmethod
    def run_on_truth(self, seen: Observation, activity: Vector, limits: Limits) -> Detection:
        """`activity` is the one at which the problem has the true covariances."""

    def run(self, seen: Observation, limits: Limits) -> Detection:
        raise ValueError(f"{type(self).__name__} needs the truth, which only a study has.")
