"""Any Optax optimiser as a solver."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxmcad.detector import Knowledge, Setup
from jaxmcad.likelihood import stopping
from jaxmcad.likelihood.model import Model
from jaxmcad.likelihood.objective import evaluate
from jaxmcad.likelihood.point import Point
from jaxmcad.numerics.arrays import divide, variation
from jaxmcad.numerics.control import choose
from jaxmcad.numerics.shapes import Count, Scalar, Vector
from jaxmcad.solvers.algorithm import StepContext, Work
from jaxmcad.solvers.base import Solver, safe_start

_PATIENCE = 40


class State(NamedTuple):
    optimizer: PyTree
    position: Vector  # The sum of the scaled steps. √h changes as we go, so a √h itself would not add up.
    damping: Scalar
    last: Scalar  # The objective before the last step.
    best: Float[Array, "2"]  # The lowest objective and the lowest scaled distance.
    stalled: Count


class ProjectedOptax(Solver):
    """One step of an Optax optimiser in each iteration, clipped to the box.

    The optimiser sees the variables a √h, in which all devices have the same curvature whatever their gains. Its steps
    are halved whenever 40 in a row bring no progress, so a constant learning rate converges too.

    Args:
        optimizer: For example `optax.adam(0.05)`.
    """

    optimizer: Any = eqx.field(static=True)
    takes_penalty: ClassVar = True
    default_iterations: ClassVar[int] = 10_000
    command_name: ClassVar = "adam"

    @classmethod
    def by_command_name(cls, activity_rate: float | None) -> "ProjectedOptax":
        import optax

        return cls(optax.adam(0.05))

    def __check_init__(self) -> None:
        if not (hasattr(self.optimizer, "init") and hasattr(self.optimizer, "update")):
            raise TypeError(f"optimizer must be an Optax optimiser such as optax.adam(0.05), not {self.optimizer!r}.")

    def set_up(self, known: Knowledge) -> Setup:
        return dataclasses.replace(super().set_up(known), cost=8, is_built_in=False)

    def start(self, model: Model) -> Vector:
        return safe_start(model)

    def init(self, model: Model) -> State:
        one = jnp.ones((), model.upper.dtype)
        zeros = jnp.zeros_like(model.upper)
        return State(
            self.optimizer.init(zeros), zeros, one, one * jnp.inf, jnp.full(2, jnp.inf, one.dtype), jnp.array(0)
        )

    def step(self, model: Model, point: Point, state: State, context: StepContext) -> tuple[Vector, State, Work]:
        a, scale = point.activity, point.scale
        position = jnp.where(context.iteration == 0, a * scale, state.position)
        gradient = divide(point.gradient - stopping.gradient_offset(a, scale, context.tol), scale)
        # The optimiser knows of no box, so it is shown no slope where a bound holds a device.
        held = ((a == 0) & (gradient > 0)) | ((a == model.upper) & (gradient < 0))

        def moved(update: Vector) -> Vector:
            return jnp.where(held, a, jnp.clip(a + divide(update, scale), 0, model.upper))

        searches = False

        def value(scaled: Vector) -> Scalar:
            """For optimisers that search along a line."""
            nonlocal searches
            searches = True
            trial = moved(scaled - position)
            there = evaluate(model, lax.stop_gradient(trial), stopping.ACCURACY * context.tol)
            return there.objective + there.gradient @ variation(trial)

        update, optimizer = self.update(gradient * ~held, state.optimizer, position, point.objective, value)
        proposal = moved(state.damping * update)
        if searches:  # A search that gained nothing had a bad direction, from memories of other bounds.
            optimizer = choose(point.objective >= state.last, self.optimizer.init(position), optimizer)

        now = jnp.array([point.objective, stopping.scaled_distance(a, point.gradient, scale, model.upper)])
        stalled = jnp.where(jnp.any(now < state.best), 0, state.stalled + 1)
        damping = jnp.where(stalled == _PATIENCE, state.damping / 2, state.damping)
        best = jnp.where(stalled == _PATIENCE, now, jnp.minimum(state.best, now))
        state = State(optimizer, position + (proposal - a) * scale, damping, point.objective, best, stalled % _PATIENCE)
        return proposal, state, Work.of_pass(a, proposal)

    def update(
        self, gradient: Vector, state: PyTree, scaled: Vector, value: Scalar, value_fn: Callable[[Vector], Scalar]
    ) -> tuple[Vector, PyTree]:
        import optax

        optimizer = optax.with_extra_args_support(self.optimizer)
        return optimizer.update(gradient, state, scaled, value=value, grad=gradient, value_fn=value_fn)
