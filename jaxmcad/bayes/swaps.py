"""A check for what expectation propagation cannot see: a second explanation of the data, apart from its own.

Where two columns are much alike, one is on or the other, and no belief in between is stable. The likelihood estimate
gives both a share. So the pairs that it was least sure of are swapped, and the likelihood is evaluated exactly.
A swap with an uncertain column ignores how its neighbours would respond, so it counts only between exact twins.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmcad.bayes.expansion import Belief
from jaxmcad.bayes.prior import Prior, Rate
from jaxmcad.likelihood.model import Model
from jaxmcad.numerics import products
from jaxmcad.numerics.matrices import adjoint, diagonal, squared
from jaxmcad.numerics.shapes import Matrices, Vector

_CANDIDATES = 16  # Of each kind: surely on, uncertain and surely off.
_SURE = 0.01
_INDISTINGUISHABLE = 1e-4  # A change in f.


def swap_probability(
    model: Model, prior: Prior, rate: Rate, root: Matrices, belief: Belief, probability: Vector, estimate: Vector
) -> Vector:
    """For each column, the probability of its best swap against the present beliefs alone. A swap keeps the level."""
    count, surprise = min(_CANDIDATES, estimate.size), abs(probability - estimate)
    on, off = probability > 1 - _SURE, probability < _SURE
    kinds = jnp.stack([on, ~on & ~off, off]) & (model.gains * products.energies(model.columns)).any(0)
    ranks = jnp.where(kinds, jnp.stack([surprise, probability, surprise]), -1)
    scores, ranked = lax.top_k(ranks.astype(jnp.float32), count)
    leaving, entering = ranked[:2].ravel(), ranked[1:].ravel()  # An uncertain column can do either.
    level, swapped = belief.level[:, leaving, None], jnp.array([1, 0])[:, None, None, None]
    first = (1 - swapped) * level - belief.activity[:, leaving, None]
    second = swapped * level - belief.activity[:, None, entering]
    after, before = _pair_costs(model.among(jnp.concatenate([leaving, entering])), root, first, second)
    cost = after - before

    # The entering column's device must be silent, unless it is the leaving column's too.
    same_device = leaving[:, None] // prior.sequences == entering // prior.sequences
    silent = 1 - prior.by_column(prior.by_device(probability).sum(1))[entering]
    unswapped = jnp.log(probability[leaving, None] * jnp.where(same_device, 1, silent))
    log_odds = jnp.broadcast_to(prior.by_column(prior.sequence_log_odds(rate)), probability.shape)
    swap = jax.nn.sigmoid(unswapped + log_odds[None, entering] - log_odds[leaving, None] - cost)
    exists = (scores[:2].reshape(-1, 1) >= 0) & (scores[1:].reshape(1, -1) >= 0)
    was_on, was_off = on[leaving, None], off[None, entering]
    trusted = jnp.where(abs(cost) < _INDISTINGUISHABLE, was_on | was_off, was_on & was_off)
    swap = jnp.where(exists & trusted & ~jnp.isnan(swap), swap, 0)
    return jnp.zeros_like(probability).at[leaving].max(swap.max(1)).at[entering].max(swap.max(0))


def _pair_costs(
    model: Model, root: Matrices, first: Float[Array, "2 B F 1"], second: Float[Array, "2 B F F"]
) -> Float[Array, "2 F F"]:
    """The change in f when one of the first F columns and one of the last F move at once, by Woodbury's identity."""
    columns, size = products.transform(root, model.columns).complex() * jnp.sqrt(model.gains)[:, None], first.shape[2]
    overlaps = adjoint(columns) @ columns
    data = adjoint(columns) @ products.sandwich(root, model.covariance) @ columns
    x, y = diagonal(overlaps.real), diagonal(data.real)
    overlaps, data, both = overlaps[:, :size, size:], data[:, :size, size:], first * second
    first_alone, second_alone = 1 + first * x[:, :size, None], 1 + second * x[:, None, size:]
    gain = first * y[:, :size, None] * second_alone + second * y[:, None, size:] * first_alone
    growth = first_alone * second_alone - both * squared(overlaps)
    fit = (gain - 2 * both * (overlaps * data.conj()).real) / growth
    return jnp.tensordot(model.weights, jnp.log(growth) - fit, (0, 1))
