"""Expectation propagation: gather each device's readings, average over the doubtful ones, and move towards the odds."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import logit

from jaxmcad.bayes.cavity import Doubtful, Step, adapted, average
from jaxmcad.bayes.prior import Rate, as_rate, rate_at
from jaxmcad.bayes.readings import Belief, counted, gather, states_at
from jaxmcad.bayes.swaps import rival_probability
from jaxmcad.bayes.twins import unequal_twins
from jaxmcad.likelihood.model import Model
from jaxmcad.likelihood.objective import evaluate
from jaxmcad.numerics.arrays import require_count, standard_numerics
from jaxmcad.numerics.control import choose, only_if, repeat_while
from jaxmcad.numerics.roots import Root
from jaxmcad.numerics.shapes import Count, Flag, Matrices, Scalar, Vector
from jaxmcad.numerics.tables import Rows, Table
from jaxmcad.problem import Problem

_FIRST, _LONGEST = 0.5, 0.85  # The share of the way to its target that a device moves.
_UNFORESEEN = 0.5  # Outside the working set steps are shorter, or thousands of devices overshoot together.
_IMPOSSIBLE = 1e-6  # Under this probability a device goes to exactly 0, which saves its share of a product.
_NEAR = 0.05  # Under this gap the working set stays as it is, so that a tight tolerance can be met.


class ExpectationPropagation(eqx.Module):
    """A method for `posterior`, and a detector for `monte_carlo`: approximate, fast, deterministic and differentiable.

    Args:
        activity_rate: The prior probability of being active, for all devices or for each, or `"estimate"`. If none, a
            study gives its scenario's.
        tol: It has settled when no probability is further than this from the one that it was computed at.
        max_iterations: The most that it may take.
    """

    activity_rate: Any = eqx.field(default=None, converter=as_rate)
    tol: float = eqx.field(static=True, default=0.01)
    max_iterations: int = eqx.field(static=True, default=200)

    def __check_init__(self) -> None:
        if not 1e-5 <= self.tol < 1:
            raise ValueError(f"tol must be at least 1e-5 and under 1, not {self.tol}.")
        require_count("max_iterations", self.max_iterations)


class Answer(NamedTuple):
    belief: Belief  # What the log odds were computed at.
    log_odds: Vector
    rate: Rate


class Run(NamedTuple):
    answer: Answer  # The last finite one.
    gap: Vector  # How far each device's belief is from its answer.
    root: Matrices  # Of the answer's Σ_b⁻¹.
    doubtful: Doubtful
    proposal: Belief
    move: Vector
    length: Vector
    iterations: Count
    broken: Flag


@jax.jit
@standard_numerics
def propagate(
    table: Table | Rows | None, problem: Problem, data: Root, start: Vector, rate: Rate | None, tol: Scalar, most: Count
) -> tuple[Run, Vector]:
    """The run from the likelihood estimate `start`, with its root in the problem's basis, and `rival_probability`."""
    model = counted(Model.of(problem, data)._replace(table=table).conditioned(), problem)
    ones = jnp.ones_like(start)

    def advance(run: Run) -> Run:
        belief = run.proposal
        point = evaluate(model, belief.activity, 1e-5)
        # Doubt that will not last would mislead the others, so a device shows no more than its target has.
        seen = gather(model, belief, point.x, point.y, point.root, jnp.multiply(*states_at(run.answer.log_odds)))
        prior = logit(current_rate := rate_at(rate, seen.on)) * ones
        on, off = states_at(prior + seen.log_ratio(belief.clarity))
        variance = jnp.minimum(on * off, seen.on * seen.off)
        doubt = jnp.where((on > off) == (seen.on > seen.off), on * off, 1)  # One that changes sides is in the set.
        doubtful = only_if(run.gap.max() > _NEAR, lambda: Doubtful.of(doubt, seen.information), run.doubtful)
        clarity, relief = average(model, point.root, seen, belief.clarity, variance, doubtful, Step(prior, run.length))
        on, off = states_at(log_odds := prior + seen.log_ratio(clarity) - relief)

        # Steps are taken in activity, so that a strong device is never lost at once.
        move = seen.activity_at(on, off) - seen.activity
        length = adapted(run.length, move, run.move, _LONGEST)
        step = jnp.where(doubtful.members(move.size), 1, _UNFORESEEN) * length * move
        gone = (on < _IMPOSSIBLE) & (seen.on < 0.01)
        proposal = Belief(seen.links_at(jnp.where(gone, 0, seen.activity + step)), clarity)
        gap = jnp.maximum(abs(on - seen.on), abs(move))
        broken = ~jnp.isfinite(log_odds.sum() + gap.sum())
        answer = Answer(belief, log_odds, current_rate)
        onward = Run(answer, gap, point.root, doubtful, proposal, move, length, run.iterations + 1, broken)
        return choose(broken, run._replace(broken=broken), onward)

    belief = Belief(jnp.broadcast_to(start, model.gains.shape), ones)
    answer, doubtful = Answer(belief, jnp.sign(start - 0.5) * 100, rate_at(rate, start)), Doubtful.blank(start.size)
    invalid = jnp.isnan(start).any()
    first = Run(answer, ones, model.basis, doubtful, belief, 0 * ones, _FIRST * ones, jnp.array(0), invalid)
    last = repeat_while(lambda run: (run.gap.max() >= tol) & (run.iterations < most) & ~run.broken, advance, first)
    belief, log_odds, final_rate = last.answer
    probability = jax.nn.sigmoid(log_odds)
    rivals = rival_probability(model, last.root, belief.activity, probability, logit(final_rate) * ones, start)
    rivals = jnp.maximum(rivals, 0.5 * unequal_twins(problem, final_rate * ones, probability))
    return last._replace(root=last.root @ model.basis), rivals
