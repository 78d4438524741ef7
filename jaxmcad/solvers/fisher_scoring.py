"""Fisher scoring on all devices at once, finished by Newton's method on the free variables."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmcad.likelihood import costs, curvature, early_passes, stopping, working_set
from jaxmcad.likelihood.curvature import Metric
from jaxmcad.likelihood.model import Model
from jaxmcad.likelihood.objective import Point
from jaxmcad.numerics.arrays import divide
from jaxmcad.numerics.control import choose, only_if
from jaxmcad.numerics.shapes import Chosen, Flag, Scalar, Subvector, Vector
from jaxmcad.numerics.tables import Table
from jaxmcad.solvers.base import Solver, StepContext, Work, safe_start
from jaxmcad.solvers.quadratic import minimise_quadratic
from jaxmcad.solvers.scaled_descent import Search, begin, judge, propose

_NEAR = 1.0  # Newton steps start when the scaled distance is under this. It grows in a long run.
_LARGEST_RADIUS = 0.5
_FLAT = 0.2  # A step's curvature, over that of its devices one by one.
_PATIENCE = 8  # For so many iterations, wait for the free variables to fit the working set.
_EARLY_OCCUPANCY = 1.25  # Until then, those with the least gradient can wait: most of them will not enter after all.


class State(NamedTuple):
    search: Search
    trust_radius: Scalar  # No Newton step moves a device further than this, in scaled units.
    was_newton: Flag


class FisherScoring(Solver):
    """The default solver: a few matrix products move all devices at once, in a metric near the Fisher information."""

    command_name: ClassVar = "fisher-scoring"

    def view(self, model: Model) -> Model:
        return early_passes.with_float32(model.conditioned())

    def start(self, model: Model) -> Vector:
        return safe_start(model)

    def init(self, model: Model) -> State:
        zeros = jnp.zeros_like(model.upper)
        search = begin(zeros, zeros[0], zeros, Metric(zeros, jnp.zeros_like(model.gains)))
        return State(search, zeros[0] + _LARGEST_RADIUS, jnp.array(False))

    def step(self, model: Model, point: Point, state: State, context: StepContext) -> tuple[Vector, State, Work]:
        # The loop has just evaluated the last proposal; a refused one sends us back to the point before it.
        sample = (point.activity, point.objective, point.gradient, Metric.of(model, point.x, point.scale))
        recent = jnp.where(state.was_newton, state.search.recent[-1], state.search.recent)  # Newton must descend.
        search, accepted = judge(
            state.search._replace(recent=recent), *sample, slack=stopping.rounding(point.objective) + context.tol / 100
        )
        search = choose(context.iteration == 0, begin(*sample), search)
        accepted |= context.iteration == 0

        a, scale = search.activity, search.metric.scale
        # A long run is ill-conditioned, and there an offset that changes with each step would make it oscillate.
        lateness = jnp.maximum(1, context.iteration / (2 * _PATIENCE)).astype(a.dtype)
        offset = search._replace(
            gradient=search.gradient - stopping.gradient_offset(a, scale, context.tol) / lateness**2
        )
        # An overshoot to zero is slow to undo, so a device that matters shrinks five-fold at most.
        low = jnp.where(a * scale > 0.1, a / 5, 0)
        gap = stopping.scaled_distance(a, search.gradient, scale, model.upper)
        trust_radius = jnp.minimum(
            state.trust_radius * jnp.where(state.was_newton, jnp.where(accepted, 2, 0.25), 1), _LARGEST_RADIUS
        )
        priorities = working_set.priority(point, model.upper)
        early = context.iteration < _PATIENCE
        few = working_set.occupancy(priorities) <= jnp.where(early, _EARLY_OCCUPANCY, 1)
        few &= (lateness == 1) | (not _is_tabled(model, costs.working_size(a.size)))  # Later, the exact Hessian.
        newton = accepted & (gap < _NEAR * lateness) & (few | ~early)

        def score() -> tuple[Vector, Work]:
            proposal = propose(offset, low, model.upper)
            return proposal, Work.of_pass(a, proposal)

        def refine(chosen: Chosen) -> tuple[Vector, Work]:
            return _newton(model, point, offset, chosen, low, trust_radius, gap, context.tol)

        proposal, work = working_set.compute_on(
            priorities, few, refine, newton, only_if(~newton, score, (a, Work.none()))
        )
        return proposal, State(search, trust_radius, newton), work


def _is_tabled(model: Model, size: int) -> bool:
    """Whether a Newton step on so many devices takes the rougher and cheaper Hessian."""
    return isinstance(model.table, Table) and size < model.upper.size and not costs.forms_hessian(size, model.length)


def _newton(
    model: Model,
    point: Point,
    search: Search,
    chosen: Chosen,
    low: Vector,
    trust_radius: Scalar,
    gap: Scalar,
    tol: Scalar,
) -> tuple[Vector, Work]:
    """Minimise the second-order model of f over the chosen devices. It only steers, so float32 serves."""
    tabled = _is_tabled(model, len(chosen))
    model, metric = model.among(chosen), search.metric.among(chosen)
    if tabled:
        hessian = curvature.tabled_hessian(model, point.root, point.x[:, chosen], point.y[:, chosen], metric.scale)
    else:
        hessian = curvature.hessian(model, point.root, metric.scale, jnp.float32)
    start, slope, trust_radius = point.activity[chosen], search.gradient[chosen], divide(trust_radius, metric.scale)
    low, high = jnp.maximum(low[chosen], start - trust_radius), jnp.minimum(model.upper, start + trust_radius)
    # The model itself is off by about gap² and by rounding, so going further is wasted, as is going far under tol.
    enough = 0.2 * tol / stopping.distance(start, slope, metric.scale, model.upper)
    tolerance = jnp.clip(jnp.maximum(0.1 * gap, enough), 1e-4, 0.1)
    end, work = minimise_quadratic(hessian, start, slope, metric, low, high, tolerance)
    corrected = start + _third_order(model, point.x[:, chosen], metric.scale, slope, end - start)
    end = jnp.where((end > low) & (end < high), jnp.clip(corrected, low, high), end)
    return point.activity.at[chosen].set(end), work


def _third_order(
    model: Model, x: Float[Array, "B F"], scale: Subvector, slope: Subvector, move: Subvector
) -> Subvector:
    """Newton's `move`, corrected for each device's own third derivative. For one device at one station it is exact."""
    step, skew = move * scale, model.over_stations(divide(x, scale) ** 3)
    # In an ill-conditioned direction the devices make up for each other, and their own derivatives say nothing.
    steepness = jnp.clip(divide(-slope @ move, _FLAT * step @ step), 0, 1)
    return move / jnp.maximum(1 - 2 * steepness * skew * step, 0.5)
