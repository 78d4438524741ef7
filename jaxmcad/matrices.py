"""Operations on the small (L, L) matrices, one for each station."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Inexact

Matrices = Complex[Array, "*B L L"]

# OpenBLAS starts threads for larger triangular systems, and they fight XLA's for the cores.
_LARGEST_DIRECT_INVERSE = 22


def adjoint(matrices: Matrices) -> Matrices:
    return matrices.mT.conj()


def multiply(left: Matrices, right: Matrices) -> Matrices:
    """left @ right as one real product, which takes half the time at these sizes."""
    size = left.shape[-1]
    real = jnp.concatenate([left.real, left.imag], -2) @ jnp.concatenate([right.real, right.imag], -1)
    top, bottom = real[..., :size, :], real[..., size:, :]
    return lax.complex(top[..., :size] - bottom[..., size:], top[..., size:] + bottom[..., :size])


def sandwich(outer: Matrices, diagonals: Inexact[Array, "*B L"] | None = None) -> Matrices:
    """outer diag(diagonals) outerᴴ."""
    return multiply(outer if diagonals is None else outer * diagonals[..., None, :], adjoint(outer))


def diagonal(matrices: Matrices) -> Inexact[Array, "*B L"]:
    return jnp.sum(jnp.where(jnp.eye(matrices.shape[-1], dtype=bool), matrices, 0), axis=-1)


def diagonal_matrix(diagonals: Inexact[Array, "*B L"]) -> Inexact[Array, "*B L L"]:
    return diagonals[..., None] * jnp.eye(diagonals.shape[-1], dtype=diagonals.dtype)


def inverse_root(sigma: Matrices) -> Matrices:
    """The lower triangular P with Σ⁻¹ = Pᴴ P, for an exactly Hermitian Σ."""
    return invert_lower(lax.linalg.cholesky(sigma, symmetrize_input=False))


def invert_lower(lower: Matrices) -> Matrices:
    size = lower.shape[-1]
    if size <= _LARGEST_DIRECT_INVERSE:
        identity = jnp.broadcast_to(jnp.eye(size, dtype=lower.dtype), lower.shape)
        return lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True)
    half = size // 2
    first, last = invert_lower(lower[..., :half, :half]), invert_lower(lower[..., half:, half:])
    corner = -last @ lower[..., half:, :half] @ first
    return jnp.block([[first, jnp.zeros_like(corner.mT)], [corner, last]])
