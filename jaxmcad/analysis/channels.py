"""Linear MMSE estimates of the channels, given an estimate of the activity."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxmcad.likelihood.model import Model
from jaxmcad.likelihood.objective import as_activity, whitening
from jaxmcad.numerics import products
from jaxmcad.numerics.arrays import divide, namespace, standard_numerics
from jaxmcad.numerics.control import by_instance
from jaxmcad.numerics.factors import log_det_and_inverse
from jaxmcad.numerics.matrices import adjoint, squared
from jaxmcad.numerics.shapes import Links, Vector
from jaxmcad.problem import Problem, checked_received, opened
from jaxmcad.programs import mappings


class ChannelEstimate(NamedTuple):
    """What `estimate_channels` returns, in the problem's units."""

    channels: Complex[Array, "B D M"]
    variance: Links  # Of the error on each antenna, if the activity is the true one.


def estimate_channels(
    problem: Problem,
    received: Complex[ArrayLike, "B L M"] | Sequence[Complex[ArrayLike, "L _"]],
    activity: Float[ArrayLike, "D"],
) -> ChannelEstimate:
    """Estimate each √(a_n g_bn) h_bn by a_n g_bn s_nᴴ Σ_b⁻¹ Y_b. Works under `jit`, `vmap` and `grad`.

    Args:
        problem: Its signatures, gains and noise power are used.
        received: The signal Y: a (B, L, M) array, or a list of (L, M_b) arrays.
        activity: Decisions, a likelihood estimate or posterior probabilities, of shape (D,).

    Returns:
        A tuple of `channels`, of shape (B, D, M) with zeros for antennas that a station lacks, and `variance`, of shape
        (B, D). That is the variance of the error on each antenna, if the activity is the true one.
    """
    estimate = as_activity("activity", activity, problem)
    if namespace(estimate) is not jnp and not ((estimate >= 0) & (estimate < jnp.inf)).all():
        raise ValueError("activity must be finite and not negative.")
    return _estimate(problem, checked_received(received, len(problem.gains), len(problem.signatures))[0], estimate)


@mappings.jit
@by_instance
@standard_numerics
def _estimate(problem: Problem, received: Complex[Array, "B L M"], activity: Vector) -> ChannelEstimate:
    problem, data = opened(problem)
    model = Model.of(problem, data).through(whitening(problem, data, activity))
    model = model.through(log_det_and_inverse(model.signal(activity) + model.noise)[2])  # Now Σ_b = I, to all orders.
    powers, mixing = model.gains * activity, problem.signatures
    gain = powers[..., None] * adjoint(model.columns.complex())

    # A strong device's whitened signature carries rounding errors, which two more rounds on the remainder take out.
    channels, noise = jnp.zeros((*powers.shape, received.shape[-1]), complex), jnp.zeros(received.shape, complex)
    for _ in range(3 if powers.dtype == jnp.float32 else 1):
        rest = model.basis @ (received - mixing @ channels - noise)
        channels, noise = channels + gain @ rest, noise + adjoint(model.basis) @ rest
    return ChannelEstimate(channels, problem.gains * activity * _unexplained(model, powers))


def _unexplained(model: Model, powers: Links) -> Links:
    """1 − a_n x_bn. For a strong device that difference is all rounding, so it is found from the other terms of Σ_b.

    Where Σ_b = I, it is the power that the noise and the other devices have along this device's column.
    """
    shares = powers * products.energies(model.columns)
    _, strongest = jax.lax.top_k(shares, min(2 * model.length, shares.shape[1]))  # The shares add up to under L.
    columns = model.columns.complex()
    picked = jnp.take_along_axis(columns, strongest[:, None], -1)
    others = jnp.where(strongest[..., None] == jnp.arange(shares.shape[1]), 0, powers[:, None])
    energy = jnp.sum(others * squared(adjoint(picked) @ columns), -1) + squared(adjoint(picked) @ model.basis).sum(-1)
    exact = divide(energy, squared(picked).sum(-2))
    return jnp.put_along_axis(1 - shares, strongest, exact, -1, inplace=False)
