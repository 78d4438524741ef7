"""Algorithm 2 of Wang, Liu, Chen and Yu (SPAWC 2021): coordinate descent on the devices that break optimality most."""

from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool

from jaxmcad.likelihood import stopping
from jaxmcad.likelihood.model import Model
from jaxmcad.likelihood.objective import Point
from jaxmcad.numerics.shapes import Vector
from jaxmcad.solvers.base import StepContext
from jaxmcad.solvers.coordinate_descent import CoordinateDescent

Schedule = Callable[[Array, Array, Array, Array, int], tuple[ArrayLike, ArrayLike, ArrayLike]]


def paper_schedule(k: Array, at_zero: Array, at_upper: Array, tol: Array, devices: int) -> tuple[Array, Array, Array]:
    return 10 ** (-k - 2) * at_zero, 10 ** (-k - 2) * at_upper, jnp.maximum(5**-k, tol / (0.3 * devices) ** 0.5)


class ActiveSet(CoordinateDescent):
    """The paper's algorithm 2: each iteration sweeps only the devices whose gradient passes a falling threshold.

    Args:
        schedule: `schedule(k, at_zero, at_upper, tol, devices)` returns the thresholds δ of iteration k for the devices
            at 0, at the upper bound, and in between. `at_zero` and `at_upper` are the largest gradients in those two
            groups. The default is the paper's.
    """

    schedule: Schedule = eqx.field(static=True, default=paper_schedule)
    command_name: ClassVar = "active-set"
    cost: ClassVar[float] = 5

    def choose(self, model: Model, point: Point, context: StepContext) -> Bool[Array, "D"]:
        chosen = select(point.activity, point.gradient, model.upper, context, self.schedule)
        return repair(chosen, point, model.upper, context.tol)


def select(
    activity: Vector, gradient: Vector, upper: Vector, context: StepContext, schedule: Schedule
) -> Bool[Array, "D"]:
    """The paper's active set."""
    zero, full, size = activity == 0, activity == upper, abs(gradient)
    k = context.iteration.astype(gradient.dtype)
    at_zero, at_upper, inside = schedule(k, jnp.max(size * zero), jnp.max(size * full), context.tol, activity.size)
    return jnp.where(zero, -gradient > at_zero, jnp.where(full, gradient > at_upper, size > inside))


def repair(chosen: Bool[Array, "D"], point: Point, upper: Vector, tol: Array) -> Bool[Array, "D"]:
    """Where the chosen devices have nothing left to gain, lower the thresholds: take all that keep the rule unmet."""
    breach = stopping.breaches(point.activity, point.gradient, point.scale, upper)
    stuck = jnp.linalg.norm(breach * chosen, axis=1).max() < tol / 2
    return chosen | (stuck & (breach.max(0) > tol / (2 * chosen.size**0.5)))
