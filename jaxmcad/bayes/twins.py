"""A check by symmetry: devices with the same signature, gains and prior have the same posterior probability.

Expectation propagation can settle where they do not, and the mirror image of that answer is then just as good.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmcad.numerics.matrices import squared
from jaxmcad.numerics.shapes import Vector
from jaxmcad.problem import Problem

_LARGEST_SPREAD = 0.1
_SAME = 1e-5  # A relative difference that float32's rounding stays under.


def unequal_twins(problem: Problem, rate: Vector, probability: Vector) -> Bool[Array, "D"]:
    """Whether each device is one of a group of identical ones whose probabilities differ."""
    group = _groups(problem, rate)
    highest, lowest = (
        extreme(probability, group, group.size) for extreme in (jax.ops.segment_max, jax.ops.segment_min)
    )
    return (highest - lowest)[group] >= _LARGEST_SPREAD


def _groups(problem: Problem, rate: Vector) -> Int[Array, "D"]:
    """A label that only identical devices share. Sorting by an arbitrary mix of their numbers makes them neighbours."""
    energy = squared(problem.signatures).sum(0)
    direction = problem.signatures / jnp.sqrt(jnp.where(energy > 0, energy, 1))
    sizes = jnp.vstack([problem.gains * energy, rate])
    mix = _arbitrary(len(sizes)) @ jnp.log(jnp.where(sizes > 0, sizes, 1))
    order = jnp.argsort(mix + abs(jnp.exp(1j * _arbitrary(len(direction))) @ direction))
    direction, sizes = direction[:, order], sizes[:, order]
    parallel = abs(jnp.sum(direction[:, 1:] * direction[:, :-1].conj(), axis=0)) > 1 - _SAME
    same = parallel & (abs(jnp.diff(sizes)) <= _SAME * sizes[:, 1:]).all(0)
    return jnp.zeros_like(order).at[order[1:]].set(jnp.cumsum(~same))


def _arbitrary(size: int) -> Float[np.ndarray, "size"]:
    return np.random.default_rng(0).uniform(0, 2 * np.pi, size)
