"""Second derivatives of f, in the variables a √h, where they are all of order 1.

In a basis where Σ_b = I, with columns c_bn that include the gains, the Hessian's entry (m, n) is
Σ_b w_b Re(c_bmᴴ c_bn · c_bnᴴ (2 C_b − I) c_bm).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, DTypeLike, Float

from jaxmcad.likelihood import costs
from jaxmcad.likelihood.model import Model
from jaxmcad.numerics import products
from jaxmcad.numerics.arrays import divide
from jaxmcad.numerics.matrices import adjoint, identity_like, trace
from jaxmcad.numerics.products import Columns
from jaxmcad.numerics.shapes import Chosen, Matrices, Subvector
from jaxmcad.numerics.tables import Table

_STRONGEST_IN_FLOAT32 = 1e4

Linear = Callable[[Subvector], Subvector]


class Metric(NamedTuple):
    """A cheap approximation of the Hessian: I + couplingᵀ coupling, which is diag(h) + xᵀx / L before scaling.

    Two signatures overlap by 1 / L on average, and that is all it keeps of them.
    """

    scale: Subvector
    coupling: Float[Array, "B F"]

    @classmethod
    def of(cls, model: Model, x: Float[Array, "B F"], scale: Subvector) -> "Metric":
        return cls(scale, x * divide(1, scale) * jnp.sqrt(model.weights / model.symbols)[:, None])

    def among(self, chosen: Chosen) -> "Metric":
        return Metric(self.scale[chosen], self.coupling[:, chosen])

    def core(self, free: Bool[Array, "F"]) -> Float[Array, "B B"]:
        """The small matrix in Woodbury's identity: on the free devices, the inverse is I − couplingᵀ core coupling."""
        identity = jnp.eye(len(self.coupling), dtype=self.scale.dtype)

        # Gauss-Jordan elimination: at this size, calling LAPACK costs more than the arithmetic.
        def eliminate(k: Array, rows: Array) -> Array:
            pivot_row = rows[k] / rows[k, k]
            return jnp.where(jnp.arange(len(rows))[:, None] == k, pivot_row, rows - rows[:, k, None] * pivot_row)

        augmented = jnp.hstack([identity + (self.coupling * free) @ self.coupling.T, identity])
        return lax.fori_loop(0, len(identity), eliminate, augmented)[:, len(identity) :]

    def inverse(self, free: Bool[Array, "F"]) -> Linear:
        """On the free devices. It leaves the others as they are."""
        coupling = self.coupling * free
        undo = self.core(free) @ coupling
        return lambda vector: vector - (coupling @ vector) @ undo


def hessian(model: Model, root: Matrices, scale: Subvector, dtype: DTypeLike) -> Linear:
    """The Hessian where Σ_b⁻¹ = rootᴴ root, in `dtype`. It is formed if that is cheaper than applying it."""
    amplitudes = jnp.sqrt(divide(model.gains, scale) * jnp.sqrt(model.weights)[:, None])
    columns = products.transform(root, model.columns).map(lambda part: (part * amplitudes[:, None]).astype(dtype))
    excess = _excess(model, root).astype(jnp.result_type(dtype, 1j))

    if costs.forms_hessian(len(scale), model.length):
        packed = _packed_product(columns, products.transform(excess, columns))
        # A few more products with a vector cost less than transposing the matrix.
        return lambda d: ((packed @ d.astype(dtype) + d.astype(dtype) @ packed) / 2).astype(d.dtype)

    def apply(direction: Subvector) -> Subvector:
        change = products.gram(columns, jnp.broadcast_to(direction, amplitudes.shape))
        return products.forms(columns, change @ excess).sum(0).astype(direction.dtype)

    return apply


def tabled_hessian(model: Model, root: Matrices, x: Array, y: Array, scale: Subvector) -> Linear:
    """Nearly `hessian` in float32, for a third of the arithmetic: the stations share one table, so none is whitened.

    Rounding would then swamp a link that is far above its station's floor. But Σ_b⁻¹ all but hides such a link from the
    others, so only its diagonal entry is kept.
    """
    inverse = products.sandwich(adjoint(root))
    kernel = products.sandwich(adjoint(root), _excess(model, root))
    unit, energies = trace(inverse * model.used)[:, None] / model.symbols, products.energies(model.columns)
    weights = divide(model.gains, scale) * jnp.sqrt(model.weights)[:, None] * energies * unit
    strong = weights > _STRONGEST_IN_FLOAT32
    own = divide(model.over_stations(jnp.where(strong, x * (2 * y - x), 0)), scale**2)
    weights = jnp.where(strong, 0, weights).astype(jnp.float32)
    between = products.between(inverse / unit[..., None], kernel / unit[..., None])
    table = Table.of(model.columns.map(lambda part: divide(part, jnp.sqrt(energies)).astype(jnp.float32)))

    def apply(direction: Subvector) -> Subvector:
        change = table.gram(weights * direction.astype(jnp.float32))
        response = table.forms(between(change).astype(change.dtype))
        return jnp.sum(weights * response, 0) + own * direction

    return apply


def _excess(model: Model, root: Matrices) -> Matrices:
    return 2 * products.sandwich(root, model.covariance) - identity_like(root)


def formed(columns: Columns) -> Float[Array, "F F"]:
    """The Fisher information, Σ_b |c_bmᴴ c_bn|²."""
    packed = _packed_product(columns, None)
    return (packed + packed.T) / 2


def _packed_product(columns: Columns, others: Columns | None) -> Float[Array, "F F"]:
    """A matrix whose symmetric part is Σ_b Re(c_bmᴴ c_bn · o_bnᴴ c_bm). The `others` default to the columns."""

    def term(own: Columns, other: Columns | None) -> Array:
        return products.overlaps(own, own) * products.overlaps(own, other or own)

    if len(columns.real) == 1:
        return term(*jax.tree.map(lambda part: part[0], (columns, others)))
    row = jnp.zeros_like((others or columns).real[0, 0])
    return lax.scan(lambda total, station: (total + term(*station), None), row[:, None] + row, (columns, others))[0]
