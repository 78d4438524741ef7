"""From an algorithm to a `Solution`: check the input, run the loop, and say how it ended."""

import dataclasses
import functools

import equinox as eqx
import jax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxmcad.likelihood import stopping
from jaxmcad.likelihood.building import for_many_evaluations
from jaxmcad.likelihood.decisions import decisions_at
from jaxmcad.likelihood.model import Model
from jaxmcad.likelihood.objective import evaluate
from jaxmcad.likelihood.penalty import is_infinite, is_undefined
from jaxmcad.likelihood.point import Point
from jaxmcad.likelihood.precision import is_imprecise
from jaxmcad.numerics.arrays import as_iterations, as_key, as_numbers, namespace, require_shape, standard_numerics
from jaxmcad.numerics.closure import Closure
from jaxmcad.numerics.display import with_values
from jaxmcad.numerics.shapes import AnyArray, Flag, Scalar, Vector
from jaxmcad.problem import Problem, as_activity, require, without_extras
from jaxmcad.programs import mappings
from jaxmcad.solvers.algorithm import Algorithm
from jaxmcad.solvers.derivatives import differentiable
from jaxmcad.solvers.loop import Run, iterate
from jaxmcad.status import Findings, Outcome, Status, any_of, first_of, is_, raise_known, warn_without_derivative


class Solution(eqx.Module):
    """What `solve` returns.

    Attributes:
        activity: The estimate, of shape (D,). `decide` says which devices it declares active. It is NaN if the input
            was invalid.
        objective: f at the estimate, with the penalty if there is one.
        residual: The paper's KKT residual at the estimate.
        converged: Whether a fresh evaluation met the stopping rule, on data that is precise enough. It is false for a
            baseline, which does not minimise f: there the status `baseline` says that it met its own rule.
        status: How it ended; prints as a sentence that says what to do.
        iterations: The number of outer iterations.
        stats: Totals of `checks` (a device's move was computed) and `updates` (it was not zero).
        history: On request, `objective` and `residual` before each iteration, and the `set_size`, `checks` and
            `updates` of that iteration. Row `iterations` describes the end; later rows hold NaN and 0.
    """

    activity: Float[Array, "D"]
    objective: Float[Array, ""]
    residual: Float[Array, ""]
    converged: Bool[Array, ""]
    status: Status
    iterations: Int[Array, ""]
    stats: dict[str, Int[Array, ""]]
    history: dict[str, Array] | None

    def __repr__(self) -> str:
        return with_values(self)


Decisions = Bool[Array, "D"] | None


def solve_with(
    problem: Problem,
    algorithm: Algorithm,
    key: PRNGKeyArray | None = None,
    initial: ArrayLike | None = None,
    tol: ArrayLike = 1e-3,
    max_iterations: int | None = None,
    history: bool = False,
    decides: bool = False,
    penalty: Closure | None = None,
) -> tuple[Solution, Decisions]:
    """The arguments are those of `solve`. If it `decides`, it does so from its last evaluation, which saves another."""
    if penalty is not None and not (algorithm.takes_penalty and algorithm.maximises_likelihood):
        raise ValueError(
            f"{type(algorithm).__name__} cannot take a penalty, since its steps are worked out for its own objective. "
            "Use FisherScoring or ProjectedOptax."
        )
    if not algorithm.maximises_likelihood:
        require(problem, "rayleigh", type(algorithm).__name__)
    if algorithm.assumes is not None:
        require(problem, algorithm.assumes, type(algorithm).__name__)
    max_iterations = algorithm.default_iterations if max_iterations is None else max_iterations
    max_iterations = as_iterations(max_iterations)
    tolerance = as_numbers("tol", tol, real=True)
    require_shape("tol", tolerance, (), meaning="a single number")
    start = None if initial is None else as_activity("initial", initial, problem)
    raise_known(_argument_faults(start, problem.upper, tolerance))
    key = jax.random.key(0) if key is None else as_key("key", key)
    given = without_extras(problem), penalty, algorithm, key, start, tolerance
    found = _solve(*given, max_iterations, bool(history), decides)
    warn_without_derivative(found[0].activity, found[0].status)
    return found


