"""The inverse of a positive definite matrix of hundreds of rows, in a loop of matrix products.

LAPACK would start threads at this size, and `factors.cholesky` would be hundreds of pieces to compile.
"""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmcad.numerics import factors
from jaxmcad.numerics.arrays import standard_numerics

Square = Float[Array, "F F"]

# A wider block makes fewer passes over the matrix, but is itself inverted by narrow ones.
_NARROW, _WIDE = 16, 128


@jax.custom_jvp
def invert_positive(matrix: Square) -> Square:
    unit = lax.rsqrt(jnp.diagonal(matrix))
    return _sweep(matrix * unit * unit[:, None]) * unit * unit[:, None]


@invert_positive.defjvp
@standard_numerics
def _invert_positive_jvp(primals: tuple[Square], tangents: tuple[Square]) -> tuple[Square, Square]:
    inverse = invert_positive(*primals)
    return inverse, -inverse @ tangents[0] @ inverse


@jax.jit
def _sweep(matrix: Square) -> Square:
    """Gauss-Jordan elimination by blocks, in the form that keeps the matrix symmetric. Its diagonal is at most 1."""
    size = len(matrix)
    if size <= _NARROW:
        whitener = factors.cholesky(matrix)[1]
        return whitener.T @ whitener
    width = _NARROW if size <= 2 * _WIDE else math.ceil(size / math.ceil(size / _WIDE))
    padding = -size % width
    padded = jnp.pad(matrix, (0, padding)) + jnp.diag(jnp.arange(size + padding) >= size)

    def eliminate(block: Array, swept: Square) -> Square:
        rows = lax.dynamic_slice_in_dim(swept, block * width, width)
        pivot = lax.dynamic_slice_in_dim(rows, block * width, width, axis=1)
        # With I taken from the pivot, one product updates its rows and columns too, and leaves 2 I − pivot⁻¹ there.
        rows -= block * width + jnp.arange(width)[:, None] == jnp.arange(len(swept))
        return swept - rows.T @ (_sweep(pivot) @ rows)

    swept = lax.fori_loop(0, len(padded) // width, eliminate, padded)
    return 2 * jnp.eye(size, dtype=matrix.dtype) - swept[:size, :size]
