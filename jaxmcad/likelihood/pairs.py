"""The change in f when two devices move at once.

Let the 2 × 2 matrices X and Y hold s_mᴴ Σ⁻¹ s_n and s_mᴴ Σ⁻¹ C Σ⁻¹ s_n for the two, with the gains included in s, and
let the diagonal matrix Δ hold their moves. By Woodbury's identity, a station's share of f changes by

    log det(I + Δ X) − tr((I + Δ X)⁻¹ Δ Y)

That is the formula of `moves.py` with matrices in place of numbers. Here its 2 × 2 inverse is written out. With taps
or a mean, the first device moves and then the second.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxmcad.likelihood.model import Model
from jaxmcad.likelihood.taps import TapCoordinates, TapProbe
from jaxmcad.numerics import products
from jaxmcad.numerics.arrays import divide
from jaxmcad.numerics.matrices import adjoint, diagonal, squared
from jaxmcad.numerics.shapes import Activity, Count, Matrices, Scalar, Stations


def likeness(model: Model, devices: Int[Array, "F"]) -> Float[Array, "F D"]:
    """From 0 to 1: the cosine between what each of these devices and each other one adds to the covariances."""
    if not model.is_rayleigh:
        return _likeness_by_taps(model.with_mean_as_fading(), devices)
    energies = model.energies()
    units = model._columns.map(lambda part: divide(part, jnp.sqrt(products.energies(model._columns))[..., None, :]))
    overlaps = products.product(jnp.matmul, products.among(units, devices).conj().map(lambda part: part.mT), units)
    shares = divide(energies, energies.max(0))  # Their squares then fit in float32.
    shares = divide(shares, jnp.linalg.norm(shares, axis=0))
    if overlaps.real.ndim == 2:  # The stations share the columns, so the sum over them is a product of matrices.
        return overlaps.squared() * (shares[:, devices].T @ shares)
    return jnp.sum(shares[:, devices, None] * overlaps.squared() * shares[:, None], axis=0)


def _likeness_by_taps(model: Model, devices: Int[Array, "F"]) -> Float[Array, "F D"]:
    """Two devices' matrices have the inner product ‖F_mᴴ F_n‖² at each station."""
    shares = model.by_column(divide(model._gains, model.energies().max(0)))  # Their squares then fit in float32.
    columns = model._columns.complex() * jnp.sqrt(shares)[:, None]
    blocks = columns.reshape(*columns.shape[:2], -1, model.taps).swapaxes(1, 2)
    norms = jnp.sqrt(squared(adjoint(blocks) @ blocks).sum((0, 2, 3)))
    inner = lax.map(lambda n: model.by_device(squared(adjoint(blocks[:, n]) @ columns).sum((0, 1))), devices)
    return divide(inner, norms[devices, None] * norms)


def pair_changes(
    model: Model,
    activity: Activity,
    whitener: Matrices,
    devices: tuple[Int[Array, "F"], Int[Array, "F"]],
    first_moves: Float[Array, "choices B F 1"],
    second_moves: Float[Array, "choices B F F"],
) -> Float[Array, "choices F F"]:
    """For each pair of one of the first `devices` and one of the second. A move may differ from station to station.

    The moves start from `activity`, whose whitener is given.
    """
    if not model.is_rayleigh:
        return _one_after_the_other(model, activity, devices, first_moves, second_moves)
    model, size = model.among(jnp.concatenate(devices)), len(devices[0])
    columns = products.transform(whitener, model._columns).complex() * jnp.sqrt(model._gains)[:, None]
    all_x = adjoint(columns) @ columns
    all_y = adjoint(columns) @ products.sandwich(whitener, model.covariance) @ columns
    x, x_cross = diagonal(all_x.real), all_x[:, :size, size:]
    y, y_cross = diagonal(all_y.real), all_y[:, :size, size:]

    first_alone = 1 + first_moves * x[:, :size, None]
    second_alone = 1 + second_moves * x[:, None, size:]
    both = first_moves * second_moves
    determinant = first_alone * second_alone - both * squared(x_cross)
    own = first_moves * y[:, :size, None] * second_alone + second_moves * y[:, None, size:] * first_alone
    fit = (own - 2 * both * (x_cross * y_cross.conj()).real) / determinant
    return jnp.tensordot(model.weights, jnp.log(determinant) - fit, (0, 1))


def _one_after_the_other(
    model: Model,
    activity: Activity,
    devices: tuple[Int[Array, "F"], Int[Array, "F"]],
    first_moves: Float[Array, "choices B F 1"],
    second_moves: Float[Array, "choices B F F"],
) -> Float[Array, "choices F F"]:
    coordinates, (choices, _, size, _) = TapCoordinates.of(model), second_moves.shape
    start = coordinates.start(model.exact_whitener(activity), activity)

    def row(index: Count) -> Float[Array, "F"]:
        choice, place = jnp.divmod(index, size)
        probe, move = coordinates.probe(start, devices[0][place]), first_moves[choice, :, place, 0]
        moved = probe.after(move, start)

        def change(probe: TapProbe, move: Stations) -> Scalar:
            return probe.terms.change(jnp.repeat(move, model.taps))

        def of_second(n: Count, move: Stations) -> Scalar:
            return change(coordinates.probe(moved, n), move)

        return change(probe, move) + jax.vmap(of_second, (0, 1))(devices[1], second_moves[choice, :, place])

    return lax.map(row, jnp.arange(choices * size)).reshape(choices, size, size)
