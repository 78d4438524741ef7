"""Gaussian sites on the channels, which suit few antennas. `docs/posterior.md` derives each formula.

A link's site has a mean for each antenna and one variance. Neither is stored as such. The variance is the link's gain
times an activity v, and the means are those of the linear estimate at a second activity, a. So an iteration is two
evaluations of the model, whatever the number of antennas.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import logit

from jaxmcad.bayes.iteration import LONGEST_STEP, Answer, Levels, Run, Sites, adapted, iterate, states_at, tilt
from jaxmcad.bayes.prior import Prior
from jaxmcad.likelihood.model import Model
from jaxmcad.likelihood.moves import Terms
from jaxmcad.likelihood.objective import Point, evaluate, evaluate_directly
from jaxmcad.numerics.arrays import divide, variation, weighted_sum
from jaxmcad.numerics.shapes import Links, Matrices, Stations, Vector

_LEAST_GAIN = 0.01  # The least share of its cavity's variance that a site takes away, so that its own stays finite.
_NO_DOUBT = 1e-6
_TOL_FOR_DERIVATIVES, _MOST_FOR_DERIVATIVES = 1e-3, 30


class Belief(NamedTuple):
    activity: Links  # a, which sets the sites' means.
    variance: Links  # v
    probability: Vector  # Only an estimated rate needs it.


class ChannelSites(Sites):
    def first(self, model: Model, prior: Prior, estimate: Vector) -> tuple[Answer, Belief, None]:
        """From the prior. With few antennas, the estimate is only one of many explanations."""
        rate = prior.rate_at(jnp.minimum(estimate / prior.mean_level, 1), prior.heard(model))
        probability = jnp.broadcast_to(prior.by_column(rate) / prior.sequences, estimate.shape)
        links = jnp.broadcast_to(probability * prior.mean_level, (model.stations, estimate.size))
        return Answer(logit(probability), links[0], rate), Belief(links, links, probability), None

    def advance(self, model: Model, prior: Prior, run: Run) -> Run:
        belief = run.proposal
        cavity, whitener = _cavity(model, belief, lambda activity: evaluate(model, activity, 1e-5))
        answer, target = _match(model, prior, belief, cavity)

        # Steps are taken in log(1 + a x°), which is a link's share of log det Σ_b. That is about a x° for a weak link,
        # and for a strong one it moves a by a factor, so that a strong device neither comes nor goes at once.
        start, end = (1 + jnp.stack([each.activity, each.variance]) * cavity.x for each in (belief, target))
        way = jnp.log(end / start)
        move = weighted_sum(jnp.ones(model.stations), way[0] + way[1])
        length = adapted(run.length, move, run.move, LONGEST_STEP)
        activity, variance = divide(jnp.maximum(start * jnp.exp(length * way) - 1, 0), cavity.x)
        change = target.probability - belief.probability
        return run._replace(
            answer=answer,
            belief=belief,
            whitener=whitener,
            gap=functools.reduce(jnp.maximum, jnp.maximum(*abs(way)), abs(change)),  # XLA's `max` is slower.
            proposal=Belief(activity, variance, belief.probability + length * change),
            move=move,
            length=length,
        )

    def update(self, model: Model, prior: Prior, belief: Belief, memory: None) -> tuple[Answer, Belief]:
        cavity, _ = _cavity(model, belief, lambda activity: evaluate_directly(model, activity)[0])
        return _match(model, prior, belief, cavity)

    def settled(self, model: Model, prior: Prior, run: Run) -> tuple[Belief, Belief]:
        # A derivative is more sensitive than the answer is, so the run first goes on for a little.
        constants = model.constant(), *lax.stop_gradient((prior, run))
        nearer = iterate(self, *constants, _TOL_FOR_DERIVATIVES, run.iterations + _MOST_FOR_DERIVATIVES).belief
        settled = jax.tree.map(lambda value, last: value + variation(last), nearer, run.belief)
        # A change of 1 / x in a link's activity doubles Σ_b along that link's column.
        unit = divide(1, evaluate_directly(model, settled.activity)[0].x)
        return settled, Belief(unit, unit, jnp.ones_like(settled.probability))


def _cavity(model: Model, belief: Belief, point_at: Callable[[Links], Point]) -> tuple[Terms, Matrices]:
    """Each link's x° and y°, which are its x and y with its own site taken out; and the whitener at the activity."""
    points = lax.map(point_at, jnp.stack([belief.variance, belief.activity]))  # So that it is compiled only once.
    x, y = jnp.maximum(points.x[0], 0), jnp.maximum(points.y[1], 0)
    # For a very strong active device, 1 − v x is lost in rounding. It then counts as weaker, and its odds stay huge.
    x_alone = x / jnp.maximum(1 - belief.variance * x, jnp.sqrt(jnp.finfo(x.dtype).eps))
    stretch = 1 + belief.activity * x_alone
    return Terms(model.weights, x_alone, stretch * (stretch * y)), points.whitener[1]


