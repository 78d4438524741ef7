"""A truncated Newton step: the quadratic model of f is minimised, but only roughly, over a box and a trust region."""

import jax.numpy as jnp

from jaxmcad.likelihood import curvature, stopping
from jaxmcad.likelihood.model import Model
from jaxmcad.likelihood.penalty import with_curvature
from jaxmcad.likelihood.point import Point
from jaxmcad.numerics.arrays import divide
from jaxmcad.numerics.shapes import Chosen, Scalar, Subvector, Vector
from jaxmcad.solvers.algorithm import Work
from jaxmcad.solvers.quadratic import MOST_PASSES, minimise_quadratic
from jaxmcad.solvers.scoring import Search

_FLAT = 0.2  # A direction is flat if its curvature, in the scaled variables, is under this.
_STACKED_PASSES = 10  # With stacked antennas these cost as much as a fresh evaluation, which usually gains more.


def propose(
    model: Model,
    point: Point,
    shifted: Search,
    chosen: Chosen,
    low: Vector,
    trust_radius: Scalar,
    scaled_distance: Scalar,
    tol: Scalar,
    lateness: Scalar,
) -> tuple[Vector, Work]:
    """The next estimate, in which only the chosen devices have moved. It follows the gradient in `shifted`."""
    fisher = shifted.fisher.among(chosen)
    start, gradient, upper = point.activity[chosen], shifted.gradient[chosen], model.upper[chosen]
    reach = divide(trust_radius, fisher.scale)
    floor, ceiling = jnp.maximum(low[chosen], start - reach), jnp.minimum(upper, start + reach)

    hessian = model.channel.steering_hessian(model, point, chosen, fisher.scale)
    hessian = with_curvature(hessian, model.penalty, point.activity, chosen, fisher.scale)
    forcing = _forcing_term(scaled_distance, stopping.distance(start, gradient, fisher.scale, upper), tol)
    most = jnp.minimum(_STACKED_PASSES * lateness**2, MOST_PASSES) if model.channel.stacks_antennas else MOST_PASSES
    end, work = minimise_quadratic(hessian, start, gradient, fisher, floor, ceiling, forcing, most)

    links = point.among(chosen)
    skew = curvature.skew(model.among(chosen), links.x, links.c, fisher.scale)
    corrected = start + halley_correction(skew, fisher.scale, gradient, end - start)
    end = jnp.where((end > floor) & (end < ceiling), jnp.clip(corrected, floor, ceiling), end)
    return point.activity.at[chosen].set(end), work


def _forcing_term(scaled_distance: Scalar, distance: Scalar, tol: Scalar) -> Scalar:
    """The share of the gradient that the inner solver may leave.

    The quadratic model is itself off by about the scaled distance squared, and by rounding. So it is wasted work to go
    further than that, or far under `tol`.
    """
    return jnp.clip(jnp.maximum(0.1 * scaled_distance, 0.2 * tol / distance), 1e-4, 0.1)


def halley_correction(skew: Subvector, scale: Subvector, gradient: Subvector, move: Subvector) -> Subvector:
    """Newton's `move`, corrected for each device's own third derivative.

    Halley's method divides Newton's move d by 1 + d f‴ / (2 f″). Near the optimum y is about x, so f″ is sum_b w_b x_b²
    and f‴ is −4 sum_b w_b x_b³. In the scaled variables the divisor is then 1 − 2 · skew · step. For one device at one
    station that gives the exact minimiser, unless a safeguard below acts.
    """
    step = move * scale
    # For a Newton move, −gradientᵀ move / ‖step‖² is the curvature along it. In a flat direction the devices make up
    # for each other, and their own derivatives say nothing.
    steepness = jnp.clip(divide(-gradient @ move, _FLAT * step @ step), 0, 1)
    return move / jnp.maximum(1 - 2 * steepness * skew * step, 0.5)
