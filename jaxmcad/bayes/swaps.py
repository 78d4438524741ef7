"""A check for what expectation propagation cannot see: a second explanation of the data, apart from its own.

Where two columns are much alike, one is on or the other, and no belief in between is stable. The likelihood estimate
gives both a share. So the pairs that it was least sure of are swapped, and the likelihood is evaluated exactly.
A swap with an uncertain column ignores how its neighbours would respond, so it counts only between exact twins.
"""

import jax
import jax.numpy as jnp
from jax import lax

from jaxmcad.bayes.iteration import Run
from jaxmcad.bayes.prior import Prior
from jaxmcad.likelihood.model import Model
from jaxmcad.likelihood.pairs import pair_changes
from jaxmcad.numerics.arrays import divide
from jaxmcad.numerics.shapes import Vector

_CANDIDATES = 16  # Of each kind: surely on, uncertain and surely off.
_SURE = 0.01
_INDISTINGUISHABLE = 1e-4  # A change in f.


def swap_probability(model: Model, prior: Prior, run: Run, estimate: Vector) -> Vector:
    """For each column, the probability of its best swap against the present beliefs alone. A swap keeps the level."""
    probability, activity, rate = jax.nn.sigmoid(run.answer.log_odds), run.belief.activity, run.answer.rate
    count = min(_CANDIDATES, estimate.size)
    surprise = abs(probability - jnp.minimum(estimate / prior.power.levels.min(), 1))
    on, off = probability > 1 - _SURE, probability < _SURE
    kinds = jnp.stack([on, ~on & ~off, off]) & model.is_heard()
    ranks = jnp.where(kinds, jnp.stack([surprise, probability, surprise]), -1)
    scores, ranked = lax.top_k(ranks.astype(jnp.float32), count)
    leaving, entering = ranked[:2].ravel(), ranked[1:].ravel()  # An uncertain column can do either.
    level, swapped = divide(run.answer.power, probability)[leaving, None], jnp.array([1, 0])[:, None, None, None]
    first = (1 - swapped) * level - activity[:, leaving, None]
    second = swapped * level - activity[:, None, entering]
    after, before = pair_changes(model, run.whitener, (leaving, entering), first, second)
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
