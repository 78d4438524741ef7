"""What the methods of `posterior` share: their result, their checks and their start."""

import abc
import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import PRNGKeyArray

from jaxmcad.bayes.prior import ActivityRate, Evidence, Prior, checked_prior
from jaxmcad.detector import (
    Detection,
    Detector,
    Knowledge,
    Limits,
    Observation,
    Setup,
    padding_for,
    require_proper_rate,
)
from jaxmcad.numerics.arrays import namespace, standard_numerics
from jaxmcad.numerics.display import with_values
from jaxmcad.numerics.shapes import Flag, Vector
from jaxmcad.prior import PowerPrior
from jaxmcad.problem import Problem, has_known_gains, require_antennas, without_extras
from jaxmcad.programs import mappings
from jaxmcad.solvers.solution import Solution
from jaxmcad.solvers.solve import solve
from jaxmcad.status import Outcome, Status, raise_known


class Posterior(eqx.Module):
    """What `posterior` returns.

    Attributes:
        probability: Each column's probability of being sent; a device's columns add up to its probability of being
            active. NaN if the input was invalid.
        disagreement: For each column, the highest chain's probability less the lowest's; or for expectation
            propagation, how far it was from settling, or the probability of a swap with a column that is much like it.
        converged: Whether the starting solve converged and no column's disagreement is over 0.9; or for expectation
            propagation, whether it settled on precise enough data, with a large enough set and no likely swap.
        status: How it ended; prints as a sentence that says what to do.
        estimate: The likelihood estimate that the method started from.
        log_odds: Those of `probability`. Expectation propagation's stay finite where that rounds to 0 or 1.
        activity_rate: The prior rate, as given or as estimated. With a `prior`, it is what that gives each device.
        power: Each column's mean factor on its gains, where silence counts as 0. Divide by `probability` for the mean
            if it was sent.
        evidence: For each device, its log odds of being active less its prior log odds. That is what the data say of
            it, given the others. Only expectation propagation gives it.
    """

    probability: Vector
    disagreement: Vector
    converged: Flag
    status: Status
    estimate: Solution
    log_odds: Vector | None = None
    activity_rate: ActivityRate | None = None
    power: Vector | None = None
    evidence: Evidence | None = None

    def __repr__(self) -> str:
        return with_values(self)


class PosteriorMethod(Detector):
    """A subclass writes `infer`."""

    activity_rate: eqx.AbstractVar[Any]
    power: eqx.AbstractVar[PowerPrior | None]
    # `set_up` fills this in if the sizes are known, so that expectation propagation compiles only one kind of sites.
    _has_few_antennas: bool | None = eqx.field(static=True, default=None, kw_only=True, repr=False)

    @abc.abstractmethod
    def infer(self, problem: Problem, prior: Prior, key: PRNGKeyArray | None, limits: Limits) -> Posterior:
        """The posterior, for arguments that have been checked as far as they are known."""

    def set_up(self, known: Knowledge) -> Setup:
        known.require("independent_antennas" if known.has_gaps else "stacking")
        power, rate = known.power_for(self.power), known.rate_for(self.activity_rate)
        if not isinstance(rate, str):
            require_proper_rate(self, rate)
        return Setup(
            self if power is self.power else dataclasses.replace(self, power=power),
            scores_are="probabilities",
            pads=padding_for(self.activity_rate),
            power=power,
            has_estimate=True,
            revision=int(known.has_gaps),
        )

    def run(self, seen: Observation, limits: Limits) -> Detection:
        rate = seen.activity_rate if self.activity_rate is None else self.activity_rate
        found = self.infer(without_extras(seen.problem), prior_for(seen.problem, rate, self.power), seen.key, limits)
        return Detection(found.probability, status=found.status, estimate=found.estimate)


def prior_for(problem: Problem, rate: Any, power: PowerPrior | None) -> Prior:
    """The prior, or an error if it is known already that it does not suit the problem."""
    require_antennas(problem, "posterior")
    prior = checked_prior(problem, rate, power)
    if power is None and namespace(problem.upper) is not jnp and not has_known_gains(problem.upper):
        raise ValueError(f"{Outcome.upper_not_one.value} For unknown gains, give the posterior power=PowerPrior(...).")
    raise_known(prior.faults(problem))
    return prior


def constant(problem: Problem) -> Problem:
    """With no derivatives."""
    return lax.stop_gradient(problem) if namespace(problem) is jnp else problem


def likelihood_estimate(problem: Problem, prior: Prior, limits: Limits) -> Solution:
    """What a method starts from."""
    problem = constant(problem) if prior.gains_are_exact else _widened(constant(problem), prior.power)
    return solve(problem, history=limits.history, **limits.given())


@mappings.jit
@standard_numerics
def _widened(problem: Problem, power: PowerPrior) -> Problem:
    """The problem with room for its estimate to reach every level."""
    upper = jnp.maximum(problem.upper, lax.stop_gradient(power.levels).max())
    return eqx.tree_at(lambda each: each.upper, problem, upper)
