"""Small helpers for code that must run both eagerly and under JAX's transformations."""

import functools
import numbers
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

P = ParamSpec("P")
T = TypeVar("T")


def namespace(*values: Any) -> Any:
    """NumPy while every value is known, since it has float64 and can raise; `jax.numpy` once one is traced."""
    return jnp if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values)) else np


def as_numbers(name: str, value: Any, *, real: bool = False) -> Any:
    """`value` as a numeric array, in the precision that it came in."""
    try:
        array = namespace(value).asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers.") from error
    if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        raise ValueError(f"{name} must be an array of numbers, not {type(value).__name__} of {array.dtype}.")
    if real and jnp.iscomplexobj(array):
        raise ValueError(f"{name} must be real, not complex.")
    return array


def require_shape(name: str, array: Any, *shapes: tuple[int, ...], meaning: str) -> None:
    if array.shape not in shapes:
        allowed = " or ".join(str(shape) for shape in shapes)
        raise ValueError(f"{name} must have shape {allowed}, {meaning}, but has shape {array.shape}.")


def require_count(name: str, value: Any, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def require_seed(name: str, value: Any) -> None:
    require_count(name, value, least=0)
    if value >= 2**31:
        raise ValueError(f"{name} must be under 2**31, not {value}.")


def standard_numerics(function: Callable[P, T]) -> Callable[P, T]:
    """Run under the rules that this code is written for, whatever the user's settings are for their own.

    Accelerators round the inputs of matrix products unless asked not to, and JAX's strict flags forbid broadcasting.
    """

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with (
            jax.default_matmul_precision("highest"),
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
        ):
            return function(*args, **kwargs)

    return wrapped


def resized(array: Any, shape: tuple[int, ...], fill: float = 0) -> Any:
    """A NumPy `array`, cut off or filled up at the end of each axis."""
    corner = array[tuple(map(slice, shape))]
    if corner.shape == shape:
        return corner
    result = np.full(shape, fill, array.dtype)
    result[tuple(map(slice, corner.shape))] = corner
    return result


def divide(numerator: Any, denominator: Array) -> Array:
    """The quotient, or 0 where the denominator is 0, as it is for a device that no station hears."""
    nonzero = denominator != 0
    return jnp.where(nonzero, numerator / jnp.where(nonzero, denominator, 1), 0)


@jax.custom_jvp
def variation(array: Array) -> Array:
    """Exactly zero, with the derivative of `array`."""
    return jnp.zeros_like(array)


variation.defjvp(lambda primals, tangents: (variation(primals[0]), tangents[0]))


def as_key(name: str, key: Any) -> Array:
    """A typed key, from a typed or an old-style one."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        return key
    if dtype == np.uint32 and shape == jax.eval_shape(jax.random.PRNGKey, 0).shape:
        return jax.random.wrap_key_data(key)
    raise TypeError(f"{name} must be one JAX random key, such as jax.random.key(0), not {key!r}.")
