"""The known mean of the channels. An active device adds F m to the mean of Y, where F holds its taps' columns."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float, Int

from jaxmcad.checks import is_live
from jaxmcad.numerics.arrays import divide
from jaxmcad.numerics.matrices import squared
from jaxmcad.numerics.products import Columns
from jaxmcad.numerics.shapes import Chosen, Links, Stations
from jaxmcad.problem import Problem

Signal = Complex[Array, "B L M"]


class Mean(NamedTuple):
    """Both m and Y are divided by √(M σ²). A sum over the antennas is then a mean, in units of the noise power."""

    parts: Float[Array, "B columns 2*M"]  # The real parts of each column's m, and then the imaginary ones.
    power: Links  # About the gain at which scattering would bring as much power.
    residual: Signal  # E: Y in the model's basis, less the means that have been taken from it.

    @classmethod
    def of(cls, problem: Problem, unit: Stations) -> "Mean | None":
        """`unit` is M σ²."""
        mean, received, basis = problem.channel_mean, problem.received, problem.channel_basis
        if mean is None or received is None:
            return None
        factor = (is_live(received) / jnp.sqrt(unit)[:, None])[:, None]
        values = mean.reshape(len(mean), -1, mean.shape[-1]) * factor
        power = squared(values).sum(-1)
        if basis is not None:
            energies = squared(basis).sum(-2)
            power = divide(jnp.sum(power.reshape(mean.shape[:-1]) * energies, -1), energies.sum(-1))
        return cls(jnp.concatenate([values.real, values.imag], -1), power, received * factor)

    @property
    def values(self) -> Complex[Array, "B columns M"]:
        return lax.complex(*jnp.split(self.parts, 2, -1))

    def signal(self, columns: Columns, activity: Float[Array, "*stations columns"]) -> Signal:
        """The sum of a f m over the columns f."""
        both = (jnp.concatenate(columns, -2) * activity[..., None, :]) @ self.parts
        (real_real, real_imag), (imag_real, imag_imag) = (jnp.split(rows, 2, -1) for rows in jnp.split(both, 2, -2))
        return lax.complex(real_real - imag_imag, real_imag + imag_real)

    def correlations(self, columns: Columns, signal: Signal) -> Float[Array, "B columns"]:
        """Re tr(signalᴴ f m) for each column f, which is the transpose of `signal`."""
        real, imag = signal.real.mT, signal.imag.mT
        both = self.parts @ lax.optimization_barrier(jnp.block([[real, imag], [imag, -real]]))
        return jnp.sum(both * jnp.concatenate(columns, -2).mT, -1)

    def among(self, devices: Chosen, columns: Int[Array, "columns"]) -> "Mean":
        return Mean(self.parts[:, columns], self.power[:, devices], self.residual)

    def by_tap(self) -> "Mean":
        return self._replace(power=jnp.sum(self.parts**2, -1))
