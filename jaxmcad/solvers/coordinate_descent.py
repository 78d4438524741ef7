"""Algorithm 1 of Wang, Liu, Chen and Yu (SPAWC 2021): random permuted coordinate descent."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jaxmcad.likelihood import stopping
from jaxmcad.likelihood.model import Model
from jaxmcad.likelihood.objective import Point
from jaxmcad.numerics.arrays import divide
from jaxmcad.numerics.control import repeat_while
from jaxmcad.numerics.products import Split
from jaxmcad.numerics.shapes import Count, Links, Vector
from jaxmcad.solvers.base import Solver, StepContext, Work
from jaxmcad.solvers.coordinate_step import Diagonal, best_move, probe, update


class CoordinateDescent(Solver):
    """The paper's algorithm 1: each iteration minimises f exactly along every device, in a fresh random order."""

    command_name: ClassVar = "coordinate-descent"
    cost: ClassVar[float] = 15

    def choose(self, model: Model, point: Point, context: StepContext) -> Bool[Array, "D"]:
        """The devices that this iteration visits."""
        return jnp.ones(point.activity.shape, bool)

    def order(self, model: Model, point: Point, context: StepContext) -> tuple[Int[Array, "visits"], Count]:
        """The devices to visit, and how many. The chosen come first, so the others cost nothing."""
        chosen = self.choose(model, point, context)
        return jnp.argsort(
            jnp.where(chosen, jax.random.uniform(context.key, chosen.shape, jnp.float32), 2)
        ), chosen.sum()

    def station_weights(self, model: Model) -> Links:
        """How much each station counts in each device's move."""
        return jnp.broadcast_to(model.weights[:, None], model.gains.shape)

    def init(self, model: Model) -> Diagonal:
        diagonal = Diagonal.of(model)
        return diagonal._replace(columns=diagonal.columns.map(lambda part: part.transpose(2, 0, 1)))

    def step(self, model: Model, point: Point, state: Diagonal, context: StepContext) -> tuple[Vector, Diagonal, Work]:
        (order, count), weights = self.order(model, point, context), self.station_weights(model)
        # With no upper bound, estimates are powers and may all be tiny. Only the offset can meet the paper's measure.
        offset = jnp.where(
            jnp.isinf(model.upper), stopping.gradient_offset(point.activity, point.scale, context.tol), 0
        )
        lift = 1 + divide(offset, jnp.sum(weights * point.y, axis=0))

        def visit(carry: tuple[Array, Vector, Split]) -> tuple[Array, Vector, Split]:
            position, activity, root = carry
            n = order[position]
            now, upper = activity[n], model.upper[n]
            seen = probe(root, state.covariance, state.columns.map(lambda part: part[n]))
            move = best_move(seen.x, seen.y * lift[n], weights[:, n], -now, upper - now)
            moved = activity.at[n].set(jnp.where(move == upper - now, upper, now + move))
            return position + 1, moved, update(root, seen, move)

        first = (jnp.array(0), point.activity, state.root(point.root))
        _, activity, _ = repeat_while(lambda carry: carry[0] < count, visit, first)
        return activity, state, Work(count, count, jnp.sum(activity != point.activity))
