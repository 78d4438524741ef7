"""A user's function as an argument of our compiled programs, with derivatives by the arrays that it reads."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxmcad.numerics.arrays import as_numbers, require_shape, standard_numerics
from jaxmcad.numerics.control import is_eager


@dataclasses.dataclass(frozen=True)
class _Code:
    jaxpr: Any = dataclasses.field(compare=False, repr=False)
    identity: Any = dataclasses.field(repr=False)

    def run(self, arrays: list[Array], argument: Array) -> Array:
        return jax.core.eval_jaxpr(self.jaxpr, arrays, argument)[0]


class Closure(eqx.Module):
    """A function of one real vector. It is traced at each call, so it reads the values that its variables have now."""

    arrays: list[Array]
    code: _Code = eqx.field(static=True)

    @classmethod
    @standard_numerics
    def of(cls, name: str, function: Callable[[Array], Any], like: Array, shape: tuple[int, ...]) -> "Closure":
        """`like` is an argument that it could get, and `shape` is that of its value."""
        if not callable(function):
            raise TypeError(f"{name} must be a function, not {function!r}.")

        def checked(argument: Array) -> Array:
            value = as_numbers(f"The value of {name}", function(argument), real=True)
            meaning = "one number for each device" if shape else "a single number"
            require_shape(f"The value of {name}", value, shape, meaning=meaning)
            return jnp.asarray(value, argument.dtype)

        try:
            traced = jax.make_jaxpr(checked)(like)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise TypeError(
                f"{name} must be a JAX function: write it with jax.numpy, and branch with jnp.where."
            ) from error
        arrays, code = [jnp.asarray(each) for each in traced.consts], _Code(traced.jaxpr, object())
        if is_eager():
            # A loop makes a new function in each turn. If its program is the same, ours need not be compiled again.
            text = jax.jit(code.run).lower(*jax.eval_shape(lambda: (arrays, like))).as_text()
            code = code if "callback" in text else _Code(traced.jaxpr, (str(traced.jaxpr), text))
        return cls(arrays, code)

    def __call__(self, argument: Array) -> Array:
        return self.code.run(self.arrays, argument)
