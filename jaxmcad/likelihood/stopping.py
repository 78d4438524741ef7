"""The stopping rule that every solver shares."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmcad.numerics.arrays import divide
from jaxmcad.numerics.shapes import Scalar, Vector

ACCURACY = 1e-3  # The rounding error that an evaluation may have, as a share of the distance that it measures.


def residual(activity: Vector, gradient: Vector, upper: Vector) -> Scalar:
    """The paper's measure, ‖clip(a − ∇f, 0, upper) − a‖₂."""
    return jnp.linalg.norm(_projected(activity, gradient, upper))


def scaled_step(activity: Vector, gradient: Vector, scale: Vector, upper: Vector) -> Vector:
    """(clip(a − ∇f / h, 0, upper) − a) √h: each device's distance from its own optimum, in units of the likelihood."""
    return scale * _projected(activity, divide(divide(gradient, scale), scale), upper)


def scaled_distance(activity: Vector, gradient: Vector, scale: Vector, upper: Vector) -> Scalar:
    return jnp.linalg.norm(scaled_step(activity, gradient, scale, upper))


def unclipped(activity: Vector, gradient: Vector, scale: Vector) -> Vector:
    """a − ∇f / h: where each device would go, by its expected curvature, if there were no box."""
    return activity - divide(divide(gradient, scale), scale)


def violations(activity: Vector, gradient: Vector, scale: Vector, upper: Vector) -> Float[Array, "measures D"]:
    """Each device's share of each measure.

    The paper's measure alone is blind to scale: where all estimates are tiny it passes far from the optimum. In float32
    it is out of reach, since a strong device's gradient is a difference of two huge numbers, so it is left out there.
    """
    papers = [_projected(activity, gradient, upper)] if activity.dtype == jnp.float64 else []
    return abs(jnp.stack([scaled_step(activity, gradient, scale, upper), *papers]))


def distance(activity: Vector, gradient: Vector, scale: Vector, upper: Vector) -> Scalar:
    """What must fall under the tolerance."""
    return jnp.linalg.norm(violations(activity, gradient, scale, upper), axis=1).max()


def gradient_offset(activity: Vector, scale: Vector, tol: Scalar) -> Vector:
    """A gradient to solve for in place of 0, well within the tolerance, at which the rule is met sooner.

    An idle device near a station has a tiny estimate and a huge √h. The paper's measure counts its gradient in full if
    that is negative, however close the optimum, but only its estimate if it is positive. So solve for a gradient that
    is slightly above 0.

    Together these devices may use a quarter of the tolerance. It bounds a norm, so each gets that over √(their number).
    """
    budget = tol / 4
    share = budget / jnp.sqrt(jnp.maximum(jnp.sum((activity > 0) & (activity < budget)), 1).astype(scale.dtype))
    return jnp.where((activity > 0) & (activity < share), share * scale, 0)


def rounding(value: Scalar) -> Scalar:
    """Two values of f that are closer than this cannot be told apart."""
    return 8 * jnp.finfo(value.dtype).eps * abs(value)


def _projected(activity: Vector, gradient: Vector, upper: Vector) -> Vector:
    # Equal to clip(a − gradient, 0, upper) − a, but a gradient far smaller than a is not rounded away.
    return jnp.clip(-gradient, -activity, upper - activity)
