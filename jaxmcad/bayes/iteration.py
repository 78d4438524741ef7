"""The loop of expectation propagation, which both kinds of sites share.

A *belief* holds the sites. From a belief, an iteration finds each column's cavity, tilts it by the prior, and moves the
belief towards the one that has the tilted distribution's moments. `docs/posterior.md` derives all this.
"""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxmcad.bayes.prior import ActivityRate, Prior
from jaxmcad.likelihood.model import Model
from jaxmcad.numerics.arrays import divide
from jaxmcad.numerics.control import choose
from jaxmcad.numerics.shapes import Count, Flag, Links, Matrices, Scalar, Subvector, Vector
from jaxmcad.numerics.stragglers import repeat_apart

Levels = Float[Array, "levels D"]
# A step is the share of the way to its target that a column moves. With many taps, steps of 0.2 can oscillate for ever.
_FIRST_STEP, _SHORTEST_STEP = 0.5, 0.03
# The first and longest step of a coupled prior's odds, and its growth. With whole steps, groups switch on and off.
_FIRST_OF_ODDS, _STEPS_OF_ODDS = 0.25, (0.7, 1.3)


class Answer(NamedTuple):
    log_odds: Vector
    power: Vector  # Each column's mean level, where silence counts as 0.
    rate: ActivityRate
    evidence: Vector  # Each column's log-likelihood, over that of silence.


class Odds(NamedTuple):
    """For a prior that couples devices: the log odds that each has for now. They move in steps, as a belief does."""

    value: Float[Array, "N"]
    move: Float[Array, "N"]
    length: Float[Array, "N"]


class Run(NamedTuple):
    answer: Answer  # The last finite one.
    belief: PyTree  # What it was computed at. Its `activity` is the one at which Σ_b explains the data.
    whitener: Matrices  # Of that Σ_b.
    gap: Vector  # How far each column's belief is from its answer.
    proposal: PyTree  # The next belief.
    move: Vector  # The last one, towards the target.
    length: Vector  # The share of the way to its target that each column goes.
    memory: PyTree  # Whatever else the kind of sites keeps.
    odds: Odds | None
    iterations: Count
    is_broken: Flag

    def activity_at(self, model: Model) -> Links:
        """The belief's, as a mean over a link's sites."""
        return self.belief.activity.reshape(model.stations, -1, self.gap.size).mean(1)


class Sites(eqx.Module):
    """A kind of sites. Each method's model is weighted by its antennas."""

    def view(self, model: Model) -> Model:
        """The model that the iterations work on."""
        return model

    @abc.abstractmethod
    def first(self, model: Model, prior: Prior, estimate: Vector) -> tuple[Answer, PyTree, PyTree]:
        """The answer, the belief and the memory to start from. `estimate` is the likelihood's."""

    @abc.abstractmethod
    def advance(self, model: Model, prior: Prior, run: Run) -> Run:
        """One iteration, from `run.proposal`. The loop itself sets the last three fields."""

    @abc.abstractmethod
    def update(self, model: Model, prior: Prior, belief: PyTree, memory: PyTree) -> tuple[Answer, PyTree]:
        """The answer at a belief, and the belief that matches it. It must be differentiable, and the model is white."""

    @abc.abstractmethod
    def settled(self, model: Model, prior: Prior, run: Run) -> tuple[PyTree, PyTree]:
        """For derivatives: the belief to take them at, and for each of its entries a change that matters."""

    def is_overwhelmed(self, memory: PyTree) -> Flag:
        """Whether more columns are uncertain than it can average over."""
        return jnp.array(False)


def tilt(prior: Prior, rate: ActivityRate, evidence: Vector, chances: Levels) -> Answer:
    """The tilted distribution: each device's prior times its cavity. The arguments come from `Prior.evidence`."""
    log_odds = prior.log_odds(rate, evidence) + evidence
    power = jax.nn.sigmoid(log_odds) * jnp.sum(prior.power.levels[:, None] * chances, axis=0)
    return Answer(log_odds, power, rate, evidence)


