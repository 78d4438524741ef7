"""Operations on the small (L, L) matrices, one for each station."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Inexact

Matrices = Complex[Array, "*B L L"]

# For a triangular system with more unknowns OpenBLAS starts threads, which fight XLA's for the cores.
_LARGEST_UNTHREADED = 511
_MOST_PARTS = 12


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
    """A few columns at a time, as a batch of small systems."""
    *batch, size, _ = lower.shape
    parts = min(math.ceil(size / max(_LARGEST_UNTHREADED // size, 1)), _MOST_PARTS)
    width = math.ceil(size / parts)
    identity = np.eye(size, parts * width, dtype=lower.dtype).reshape(size, parts, width).swapaxes(0, 1)
    columns = lax.linalg.triangular_solve(
        jnp.broadcast_to(lower[..., None, :, :], (*batch, parts, size, size)),
        jnp.broadcast_to(identity, (*batch, parts, size, width)),
        left_side=True,
        lower=True,
    )
    return columns.swapaxes(-3, -2).reshape(*batch, size, -1)[..., :size]
