"""The affine map from activities to covariances, Σ_b = Σ_n a_n g_bn s_n s_nᴴ + σ_b² I, in any basis.

Applying one matrix W_b to signatures, data and noise changes f by a constant. So a basis in which Σ_b is near I
takes the dynamic range out of the arithmetic, and needs no derivative.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from jaxmcad.likelihood import costs
from jaxmcad.numerics import products
from jaxmcad.numerics.factors import wide_cholesky
from jaxmcad.numerics.matrices import diagonal, identity_like, square
from jaxmcad.numerics.products import Columns
from jaxmcad.numerics.roots import Root
from jaxmcad.numerics.shapes import Chosen, Links, Matrices, Scalar, Stations, Vector
from jaxmcad.numerics.tables import MixedRows, Rows, Table
from jaxmcad.problem import Problem, used_symbols


class Model(NamedTuple):
    """A problem in units of its noise power, seen through the lower triangular `basis` W_b."""

    columns: Columns  # W_b s_n
    gains: Links
    basis: Matrices
    noise: Matrices  # W_b W_bᴴ
    covariance: Matrices  # W_b C_b W_bᴴ, which is root rootᴴ − shift noise.
    root: Matrices
    shift: Float[Array, "B 1 1"]
    offset: Stations  # What the units and the basis have taken from log det Σ_b.
    weights: Stations  # M_b over its mean.
    upper: Vector
    used: Bool[Array, "L"]  # The rows that are not padding.
    table: Table | Rows | MixedRows | None = None  # A faster way to apply `columns`, if the stations share them.

    @classmethod
    def of(cls, problem: Problem, data: Root) -> "Model":
        stations, devices = problem.gains.shape
        noise_power = jnp.broadcast_to(problem.noise_power, stations)
        antennas = jnp.broadcast_to(1.0 if problem.antennas is None else problem.antennas, stations)
        unit, identity = noise_power[:, None, None], identity_like(data.factor)
        return cls(
            columns=Columns.of(problem.signatures),
            gains=problem.gains / noise_power[:, None],
            basis=identity,
            noise=identity,
            covariance=data.covariance() / unit,
            root=data.factor / jnp.sqrt(unit),
            shift=data.shift / unit,
            offset=len(problem.signatures) * jnp.log(noise_power),
            weights=(antennas / antennas.mean()).astype(noise_power.dtype),
            upper=jnp.broadcast_to(problem.upper, devices),
            used=used_symbols(problem.signatures),
        )

    @property
    def length(self) -> int:
        return self.basis.shape[-1]

    @property
    def symbols(self) -> Scalar:
        """L, without the rows of padding."""
        return self.used.sum(dtype=self.weights.dtype)

    def antennas(self, problem: Problem) -> Stations:
        """M_b, the weights that turn f into the negative log-likelihood. The problem must know its antennas."""
        return self.weights * jnp.mean(jnp.asarray(problem.antennas))

    def signal(self, activity: Vector) -> Matrices:
        """Σ_b less the noise."""
        powers = self.gains * activity
        return products.gram(self.columns, powers) if self.table is None else self.table.gram(powers)

    def forms(self, *hermitian: Complex[Array, "B L L"]) -> Float[Array, "count B D"]:
        """g_bn s_nᴴ H_b s_n for each H, which is the transpose of `signal`."""
        if self.table is None:
            return self.gains * jnp.stack([products.forms(self.columns, each) for each in hermitian])
        return self.gains * self.table.forms(jnp.stack(hermitian))

    def over_stations(self, terms: Links) -> Vector:
        """Σ_b w_b terms_b, written out so that XLA fuses it with its neighbours."""
        return sum((weight * term for weight, term in zip(self.weights, terms, strict=True)), jnp.zeros_like(terms[0]))

    def through(self, lower: Matrices) -> "Model":
        """The same model in the basis lower · W."""
        basis, root = lower @ self.basis, lower @ self.root
        return self._replace(
            columns=products.transform(lower, self.columns),
            basis=basis,
            noise=square(basis),
            covariance=square(root) - self.shift * square(basis),
            root=root,
            offset=self.offset - 2 * jnp.log(diagonal(lower.real)).sum(-1),
            table=None,
        )

    def among(self, chosen: Chosen) -> "Model":
        columns = products.among(self.columns, chosen)
        return self._replace(columns=columns, gains=self.gains[:, chosen], upper=self.upper[chosen], table=None)

    def data_factors(self) -> tuple[Matrices, Matrices]:
        """The Cholesky factor of C_b + σ_b² I, and its inverse, which whitens the data."""
        return wide_cholesky(jnp.concatenate([self.root, self.basis], axis=-1))

    def conditioned(self) -> "Model":
        """Ready for many evaluations: float32 has too few digits until the data is whitened."""
        return self if self.gains.dtype == jnp.float64 else self.through(self.data_factors()[1])


def tabulate(signatures: Complex[Array, "L D"], stations: int) -> Table | Rows | None:
    """A `Model.table`, which pays where f is evaluated many times. It is not whitened, so float32 has none."""
    if signatures.dtype != jnp.complex128:
        return None
    return (Table if costs.table_bytes(stations, *signatures.shape[::-1]) else Rows).of(Columns.of(signatures))
