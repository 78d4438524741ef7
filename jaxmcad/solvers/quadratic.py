"""The minimiser of a quadratic over a box, by conjugate gradients that are projected onto the box."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxmcad.likelihood.curvature import Linear, Metric
from jaxmcad.numerics.arrays import divide
from jaxmcad.numerics.control import repeat_while
from jaxmcad.numerics.shapes import Count, Scalar, Subvector
from jaxmcad.solvers.base import Work

_MAX_PASSES = 100
_OVERSHOOT = 1.5  # Each trial step is this much longer than the last best one, so that the minimum lies within it.


class Pass(NamedTuple):
    """All in the scaled variables, measured from the start."""

    position: Subvector
    gradient: Subvector
    step: Subvector  # The last trial step,
    hessian_step: Subvector  # and the Hessian times it.
    length: Scalar
    passes: Count


def minimise_quadratic(
    hessian: Linear,
    start: Subvector,
    slope: Subvector,
    metric: Metric,
    low: Subvector,
    high: Subvector,
    tolerance: Scalar | float,
) -> tuple[Subvector, Work]:
    """Descend a quadratic from `start`, where its gradient is `slope`, to this relative `tolerance`."""
    scale, pull = metric.scale, divide(slope, metric.scale)
    floor, ceiling = (low - start) * scale, jnp.where(scale > 0, (high - start) * scale, 0)
    goal = tolerance * jnp.linalg.norm(jnp.clip(-pull, floor, ceiling))
    precondition = metric.inverse((-pull > floor) & (-pull < ceiling))

    def clipped(last: Pass, step: Subvector) -> Subvector:
        return jnp.clip(step, floor - last.position, ceiling - last.position)

    def advance(last: Pass) -> Pass:
        plain = clipped(last, -last.gradient)
        free = plain == -last.gradient
        direction = precondition(free * plain) * free
        direction -= divide(direction @ last.hessian_step, last.step @ last.hessian_step) * last.step
        step = jnp.where(free, clipped(last, last.length * direction), plain)
        hessian_step = hessian(step)
        descent, curvature = -last.gradient @ step, step @ hessian_step
        taken = jnp.where(descent > 0, descent / jnp.maximum(curvature, descent), 0)
        length = last.length * jnp.maximum(_OVERSHOOT * taken, 0.3)
        conjugate = (taken > 0) & (curvature > 0)
        position, gradient = last.position + taken * step, last.gradient + taken * hessian_step
        return Pass(position, gradient, step * conjugate, hessian_step, jnp.minimum(length, 1e3), last.passes + 1)

    def unfinished(last: Pass) -> Subvector:
        return (jnp.linalg.norm(clipped(last, -last.gradient)) > goal) & (last.passes < _MAX_PASSES)

    zeros = jnp.zeros_like(start)
    last = repeat_while(unfinished, advance, Pass(zeros, pull, zeros, zeros, zeros[0] + _OVERSHOOT, jnp.array(0)))
    # Devices that are on their way to a bound land on it exactly.
    target, inside = last.position - last.gradient, jnp.clip(start + divide(last.position, scale), low, high)
    end = jnp.where(scale == 0, start, jnp.where(target <= floor, low, jnp.where(target >= ceiling, high, inside)))
    passes = jnp.maximum(last.passes, 1)
    return end, Work(jnp.array(start.size), passes * start.size, passes * jnp.sum(end != start))
