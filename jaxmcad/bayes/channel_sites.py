"""Gaussian sites on the channels, which suit few antennas. `docs/posterior.md` derives each formula.

A link's site has a mean for each antenna and one variance. Neither is stored as such. The variance is the link's gain
times an activity v, and the means are those of the linear estimate at a second activity, a. So an iteration is two
evaluations of the model, whatever the number of antennas.

A link's taps usually share its site, as `shared_sites.py` explains. Otherwise each of them counts as a link, and so
does each eigenvector of an antenna correlation. With a mean, v multiplies the link's whole power.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import logit
from jaxtyping import Array, Float

from jaxmcad.bayes.iteration import Answer, Levels, Run, Sites, adapted, first_answer, iterate, states_at, tilt
from jaxmcad.bayes.prior import Prior
from jaxmcad.bayes.shared_sites import Shares, equal_taps, shares_sites, tap_shares
from jaxmcad.likelihood import early_passes
from jaxmcad.likelihood.model import Model
from jaxmcad.likelihood.moves import Terms
from jaxmcad.likelihood.objective import evaluate, evaluate_directly
from jaxmcad.likelihood.point import Point
from jaxmcad.numerics.arrays import divide, quick_log1p, variation, weighted_sum
from jaxmcad.numerics.shapes import Links, Matrices, Stations, Vector

_LEAST_GAIN = 0.01  # The least share of its cavity's variance that a site takes away, so that its own stays finite.
_NO_DOUBT = 1e-6
# The longest step, and how a step grows. A site of several taps moves more of Σ, and long steps then overshoot.
_STEPS, _STEPS_OF_SHARED = (0.7, 1.5), (0.5, 1.25)
_ROUNDING = 3e-3  # The error that float32 may leave in an evaluation, as a share of the largest gap.
_TOL_FOR_DERIVATIVES, _MOST_FOR_DERIVATIVES = 1e-3, 30


class Belief(NamedTuple):
    activity: Links  # a, which sets the sites' means.
    variance: Links  # v
    probability: Vector  # Only an estimated rate needs it.


class ChannelSites(Sites):
    def view(self, model: Model) -> Model:
        return early_passes.with_float32(model) if shares_sites(model) else model

    def first(self, model: Model, prior: Prior, estimate: Vector) -> tuple[Answer, Belief, Shares]:
        """From the prior. With few antennas, the estimate is only one of many explanations."""
        rate = prior.rate_at(jnp.minimum(estimate / prior.mean_level, 1), prior.heard(model))
        probability = jnp.broadcast_to(prior.by_column(rate) / prior.sequences, estimate.shape)
        links = jnp.broadcast_to(
            probability * prior.mean_level, (model.stations * _sites_per_link(model), estimate.size)
        )
        answer = first_answer(logit(probability), links[0], rate, estimate)
        return answer, Belief(links, links, probability), tap_shares(model)

    def advance(self, model: Model, prior: Prior, run: Run) -> Run:
        belief = run.proposal
        fast = early_passes.within(model, run.whitener, _ROUNDING * run.gap.max())
        cavity, whitener = _cavity(fast, belief, run.memory, functools.partial(evaluate, accuracy=1e-5))
        answer, target = _match(model, prior, belief, cavity)

        # Steps are taken in log(1 + a x°), which is a link's share of log det Σ_b. That is about a x° for a weak link,
        # and for a strong one it moves a by a factor, so that a strong device neither comes nor goes at once.
        strength = _strength(cavity)
        start, end = (1 + jnp.stack([each.activity, each.variance]) * strength for each in (belief, target))
        way = jnp.log(end / start)
        move = weighted_sum(jnp.ones(len(strength)), way[0] + way[1])
        length = adapted(run.length, move, run.move, *(_STEPS_OF_SHARED if shares_sites(model) else _STEPS))
        activity, variance = divide(jnp.maximum(start * jnp.exp(length * way) - 1, 0), strength)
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

    def update(self, model: Model, prior: Prior, belief: Belief, memory: Shares) -> tuple[Answer, Belief]:
        cavity, _ = _cavity(model, belief, memory, lambda *given, **wish: evaluate_directly(*given, **wish)[0])
        return _match(model, prior, belief, cavity)

    def settled(self, model: Model, prior: Prior, run: Run) -> tuple[Belief, Belief]:
        # A derivative is more sensitive than the answer is, so the run first goes on for a little.
        constants = model.constant(), *lax.stop_gradient((prior, run))
        nearer = iterate(self, *constants, _TOL_FOR_DERIVATIVES, run.iterations + _MOST_FOR_DERIVATIVES).belief
        settled = jax.tree.map(lambda value, last: value + variation(last), nearer, run.belief)
        # A change of 1 / x in a link's activity doubles Σ_b along that link's column.
        point, _ = evaluate_directly(_by_site(model).with_mean_as_fading(), _as_columns(model, settled.activity))
        unit = divide(1, _as_links(model, point.x))
        return settled, Belief(unit, unit, jnp.ones_like(settled.probability))


def _by_site(model: Model) -> Model:
    """With a device for each site."""
    return model if shares_sites(model) else model.by_tap()


def _sites_per_link(model: Model) -> int:
    return 1 if shares_sites(model) else model.channel.terms


def _as_links(model: Model, columns: Float[Array, "B columns"]) -> Float[Array, "links D"]:
    return columns.reshape(model.stations, -1, _sites_per_link(model)).mT.reshape(-1, model.upper.size)


def _as_columns(model: Model, links: Float[Array, "links D"]) -> Float[Array, "B columns"]:
    return links.reshape(model.stations, _sites_per_link(model), -1).mT.reshape(model.stations, -1)


def _strength(cavity: Terms) -> Links:
    """x° at the link's whole power."""
    return cavity.x if cavity.c is None else cavity.x + cavity.c


