"""The working set of Newton's steps: a fixed number of the free devices, and of those that are nearest to free.

For the active set of the paper's algorithm 2, see `solvers/active_set.py`.
"""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import lax

from jaxmcad.likelihood import costs
from jaxmcad.likelihood.point import Point
from jaxmcad.numerics.arrays import divide
from jaxmcad.numerics.control import choose, either, only_if
from jaxmcad.numerics.shapes import Chosen, Flag, Scalar, Vector
from jaxmcad.numerics.stragglers import rarely

T = TypeVar("T")


def priority(point: Point, upper: Vector) -> Vector:
    """Above 0 for a free device, which is one that is inside the box, or whose gradient would move it there."""
    slope = divide(point.gradient, point.scale)
    return jnp.where(point.activity == 0, -slope, jnp.where(point.activity == upper, slope, jnp.inf))


def occupancy(priorities: Vector) -> Scalar:
    """How many free devices there are for each place in the working set."""
    return jnp.sum(priorities > 0) / costs.working_size(priorities.size)


def compute_on(
    priorities: Vector,
    fits: Flag,
    compute: Callable[[Chosen], T],
    needed: Flag,
    otherwise: T,
    if_too_many: T | None = None,
    halves: bool = False,
) -> T:
    """If `needed`, `compute` on the working set if the free devices fit into it, and otherwise on all devices.

    If `if_too_many` is given, it stands in for that fallback, which is then not compiled. With `halves`, half of the
    working set serves if it holds all free devices. Overfilling that half would stall a run that needs a few more.
    """
    size = costs.working_size(priorities.size)
    if size == priorities.size:
        return only_if(needed, lambda: compute(jnp.arange(size)), otherwise)

    def on_working_set() -> T:
        ranked = lax.top_k(priorities.astype(jnp.float32), size)[1]
        if not halves:
            return compute(ranked)
        return either(occupancy(priorities) <= 0.5, lambda: compute(ranked[: size // 2]), lambda: compute(ranked))

    result = only_if(needed & fits, on_working_set, otherwise)
    if if_too_many is not None:
        return choose(needed & ~fits, if_too_many, result)
    return rarely(needed & ~fits, lambda: compute(jnp.arange(priorities.size)), result)
