"""Derivatives of a solution with respect to its problem and its penalty, by the implicit function theorem.

Devices on a bound stay there, and the free ones F keep ∇_F f = 0. So da_F = −(∇²_FF f)⁻¹ d(∇_F f), whichever solver
found a and however long it took.
"""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import zero_from_primal
from jaxtyping import Array, Bool, PyTree

from jaxmcad.likelihood import stopping, working_set
from jaxmcad.likelihood.building import model_of
from jaxmcad.likelihood.model import Model
from jaxmcad.likelihood.objective import value_at
from jaxmcad.likelihood.penalty import just_inside, rough_fisher, with_curvature
from jaxmcad.likelihood.point import Point
from jaxmcad.numerics.arrays import divide, standard_numerics
from jaxmcad.numerics.closure import Closure
from jaxmcad.numerics.control import masked, sequential_on_cpu, varying_like
from jaxmcad.numerics.shapes import Chosen, Flag, Scalar, Vector
from jaxmcad.problem import Problem
from jaxmcad.status import Outcome, Status, first_of, is_

_MAX_PRODUCTS = 1000
_PROBE_TOLERANCE = 1e-4

Answer = tuple[Vector, Scalar, Status]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def differentiable(stationary: bool, problem: Problem, penalty: Closure | None, point: Point, status: Status) -> Answer:
    """The activity and objective of `point`, with their derivatives. The status can become `no_derivative`."""
    return point.activity, point.objective, status


@differentiable.defjvp
@standard_numerics
def _implicit(
    stationary: bool, primals: tuple[Problem, Closure | None, Point, Status], tangents: PyTree
) -> tuple[Answer, PyTree]:
    if not stationary:
        raise TypeError("solver is a baseline, whose estimate is no stationary point of f, so it has no derivative.")
    problem, penalty, point, status = primals
    converged = is_(status, Outcome.converged)
    # Not `point`'s own, so that second derivatives are right.
    activity, value, _ = differentiable(stationary, *primals)
    # Masking the input as well as the output keeps an invalid instance's NaN out of both modes.
    changes = masked(converged, tuple(tangents[:2]))
    given = varying_like((problem, penalty), lambda: (problem, converged))  # As their tangents now do.
    model, d_model = jax.jvp(lambda problem, penalty: model_of(problem)[0].with_penalty(penalty), given, changes)
    point = point._replace(whitener=model.constant_whitener(point.activity, known=point.whitener))

    target = stopping.unclipped(point.activity, point.gradient, point.scale)
    free = (target > 0) & (target < model.upper) & (point.scale > 0) & converged
    carried = jnp.where(target >= model.upper, d_model.upper, 0)  # A device on the upper bound moves with it.
    inverse_scale = jnp.where(free, divide(1, point.scale), 0)

    def value_and_slope(model: Model, activity: Vector) -> tuple[Scalar, Vector]:
        activity = activity if penalty is None else just_inside(activity, model.upper)
        value, gradient = jax.value_and_grad(value_at, 1)(model.through(point.whitener), activity)
        return value, gradient * inverse_scale

    def exact_hessian(direction: Vector) -> Vector:
        product = jax.jvp(lambda a: value_and_slope(model, a)[1], (activity,), (direction * inverse_scale,))[1]
        return jnp.where(free, product, direction)

    def invert(free: Bool[Array, "D"], rhs: Vector, tolerance: float) -> tuple[Vector, Flag]:
        return sequential_on_cpu(_invert_hessian)(model.constant(), point, free, rhs, tolerance)

    # A singular Hessian can pass for a regular one on any given right-hand side, but not on a random one.
    probe = jax.random.normal(jax.random.key(0), activity.shape, activity.dtype)
    regular = converged & invert(free, probe, _PROBE_TOLERANCE)[1]

    d_value, d_slope = jax.jvp(value_and_slope, (model, activity), (d_model, carried))[1]
    tolerance = max(1e-7, 100 * float(jnp.finfo(activity.dtype).eps))
    response = lax.custom_linear_solve(
        exact_hessian,
        jnp.where(regular, -d_slope, 0),
        lambda _, rhs: jnp.where(regular, invert(free & regular, rhs, tolerance)[0], 0),
        symmetric=True,
    )
    d_activity = jnp.where(regular, carried + response * inverse_scale, 0)
    status = first_of({Outcome.no_derivative: converged & ~regular}, status)
    return (activity, value, status), (d_activity, jnp.where(converged, d_value, 0), zero_from_primal(status))


@jax.jit
@standard_numerics
def _invert_hessian(
    model: Model, point: Point, free: Bool[Array, "D"], rhs: Vector, tolerance: Scalar | float
) -> tuple[Vector, Flag]:
    """Solve the scaled Hessian's system on the free devices by conjugate gradients, and say whether that worked."""

    def among(chosen: Chosen) -> tuple[Vector, Flag]:
        mask, fisher = free[chosen], rough_fisher(model, point).among(chosen)
        hessian = model.channel.hessian(model, point, chosen, fisher.scale)
        hessian = with_curvature(hessian, model.penalty, point.activity, chosen, fisher.scale)
        b = jnp.where(mask, rhs[chosen], 0)
        unit = jnp.max(abs(b))  # Cotangents come in the user's units, whose squares may not fit in float32.
        b = divide(b, unit)
        x, _ = jax.scipy.sparse.linalg.cg(
            lambda v: mask * hessian(v), b, tol=tolerance, maxiter=_MAX_PRODUCTS, M=fisher.inverse(mask)
        )
        # On a singular system, rounding lets the iterates grow huge and then appear to fit.
        bounded = jnp.linalg.norm(x) * jnp.sqrt(jnp.finfo(x.dtype).eps) <= jnp.linalg.norm(b)
        solves = jnp.linalg.norm(mask * hessian(x) - b) <= 10 * tolerance * jnp.linalg.norm(b)
        return jnp.zeros_like(rhs).at[chosen].set(x * unit), bounded & solves

    priorities = free.astype(rhs.dtype)
    fits = working_set.occupancy(priorities) <= 1
    return working_set.compute_on(priorities, fits, among, jnp.array(True), (rhs, jnp.array(False)))
