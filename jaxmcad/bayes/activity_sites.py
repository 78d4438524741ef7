"""Gaussian sites on the activities, which suit many antennas.

An iteration expands the likelihood about the belief (`expansion.py`), averages over the uncertain columns
(`cavity.py`), and moves towards the odds that result.
"""

import jax.numpy as jnp

from jaxmcad.bayes.cavity import Cavity, Step, WorkingSet, average
from jaxmcad.bayes.expansion import Belief, Expansion, expand
from jaxmcad.bayes.iteration import Answer, Run, Sites, adapted, first_answer, states_at, tilt
from jaxmcad.bayes.prior import ActivityRate, Prior
from jaxmcad.likelihood.model import Model
from jaxmcad.likelihood.objective import evaluate, evaluate_directly
from jaxmcad.numerics.control import only_if
from jaxmcad.numerics.shapes import Flag, Vector

_UNFORESEEN = 0.5  # Outside the working set steps are shorter, or thousands of columns overshoot together.
_IMPOSSIBLE = 1e-6  # Under this probability a column goes to exactly 0, which saves its share of a product.
_NEAR = 0.05  # Under this gap the working set stays as it is, so that a tight tolerance can be met.
_CERTAIN = 1e-6  # In a derivative, a belief with a smaller standard deviation does not move.
_LEVEL = 0.1  # A typical relative deviation of a level.


class ActivitySites(Sites):
    def first(self, model: Model, prior: Prior, estimate: Vector) -> tuple[Answer, Belief, WorkingSet]:
        level = jnp.clip(estimate, prior.power.levels.min(), prior.power.levels.max())
        presence, links = jnp.minimum(estimate / level, 1), jnp.ones((model.stations, estimate.size))
        answer = first_answer(
            jnp.sign(presence - 0.5) * 100, estimate, prior.rate_at(presence, prior.heard(model)), estimate
        )
        return answer, Belief(presence * links, level * links, 0 * links, links[0]), WorkingSet.blank(estimate.size)

    def advance(self, model: Model, prior: Prior, run: Run) -> Run:
        belief, precision = run.proposal, run.proposal.cavity_precision
        point = evaluate(model, belief.activity, 1e-5)
        # Variance that will not last would mislead the others, so a column shows no more than its target has.
        expansion = expand(model, prior, belief, point, jnp.multiply(*states_at(run.answer.log_odds)))
        rate = prior.rate_at(expansion.on, prior.heard(model))

        # A first guess at the odds, with the last cavities, says which columns are uncertain.
        evidence, _ = expansion.evidence(prior, precision)
        step = Step(prior.log_odds(rate, evidence), run.length)
        on, off = states_at(step.log_odds + evidence)
        variance = jnp.minimum(on * off, expansion.on * expansion.off) + expansion.level_variance
        keeps_side = (on > off) == (expansion.on > expansion.off)  # A column that changes sides is in the set.
        ranking = jnp.where(keeps_side, on * off + expansion.level_variance, 1)
        working = only_if(run.gap.max() > _NEAR, lambda: WorkingSet.of(ranking, expansion.information), run.memory)

        cavity = average(model, prior, point.whitener, expansion, precision, variance, working, step)
        answer, target = _match(prior, rate, belief, expansion, cavity)
        on, off = states_at(answer.log_odds)

        # Steps are taken in presence and not in probability, so that a strong device is never lost at once.
        presence = expansion.presence_at(on, off)
        arrival, growth = presence - expansion.presence, presence * (target.level.min(0) / belief.level.min(0) - 1)
        move = arrival + growth
        length = adapted(run.length, move, run.move, longest=0.85)
        share = jnp.where(working.members(move.size), 1, _UNFORESEEN) * length
        is_gone = (on < _IMPOSSIBLE) & (expansion.on < 0.01)
        proposal = Belief(
            expansion.links_at(jnp.where(is_gone, 0, expansion.presence + share * arrival)),
            belief.level + share * (target.level - belief.level),
            belief.level_variance + share * (target.level_variance - belief.level_variance),
            cavity.precision,
        )
        return run._replace(
            answer=answer,
            belief=belief,
            whitener=point.whitener,
            gap=jnp.maximum(abs(on - expansion.on), abs(arrival) + abs(growth)),
            proposal=proposal,
            move=move,
            length=length,
            memory=working,
        )

    def update(self, model: Model, prior: Prior, belief: Belief, memory: WorkingSet) -> tuple[Answer, Belief]:
        point, _ = evaluate_directly(model, belief.activity)
        expansion = expand(model, prior, belief, point, 1.0)
        variance = expansion.on * expansion.off + expansion.level_variance
        cavity = average(model, prior, point.whitener, expansion, belief.cavity_precision, variance, memory)
        return _match(prior, prior.rate_at(expansion.on, prior.heard(model)), belief, expansion, cavity)

    def settled(self, model: Model, prior: Prior, run: Run) -> tuple[Belief, Belief]:
        belief, answer = run.belief, run.answer
        expansion = expand(model, prior, belief, evaluate_directly(model, belief.activity)[0], 1.0)
        on, off = states_at(answer.log_odds)
        # The last belief is only within `tol` of the answer, and that much variance in a strong device swamps the rest.
        settled = belief._replace(presence=expansion.links_at(expansion.presence_at(on, off)))
        # In units of each belief's standard deviation, the system is nearly symmetric and its entries are of one size.
        deviation, strength = jnp.sqrt(on * off), expansion.strength
        presence = jnp.where(deviation > _CERTAIN, deviation * (1 + strength) / (1 + off * strength) ** 2, 0)
        return settled, Belief(presence, _LEVEL * belief.level, belief.level_variance, jnp.ones_like(deviation))

    def is_overwhelmed(self, memory: WorkingSet) -> Flag:
        return ~memory.suffices


def _match(
    prior: Prior, rate: ActivityRate, belief: Belief, expansion: Expansion, cavity: Cavity
) -> tuple[Answer, Belief]:
    """The tilted distribution, and the belief that has its moments."""
    evidence, chances = expansion.evidence(prior, *cavity)
    answer = tilt(prior, rate, evidence, chances)
    presence = expansion.links_at(expansion.presence_at(*states_at(answer.log_odds)))
    return answer, Belief(presence, *expansion.level_at(prior, belief.level, chances), cavity.precision)