@functools.partial(mappings.jit, static_argnames=("max_iterations", "history", "decides"))
@standard_numerics
def _solve(
    problem: Problem,
    penalty: Closure | None,
    algorithm: Algorithm,
    key: PRNGKeyArray,
    initial: Vector | None,
    tol: Array,
    max_iterations: int,
    history: bool,
    decides: bool,
) -> tuple[Solution, Decisions]:
    run = for_many_evaluations(functools.partial(_run, max_iterations=max_iterations, history=history, decides=decides))
    solution, point, decisions = run(problem, penalty, algorithm, key, initial, tol.astype(float))
    activity, objective, status = differentiable(
        algorithm.maximises_likelihood, problem, penalty, point, solution.status
    )
    return dataclasses.replace(solution, activity=activity, objective=objective, status=status), decisions


def _run(
    model: Model,
    faults: Findings,
    penalty: Closure | None,
    algorithm: Algorithm,
    key: PRNGKeyArray,
    initial: Vector | None,
    tol: Scalar,
    *,
    max_iterations: int,
    history: bool,
    decides: bool,
) -> tuple[Solution, Point, Decisions]:
    """The solution, its point in the problem's own frame, and its decisions."""
    faults = {**faults, **_argument_faults(initial, model.upper, tol)}
    is_valid = ~any_of(faults)
    run, decisions, is_spoilt = _iterate(
        model.with_penalty(penalty), algorithm, key, initial, tol, is_valid, max_iterations, history, decides
    )
    point = run.answer
    if penalty is not None:
        has_stopped_it = run.is_broken & is_undefined(penalty, run.proposal)
        faults[Outcome.penalty_not_finite] = has_stopped_it | is_infinite(penalty, point.activity)
    ending = {
        Outcome.imprecise: is_spoilt,
        Outcome.breakdown: run.is_broken,
        Outcome.max_iterations: ~run.has_met_rule,
    }
    status = first_of({**faults, **ending}, Outcome.converged if algorithm.maximises_likelihood else Outcome.baseline)
    solution = Solution(
        activity=point.activity,
        objective=point.objective,
        residual=stopping.residual(point.activity, point.gradient, model.upper),
        converged=is_(status, Outcome.converged),
        status=status,
        iterations=run.iterations,
        stats={"checks": run.work.checks, "updates": run.work.updates},
        history=run.history,
    )
    return solution, point, decisions


# Under `vmap` it is then traced only once.
@functools.partial(jax.jit, static_argnames=("max_iterations", "history", "decides"))
def _iterate(
    model: Model,
    algorithm: Algorithm,
    key: PRNGKeyArray,
    initial: Vector | None,
    tol: Scalar,
    is_valid: Flag,
    max_iterations: int,
    history: bool,
    decides: bool,
) -> tuple[Run, Decisions, Flag]:
    """The loop on the algorithm's own view of the model. The answer is brought back, and may be imprecise."""
    view = algorithm.view(model)
    start = algorithm.start(view) if initial is None else initial
    run = iterate(view, algorithm, start, key, tol, max_iterations, history, is_valid)
    point = run.answer
    decisions = decisions_at(view, point) if decides else None  # A baseline decides by what it takes the model to be.
    if not algorithm.maximises_likelihood:  # Its view may be of another model, but the answer reports the true f.
        view = model.conditioned()
        point = evaluate(view, point.activity, stopping.ACCURACY * tol)
    has_lost_digits = view.channel.has_lost_digits(view.data, point.activity, point.whitener)
    point = point._replace(whitener=view.channel.frame_of(point.whitener) @ view.data.frame, mean=None)
    return run._replace(answer=point, state=None), decisions, has_lost_digits | is_imprecise(model, point.whitener)


def _argument_faults(initial: Float[AnyArray, "D"] | None, upper: AnyArray, tol: AnyArray) -> Findings:
    found = {Outcome.tol_invalid: ~(tol > 0)}
    if initial is not None:
        xp = namespace(initial, upper)
        start = xp.asarray(initial)
        found[Outcome.initial_invalid] = ~xp.all(xp.isfinite(start) & (start >= 0) & (start <= xp.asarray(upper)))
    return found
