"""Derivatives of expectation propagation's answer, by the implicit function theorem.

A settled belief is its own update, b = U(b, problem). So db = (I − ∂U/∂b)⁻¹ dU, however long it took to settle.
"""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxmcad.bayes.cavity import average
from jaxmcad.bayes.expansion import Belief, Expansion, counted, expand, states_at
from jaxmcad.bayes.prior import Prior
from jaxmcad.bayes.propagation import Answer, Run, tilt
from jaxmcad.likelihood.model import Model
from jaxmcad.likelihood.objective import model_near
from jaxmcad.numerics import factors
from jaxmcad.numerics.arrays import divide, standard_numerics
from jaxmcad.numerics.control import in_any_instance
from jaxmcad.numerics.krylov import least_residual
from jaxmcad.numerics.roots import Root
from jaxmcad.numerics.shapes import Flag, Matrices
from jaxmcad.problem import Problem

_TOLERANCE = 1e-5
_CERTAIN = 1e-6  # A belief with a smaller standard deviation does not move.
_LEVEL = 0.1  # A typical relative deviation of a level.


@jax.custom_jvp
def differentiable(problem: Problem, prior: Prior, data: Root, run: Run, converged: Flag) -> Answer:
    """The answer of `run`, as a function of `problem` and `prior`."""
    return run.answer


@differentiable.defjvp
@standard_numerics
def _implicit(primals: tuple[Problem, Prior, Root, Run, Flag], tangents: Any) -> tuple[Answer, Answer]:
    problem, prior, data, run, converged = primals
    answer = differentiable(*primals)  # Not `run`'s own, so that second derivatives are right.
    # Masking the input as well as the output keeps an invalid instance's NaN out of both modes.
    change = _only(converged, tangents[:2])
    jax.debug.callback(
        _warn, in_any_instance(~converged), cause="did not converge (see its status), so its derivative is zero"
    )

    def model_of(problem: Problem) -> Model:
        return counted(model_near(problem, data, run.root), problem)

    def update(belief: Belief, problem: Problem, prior: Prior) -> tuple[tuple[Answer, Belief], Expansion]:
        model = model_of(problem)
        seen, root = _expansion(model, prior, belief)
        variance = seen.on * seen.off + seen.level_variance
        cavity = average(model, prior, root, seen, belief.cavity_precision, variance, run.working)
        return tilt(prior, prior.rate_at(seen.on, prior.heard(problem)), belief, seen, cavity), seen

    # The last belief is only within `tol` of the answer, and that much variance in a strong device swamps the rest.
    seen, _ = _expansion(model_of(problem), prior, answer.belief)
    settled = answer.belief._replace(presence=seen.links_at(seen.presence_at(*states_at(answer.log_odds))))
    _, (direct, direct_belief), _ = jax.jvp(
        lambda *given: update(settled, *given), (problem, prior), change, has_aux=True
    )
    _, onward, seen = jax.linearize(lambda belief: update(belief, problem, prior), settled, has_aux=True)

    # In units of each belief's standard deviation, the system is nearly symmetric and its entries are of one size.
    deviation = jnp.sqrt(jnp.multiply(*states_at(run.answer.log_odds)))
    presence = jnp.where(deviation > _CERTAIN, deviation * (1 + seen.strength) / (1 + seen.off * seen.strength) ** 2, 0)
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
    _, inverse, root = factors.log_det_and_inverse(model.signal(belief.activity) + model.noise)
    x, y = model.forms(inverse, inverse @ model.covariance @ inverse)
    return expand(model, prior, belief, x, y, root, 1.0), root


def _only(wanted: Flag, tangents: Any) -> Any:
    return jax.tree.map(lambda tangent: jnp.where(wanted, tangent, 0), tangents)


def _warn(unsound: Any, cause: str) -> None:
    if unsound:
        warnings.warn(f"A differentiated posterior {cause}.", RuntimeWarning, stacklevel=1)
