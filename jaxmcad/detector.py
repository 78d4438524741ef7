"""What a detector is.

Before any trial, `set_up` takes what it needs from a `Knowledge`, or refuses. In each trial, `run` turns an
`Observation` into a `Detection`.
"""

import abc
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Literal, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from jaxmcad.fields import ASSUMPTIONS, Assumption
from jaxmcad.numerics.arrays import as_iterations, as_numbers, namespace, require_shape
from jaxmcad.numerics.display import with_values
from jaxmcad.numerics.shapes import AnyArray, Flag, Vector
from jaxmcad.prior import PowerPrior
from jaxmcad.problem import Problem
from jaxmcad.status import Outcome, Status, first_of, is_settled

Need = Literal["received", "known_gains", "activity_rate", "active_count", "truth"] | Assumption
_IN_WORDS: dict[Need, str] = {
    "received": "the received signal Y",
    "known_gains": "known gains",
    "activity_rate": "the share of active devices",
    "active_count": "the number of active devices",
    "truth": "the true activity",
    **{assumption: words for assumption, words in ASSUMPTIONS.items()},
}


class Lacking(ValueError):
    """A detector needs what cannot be given to it. The message goes on from the detector's name."""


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
        received: AnyArray | Callable[[], AnyArray | None] | None = None,
        activity_rate: Any = None,
        active_count: Any = None,
        key: Any = None,
    ) -> None:
        self.problem, self._received = problem, received  # That may be a function which draws it.
        self.activity_rate, self.active_count, self.key = activity_rate, active_count, key
        self._true_activity: AnyArray | None = None  # A study sets it for a reference curve, and for no other.

    @property
    def received(self) -> Complex[AnyArray, "B L M"]:
        if self._drawn() is None:
            raise NotReceived("received is not known. Give it, or give the scenario a method trial(key) that draws it.")
        return self._received

    def _drawn(self) -> AnyArray | None:
        if callable(self._received):
            self._received = self._received()
        return self._received

    def tree_flatten(self) -> tuple[tuple[Any, ...], None]:
        return (self.problem, self._drawn(), self.activity_rate, self.active_count, self.key, self._true_activity), None

    @classmethod
    def tree_unflatten(cls, _: None, fields: tuple[Any, ...]) -> "Observation":
        *public, activity = fields
        return with_truth(cls(*public), activity)

    def __reduce__(self) -> tuple[Any, ...]:
        return Observation.tree_unflatten, (None, self.tree_flatten()[0])


def with_truth(seen: Observation, activity: Any) -> Observation:
    """A copy for a reference curve. `activity` is the one at which the problem has the true covariances."""
    told = Observation(seen.problem, seen._received, seen.activity_rate, seen.active_count, seen.key)
    told._true_activity = activity
    return told


def true_activity(seen: Observation) -> Float[AnyArray, "D"]:
    if seen._true_activity is None:
        raise ValueError("A reference curve needs the truth, which only a study has.")
    return seen._true_activity


class Detection(eqx.Module):
    """A detector's answer. `detect` returns one, and a function of yours may return one too.

    Args:
        scores: A real number for each device, of shape (D,). A higher score means that it is likelier to be active.
        channels: Estimates of √(a g) h, if the detector has its own. Their shape is (B, D, M), or (B, D, P, M) if the
            problem has a `channel_basis`. Unless P is L, they may also be given on each symbol, as (B, D, L, M).
        converged: Whether the detector met its own stopping rule. A study counts the trials in which it did not.
        decisions: A Boolean mask of the columns that the detector declares active, of shape (D,). Our solvers give that
            of `decide`. If your function gives none, `detect` and a study fill it in from the scores.
        status: How it ended. By default it is `returned` or `not_converged`.
        estimate: The `Solution` behind the scores, if the detector solved for one.
    """

    scores: Vector
    channels: Complex[Array, "B D ... M"] | None
    converged: Flag
    status: Status
    decisions: Bool[Array, "D"] | None
    estimate: Any = eqx.field(repr=False)

    def __init__(
        self,
        scores: Float[ArrayLike, "D"],
        channels: Complex[ArrayLike, "B D ... M"] | None = None,
        converged: ArrayLike = True,
        *,
        decisions: Bool[ArrayLike, "D"] | None = None,
        status: Status | None = None,
        estimate: Any = None,
    ) -> None:
        self.scores, self.estimate = as_numbers("scores", scores, real=True), estimate
        self.channels = None if channels is None else as_numbers("channels", channels)
        self.decisions = None if decisions is None else _as_mask(decisions, self.scores.shape)
        flag = as_numbers("converged", converged)
        require_shape("converged", flag, (), meaning="a single True or False")
        status = first_of({}, Outcome.returned) if status is None else status
        self.status = first_of({Outcome.not_converged: (flag == 0) & is_settled(status)}, status)
        self.converged = is_settled(self.status)

    def __repr__(self) -> str:
        return with_values(self)


