"""A check for what expectation propagation cannot see: a second explanation of the data, apart from its own.

Where two columns are much alike, one is on or the other, and no belief in between is stable. The likelihood estimate
gives both a share. So the pairs that it was least sure of are swapped, and the likelihood is evaluated exactly.
A swap with an uncertain column ignores how its neighbours would respond, so it counts only between columns that are
much alike. Then the neighbours hardly notice it.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxmcad.bayes.iteration import Run
from jaxmcad.bayes.prior import Prior
from jaxmcad.likelihood.model import Model
from jaxmcad.likelihood.pairs import likeness, pair_changes
from jaxmcad.numerics.arrays import divide
from jaxmcad.numerics.shapes import Vector

_CANDIDATES = 16  # Of each kind: surely on, uncertain and surely off.
_SURE = 0.01
_ALIKE = 0.9  # Random signatures of length L are so alike with a probability of 0.1 to the power of L − 1.


def swap_probability(model: Model, prior: Prior, run: Run, estimate: Vector) -> Vector:
    """For each column, the probability of its best swap against the present beliefs alone. A swap keeps the level."""
    probability, rate = jax.nn.sigmoid(run.answer.log_odds), run.answer.rate
    activity = run.belief.activity.reshape(model.stations, -1, estimate.size).mean(1)  # Over a device's taps.
    count = min(_CANDIDATES, estimate.size)
    surprise = abs(probability - jnp.minimum(estimate / prior.power.levels.min(), 1))
    on, off = probability > 1 - _SURE, probability < _SURE
    is_heard, uncertain = model.is_heard(), ~on & ~off

    def best(kinds: list[Array], ranks: list[Vector]) -> tuple[Bool[Array, "F"], Int[Array, "F"]]:
        """The columns of each kind with the highest ranks, and whether there were so many."""
        masked = jnp.where(jnp.stack(kinds) & is_heard, jnp.stack(ranks), -1)
        scores, columns = lax.top_k(masked.astype(jnp.float32), count)
        return scores.ravel() >= 0, columns.ravel()

    # An uncertain column can leave or enter. One that is like a leaving column, other than itself, comes first.
    can_leave, leaving = best([on, uncertain], [surprise, probability])
    is_alike = (likeness(model, leaving) > _ALIKE) & can_leave[:, None] & (leaving[:, None] != jnp.arange(on.size))
    can_enter, entering = best([uncertain, off], [probability + is_alike.any(0), surprise + is_alike.any(0)])
    level, swapped = divide(run.answer.power, probability)[leaving, None], jnp.array([1, 0])[:, None, None, None]
    first = (1 - swapped) * level - activity[:, leaving, None]
    second = swapped * level - activity[:, None, entering]
    after, before = pair_changes(model, activity, run.whitener, (leaving, entering), first, second)
    cost = after - before

    # The entering column's device must be silent, unless it is the leaving column's too.
    same_device = leaving[:, None] // prior.sequences == entering // prior.sequences
    silent = 1 - prior.by_column(prior.by_device(probability).sum(1))[entering]
    unswapped = jnp.log(probability[leaving, None] * jnp.where(same_device, 1, silent))
    log_odds = jnp.broadcast_to(prior.by_column(prior.sequence_log_odds(rate)), probability.shape)
    swap = jax.nn.sigmoid(unswapped + log_odds[None, entering] - log_odds[leaving, None] - cost)
    # Nobody asks which guess at a sequence was right.
    exists = can_leave[:, None] & can_enter & (leaving[:, None] // model.hypotheses != entering // model.hypotheses)
    was_on, was_off = on[leaving, None], off[None, entering]
    trusted = jnp.where(is_alike[:, entering], was_on | was_off, was_on & was_off)
    swap = jnp.where(exists & trusted & ~jnp.isnan(swap), swap, 0)
    return jnp.zeros_like(probability).at[leaving].max(swap.max(1)).at[entering].max(swap.max(0))
