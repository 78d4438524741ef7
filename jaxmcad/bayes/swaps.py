"""A check for what expectation propagation cannot see: a second explanation of the data, apart from its own.

Where two columns are much alike, one is on or the other, and no belief in between is stable. The likelihood estimate
gives both a share. So the pairs that it was least sure of are swapped, and the likelihood is evaluated exactly.
A swap with an uncertain column ignores how its neighbours would respond, so it counts only between columns that are
much alike. Then the neighbours hardly notice it.

Such twins can go wrong in two more ways, and rounding decides which. They can switch on and off together for ever. Or
one can settle above the other, or above a half, though the swap changes nothing. Both count as a swap at even odds.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmcad.bayes.iteration import Run
from jaxmcad.bayes.prior import Prior
from jaxmcad.likelihood.model import Model
from jaxmcad.likelihood.pairs import Moves
from jaxmcad.numerics.arrays import divide
from jaxmcad.numerics.shapes import Scalar, Vector

_CANDIDATES = 16  # Of each kind: surely on, uncertain and surely off.
_SURE = 0.01
_ALIKE = 0.9  # Random signatures of length L are so alike with a probability of 0.1 to the power of L − 1.
_EVEN = 0.02  # A swap that changes the log odds by less than this changes nothing.
_MARGIN = 0.08  # By which a twin's probability may then be above the other's, or above a half.


class _Candidates(NamedTuple):
    """The columns that may leave, and those that may enter."""

    leaving: Int[Array, "F"]
    entering: Int[Array, "F"]
    can_swap: Bool[Array, "F F"]
    are_twins: Bool[Array, "F F"]
    has_twin: Bool[Array, "D"]


def swap_probability(model: Model, prior: Prior, run: Run, estimate: Vector, tol: Scalar) -> Vector:
    """For each column, the probability of its best swap against the present beliefs alone. A swap keeps the level."""
    probability, is_moving = jax.nn.sigmoid(run.answer.log_odds), run.gap >= tol
    on, off = (probability > 1 - _SURE) & ~is_moving, (probability < _SURE) & ~is_moving
    surprise = abs(probability - jnp.minimum(estimate / prior.power.levels.min(), 1))
    leaving, entering, can_swap, are_twins, has_twin = _candidates(model, probability, surprise, on, off, is_moving)
    was_on, was_off = on[leaving, None], off[None, entering]
    log_odds = _log_odds_of_swaps(model, prior, run, leaving, entering, can_swap & (are_twins | was_on & was_off))

    # The entering column's device must be silent, unless it is the leaving column's too.
    same_device = leaving[:, None] // prior.sequences == entering // prior.sequences
    silent = 1 - prior.by_column(prior.by_device(probability).sum(1))[entering]
    swap = jax.nn.sigmoid(jnp.log(probability[leaving, None] * jnp.where(same_device, 1, silent)) + log_odds)
    is_trusted = jnp.where(are_twins, was_on | was_off, was_on & was_off) & ~jnp.isnan(swap)

    # Twins that settled arbitrarily, and twins that never settled.
    is_favoured = probability[leaving, None] > jnp.minimum(probability[entering], 0.5) + _MARGIN
    is_arbitrary = are_twins & (abs(log_odds) < _EVEN) & is_favoured
    restless = jnp.where(is_moving & has_twin, 0.5, jnp.zeros_like(probability))

    swap = can_swap * jnp.where(is_arbitrary, 0.5, jnp.where(is_trusted, swap, 0))
    return restless.at[leaving].max(swap.max(1)).at[entering].max(swap.max(0))


def _candidates(
    model: Model,
    probability: Vector,
    surprise: Vector,
    on: Bool[Array, "D"],
    off: Bool[Array, "D"],
    is_moving: Bool[Array, "D"],
) -> _Candidates:
    """`surprise` is how far each probability is from the likelihood estimate."""
    is_heard, uncertain = model.is_heard(), ~on & ~off

    def best(kinds: list[Array], ranks: list[Vector]) -> tuple[Bool[Array, "F"], Int[Array, "F"]]:
        """The columns of each kind with the highest ranks, and whether there were so many."""
        masked = jnp.where(jnp.stack(kinds) & is_heard, jnp.stack(ranks), -1)
        scores, columns = lax.top_k(masked.astype(jnp.float32), min(_CANDIDATES, on.size))
        return scores.ravel() >= 0, columns.ravel()

    # An uncertain column can leave or enter. One that is like a leaving column comes first.
    can_leave, leaving = best([on, uncertain], [surprise, probability + is_moving])
    # Nobody asks which guess at a sequence was right, so a column's rivals are those of other sequences.
    sequence = jnp.arange(on.size) // model.hypotheses
    is_rival = can_leave[:, None] & (sequence[leaving, None] != sequence)
    is_alike = is_rival & (model.channel.likeness(leaving) > _ALIKE)
    has_twin = is_alike.any(0)
    can_enter, entering = best([uncertain, off], [probability + has_twin, surprise + has_twin])
    return _Candidates(leaving, entering, is_rival[:, entering] & can_enter, is_alike[:, entering], has_twin)


def _log_odds_of_swaps(
    model: Model,
    prior: Prior,
    run: Run,
    leaving: Int[Array, "F"],
    entering: Int[Array, "F"],
    wanted: Bool[Array, "F F"],
) -> Float[Array, "F F"]:
    """Of swapped to unswapped, from the exact likelihood and the prior."""
    probability = jax.nn.sigmoid(run.answer.log_odds)
    activity = run.activity_at(model)
    level, swapped = divide(run.answer.power, probability)[leaving, None], jnp.array([1, 0])[:, None, None, None]
    first = (1 - swapped) * level - activity[:, leaving, None]
    second = swapped * level - activity[:, None, entering]
    moves = Moves(leaving, entering, first, second, wanted)
    is_averaged = run.belief.activity.shape != activity.shape
    whitener = model.exact_whitener(activity) if is_averaged else run.whitener
    after, before = model.channel.pair_changes(model, activity, whitener, moves)
    log_prior = jnp.broadcast_to(prior.alone(run.answer.rate, run.answer.evidence), probability.shape)
    return log_prior[None, entering] - log_prior[leaving, None] - (after - before)
