"""The received signal and the channels behind a covariance that has been drawn already."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float, Int, PRNGKeyArray

from jaxmcad.numerics.arrays import namespace, standard_numerics
from jaxmcad.numerics.factors import invert_lower, triangular_factor
from jaxmcad.numerics.matrices import adjoint, diagonal
from jaxmcad.numerics.shapes import Signal, Vector
from jaxmcad.problem import Problem
from jaxmcad.scenarios.channel import complex_normal
from jaxmcad.scenarios.padding import draw_padded

Channels = Complex[Array, "B D *taps M"]
SIGNAL_STREAM = 1 << 17  # Folded into a trial's key. A small number would repeat a key that `split` gives.
_PROJECTIONS = 3  # One is exact. The others remove its rounding errors, which grow with the strongest device.


class _Entries(NamedTuple):
    problem: Problem
    truth: Vector
    received: Signal
    channels: Channels | None


@jax.tree_util.register_pytree_node_class
class Trial(_Entries):
    """What `scenario.trial` returns. It is a named tuple of the first four of these, and a pytree of all five.

    Attributes:
        problem: The `Problem`, in units of the noise power.
        truth: Of shape (D,): 1 for each column that was sent, and 0 for the others.
        received: Y, of shape (B, L, M). Where a station has fewer antennas than another, the rest hold zeros.
        channels: The true √(a g) h, of shape (B, D, M), so that `received - signatures @ channels` is the noise. With
            a `channel_basis`, their shape is (B, D, P, M). A frequency offset lies between the problem's guesses, so
            the truth and the channels are then in the column of the nearest guess. Your own scenario may give them
            on each symbol instead, with the shape (B, D, L, M).
        hidden: A dict of arrays, such as the bits that were sent. A study gives it to your metrics, and to no detector.
    """

    hidden: Mapping[str, ArrayLike] | None = None

    def __new__(
        cls,
        problem: Problem,
        truth: Vector,
        received: Signal,
        channels: Channels | None = None,
        hidden: Mapping[str, ArrayLike] | None = None,
    ) -> "Trial":
        trial = super().__new__(cls, problem, truth, received, channels)
        vars(trial)["hidden"] = hidden
        return trial

    def _asdict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in (*self._fields, "hidden")}

    def _replace(self, /, **changes: Any) -> "Trial":
        return Trial(**self._asdict() | changes)

    __replace__ = _replace  # For `copy.replace`.

    def tree_flatten(self) -> tuple[tuple[Any, ...], None]:
        return (*self, self.hidden), None

    @classmethod
    def tree_unflatten(cls, _: None, fields: tuple[Any, ...]) -> "Trial":
        trial = Trial._make(fields[:4])  # Not by the constructor, since JAX may give any objects as leaves.
        vars(trial)["hidden"] = fields[4]
        return trial


@standard_numerics
def received_given(
    key: PRNGKeyArray, root: Complex[Array, "B L L"], antennas: Int[Array, "B"], most: int, shape: tuple[Any, Any]
) -> Signal:
    """Y, given its covariance root rootᴴ, of which only the first M_b columns are not zero.

    Y = √M root Q, where Q has orthonormal rows and is uniformly random. The result has `most` antennas, and
    `shape` is its L and largest M_b without padding.
    """
    rank, true_rank = min(root.shape[1], most), namespace(shape).minimum(*shape)
    present = jnp.arange(most) < antennas[:, None, None]
    used = jnp.arange(rank)[:, None] < jnp.minimum(antennas, true_rank)[:, None, None]
    normals = draw_padded(complex_normal, key, (len(root), true_rank, shape[1]), (len(root), rank, most))
    # The rows that a station has no use for are kept apart from the others, on antennas that it lacks.
    normals = jnp.where(used, normals * present, jnp.eye(rank, most))
    lower = triangular_factor(normals)
    orthonormalise = invert_lower(lower * jnp.sign(diagonal(lower)).conj()[:, None])
    scale = jnp.sqrt(antennas.astype(float))[:, None, None]
    return scale * root[..., :rank] @ (orthonormalise @ (normals * present))


@standard_numerics
def channels_given(
    key: PRNGKeyArray,
    received: Signal,
    signatures: Complex[Array, "L F"],
    powers: Float[Array, "B F"],
    factor: Complex[Array, "B L L"],
    antennas: Int[Array, "B"],
    shape: tuple[Any, Any, Any],
) -> Complex[Array, "B F M"]:
    """√(a g) H, given Y and the Cholesky factor of Σ, in noise of power 1. `shape` is (F, L, M) without padding.

    Fresh fading and noise, moved by the least amount that makes them add up to Y, have the right law.
    """
    stations, length, most = received.shape
    amplitudes = jnp.sqrt(powers)
    identity = jnp.broadcast_to(jnp.eye(length), (stations, length, length))
    mixing = jnp.concatenate([signatures * amplitudes[:, None], identity], axis=-1)
    whitener = invert_lower(factor)
    rows = whitener @ mixing

    def project(_: Array, sources: Array) -> Array:
        return sources + adjoint(rows) @ (whitener @ (received - mixing @ sources))

    fresh = draw_padded(complex_normal, key, (stations, shape[0] + shape[1], shape[2]), rows.mT.shape[:2] + (most,))
    fresh = jnp.concatenate([fresh[:, :-length], jax.lax.dynamic_slice_in_dim(fresh, shape[0], length, 1)], 1)
    fresh *= jnp.arange(most) < antennas[:, None, None]
    return amplitudes[..., None] * jax.lax.fori_loop(0, _PROJECTIONS, project, fresh)[:, :-length]
