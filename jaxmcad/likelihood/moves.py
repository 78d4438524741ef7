"""One device's move: by how much f changes when a_n grows by d, and which d is best.

The move adds d g s sᴴ to a station's Σ. With x = g sᴴ Σ⁻¹ s and y = g sᴴ Σ⁻¹ C Σ⁻¹ s, two textbook formulas give

    det Σ        is multiplied by  1 + d x             (the matrix determinant lemma)
    tr(Σ⁻¹ C)    falls by          d y / (1 + d x)     (Sherman and Morrison's formula)

So the change in f is a sum with one term for each station, w (log(1 + d x) − d y / (1 + d x)).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmcad.likelihood.model import Model
from jaxmcad.likelihood.objective import Point
from jaxmcad.numerics.arrays import divide, weighted_sum
from jaxmcad.numerics.control import repeat_while
from jaxmcad.numerics.shapes import Count, Flag, Scalar, Vector

_PLAIN_ROUNDS, _DAMPED_ROUNDS = 12, 200


class Terms(NamedTuple):
    """The terms of the change in f, for one device or for an array of devices. Each device moves by itself."""

    weights: Float[Array, "terms"]
    x: Float[Array, "terms *devices"]
    y: Float[Array, "terms *devices"]

    @classmethod
    def at(cls, model: Model, point: Point) -> "Terms":
        """Those of all devices."""
        return cls(model.weights, point.x, point.y)

    def of_device(self, n: Count) -> "Terms":
        return Terms(self.weights, self.x[:, n], self.y[:, n])

    def change(self, move: Float[Array, "*devices"]) -> Float[Array, "*devices"]:
        """f(a + move e_n) − f(a) for each device n."""
        return weighted_sum(self.weights, _term(move, self.x, self.y))

    def changes(self, moves: Float[Array, "*devices choices"]) -> Float[Array, "*devices choices"]:
        """`change` for several moves of each device."""
        return Terms(self.weights, self.x[..., None], self.y[..., None]).change(moves)

    def least_change(self, high: Vector) -> Vector:
        """A bound that no move from 0 to `high` can beat: the change if each term could choose its own move."""
        return weighted_sum(self.weights, _term(jnp.clip(_own_moves(self.x, self.y), 0, high), self.x, self.y))


def det_ratio(move: Array, x: Array) -> Array:
    """1 + d x, which is positive but for rounding."""
    return jnp.maximum(1 + move * x, jnp.finfo(x.dtype).eps)


def _term(move: Array, x: Array, y: Array) -> Array:
    return jnp.log1p(jnp.maximum(move * x, jnp.finfo(x.dtype).eps - 1)) - move * y / det_ratio(move, x)


def _own_moves(x: Array, y: Array) -> Array:
    """Each term's own minimiser, (y − x) / x²."""
    return divide(divide(y, x) - 1, x)


def best_moves(terms: Terms, low: Vector, high: Vector) -> Vector:
    """`best_move` for each of an array of devices."""
    return jax.vmap(best_move, (Terms(None, 1, 1), 0, 0))(terms, low, high)  # type: ignore[arg-type]


def best_move(terms: Terms, low: Scalar, high: Scalar) -> Scalar:
    """The minimiser of one device's `terms.change(d)` over low ≤ d ≤ high.

    There can be several local minima. So a search starts from 0 and from each term's own minimiser, and the best wins.
    That is no proof, but in the tests it always finds the global minimum that the roots of a polynomial give.
    """
    eps = jnp.finfo(terms.x.dtype).eps
    # Stop just before the pole at 1 + d x = 0, where Σ⁻¹ would be all rounding error. The next sweep can go further.
    low = jnp.maximum(low, -divide(1 - jnp.sqrt(eps), terms.x.max()))
    # The search measures moves in units of 1 / (the largest x), so that its squares cannot overflow.
    unit = jnp.max(jnp.where(terms.weights > 0, terms.x, 0))
    terms = Terms(terms.weights, divide(terms.x, unit), divide(terms.y, unit))
    floor, ceiling = low * unit, jnp.where(unit > 0, high * unit, 0)

    starts = jnp.clip(jnp.append(_own_moves(terms.x, terms.y), 0), floor, ceiling)
    search = _descend(terms, _Search(starts, jnp.array(True), jnp.array(0)), floor, ceiling, damped=False)
    # With few antennas the true curvature can be over twice the expected one, and the plain steps then oscillate.
    # Only if they have not settled does the second search take any step.
    search = _descend(terms, search._replace(rounds=jnp.array(0)), floor, ceiling, damped=True)
    # This is `terms.changes`, in the layout that is faster for one device.
    changes = jnp.sum(terms.weights * _term(search.moves[:, None], terms.x, terms.y), axis=1)
    # Near convergence the changes differ by rounding only. Then prefer the last search, which started from 0.
    best = search.moves[jnp.argmin(changes.at[-1].add(-16 * eps))]
    # A move to a bound is returned as exactly that bound.
    return jnp.where(unit == 0, 0, jnp.where(best == floor, low, jnp.where(best == ceiling, high, best / unit)))


class _Search(NamedTuple):
    moves: Float[Array, "starts"]
    is_moving: Flag
    rounds: Count


def _descend(terms: Terms, first: _Search, floor: Scalar, ceiling: Scalar, damped: bool) -> _Search:
    """Newton's method on d, from all starts side by side.

    With r = 1 / (1 + d x), a term has the slope (x − y r) r and the curvature 2 (x r) (y r) r − (x r)². If the data
    were as the model expects after the move, that would be (x r)². A plain step uses this expected curvature, and so
    lands on the mean of the terms' own minimisers, weighted by w (x r)². A damped step uses the larger of the two
    curvatures.
    """
    weights, x, y = terms
    most_rounds = _DAMPED_ROUNDS if damped else _PLAIN_ROUNDS

    def step(last: _Search) -> _Search:
        r = 1 / (1 + last.moves[:, None] * x)
        slope = jnp.sum(weights * (x - y * r) * r, axis=1)
        curvature = jnp.sum(weights * (x * r) ** 2, axis=1)
        if damped:
            curvature = jnp.maximum(curvature, 2 * jnp.sum(weights * (x * r) * (y * r) * r, axis=1) - curvature)
        moves = jnp.clip(last.moves - divide(slope, curvature), floor, ceiling)
        fall = jnp.max((moves - last.moves) ** 2 * curvature)  # About twice what this step took from f.
        return _Search(moves, fall > jnp.finfo(x.dtype).eps ** 1.5, last.rounds + 1)

    return repeat_while(lambda last: last.is_moving & (last.rounds < most_rounds), step, first)
