"""The one outer loop: evaluate afresh, test the stopping rule, take a step."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxmcad.likelihood import early_passes, stopping
from jaxmcad.likelihood.model import Model
from jaxmcad.likelihood.objective import Point, evaluate
from jaxmcad.numerics.control import choose, only_if, repeat_while
from jaxmcad.numerics.shapes import Count, Flag, Scalar, Vector
from jaxmcad.solvers.base import Solver, StepContext, Work


class Run(NamedTuple):
    point: Point  # The answer if the run ended now: the lowest so far, or for a baseline the last finite one.
    lowest: Scalar
    proposal: Vector
    state: Any
    iterations: Count
    work: Work  # Totals.
    history: dict[str, Array] | None
    met: Flag
    broken: Flag
    running: Flag
    in_float32: Flag  # For the next evaluation.


def iterate(
    model: Model,
    solver: Solver,
    initial: Vector,
    key: PRNGKeyArray,
    tol: Scalar,
    max_iterations: int,
    history: bool,
    valid: Flag,
) -> Run:
    """Run `solver` from `initial`. An instance that is not valid takes no step, so it never holds up a batch."""
    zero, no = jnp.array(0), jnp.array(False)
    idle = Work.none()

    def row(point: Point, work: Work) -> dict[str, Array]:
        residual = stopping.residual(point.activity, point.gradient, model.upper)
        return {"objective": point.objective, "residual": residual, **work._asdict()}

    def advance(run: Run) -> Run:
        point = evaluate(early_passes.switched(model, run.in_float32), run.proposal, stopping.ACCURACY * tol)
        broken = ~jnp.isfinite(point.objective + point.gradient.sum())
        met = ~broken & (solver.distance(model, point) < tol)
        running = ~(met | broken) & (run.iterations < max_iterations)
        enough_here, enough_next = early_passes.suffice(model, point)
        again = run.in_float32 & ~(running & enough_here)  # Then the same point is evaluated in float64.
        running &= ~again
        better = (point.objective <= run.lowest + stopping.rounding(run.lowest)) | (not solver.maximises_likelihood)
        kept = choose(~again & (met | (better & ~broken) | (run.iterations == 0)), point, run.point)
        context = StepContext(run.iterations, jax.random.fold_in(key, run.iterations), tol)
        proposal, state, work = only_if(
            running, lambda: solver.step(model, point, run.state, context), (point.activity, run.state, idle)
        )
        rows = run.history and {
            name: run.history[name].at[run.iterations].set(value)
            for name, value in choose(running, row(point, work), row(kept, work)).items()
        }
        total = jax.tree.map(jnp.add, run.work, work)
        lowest = jnp.fmin(run.lowest, kept.objective)
        onward = running | again, run.in_float32 & running & enough_next
        return Run(kept, lowest, proposal, state, run.iterations + running, total, rows, met, broken, *onward)

    shaped = Point(initial, tol, initial, initial, model.gains, model.gains, model.basis)
    blank = jax.tree.map(lambda like: jnp.full_like(like, jnp.nan), shaped)
    rows = {name: jnp.full(max_iterations + 1, value) for name, value in row(blank, idle).items()} if history else None
    early = early_passes.is_on(model)
    first = Run(blank, blank.objective, initial, solver.init(model), zero, idle, rows, no, no, valid, early)
    return repeat_while(lambda run: run.running, advance, first)
