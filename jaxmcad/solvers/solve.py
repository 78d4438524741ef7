"""`solve`: check the input, run the loop, and say how it ended."""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxmcad.likelihood import stopping
from jaxmcad.likelihood.model import Model, tabulate
from jaxmcad.likelihood.objective import Point, as_activity, evaluate
from jaxmcad.likelihood.precision import is_imprecise, spread
from jaxmcad.numerics.arrays import as_count, as_key, as_numbers, namespace, require_shape, standard_numerics
from jaxmcad.numerics.control import sequential_on_cpu
from jaxmcad.numerics.display import with_values
from jaxmcad.numerics.roots import Root
from jaxmcad.numerics.tables import Rows, Table
from jaxmcad.problem import Problem, faults, opened, require_single
from jaxmcad.programs import mappings
from jaxmcad.solvers.base import Solver
from jaxmcad.solvers.derivatives import differentiable
from jaxmcad.solvers.fisher_scoring import FisherScoring
from jaxmcad.solvers.loop import iterate
from jaxmcad.status import Findings, Outcome, Status, any_of, first_of, is_, raise_known

DEFAULT_SOLVER = FisherScoring()


class Solution(eqx.Module):
    """What `solve` returns.

    Attributes:
        activity: The estimate, of shape (D,). A device is declared active when it is over a threshold. It is NaN if
            the input was invalid.
        objective: f at the estimate.
        residual: The paper's KKT residual at the estimate.
        converged: Whether a fresh evaluation met the stopping rule, on data that is precise enough.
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


def solve(
    problem: Problem,
    solver: Solver = DEFAULT_SOLVER,
    *,
    key: PRNGKeyArray | None = None,
    initial: Float[ArrayLike, "D"] | None = None,
    tol: Float[ArrayLike, ""] = 1e-3,
    max_iterations: int | None = None,
    history: bool = False,
) -> Solution:
    """Estimate the activity by maximum likelihood. Works under `jit`, `vmap` and `grad`.

    Args:
        problem: The data.
        solver: The algorithm.
        key: Seeds the order in which coordinate solvers visit devices. Without one, the order is a fixed one.
        initial: The estimate to start from, of shape (D,).
        tol: The bound on the KKT residual and on its scaled form (in float32, on the scaled form alone).
        max_iterations: The default is 500, or 10,000 for `ProjectedOptax`.
        history: Whether to record each iteration. Like `max_iterations`, it is static under `jit`.

    Returns:
        A `Solution`. Look at its `converged` or its `status` before you use its `activity`.

    Example:
        >>> scenario = mcad.SingleCell(devices=24, active=3, signature_length=6, antennas=8, snr_db=(-5, 5))
        >>> problem, truth = scenario.sample(jax.random.key(0))
        >>> solution = mcad.solve(problem)
        >>> print(solution.status)
        Converged.
        >>> declared_active = solution.activity > 0.5
    """
    require_single(problem)
    if not isinstance(solver, Solver):
        raise TypeError(f"solver must be an instance such as ActiveSet(), not {solver!r}.")
    max_iterations = solver.default_iterations if max_iterations is None else max_iterations
    max_iterations = as_count("max_iterations", max_iterations, least=0)
    tolerance = as_numbers("tol", tol, real=True)
    require_shape("tol", tolerance, (), meaning="a single number")
    start = None if initial is None else as_activity("initial", initial, problem)
    raise_known(_argument_faults(start, problem.upper, tolerance))
    key = jax.random.key(0) if key is None else as_key("key", key)
    return _solve(problem, solver, key, start, tolerance, max_iterations, bool(history))


@functools.partial(mappings.jit, static_argnames=("max_iterations", "history"))
@standard_numerics
def _solve(
    problem: Problem,
    solver: Solver,
    key: PRNGKeyArray,
    initial: Float[Array, "D"] | None,
    tol: Float[Array, ""],
    max_iterations: int,
    history: bool,
) -> Solution:
    precision = jnp.finfo(problem.gains.dtype).eps
    problem, data = opened(problem)
    run = functools.partial(_run, precision=precision, max_iterations=max_iterations, history=history)
    constants = lax.stop_gradient((problem.signatures, problem, data, solver, key, initial, tol.astype(float)))
    solution, point = sequential_on_cpu(run, functools.partial(tabulate, stations=len(problem.gains)))(*constants)
    activity, value = differentiable(solver.maximises_likelihood, problem, data, point, solution.converged)
    return dataclasses.replace(solution, activity=activity, objective=value)


@functools.partial(jax.jit, static_argnames=("precision", "max_iterations", "history"))
@standard_numerics
def _run(
    table: Table | Rows | None,
    problem: Problem,
    data: Root,
    solver: Solver,
    key: PRNGKeyArray,
    initial: Float[Array, "D"] | None,
    tol: Float[Array, ""],
    *,
    precision: float,
    max_iterations: int,
    history: bool,
) -> tuple[Solution, Point]:
    """The solution, and its point with the root in the problem's own basis."""
    invalid = {**faults(problem, data), **_argument_faults(initial, problem.upper, tol)}
    model = solver.view(Model.of(solver.prepare(problem), data)._replace(table=table))
    start = solver.start(model) if initial is None else initial
    run = iterate(model, solver, start, key, tol, max_iterations, history, ~any_of(invalid))
    point, plain = run.point, Model.of(problem, data)
    if not solver.maximises_likelihood:
        model = plain.conditioned()
        point = evaluate(model, point.activity, stopping.ACCURACY * tol)
    point = point._replace(root=point.root @ model.basis)

    ending = {
        Outcome.imprecise: is_imprecise(spread(plain, point.root), precision, data.rounding),
        Outcome.breakdown: run.broken,
        Outcome.max_iterations: ~run.met,
    }
    status = first_of({**invalid, **ending}, Outcome.converged if solver.maximises_likelihood else Outcome.baseline)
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
    return solution, point


def _argument_faults(initial: Float[Array, "D"] | None, upper: Array, tol: Array) -> Findings:
    found = {Outcome.tol_invalid: ~(tol > 0)}
    if initial is not None:
        xp = namespace(initial, upper)
        start = xp.asarray(initial)
        found[Outcome.initial_invalid] = ~xp.all(xp.isfinite(start) & (start >= 0) & (start <= xp.asarray(upper)))
    return found
