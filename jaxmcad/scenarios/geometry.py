"""Where stations and devices stand. Positions are complex numbers, x + i y."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, PRNGKeyArray

from jaxmcad.numerics.control import repeat_while
from jaxmcad.numerics.shapes import AnyArray, Count
from jaxmcad.scenarios.channel import uniform
from jaxmcad.scenarios.padding import draw_padded

_SIXTHS = np.exp(1j * np.pi / 3 * np.arange(6))
_PITCH = np.sqrt(3)  # Between neighbouring stations, in radii.
RINGS = {1: 0, 7: 1, 19: 2}


def hexagonal_stations(cells: int) -> Complex[np.ndarray, "B"]:
    """The cells' centres in radii, ring by ring."""
    rings = [
        ring * corner + step * corner * _SIXTHS[2]
        for ring in range(1, RINGS[cells] + 1)
        for corner in _SIXTHS
        for step in range(ring)
    ]
    return _PITCH * np.array([0j, *rings])


def hexagonal_images(cells: int) -> Complex[np.ndarray, "images"]:
    """The shifts, in radii, at which copies of the cluster tile the plane around it."""
    rings = RINGS[cells]
    return np.r_[0j, _PITCH * (rings + 1 + rings * _SIXTHS[1]) * _SIXTHS] if rings else np.zeros(1, complex)


def square_images() -> Complex[np.ndarray, "9"]:
    return (np.arange(-1, 2) + 1j * np.arange(-1, 2)[:, None]).ravel()


class _Rejection(NamedTuple):
    attempts: Count
    points: Complex[Array, "padded"]
    pending: Bool[Array, "padded"]  # Those that must be drawn again.


def in_hexagon(key: PRNGKeyArray, count: Any, padded: int, nearest: ArrayLike) -> Complex[Array, "padded"]:
    """Uniform points in the hexagon of radius 1, none nearer to its centre than `nearest`."""
    corners = jnp.asarray(_SIXTHS[::2] * np.exp(1j * np.pi / 6), jnp.complex64)

    def redraw(last: _Rejection) -> _Rejection:
        # A hexagon is three rhombi, each spanned by two alternate corners.
        pick, along, across = draw_padded(uniform, jax.random.fold_in(key, last.attempts), (3, count), (3, padded))
        rhombus = (3 * pick).astype(jnp.int32)
        fresh = along * corners[rhombus % 3] + across * corners[(rhombus + 1) % 3]
        points = jnp.where(last.pending, fresh, last.points)
        return _Rejection(last.attempts + 1, points, abs(points) <= lax.stop_gradient(nearest))

    # The cap only matters for an impossible `nearest` under tracing, which cannot be refused; NaN reports it.
    first = _Rejection(jnp.array(0), jnp.zeros(padded, jnp.complex64), jnp.ones(padded, bool))
    last = repeat_while(lambda last: last.pending.any() & (last.attempts < 1000), redraw, first)
    return jnp.where(last.pending, jnp.nan, last.points).astype(complex)


def in_square(key: PRNGKeyArray, count: Any, padded: int) -> Complex[Array, "padded"]:
    x, y = draw_padded(uniform, key, (2, count), (2, padded)) - 0.5
    return lax.complex(x, y).astype(complex)


def wrapped_distances(stations: Array, devices: Array, images: Complex[AnyArray, "images"]) -> Float[Array, "B D"]:
    """The shortest distance from each device to any image of each station."""
    offsets = (devices - (stations[:, None] + image) for image in images)  # XLA then makes one pass over the links.
    return jnp.sqrt(functools.reduce(jnp.minimum, (each.real**2 + each.imag**2 for each in offsets)))