def _cavity(model: Model, belief: Belief, shares: Shares, point_at: Callable[..., Point]) -> tuple[Terms, Matrices]:
    """Each link's x°, y° and c°, which are its terms with its own site taken out; and the whitener at the activity."""
    taps, (a, v) = _by_site(model), (belief.activity, belief.variance)
    share, given = taps.channel.scattered_share(), jnp.stack([_as_columns(model, v), _as_columns(model, a)])
    if share is None:
        # In a loop, the evaluation is compiled only once.
        points = lax.map(lambda each: point_at(taps, each[0], wants_y=each[1]), (given, jnp.array([False, True])))
        x, y, whitener = points.x[0], jnp.maximum(points.y[1], 0), points.whitener[1]
    else:
        point = point_at(taps, given[1])
        x, y, whitener = point_at(taps.with_mean_as_fading(), given[0]).x, point.y, point.whitener
    x, y, weights = _as_links(model, jnp.maximum(x, 0)), _as_links(model, y), model.term_weights
    if shares is not None:
        count = equal_taps(shares, v * x)
        x, y, weights = x / count, y / count, model.weights[:, None] * count
    # For a very strong active device, 1 − v x is lost in rounding. It then counts as weaker, and its odds stay huge.
    x, c = x / jnp.maximum(1 - v * x, jnp.sqrt(jnp.finfo(x.dtype).eps)), None
    if share is not None:
        x, c = x * _as_links(model, share), x * _as_links(model, 1 - share)
    stretch = 1 + a * x
    y = stretch * (stretch * y)
    return Terms(weights, x, y if c is None else y + a * c * (1 + stretch), c), taps.channel.frame_of(whitener)


def _match(model: Model, prior: Prior, belief: Belief, cavity: Terms) -> tuple[Answer, Belief]:
    """The tilted distribution, and the sites that give each channel its mean and variance."""
    by_level = cavity.map(lambda links: links[:, None]).change(prior.power.levels[:, None], quick_log1p)
    evidence, chances = prior.evidence(-by_level)
    answer = tilt(prior, prior.rate_at(belief.probability, prior.heard(model)), evidence, chances)
    activity, variance = _sites(model, prior, cavity, answer.log_odds, chances)
    return answer, Belief(activity, variance, jax.nn.sigmoid(answer.log_odds))


def _sites(model: Model, prior: Prior, cavity: Terms, log_odds: Vector, chances: Levels) -> tuple[Links, Links]:
    """a and v.

    At the level ℓ, the channel's estimate is the cavity's mean times γ = 1 − k, where k = 1 / (1 + ℓ x°). Silence has
    k = 1. Over the states, let γ have the mean μ, and let α = μ + (y° / x°) Var(γ). The sites that match are

        a = μ / ((1 − μ) x°)          v = α / ((1 − α) x°)

    Below, μ / x° and α / x° are formed without dividing, so that a link with no gain has them too. A mean adds
    p (1 − p) k² c° to α, and v has x° + c° in place of x°.
    """
    (on, off), x, levels = states_at(log_odds), cavity.x, prior.power.levels
    weights, k = on * chances, 1 / (1 + levels[:, None, None] * x)
    mean = weighted_sum(weights * levels[:, None], k)  # μ / x°
    rest = off + weighted_sum(weights, k)  # 1 − μ, with its own digits.
    spread = weighted_sum(weights, (k - rest) ** 2) + off * (mean * x) ** 2  # Var(γ)
    excess = divide(cavity.y, x) * spread
    if cavity.c is not None:
        excess += on * off * k[0] ** 2 * cavity.c
    antennas = model.weights / model.channel.stacked  # That share one site.
    count = cavity.weights / model.weights[:, None] if shares_sites(model) else 1
    unevenness = _unevenness(excess.reshape(model.stations, -1), count, antennas)
    excess *= jnp.repeat(unevenness, _sites_per_link(model))[:, None]
    # A doubtful channel can vary more than its cavity does. No Gaussian site can match that, so α is held under 1.
    least = jnp.minimum(1 / (1 + levels.max() * x), _LEAST_GAIN)
    extra, rest_of_variance = jnp.minimum(excess, rest - least), jnp.maximum(rest - excess, least)  # α − μ, and 1 − α
    scattered = mean if cavity.c is None else mean * divide(x, _strength(cavity))
    return mean / rest, (scattered + divide(extra, _strength(cavity))) / rest_of_variance


def _unevenness(excess: Links, count: Links | int, antennas: Stations) -> Stations:
    """By how much the doubt at a station is stronger in some directions of its antennas than on average.

    Doubt about a device adds variance in one direction alone, that of its channel's estimate. A site spreads it over
    all M. That is right for a sum of many, but after n such terms the eigenvalues still have a root mean square of
    √(1 + (M − 1) / n) times their mean. Rival explanations lie in the strong directions, so the mean understates them.
    """
    doubt = jnp.minimum(excess, 1)
    one_over_count = jnp.sum(count * doubt**2, axis=1) / (jnp.sum(count * doubt, axis=1) ** 2 + _NO_DOUBT)
    return jnp.sqrt(1 + (antennas - 1) * one_over_count)
