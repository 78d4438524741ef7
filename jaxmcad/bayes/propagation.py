"""Expectation propagation: expand the likelihood, average over the uncertain columns, and move towards the odds."""

from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxmcad.bayes.cavity import Cavity, Step, WorkingSet, adapted, average
from jaxmcad.bayes.expansion import Belief, Expansion, counted, expand, states_at
from jaxmcad.bayes.method import PosteriorMethod
from jaxmcad.bayes.prior import Prior, Rate, as_rate, require_power
from jaxmcad.bayes.swaps import swap_probability
from jaxmcad.bayes.twins import unequal_twins
from jaxmcad.likelihood.model import Model
from jaxmcad.likelihood.objective import evaluate
from jaxmcad.numerics.arrays import as_count, standard_numerics, whole
from jaxmcad.numerics.control import choose, only_if, repeat_while
from jaxmcad.numerics.roots import Root
from jaxmcad.numerics.shapes import Count, Flag, Matrices, Scalar, Vector
from jaxmcad.numerics.tables import Rows, Table
from jaxmcad.prior import PowerPrior
from jaxmcad.problem import Problem

LEAST_TOL = 1e-5
_FIRST, _LONGEST = 0.5, 0.85  # The share of the way to its target that a column moves.
_UNFORESEEN = 0.5  # Outside the working set steps are shorter, or thousands of columns overshoot together.
_IMPOSSIBLE = 1e-6  # Under this probability a column goes to exactly 0, which saves its share of a product.
_NEAR = 0.05  # Under this gap the working set stays as it is, so that a tight tolerance can be met.


class ExpectationPropagation(PosteriorMethod):
    """A method for `posterior`, and a detector for `monte_carlo`: approximate, fast, deterministic and differentiable.

    Args:
        activity_rate: The prior probability of being active, for all devices or for each, or `"estimate"`. If none, a
            study gives its scenario's.
        tol: It has settled when no probability is further than this from the one that it was computed at, and no
            active device's power is further than this share of itself.
        max_iterations: The most that it may take.
        power: The factors that an active device's gains may have. If none, the gains are exact.
    """

    activity_rate: Any = eqx.field(default=None, converter=as_rate)
    tol: float = eqx.field(static=True, default=0.01)
    max_iterations: int = eqx.field(static=True, default=200, converter=whole)
    power: PowerPrior | None = None
    command_name: ClassVar = "expectation-propagation"
    cost: ClassVar[float] = 4

    @classmethod
    def by_command_name(cls, activity_rate: float | None) -> Self:
        return cls("estimate" if activity_rate is None else None)

    def __check_init__(self) -> None:
        if not LEAST_TOL <= self.tol < 1:
            raise ValueError(f"tol must be at least {LEAST_TOL} and under 1, not {self.tol}.")
        as_count("max_iterations", self.max_iterations)
        require_power(self.power)


class Answer(NamedTuple):
    belief: Belief  # What the rest was computed at.
    log_odds: Vector
    power: Vector
    rate: Rate


class Run(NamedTuple):
    answer: Answer  # The last finite one.
    gap: Vector  # How far each column's belief is from its answer.
    root: Matrices  # Of the answer's Σ_b⁻¹.
    working: WorkingSet
    proposal: Belief
    move: Vector
    length: Vector
    iterations: Count
    broken: Flag


def tilt(prior: Prior, rate: Rate, belief: Belief, seen: Expansion, cavity: Cavity) -> tuple[Answer, Belief]:
    """The tilted distribution, which is each device's prior times its cavity, and the belief that has its moments."""
    evidence, chances = seen.evidence(prior, *cavity)
    on, off = states_at(log_odds := prior.log_odds(rate, evidence) + evidence)
    presence = seen.links_at(seen.presence_at(on, off))
    matched = Belief(presence, *seen.level_at(prior, belief.level, chances), cavity.precision)
    return Answer(belief, log_odds, on * jnp.sum(prior.power.levels[:, None] * chances, axis=0), rate), matched