def _match(model: Model, prior: Prior, belief: Belief, cavity: Terms) -> tuple[Answer, Belief]:
    """The tilted distribution, and the sites that give each channel its mean and variance."""
    levels = jnp.broadcast_to(prior.power.levels, (belief.probability.size, prior.power.levels.size))
    evidence, chances = prior.evidence(-cavity.changes(levels).T)
    answer = tilt(prior, prior.rate_at(belief.probability, prior.heard(model)), evidence, chances)
    return answer, Belief(*_sites(prior, cavity, answer.log_odds, chances), jax.nn.sigmoid(answer.log_odds))


def _sites(prior: Prior, cavity: Terms, log_odds: Vector, chances: Levels) -> tuple[Links, Links]:
    """a and v.

    At the level ℓ, the channel's estimate is the cavity's mean times γ = 1 − k, where k = 1 / (1 + ℓ x°). Silence has
    k = 1. Over the states, let γ have the mean μ, and let α = μ + (y° / x°) Var(γ). The sites that match are

        a = μ / ((1 − μ) x°)          v = α / ((1 − α) x°)

    Below, μ / x° and α / x° are formed without dividing, so that a link with no gain has them too.
    """
    (on, off), x, levels = states_at(log_odds), cavity.x, prior.power.levels
    weights, k = on * chances, 1 / (1 + levels[:, None, None] * x)
    mean = weighted_sum(weights * levels[:, None], k)  # μ / x°
    rest = off + weighted_sum(weights, k)  # 1 − μ, with its own digits.
    spread = weighted_sum(weights, (k - rest) ** 2) + off * (mean * x) ** 2  # Var(γ)
    excess = divide(cavity.y, x) * spread
    excess *= _unevenness(excess, cavity.weights)[:, None]
    # A doubtful channel can vary more than its cavity does. No Gaussian site can match that, so α is held under 1.
    least = jnp.minimum(1 / (1 + levels.max() * x), _LEAST_GAIN)
    extra, rest_of_variance = jnp.minimum(excess, rest - least), jnp.maximum(rest - excess, least)  # α − μ, and 1 − α
    return mean / rest, (mean + divide(extra, x)) / rest_of_variance


def _unevenness(excess: Links, antennas: Stations) -> Stations:
    """By how much the doubt at a station is stronger in some directions of its antennas than on average.

    Doubt about a device adds variance in one direction alone, that of its channel's estimate. A site spreads it over
    all M. That is right for a sum of many, but after n such terms the eigenvalues still have a root mean square of
    √(1 + (M − 1) / n) times their mean. Rival explanations lie in the strong directions, so the mean understates them.
    """
    doubt = jnp.minimum(excess, 1)
    one_over_count = jnp.sum(doubt**2, axis=1) / (doubt.sum(1) ** 2 + _NO_DOUBT)
    return jnp.sqrt(1 + (antennas - 1) * one_over_count)
