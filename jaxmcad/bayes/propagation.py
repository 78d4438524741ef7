"""Expectation propagation as a method of `posterior`. `activity_sites.py` has its iteration."""

import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxmcad.bayes.activity_sites import propagate
from jaxmcad.bayes.derivatives import differentiable
from jaxmcad.bayes.method import Posterior, PosteriorMethod, likelihood_estimate
from jaxmcad.bayes.prior import Prior, as_rate, require_power
from jaxmcad.detector import Knowledge, Limits, Setup
from jaxmcad.likelihood.model import for_many_evaluations
from jaxmcad.numerics.arrays import as_count, standard_numerics, whole
from jaxmcad.numerics.shapes import Count, Scalar
from jaxmcad.prior import PowerPrior
from jaxmcad.problem import Problem
from jaxmcad.programs import mappings
from jaxmcad.solvers.solution import Solution
from jaxmcad.status import Outcome, any_of, first_of, is_

_LEAST_TOL = 1e-5
_LIKELIEST_SWAP = 0.25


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

    @classmethod
    def by_command_name(cls, activity_rate: float | None) -> "ExpectationPropagation":
        return cls("estimate" if activity_rate is None else None)

    def __check_init__(self) -> None:
        if not _LEAST_TOL <= self.tol < 1:
            raise ValueError(f"tol must be at least {_LEAST_TOL} and under 1, not {self.tol}.")
        as_count("max_iterations", self.max_iterations)
        require_power(self.power)

    def set_up(self, known: Knowledge) -> Setup:
        return dataclasses.replace(super().set_up(known), cost=4)

    def infer(self, problem: Problem, prior: Prior, key: PRNGKeyArray | None, limits: Limits) -> Posterior:
        """The `limits` are for expectation propagation itself, and not for the solve that it starts from."""
        estimate = likelihood_estimate(problem, prior, Limits(history=limits.history))
        tol = float(np.clip(limits.tol or self.tol, _LEAST_TOL, 0.99))
        most = self.max_iterations if limits.max_iterations is None else max(limits.max_iterations, 1)
        return _by_propagation(problem, estimate, prior, tol, most)


@mappings.jit
@standard_numerics
def _by_propagation(
    problem: Problem, estimate: Solution, prior: Prior, tol: Scalar | float, most: Count | int
) -> Posterior:
    prior = prior.in_floats()
    faults = prior.faults(problem)
    start = jnp.where(any_of(faults), jnp.nan, estimate.activity)
    # The estimate's status has the problem's faults.
    run_loop = for_many_evaluations(lambda model, faults, *others: propagate(model, *others))
    run, swaps = run_loop(problem, problem, start, prior, tol, most)

    # The estimate is only a start, so it need not have converged. What it found wrong with the data still holds.
    usable = estimate.converged | is_(estimate.status, Outcome.max_iterations)
    ending = {
        Outcome.breakdown: usable & run.is_broken,
        Outcome.too_much_doubt: usable & ~run.working.suffices,
        Outcome.beliefs_unsettled: usable & (run.gap.max() >= tol),
        Outcome.ambiguous: usable & (swaps.max() > _LIKELIEST_SWAP),
        Outcome.converged: usable,
    }
    status = first_of({**faults, **ending}, estimate.status)
    converged = is_(status, Outcome.converged)
    _, log_odds, power, rate = differentiable(problem, prior, run, converged)
    disagreement = jnp.where(jnp.isnan(log_odds), jnp.nan, jnp.maximum(run.gap, swaps))
    return Posterior(jax.nn.sigmoid(log_odds), disagreement, converged, status, estimate, log_odds, rate, power)
