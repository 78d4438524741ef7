"""A check by symmetry: devices with the same signatures, gains and rate have the same posterior probabilities.

Expectation propagation can settle where they do not, and the mirror image of that answer is then just as good.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmcad.bayes.prior import ActivityRate, Prior
from jaxmcad.numerics.matrices import squared
from jaxmcad.numerics.shapes import Vector
from jaxmcad.problem import Problem

_LARGEST_SPREAD = 0.1
_SAME = 1e-5  # A relative difference that float32's rounding stays under.


def unequal_twins(problem: Problem, prior: Prior, rate: ActivityRate, probability: Vector) -> Bool[Array, "D"]:
    """Whether each column is one of a group that must have the same probability, and does not."""
    group, probability = _groups(problem, prior, rate), prior.by_device(probability)
    spread = jax.ops.segment_max(probability, group, group.size) - jax.ops.segment_min(probability, group, group.size)
    return spread[group].ravel() >= _LARGEST_SPREAD


def _groups(problem: Problem, prior: Prior, rate: ActivityRate) -> Int[Array, "N"]:
    """A label that only identical devices share. Sorting by an arbitrary mix of their numbers makes them neighbours."""
    energy = squared(problem.signatures).sum(0)
    direction = prior.by_device(problem.signatures / jnp.sqrt(jnp.where(energy > 0, energy, 1)))
    sizes = prior.by_device(jnp.vstack([problem.gains * energy, prior.by_column(rate) + 0 * energy]))
    mix = jnp.tensordot(_arbitrary(len(sizes)), jnp.log(jnp.where(sizes > 0, sizes, 1)), 1)
    mix += abs(jnp.tensordot(np.exp(1j * _arbitrary(len(direction))), direction, 1))
    order = jnp.argsort(mix @ _arbitrary(prior.sequences))
    direction, sizes = direction[:, order], sizes[:, order]
    parallel = abs(jnp.sum(direction[:, 1:] * direction[:, :-1].conj(), axis=0)) > 1 - _SAME
    same = (parallel & (abs(jnp.diff(sizes, axis=1)) <= _SAME * sizes[:, 1:])).all((0, 2))
    return jnp.zeros_like(order).at[order[1:]].set(jnp.cumsum(~same))


def _arbitrary(size: int) -> Float[np.ndarray, "size"]:
    return np.random.default_rng(0).uniform(0, 2 * np.pi, size)
