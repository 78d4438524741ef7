"""Random arrays of a traced size inside arrays of a fixed one, so that one program draws every point of a sweep."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

Draw = Callable[[PRNGKeyArray, tuple[int, ...]], Array]


def can_pad_draws() -> bool:
    """In JAX's default random stream, a draw of n numbers is the start of any longer draw. In others it is not."""
    settings = jax.config.values
    return settings["jax_threefry_partitionable"] and settings["jax_default_prng_impl"] == "threefry2x32"


def draw_padded(draw: Draw, key: PRNGKeyArray, shape: Sequence[Any], padded: tuple[int, ...]) -> Array:
    """An array of shape `padded`, whose leading corner is `draw(key, shape)`. The other entries repeat some draws."""
    if not any(isinstance(size, jax.core.Tracer) for size in shape[1:]) and tuple(shape[1:]) == padded[1:]:
        return draw(key, padded)
    index: Any = 0
    for size, position in zip(shape, jnp.indices(padded, jnp.int32, sparse=True), strict=True):
        index = index * size + position
    flat = lax.optimization_barrier(draw(key, (math.prod(padded),)))  # So that it is rounded as without padding.
    return flat.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