def _as_mask(decisions: ArrayLike, shape: tuple[int, ...]) -> Bool[AnyArray, "D"]:
    mask = as_numbers("decisions", decisions, real=True)
    require_shape("decisions", mask, shape, meaning="a True or False for each score")
    if namespace(mask) is np and not ((mask == 0) | (mask == 1)).all():
        raise ValueError("decisions must hold only True and False, or 1 and 0.")
    return mask != 0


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
            object.__setattr__(self, "max_iterations", as_iterations(self.max_iterations))

    def given(self) -> dict[str, Any]:
        limits = {"tol": self.tol, "max_iterations": self.max_iterations}
        return {name: value for name, value in limits.items() if value is not None}


@dataclasses.dataclass(frozen=True)
class Knowledge:
    """What a study, `detect` or a command can tell a detector."""

    lacking: Mapping[Need, str]  # What it cannot tell, and why not, in the user's own terms.
    activity_rate: ArrayLike | None = None
    power: PowerPrior | None = None
    antennas_per_symbol: float | None = None  # M / L, if it is the same in every trial.
    has_gaps: bool = False  # Whether the problems' columns are guesses, with nothing to cover what they miss.
    how_to_give_power: str = ""  # For a detector that could take a power prior in place of known gains.

    def require(self, need: Need, advice: str = "") -> None:
        if need in self.lacking:
            raise Lacking(f"needs {_IN_WORDS[need]}, but {self.lacking[need]}{advice}.")

    def rate_for(self, own: Any) -> Any:
        """The activity rate that a detector will use: its own if it has one, and else that of each observation."""
        if own is None:
            self.require("activity_rate")
        return self.activity_rate if own is None else own

    def power_for(self, own: PowerPrior | None) -> PowerPrior | None:
        """The power prior that a detector is to use. If there is none, the gains must be known."""
        power = self.power if own is None else own
        if power is None:
            self.require("known_gains", self.how_to_give_power)
        else:
            self.require("no_mean")
        return power


class Setup(eqx.Module):
    """A detector that is ready to run, and all that its callers need to know of it."""

    detector: "Detector"
    power: PowerPrior | None = None  # The power prior that it uses, if any.
    first_try: "Detector | None" = None  # It compiles sooner, and its answer stands unless `needs_fallback` says no.
    # For activities and probabilities, 0.5 can be a threshold.
    scores_are: Literal["activities", "probabilities", "ranks", "unknown"] = eqx.field(
        static=True, default="activities"
    )
    cost: float = eqx.field(static=True, default=1)  # Its usual time in default solves, which limits its padding.
    # What a study may add to its problems: symbols that hold only noise, and devices that no station hears.
    pads: Literal["both", "symbols", "nothing"] = eqx.field(static=True, default="both")
    own_tol: float | None = eqx.field(static=True, default=None)  # Its tolerance, if that is not the solvers' 0.001.
    # A release that changes its answers raises this, so that no study mixes them with the earlier ones.
    revision: int = eqx.field(static=True, default=0)
    reads_received: bool = eqx.field(static=True, default=False)  # A user's function may read it without saying so.
    sees_truth: bool = eqx.field(static=True, default=False)
    has_estimate: bool = eqx.field(static=True, default=False)  # Whether its detections hold a `Solution`.
    is_traceable: bool = eqx.field(static=True, default=True)
    is_built_in: bool = eqx.field(static=True, default=True)  # Whether it runs none of the user's code.


class Detector(eqx.Module):
    """A subclass writes `run`, and usually `set_up`. This interface is private."""

    command_name: ClassVar[str | None] = None
    # One at a time, in so many turns of a loop that an accelerator would mostly wait for its host.
    visits_devices: ClassVar[bool] = False

    @classmethod
    def by_command_name(cls, activity_rate: float | None) -> Self:
        return cls()

    def set_up(self, known: Knowledge) -> Setup:
        """Take what this detector needs from `known`, or refuse. It is called before anything is compiled."""
        return Setup(self)

    @abc.abstractmethod
    def run(self, seen: Observation, limits: Limits) -> Detection: ...


def require_proper_rate(detector: Detector, rate: Any) -> None:
    """A prior of exactly 0 or 1 leaves nothing to detect."""
    rate = as_numbers("activity_rate", rate, real=True)
    if namespace(rate) is np and not np.all((rate > 0) & (rate < 1)):
        raise ValueError(f"activity_rate must lie strictly between 0 and 1 for {type(detector).__name__}, not {rate}.")


def padding_for(rate: Any) -> Literal["both", "symbols"]:
    """A rate for each device cannot follow the devices that padding adds."""
    return "symbols" if np.ndim(rate) else "both"
