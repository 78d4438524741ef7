"""Derivatives of expectation propagation's answer, by the implicit function theorem.

A settled belief is its own update, b = U(b, problem). So db = (I − ∂U/∂b)⁻¹ dU, however long it took to settle.
"""

import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, PyTree

from jaxmcad.bayes.activity_sites import Answer, Run, tilt
from jaxmcad.bayes.cavity import average
from jaxmcad.bayes.expansion import Belief, Expansion, expand, states_at
from jaxmcad.bayes.prior import Prior
from jaxmcad.likelihood.model import Model, model_of
from jaxmcad.likelihood.objective import evaluate_directly
from jaxmcad.numerics.arrays import divide, standard_numerics
from jaxmcad.numerics.control import in_any_instance, varying_like
from jaxmcad.numerics.krylov import least_residual
from jaxmcad.numerics.shapes import Flag, Matrices
from jaxmcad.problem import Problem

_TOLERANCE = 1e-5
_CERTAIN = 1e-6  # A belief with a smaller standard deviation does not move.
_LEVEL = 0.1  # A typical relative deviation of a level.


@jax.custom_jvp
def differentiable(problem: Problem, prior: Prior, run: Run, converged: Flag) -> Answer:
    """The answer of `run`, as a function of `problem` and `prior`."""
    return run.answer


@differentiable.defjvp
@standard_numerics
def _implicit(primals: tuple[Problem, Prior, Run, Flag], tangents: PyTree) -> tuple[Answer, Answer]:
    problem, prior, run, converged = primals
    answer = differentiable(*primals)  # Not `run`'s own, so that second derivatives are right.
    # Masking the input as well as the output keeps an invalid instance's NaN out of both modes.
    d_problem, d_prior = _only(converged, tangents[:2])
    jax.debug.callback(
        _warn, in_any_instance(~converged), cause="did not converge (see its status), so its derivative is zero"
    )

    def whitened(problem: Problem) -> Model:
        return model_of(problem)[0].through(run.whitener).weighted_by_antennas()

    problem, prior = varying_like((problem, prior), lambda: (problem, converged))  # As their tangents now do.
    model, d_model = jax.jvp(whitened, (problem,), (d_problem,))

    def update(belief: Belief, model: Model, prior: Prior) -> tuple[tuple[Answer, Belief], Expansion]:
        expansion, whitener = _expansion(model, prior, belief)
        variance = expansion.on * expansion.off + expansion.level_variance
        cavity = average(model, prior, whitener, expansion, belief.cavity_precision, variance, run.working)
        return tilt(prior, prior.rate_at(expansion.on, prior.heard(model)), belief, expansion, cavity), expansion

    # The last belief is only within `tol` of the answer, and that much variance in a strong device swamps the rest.
    expansion, _ = _expansion(model, prior, answer.belief)
    settled = answer.belief._replace(presence=expansion.links_at(expansion.presence_at(*states_at(answer.log_odds))))
    _, (direct, direct_belief), _ = jax.jvp(
        lambda *given: update(settled, *given), (model, prior), (d_model, d_prior), has_aux=True
    )
    _, onward, expansion = jax.linearize(lambda belief: update(belief, model, prior), settled, has_aux=True)

    # In units of each belief's standard deviation, the system is nearly symmetric and its entries are of one size.
    deviation = jnp.sqrt(jnp.multiply(*states_at(run.answer.log_odds)))
    presence = jnp.where(
        deviation > _CERTAIN, deviation * (1 + expansion.strength) / (1 + expansion.off * expansion.strength) ** 2, 0
    )
    units = Belief(presence, _LEVEL * settled.level, settled.level_variance, jnp.ones_like(deviation))
    unit, shaped = ravel_pytree(lax.stop_gradient(units))

    def flat(belief: Belief) -> Array:
        return divide(ravel_pytree(belief)[0], unit)

    def solve(apply: Callable[[Array], Array], rhs: Array) -> Array:
        solution, found = least_residual(apply, _only(converged, rhs), _TOLERANCE)
        jax.debug.callback(
            _warn,
            in_any_instance(~found),
            cause="is at a singular fixed point, so its derivative ignores how devices interact",
        )
        return jnp.where(found, solution, 0)

    def residual(vector: Array) -> Array:
        return vector - flat(onward(shaped(vector * unit))[1])

    d_belief = shaped(lax.custom_linear_solve(residual, flat(direct_belief), solve, solve) * unit)
    return answer, _only(converged, jax.tree.map(jnp.add, direct, onward(d_belief)[0]))


def _expansion(model: Model, prior: Prior, belief: Belief) -> tuple[Expansion, Matrices]:
    """`evaluate` has loops for lost digits, which a whitened model does not need and `grad` cannot pass."""
    point, _ = evaluate_directly(model, belief.activity)
    return expand(model, prior, belief, point, 1.0), point.whitener


def _only(wanted: Flag, tangents: PyTree) -> PyTree:
    return jax.tree.map(lambda tangent: jnp.where(wanted, tangent, 0), tangents)


def _warn(unsound: ArrayLike, cause: str) -> None:
    if unsound:
        warnings.warn(f"A differentiated posterior {cause}.", RuntimeWarning, stacklevel=1)
