"""A user's penalty on the activity, which is added to f. Autodiff gives its gradient and its curvature.

Newton's steps multiply by its exact Hessian. Scoring steps need a rough one of the form that `RoughFisher` has. That is
a diagonal, and one direction in which all devices move together, as they do under a penalty on their sum.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmcad.likelihood.curvature import Linear, RoughFisher
from jaxmcad.likelihood.model import Model
from jaxmcad.likelihood.point import Point
from jaxmcad.numerics.arrays import divide
from jaxmcad.numerics.closure import Closure
from jaxmcad.numerics.control import varying_like
from jaxmcad.numerics.shapes import Chosen, Flag, Subvector, Vector
from jaxmcad.problem import Problem, zeros_for

Penalty = Callable[[Vector], Any]
_PROBES = 8
# On a bound, √a has an infinite slope and −log a an infinite value. Solvers can use both, once they are finite.
_STEEPEST, _HIGHEST = 1e12, 1e24


def closure_of(penalty: Penalty | None, problem: Problem) -> Closure | None:
    return None if penalty is None else Closure.of("penalty", penalty, zeros_for(problem, problem.gains.shape[-1]), ())


def added_to(point: Point, penalty: Closure) -> Point:
    """The point of the sum. Its h includes the penalty's own curvature along each device, where that is positive."""
    value, gradient = jax.value_and_grad(penalty)(point.activity)
    gradient = jnp.clip(gradient, -_STEEPEST, _STEEPEST)
    scale = jnp.hypot(point.scale, jnp.sqrt(jnp.maximum(_diagonal(penalty, point.activity), 0)))
    # A device that no station hears may have no curvature at all, and must still follow the penalty.
    scale = jnp.where(scale > 0, scale, jnp.sqrt(abs(gradient)))
    objective = point.objective + jnp.minimum(value, _HIGHEST)
    return point._replace(objective=objective, gradient=point.gradient + gradient, scale=scale)


def rough_fisher(model: Model, point: Point) -> RoughFisher:
    """With the penalty's common direction as one more row, if the model has a penalty."""
    fisher = RoughFisher.of(model, point.x, point.scale)
    if model.penalty is None:
        return fisher
    common = divide(_common_direction(model.penalty, point.activity), point.scale)
    return fisher._replace(coupling=jnp.vstack([fisher.coupling, common]))


def with_curvature(
    hessian: Linear, penalty: Closure | None, activity: Vector, chosen: Chosen, scale: Subvector
) -> Linear:
    """The Hessian of the sum on the chosen devices, in the scaled variables, from that of f."""
    if penalty is None:
        return hessian

    def product(direction: Subvector) -> Subvector:
        move = jnp.zeros_like(activity).at[chosen].set(divide(direction, scale))
        return hessian(direction) + divide(_hessian_times(penalty, activity, move)[chosen], scale)

    return product


def just_inside(activity: Vector, upper: Vector) -> Vector:
    """Off the bounds by no more than rounding. There a penalty's slope may be infinite, and 0 times that is NaN."""
    eps = jnp.finfo(activity.dtype).eps
    return activity + lax.stop_gradient(jnp.clip(activity, eps**2, upper * (1 - eps)) - activity)


def is_undefined(penalty: Closure, activity: Vector) -> Flag:
    value, gradient = jax.value_and_grad(penalty)(activity)
    return jnp.isfinite(activity).all() & (~(value > -jnp.inf) | jnp.isnan(gradient).any())


def is_infinite(penalty: Closure, activity: Vector) -> Flag:
    return penalty(activity) >= _HIGHEST


def _hessian_times(penalty: Closure, activity: Vector, direction: Vector) -> Vector:
    product = jax.jvp(jax.grad(penalty), (activity,), (direction,))[1]
    return jnp.nan_to_num(product, posinf=_HIGHEST, neginf=-_HIGHEST)


def _common_direction(penalty: Closure, activity: Vector) -> Vector:
    """The u for which u uᵀ acts on a vector of ones as the Hessian does, or 0 if that is not clearly positive."""
    product = _hessian_times(penalty, activity, jnp.ones_like(activity))
    total = product.sum()
    return divide(product, jnp.sqrt(jnp.where(2 * total > abs(product).sum(), total, 0)))


def _diagonal(penalty: Closure, activity: Vector) -> Vector:
    """Of the Hessian less u uᵀ. Each probe moves every eighth device, so it is exact if only neighbours are coupled."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], activity.size)
    probes = jnp.asarray(signs * (np.arange(activity.size) % _PROBES == np.arange(_PROBES)[:, None]), activity.dtype)
    probes, common = varying_like(probes, lambda: activity), _common_direction(penalty, activity)
    products = jax.vmap(lambda probe: _hessian_times(penalty, activity, probe) - common * (common @ probe))(probes)
    return jnp.sum(probes * products, axis=0)
