"""What the outer loop asks of an algorithm."""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray, PyTree

from jaxmcad.fields import Assumption
from jaxmcad.likelihood import stopping
from jaxmcad.likelihood.model import Model
from jaxmcad.likelihood.objective import evaluate
from jaxmcad.likelihood.point import Point
from jaxmcad.numerics.shapes import Count, Flag, Scalar, Subvector, Vector


class StepContext(NamedTuple):
    """What the loop tells an algorithm in each iteration."""

    iteration: Count
    key: PRNGKeyArray
    tol: Scalar
    is_last: Flag  # Then the point is only evaluated, and no step follows.


class Work(NamedTuple):
    """What one step did."""

    set_size: Count  # Devices that it worked on.
    checks: Count  # Times that it computed a device's move.
    updates: Count  # Times that the move was not zero.

    @classmethod
    def none(cls) -> "Work":
        return cls(jnp.array(0), jnp.array(0), jnp.array(0))

    @classmethod
    def of_pass(cls, before: Subvector, after: Subvector) -> "Work":
        """One move computed for each of these devices."""
        return cls(jnp.array(before.size), jnp.array(before.size), jnp.sum(after != before))


class Algorithm(eqx.Module):
    """A subclass writes `step`. Its `state` is any pytree, which the loop carries from one iteration to the next."""

    # Baselines solve some other problem, so they are never reported as converged.
    maximises_likelihood: ClassVar[bool] = True
    assumes: ClassVar[Assumption | None] = "independent_antennas"  # A baseline needs flat Rayleigh fading too.
    takes_penalty: ClassVar[bool] = False  # An exact move of one device is that of f alone.
    default_iterations: ClassVar[int] = 500

    def view(self, model: Model) -> Model:
        """The model that the steps work on."""
        return model.conditioned()

    def start(self, model: Model) -> Vector:
        """The first estimate, unless the user gives one."""
        return jnp.zeros_like(model.upper)

    def init(self, model: Model) -> PyTree:
        """The first state."""
        return None

    def evaluate(self, model: Model, activity: Vector, state: PyTree, context: StepContext) -> tuple[Point, PyTree]:
        """A fresh evaluation. One that can end the run must be as accurate as this one is."""
        return evaluate(model, activity, stopping.ACCURACY * context.tol), state

    def distance(self, model: Model, point: Point) -> Scalar:
        """What must fall under the tolerance. Only a baseline replaces this."""
        return stopping.distance(point.activity, point.gradient, point.scale, model.upper)

    @abc.abstractmethod
    def step(self, model: Model, point: Point, state: PyTree, context: StepContext) -> tuple[Vector, PyTree, Work]:
        """One iteration from a freshly evaluated point: the next estimate, the next state, and the work done."""