def first_answer(log_odds: Vector, power: Vector, rate: ActivityRate, estimate: Vector) -> Answer:
    """It has no evidence yet. It is NaN if the likelihood's `estimate` is."""
    zeros = 0 * estimate
    return Answer(log_odds + zeros, power + zeros, rate, zeros)


def states_at(log_odds: Vector) -> tuple[Vector, Vector]:
    """The probabilities of being on and of being off, each with its own digits."""
    return jax.nn.sigmoid(log_odds), jax.nn.sigmoid(-log_odds)


def adapted(length: Subvector, move: Subvector, last_move: Subvector, longest: float, growth: float = 1.5) -> Subvector:
    """A column that turns back halves its step, and one that goes on lengthens it."""
    return jnp.clip(length * jnp.where(move * last_move < 0, 0.5, growth), _SHORTEST_STEP, longest)


def settle(sites: Sites, model: Model, prior: Prior, estimate: Vector, tol: Scalar, most: Count) -> Run:
    """A run from the start. An estimate of NaN stands for invalid input, and takes no iteration."""
    answer, belief, memory = sites.first(model, prior, estimate)
    is_invalid, ones = jnp.isnan(estimate).any(), jnp.ones_like(estimate)
    odds = None if prior.coupling is None else prior.coupled(jnp.zeros_like(estimate))
    first = Run(
        answer=answer,
        belief=belief,
        whitener=model.data.frame,
        gap=ones,
        proposal=belief,
        move=0 * ones,
        length=_FIRST_STEP * ones,
        memory=memory,
        odds=None if odds is None else Odds(odds, jnp.zeros_like(odds), jnp.full_like(odds, _FIRST_OF_ODDS)),
        iterations=jnp.array(0),
        is_broken=is_invalid,
    )
    run = iterate(sites, sites.view(model), prior, first, tol, most)
    return run if prior.coupling is None else run._replace(answer=_tilted_again(prior, run.answer))


def iterate(sites: Sites, model: Model, prior: Prior, first: Run, tol: Scalar | float, most: Count) -> Run:
    """Go on until every gap is under `tol`, or until the run has taken `most` iterations in all."""
    is_heard = prior.by_column(prior.heard(model))

    def advance(run: Run) -> Run:
        if run.odds is None:
            onward = sites.advance(model, prior, run)
        else:
            onward = _with_next_odds(prior, run.odds, sites.advance(model, prior.held_at(run.odds.value), run))
        gap = onward.gap * is_heard
        is_broken = ~jnp.isfinite(onward.answer.log_odds.sum() + gap.sum())
        onward = onward._replace(gap=gap, iterations=run.iterations + 1)
        return choose(is_broken, run, onward)._replace(is_broken=is_broken)

    return repeat_apart(lambda run: (run.gap.max() >= tol) & (run.iterations < most) & ~run.is_broken, advance, first)


def _with_next_odds(prior: Prior, odds: Odds, run: Run) -> Run:
    """The odds move towards those that the new evidence gives. A column's gap includes what is left of that way."""
    move = prior.coupled(run.answer.evidence) - odds.value
    length = adapted(odds.length, move, odds.move, *_STEPS_OF_ODDS)
    now, then = (jax.nn.sigmoid(each.log_odds) for each in (run.answer, _tilted_again(prior, run.answer)))
    return run._replace(odds=Odds(odds.value + length * move, move, length), gap=jnp.maximum(run.gap, abs(then - now)))


def _tilted_again(prior: Prior, answer: Answer) -> Answer:
    """With the prior that its own evidence gives, in place of the odds that were held."""
    log_odds = prior.log_odds(answer.rate, answer.evidence) + answer.evidence
    level = divide(answer.power, jax.nn.sigmoid(answer.log_odds))
    return answer._replace(log_odds=log_odds, power=level * jax.nn.sigmoid(log_odds))
