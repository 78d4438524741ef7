"""Operations on the small (L, L) matrices, one for each station."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Shaped

from jaxmcad.numerics.shapes import AnyArray


def adjoint(matrices: Shaped[AnyArray, "*B L M"]) -> Shaped[AnyArray, "*B M L"]:
    return matrices.mT.conj()


def square(wide: Inexact[AnyArray, "*B L M"]) -> Inexact[AnyArray, "*B L L"]:
    """wide wideᴴ."""
    return wide @ adjoint(wide)


def hermitian_part(matrices: Inexact[AnyArray, "*B L L"]) -> Inexact[AnyArray, "*B L L"]:
    return (matrices + adjoint(matrices)) / 2


def identity_like(matrices: Inexact[Array, "*B L M"]) -> Inexact[Array, "*B L L"]:
    length = matrices.shape[-2]
    return jnp.broadcast_to(jnp.eye(length, dtype=matrices.dtype), (*matrices.shape[:-1], length))


def diagonal(matrices: Inexact[Array, "*B L L"]) -> Inexact[Array, "*B L"]:
    return jnp.sum(jnp.where(jnp.eye(matrices.shape[-1], dtype=bool), matrices, 0), axis=-1)


def trace(hermitian: Inexact[Array, "*B L L"]) -> Float[Array, "*B"]:
    return diagonal(hermitian.real).sum(-1)


def squared(array: Inexact[Array, "..."]) -> Float[Array, "..."]:
    """|array|², without a square root."""
    return array.real**2 + array.imag**2
