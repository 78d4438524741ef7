"""Expectation propagation: expand the likelihood, average over the uncertain columns, and move towards the odds."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxmcad.bayes.cavity import Cavity, Step, WorkingSet, adapted, average
from jaxmcad.bayes.expansion import Belief, Expansion, expand, states_at
from jaxmcad.bayes.prior import ActivityRate, Prior
from jaxmcad.bayes.swaps import swap_probability
from jaxmcad.bayes.twins import unequal_twins
from jaxmcad.likelihood.model import Model
from jaxmcad.likelihood.objective import evaluate
from jaxmcad.numerics.arrays import standard_numerics
from jaxmcad.numerics.control import choose, only_if, repeat_while
from jaxmcad.numerics.shapes import Count, Flag, Matrices, Scalar, Vector
from jaxmcad.problem import Problem

_FIRST, _LONGEST = 0.5, 0.85  # The share of the way to its target that a column moves.
_UNFORESEEN = 0.5  # Outside the working set steps are shorter, or thousands of columns overshoot together.
_IMPOSSIBLE = 1e-6  # Under this probability a column goes to exactly 0, which saves its share of a product.
_NEAR = 0.05  # Under this gap the working set stays as it is, so that a tight tolerance can be met.


class Answer(NamedTuple):
    belief: Belief  # What the rest was computed at.
    log_odds: Vector
    power: Vector
    rate: ActivityRate


class Run(NamedTuple):
    answer: Answer  # The last finite one.
    gap: Vector  # How far each column's belief is from its answer.
    whitener: Matrices  # Of the answer's Σ_b.
    working: WorkingSet
    proposal: Belief
    move: Vector
    length: Vector
    iterations: Count
    is_broken: Flag


def tilt(
    prior: Prior, rate: ActivityRate, belief: Belief, expansion: Expansion, cavity: Cavity
) -> tuple[Answer, Belief]:
    """The tilted distribution, which is each device's prior times its cavity, and the belief that has its moments."""
    evidence, chances = expansion.evidence(prior, *cavity)
    log_odds = prior.log_odds(rate, evidence) + evidence
    on, off = states_at(log_odds)
    presence = expansion.links_at(expansion.presence_at(on, off))
    matched = Belief(presence, *expansion.level_at(prior, belief.level, chances), cavity.precision)
    return Answer(belief, log_odds, on * jnp.sum(prior.power.levels[:, None] * chances, axis=0), rate), matched


@jax.jit
@standard_numerics
def propagate(
    model: Model, problem: Problem, start: Vector, prior: Prior, tol: Scalar, most: Count
) -> tuple[Run, Vector]:
    """The run from the estimate `start`, with its whitener in the problem's basis, and `swap_probability`."""
    model = model.conditioned().weighted_by_antennas()
    ones, heard = jnp.ones_like(start), prior.heard(model)

    def advance(run: Run) -> Run:
        belief, precision = run.proposal, run.proposal.cavity_precision
        point = evaluate(model, belief.activity, 1e-5)
        # Variance that will not last would mislead the others, so a column shows no more than its target has.
        expansion = expand(model, prior, belief, point, jnp.multiply(*states_at(run.answer.log_odds)))
        rate, (evidence, _) = prior.rate_at(expansion.on, heard), expansion.evidence(prior, precision)
        step = Step(prior.log_odds(rate, evidence), run.length)
        on, off = states_at(step.log_odds + evidence)
        variance = jnp.minimum(on * off, expansion.on * expansion.off) + expansion.level_variance
        # A column that changes sides is in the set.
        ranking = jnp.where((on > off) == (expansion.on > expansion.off), on * off + expansion.level_variance, 1)
        working = only_if(run.gap.max() > _NEAR, lambda: WorkingSet.of(ranking, expansion.information), run.working)
        cavity = average(model, prior, point.whitener, expansion, precision, variance, working, step)
        answer, target = tilt(prior, rate, belief, expansion, cavity)
        on, off = states_at(answer.log_odds)

        # Steps are taken in presence and not in probability, so that a strong device is never lost at once.
        presence = expansion.presence_at(on, off)
        arrival, growth = presence - expansion.presence, presence * (target.level.min(0) / belief.level.min(0) - 1)
        move = arrival + growth
        length = adapted(run.length, move, run.move, _LONGEST)
        share = jnp.where(working.members(move.size), 1, _UNFORESEEN) * length
        gone = (on < _IMPOSSIBLE) & (expansion.on < 0.01)
        proposal = Belief(
            expansion.links_at(jnp.where(gone, 0, expansion.presence + share * arrival)),
            belief.level + share * (target.level - belief.level),
            belief.level_variance + share * (target.level_variance - belief.level_variance),
            cavity.precision,
        )
        gap = jnp.maximum(abs(on - expansion.on), abs(arrival) + abs(growth)) * prior.by_column(heard)
        is_broken = ~jnp.isfinite(answer.log_odds.sum() + gap.sum())
        onward = Run(answer, gap, point.whitener, working, proposal, move, length, run.iterations + 1, is_broken)
        return choose(is_broken, run._replace(is_broken=is_broken), onward)

    level = jnp.clip(start, prior.power.levels.min(), prior.power.levels.max())
    presence, links = jnp.minimum(start / level, 1), jnp.ones((model.stations, start.size))
    belief = Belief(presence * links, level * links, 0 * links, ones)
    answer = Answer(belief, jnp.sign(presence - 0.5) * 100, start, prior.rate_at(presence, heard))
    working, invalid = WorkingSet.blank(start.size), jnp.isnan(start).any()
    first = Run(answer, ones, model.basis, working, belief, 0 * ones, _FIRST * ones, jnp.array(0), invalid)
    last = repeat_while(lambda run: (run.gap.max() >= tol) & (run.iterations < most) & ~run.is_broken, advance, first)

    belief, log_odds, _, rate = last.answer
    probability = jax.nn.sigmoid(log_odds)
    swaps = swap_probability(model, prior, rate, last.whitener, belief, probability, presence)
    swaps = jnp.maximum(swaps, 0.5 * unequal_twins(problem, prior, rate, probability))
    return last._replace(whitener=last.whitener @ model.basis), swaps
