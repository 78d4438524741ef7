"""Two faster ways to apply `gram` and `forms` many times, for signatures that all stations share.

Shared signatures cannot be whitened, so the rounding errors of both grow with the dynamic range. Both hold a row for
each device, since XLA repacks the right operand of a product at every call, and the left one never.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, DTypeLike, Float

from jaxmcad.numerics import products
from jaxmcad.numerics.arrays import in_precision
from jaxmcad.numerics.control import either, repeat_while
from jaxmcad.numerics.products import Columns, Split, pack, unpack
from jaxmcad.numerics.shapes import Chosen, Count, Flag, Links, Matrices

_CACHE = 2e6  # bytes
_REGISTER = 16  # So many numbers of float32 fit into the widest.


class Rows(eqx.Module):
    """The signatures themselves, and perhaps some zeros after each."""

    u: Float[Array, "D width"]
    v: Float[Array, "D width"]
    length: int = eqx.field(static=True)

    @classmethod
    def of(cls, signatures: Columns) -> "Rows":
        length = len(signatures.real)
        zeros = (0, _row_width(length) - length), (0, 0)
        return cls(*signatures.map(lambda part: products.transposed(jnp.pad(part, zeros))), length)

    def gram(self, weights: Links) -> Complex[Array, "B L L"]:
        def packed(weights: Links, u: Array, v: Array) -> Array:
            return products.packed_gram(Columns(u.T, v.T), weights)

        whole = _where_used(packed, weights, (self.u, self.v), block=128 if self.u.size < 1e6 else 1024)
        return unpack(whole[:, : self.length, : self.length])

    def forms(self, hermitian: Matrices) -> Float[Array, "*B D"]:
        def quadratic(packed: Array) -> Array:
            return products.packed_forms(Split(self.u, self.v), Split(self.u @ packed, self.v @ packed), axis=1)

        each, zeros = pack(hermitian).reshape(-1, self.length, self.length).mT, (0, self.u.shape[1] - self.length)
        return lax.map(quadratic, jnp.pad(each, ((0, 0), zeros, zeros))).reshape(*hermitian.shape[:-2], -1)


class MixedRows(NamedTuple):
    """`Rows` in float64 and in float32, which is about twice as fast. A traced flag chooses between them."""

    double: Rows
    single: Rows
    in_float32: Flag

    @classmethod
    def of(cls, rows: Rows, in_float32: Flag) -> "MixedRows":
        return cls(rows, in_precision(rows, x64=False), in_float32)

    def gram(self, weights: Links) -> Complex[Array, "B L L"]:
        return self._apply(Rows.gram, weights, jnp.float32, complex)

    def forms(self, hermitian: Matrices) -> Float[Array, "*B D"]:
        return self._apply(Rows.forms, hermitian, jnp.complex64, float)

    def _apply(self, product: Callable[[Rows, Array], Array], given: Array, narrow: DTypeLike, wide: type) -> Array:
        def in_float32() -> Array:
            return product(self.single, given.astype(narrow)).astype(wide)

        return either(self.in_float32, in_float32, lambda: product(self.double, given))


class Table(NamedTuple):
    """Every s_n s_nᴴ, packed. It takes a quarter of the arithmetic, and all stations share one pass over it."""

    entries: Float[Array, "D L*L"]

    @classmethod
    def of(cls, signatures: Columns) -> "Table":
        u, v = signatures.map(products.transposed)

        def by_entry(u: Array, v: Array) -> Array:
            return (u + v)[:, :, None] * u[:, None] + (v - u)[:, :, None] * v[:, None]

        def by_product(u: Array, v: Array) -> Array:
            """On a CPU, XLA's own loops over such short rows take four times as long."""
            return jnp.stack([u + v, v - u], 2) @ jnp.stack([u, v], 1)

        return cls(lax.platform_dependent(u, v, cpu=by_product, default=by_entry).reshape(len(u), -1))

    def gram(self, weights: Links) -> Complex[Array, "B L L"]:
        size = self.entries.shape[1]
        padded = jnp.pad(weights, ((0, max(8 - len(weights), 0)), (0, 0)))
        block = min(max(32, int(_CACHE / (weights.dtype.itemsize * size))), 128)

        def product(weights: Links, entries: Array) -> Array:
            return lax.optimization_barrier(weights) @ entries  # A product with a transposed operand is far slower.

        is_small = self.entries.size * weights.dtype.itemsize <= _CACHE  # Then gathering rows costs more than it saves.
        packed = product(padded, self.entries) if is_small else _where_used(product, padded, self, block)
        return unpack(packed[: len(weights)].reshape(-1, math.isqrt(size), math.isqrt(size)))

    def forms(self, hermitian: Matrices) -> Float[Array, "*B D"]:
        packed = pack(hermitian).reshape(-1, self.entries.shape[1])
        # Whole SIMD registers, and barriers so that XLA keeps the table as the left operand.
        padded = lax.optimization_barrier(jnp.pad(packed.T, ((0, 0), (0, -len(packed) % 8))))
        return lax.optimization_barrier(self.entries @ padded).T[: len(packed)].reshape(*hermitian.shape[:-2], -1)


def among(table: Table | Rows | MixedRows, chosen: Chosen) -> Table | Rows:
    """For these devices alone, in float64."""
    return jax.tree.map(lambda rows: rows[chosen], table.double if isinstance(table, MixedRows) else table)


def in_float32(table: Table | Rows, factors: Float[Array, "D"]) -> Table | Rows:
    """With each s_n s_nᴴ multiplied by its factor."""
    each = factors if isinstance(table, Table) else jnp.sqrt(factors)
    return jax.tree.map(lambda rows: (rows * each[:, None]).astype(jnp.float32), table)


def _row_width(length: int) -> int:
    """Whole SIMD registers, if that adds little. A partly filled one can take half of a short row's time."""
    spare = -length % _REGISTER
    return length + spare if 5 * spare < length < 4 * _REGISTER else length


class _PartialSum(NamedTuple):
    devices: Count
    total: Array


def _where_used(product: Callable[..., Array], weights: Links, rows: tuple[Array, ...], block: int) -> Array:
    """`product(weights, *rows)`, a sum over devices. Most are at 0, so a CPU reads the others alone, in blocks."""
    devices = weights.shape[1]
    if devices < 4 * block:
        return product(weights, *rows)

    def in_blocks(weights: Links, *rows: Array) -> Array:
        used = weights.any(0)
        # `jnp.nonzero` gives the same order, in more pieces to compile.
        places = jnp.where(used, jnp.cumsum(used) - 1, devices + block)
        order = jnp.full(devices + block, devices).at[places].set(jnp.arange(devices), mode="drop")

        def add(last: _PartialSum) -> _PartialSum:
            index = lax.dynamic_slice_in_dim(order, last.devices, block)
            taken = (jnp.take(part, index, 0, mode="clip") for part in rows)
            total = last.total + product(jnp.take(weights, index, 1, fill_value=0), *taken)
            return _PartialSum(last.devices + block, total)

        first = _PartialSum(jnp.array(0), jnp.zeros_like(jax.eval_shape(product, weights, *rows)))
        return repeat_while(lambda last: last.devices < used.sum(), add, first).total

    return lax.platform_dependent(weights, *rows, cpu=in_blocks, default=product)
