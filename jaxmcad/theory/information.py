"""The Fisher information of the received signal about the activity."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxmcad.likelihood import curvature
from jaxmcad.numerics.arrays import standard_numerics
from jaxmcad.numerics.products import Columns
from jaxmcad.numerics.shapes import Links, Vector
from jaxmcad.problem import Problem, opened, require_antennas
from jaxmcad.programs import mappings
from jaxmcad.status import any_of
from jaxmcad.theory.truth import checked_truth, truth_faults, whitened

Information = Float[Array, "D D"]


def fisher_information(problem: Problem, activity: Float[ArrayLike, "D"]) -> Information:
    """`J_mn = Σ_b M_b g_bm g_bn |s_mᴴ Σ_b⁻¹ s_n|²`, the expected Hessian of the negative log-likelihood.

    Works under `jit`, `vmap` and `grad`, so signatures can be designed on it.

    Args:
        problem: The signatures, gains, noise power and `antennas`. Its covariance is not used.
        activity: The true activity, at which Σ_b is taken.

    Returns:
        J, of shape (D, D), for all the problem's antennas together. It is NaN if a traced input was invalid.
    """
    require_antennas(problem, "fisher_information")
    return _fisher_information(problem, checked_truth(problem, activity, bounded=False))


@mappings.jit
@standard_numerics
def _fisher_information(problem: Problem, activity: Vector) -> Information:
    problem, data = opened(problem)
    model, antennas = whitened(problem, data, activity)
    found = information(model.columns, model.gains * jnp.sqrt(antennas)[:, None])
    return jnp.where(any_of(truth_faults(problem, activity, bounded=False)), jnp.nan, found)


def information(columns: Columns, weights: Links) -> Information:
    """Σ_b w_bm w_bn |c_bmᴴ c_bn|². The weights stay outside the columns, since √w has no derivative at 0."""

    def add(total: Information, station: tuple[Columns, Vector]) -> tuple[Information, None]:
        own, weight = station
        return total + weight[:, None] * curvature.formed(own.map(lambda part: part[None])) * weight, None

    row = jnp.zeros_like(weights[0] * columns.real[0, 0])
    return lax.scan(add, row[:, None] + row, (columns, weights))[0]
