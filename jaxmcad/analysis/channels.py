"""Linear MMSE estimates of the channels, given an estimate of the activity."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact

from jaxmcad.checks import checked_received
from jaxmcad.likelihood.channels import error_variance, linear_estimate
from jaxmcad.likelihood.model import model_of
from jaxmcad.numerics.arrays import namespace, standard_numerics
from jaxmcad.numerics.control import by_instance
from jaxmcad.numerics.matrices import adjoint
from jaxmcad.numerics.shapes import Links, Vector
from jaxmcad.problem import Problem, as_activity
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
def _estimate(problem: Problem, received: Inexact[Array, "B L M"], activity: Vector) -> ChannelEstimate:
    white = model_of(problem)[0].whitened_at(activity)
    signatures = problem.signatures.astype(complex)

    # Iterative refinement: in float32, a strong device's rounding errors take two more rounds on the remainder.
    channels = jnp.zeros((white.stations, activity.size, received.shape[-1]), complex)
    noise = jnp.zeros(received.shape, complex)
    for _ in range(3 if white.weights.dtype == jnp.float32 else 1):
        rest = white.basis @ (received - signatures @ channels - noise)
        channels, noise = channels + linear_estimate(white, activity, rest), noise + adjoint(white.basis) @ rest
    return ChannelEstimate(channels, error_variance(white, activity))