@jax.jit
@standard_numerics
def propagate(
    table: Table | Rows | None, problem: Problem, data: Root, start: Vector, prior: Prior, tol: Scalar, most: Count
) -> tuple[Run, Vector]:
    """The run from the likelihood estimate `start`, with its root in the problem's basis, and `swap_probability`."""
    model = counted(Model.of(problem, data)._replace(table=table).conditioned(), problem)
    ones, heard = jnp.ones_like(start), prior.heard(problem)

    def advance(run: Run) -> Run:
        belief, precision = run.proposal, run.proposal.cavity_precision
        point = evaluate(model, belief.activity, 1e-5)
        # Variance that will not last would mislead the others, so a column shows no more than its target has.
        seen = expand(model, prior, belief, point.x, point.y, point.root, jnp.multiply(*states_at(run.answer.log_odds)))
        rate, (evidence, _) = prior.rate_at(seen.on, heard), seen.evidence(prior, precision)
        step = Step(prior.log_odds(rate, evidence), run.length)
        on, off = states_at(step.log_odds + evidence)
        variance = jnp.minimum(on * off, seen.on * seen.off) + seen.level_variance
        # A column that changes sides is in the set.
        ranking = jnp.where((on > off) == (seen.on > seen.off), on * off + seen.level_variance, 1)
        working = only_if(run.gap.max() > _NEAR, lambda: WorkingSet.of(ranking, seen.information), run.working)
        cavity = average(model, prior, point.root, seen, precision, variance, working, step)
        answer, target = tilt(prior, rate, belief, seen, cavity)
        on, off = states_at(answer.log_odds)

        # Steps are taken in presence and not in probability, so that a strong device is never lost at once.
        presence = seen.presence_at(on, off)
        arrival, growth = presence - seen.presence, presence * (target.level.min(0) / belief.level.min(0) - 1)
        length = adapted(run.length, move := arrival + growth, run.move, _LONGEST)
        share = jnp.where(working.members(move.size), 1, _UNFORESEEN) * length
        gone = (on < _IMPOSSIBLE) & (seen.on < 0.01)
        proposal = Belief(
            seen.links_at(jnp.where(gone, 0, seen.presence + share * arrival)),
            belief.level + share * (target.level - belief.level),
            belief.level_variance + share * (target.level_variance - belief.level_variance),
            cavity.precision,
        )
        gap = jnp.maximum(abs(on - seen.on), abs(arrival) + abs(growth)) * prior.by_column(heard)
        broken = ~jnp.isfinite(answer.log_odds.sum() + gap.sum())
        onward = Run(answer, gap, point.root, working, proposal, move, length, run.iterations + 1, broken)
        return choose(broken, run._replace(broken=broken), onward)

    level = jnp.clip(start, prior.power.levels.min(), prior.power.levels.max())
    presence, links = jnp.minimum(start / level, 1), jnp.ones_like(model.gains)
    belief = Belief(presence * links, level * links, 0 * links, ones)
    answer = Answer(belief, jnp.sign(presence - 0.5) * 100, start, prior.rate_at(presence, heard))
    working, invalid = WorkingSet.blank(start.size), jnp.isnan(start).any()
    first = Run(answer, ones, model.basis, working, belief, 0 * ones, _FIRST * ones, jnp.array(0), invalid)
    last = repeat_while(lambda run: (run.gap.max() >= tol) & (run.iterations < most) & ~run.broken, advance, first)

    belief, log_odds, _, rate = last.answer
    probability = jax.nn.sigmoid(log_odds)
    swaps = swap_probability(model, prior, rate, last.root, belief, probability, presence)
    swaps = jnp.maximum(swaps, 0.5 * unequal_twins(problem, prior, rate, probability))
    return last._replace(root=last.root @ model.basis), swaps
