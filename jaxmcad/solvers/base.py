"""What the outer loop asks of an algorithm."""

import abc
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jaxmcad.detector import Detection, Detector, Limits, Observation
from jaxmcad.likelihood import stopping
from jaxmcad.likelihood.model import Model
from jaxmcad.likelihood.objective import Point
from jaxmcad.numerics.arrays import divide
from jaxmcad.numerics.factors import cholesky
from jaxmcad.numerics.matrices import adjoint, identity_like, square, trace
from jaxmcad.numerics.shapes import Count, Scalar, Subvector, Vector
from jaxmcad.problem import Problem


class StepContext(NamedTuple):
    """What the loop hands to one step."""

    iteration: Count
    key: PRNGKeyArray
    tol: Scalar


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


class Solver(Detector):
    """An algorithm. A subclass writes `step`; `solve` adds stopping, status, history and derivatives."""

    # Baselines solve some other problem, so they are never reported as converged.
    maximises_likelihood: ClassVar[bool] = True
    default_iterations: ClassVar[int] = 500
    has_estimate: ClassVar[bool] = True

    def run(self, seen: Observation, limits: Limits) -> Detection:
        from jaxmcad.solvers.solve import solve  # Which needs this class.

        solution = solve(seen.problem, self, key=seen.key, history=limits.history, **limits.given())
        return Detection(solution.activity, status=solution.status, estimate=solution)

    def prepare(self, problem: Problem) -> Problem:
        """The problem that the steps work on."""
        return problem

    def view(self, model: Model) -> Model:
        """The model in the basis that the steps work in."""
        return model.conditioned()

    def start(self, model: Model) -> Vector:
        """The first estimate, unless the user gives one."""
        return jnp.zeros_like(model.upper)

    def init(self, model: Model) -> Any:
        """The state that is carried from step to step."""
        return None

    @abc.abstractmethod
    def step(self, model: Model, point: Point, state: Any, context: StepContext) -> tuple[Vector, Any, Work]:
        """One iteration from a freshly evaluated point: the next estimate, the next state, and the work done."""

    def distance(self, model: Model, point: Point) -> Scalar:
        """What must fall under the tolerance. Only a baseline replaces this."""
        return stopping.distance(point.activity, point.gradient, point.scale, model.upper)


def safe_start(model: Model) -> Vector:
    """A start for solvers that move all devices at once, at which no device swamps the data, however strong."""
    data = model.covariance + (1 + model.shift) * model.noise
    ridge = 10 * jnp.finfo(data.dtype).eps * trace(data)[:, None, None] * identity_like(data)
    (energies,) = model.forms(square(adjoint(cholesky(data + ridge)[1])))
    limit = divide(1, jnp.maximum(energies.max(0), 0))
    return jnp.where(jnp.isfinite(model.upper), jnp.minimum(0.1 * model.upper, limit), 0.2 * limit)
