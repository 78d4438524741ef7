"""`solve`, with the default solver."""

import jax
from jaxtyping import ArrayLike, Float, PRNGKeyArray

from jaxmcad.likelihood.penalty import Penalty, closure_of
from jaxmcad.numerics.control import is_eager
from jaxmcad.problem import Problem, require_single
from jaxmcad.solvers.base import Solver
from jaxmcad.solvers.fisher_scoring import FisherScoring
from jaxmcad.solvers.solution import Solution, solve_with
from jaxmcad.status import needs_fallback

DEFAULT_SOLVER = FisherScoring()


def solve(
    problem: Problem,
    solver: Solver = DEFAULT_SOLVER,
    *,
    key: PRNGKeyArray | None = None,
    initial: Float[ArrayLike, "D"] | None = None,
    tol: Float[ArrayLike, ""] = 1e-3,
    max_iterations: int | None = None,
    history: bool = False,
    penalty: Penalty | None = None,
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
        penalty: A differentiable JAX function from the activity to a number, which is added to f. The solution's
            `objective` and `residual` are then those of the sum, and derivatives reach the values that the function
            reads. `FisherScoring` and `ProjectedOptax` take it.

    Returns:
        A `Solution`. Look at its `converged` or its `status` before you use its `activity`.

    Example:
        >>> scenario = mcad.SingleCell(devices=24, active=3, signature_length=6, antennas=8, snr_db=(-5, 5))
        >>> problem, truth = scenario.sample(jax.random.key(0))
        >>> solution = mcad.solve(problem)
        >>> print(solution.status)
        Converged.
        >>> declared_active = mcad.decide(problem, solution.activity)
    """
    require_single(problem)
    if not isinstance(solver, Solver):
        raise TypeError(f"solver must be an instance such as ActiveSet(), not {solver!r}.")
    first_try, closure = solver.without_fallbacks(), closure_of(penalty, problem)
    if first_try is not None and is_eager(problem, key, initial, tol, closure):
        solution, _ = solve_with(problem, first_try, key, initial, tol, max_iterations, history, penalty=closure)
        if not needs_fallback(jax.device_get(solution.status)):
            return solution
    return solve_with(problem, solver, key, initial, tol, max_iterations, history, penalty=closure)[0]
