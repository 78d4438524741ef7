"""Derivatives of expectation propagation's answer, by the implicit function theorem.

A settled belief is its own update, b = U(b, problem). So db = (I − ∂U/∂b)⁻¹ dU, however long it took to settle.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import zero_from_primal
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from jaxmcad.bayes.iteration import Answer, Run, Sites
from jaxmcad.bayes.prior import Prior
from jaxmcad.likelihood.building import model_of
from jaxmcad.likelihood.model import Model
from jaxmcad.numerics.arrays import divide, standard_numerics
from jaxmcad.numerics.control import masked, varying_like
from jaxmcad.numerics.krylov import least_residual
from jaxmcad.problem import Problem
from jaxmcad.status import Outcome, Status, first_of, is_

_TOLERANCE = 1e-5

Settled = tuple[Answer, PyTree, Status]  # With the belief that the answer was computed at.


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def differentiable(sites: Sites, problem: Problem, prior: Prior, run: Run, status: Status) -> Settled:
    """The answer and belief of `run`, as functions of `problem` and `prior`. The status can become `no_derivative`."""
    return run.answer, run.belief, status


@differentiable.defjvp
@standard_numerics
def _implicit(sites: Sites, primals: tuple[Problem, Prior, Run, Status], tangents: PyTree) -> tuple[Settled, PyTree]:
    problem, prior, run, status = primals
    converged = is_(status, Outcome.converged)
    answer, belief, _ = differentiable(sites, *primals)  # Not `run`'s own, so that second derivatives are right.
    # Masking the input as well as the output keeps an invalid instance's NaN out of both modes.
    d_problem, d_prior = masked(converged, tangents[:2])

    def whitened(problem: Problem) -> Model:
        model = model_of(problem)[0]
        return model.through(model.constant_whitener(run.activity_at(model), run.whitener)).weighted_by_antennas()

    problem, prior = varying_like((problem, prior), lambda: (problem, converged))  # As their tangents now do.
    model, d_model = jax.jvp(whitened, (problem,), (d_problem,))
    settled, units = sites.settled(model, prior, run._replace(answer=answer, belief=belief))
    # The direct effect of the problem and the prior, and then the effect of a change in the belief.
    _, (d_answer, d_update) = jax.jvp(
        lambda model, prior: sites.update(model, prior, settled, run.memory), (model, prior), (d_model, d_prior)
    )
    _, onward = jax.linearize(lambda belief: sites.update(model, prior, belief, run.memory), settled)

    unit, shaped = ravel_pytree(lax.stop_gradient(units))

    def flat(belief: PyTree) -> Array:
        return divide(ravel_pytree(belief)[0], unit)

    def residual(vector: Array) -> Array:
        return vector - flat(onward(shaped(vector * unit))[1])

    def solve(apply: Callable[[Array], Array], rhs: Array) -> Array:
        solution, found = least_residual(apply, masked(converged, rhs), _TOLERANCE)
        return jnp.where(found, solution, 0)

    d_belief = shaped(lax.custom_linear_solve(residual, flat(d_update), solve, solve) * unit)
    d_answer = jax.tree.map(jnp.add, d_answer, onward(d_belief)[0])
    # Reverse mode solves only after the status is out, so a random system stands in. It is not run unless that is read.
    probe = jax.random.normal(jax.random.key(0), unit.shape, unit.dtype) * (unit != 0)
    _, regular = least_residual(lambda each: lax.stop_gradient(residual(each)), masked(converged, probe), _TOLERANCE)
    status = first_of({Outcome.no_derivative: converged & ~regular}, status)
    return (answer, belief, status), (*masked(converged, (d_answer, d_belief)), zero_from_primal(status))
