"""`posterior`: each device's probability of being active."""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import logit
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxmcad.bayes.derivatives import differentiable
from jaxmcad.bayes.gibbs import Gibbs, sample
from jaxmcad.bayes.prior import Rate, checked_rate
from jaxmcad.bayes.propagation import ExpectationPropagation, propagate
from jaxmcad.likelihood.model import tabulate
from jaxmcad.numerics.arrays import as_key, namespace, standard_numerics
from jaxmcad.numerics.control import in_turn
from jaxmcad.numerics.shapes import Count, Flag, Scalar, Vector
from jaxmcad.problem import Problem, opened, require_antennas
from jaxmcad.solvers.solve import Solution, solve
from jaxmcad.status import Findings, Outcome, Status, any_of, first_of, is_, raise_known

PosteriorMethod = Gibbs | ExpectationPropagation
_DEFAULT_METHOD = Gibbs()
_LARGEST_DISAGREEMENT = 0.9
_STRONGEST_RIVAL = 0.25


class Posterior(eqx.Module):
    """What `posterior` returns.

    Attributes:
        probability: Each device's probability of being active. NaN if the input was invalid.
        disagreement: For each device, the highest chain's probability less the lowest's; or for expectation
            propagation, how far it was from settling, or the probability of a swap with a device that is much like it.
        converged: Whether the starting solve converged and no device's disagreement is over 0.9; or for expectation
            propagation, whether it settled on precise enough data, with a set that held the doubt, and no likely swap.
        status: How it ended; prints as a sentence that says what to do.
        estimate: The likelihood estimate that the method started from.
        log_odds: Those of `probability`. Expectation propagation's stay finite where that rounds to 0 or 1.
        activity_rate: The prior rate, as given or as estimated.
    """

    probability: Vector
    disagreement: Vector
    converged: Flag
    status: Status
    estimate: Solution
    log_odds: Vector | None = None
    activity_rate: Rate | None = None


def posterior(
    problem: Problem,
    method: PosteriorMethod = _DEFAULT_METHOD,
    *,
    activity_rate: Float[ArrayLike, "*D"] | str | None = None,
    key: PRNGKeyArray | None = None,
    sweeps: int | None = None,
    chains: int | None = None,
) -> Posterior:
    """The probability that each device is active, if each is on or off, independently, at its prior rate.

    Works under `jit` and `vmap`. `ExpectationPropagation` works under `grad` too, which treats a sampler's result, and
    `estimate`, as constants.

    Args:
        problem: The data, with `antennas` set and `upper` at 1.
        method: `Gibbs()`, or the far faster `ExpectationPropagation()`.
        activity_rate: The prior probability of being active, for all devices or for each. With `"estimate"`,
            expectation propagation finds one rate for all. It may be left out if `method` has one.
        key: The sampler's source of randomness.
        sweeps: In place of the sampler's own.
        chains: Likewise.
    """
    require_antennas(problem, "posterior")
    if not isinstance(method, PosteriorMethod):
        raise TypeError(f"method must be Gibbs() or ExpectationPropagation(), not {method!r}.")
    lengths = {name: value for name, value in (("sweeps", sweeps), ("chains", chains)) if value is not None}
    if isinstance(method, Gibbs):
        method, key = dataclasses.replace(method, **lengths), as_key("key", key)
    elif lengths:
        raise TypeError(f"{next(iter(lengths))} is for Gibbs, not for ExpectationPropagation.")
    rate = checked_rate(method.activity_rate if activity_rate is None else activity_rate, problem.gains.shape[1])
    raise_known(_argument_faults(rate, problem.upper))

    constant = problem if namespace(problem) is not jnp else lax.stop_gradient(problem)
    estimate = solve(constant)
    if isinstance(method, ExpectationPropagation):
        return _by_propagation(problem, estimate, rate, method.tol, method.max_iterations)
    if rate is not None:
        return _by_sampling(constant, estimate, rate, key, int(method.sweeps), int(method.chains))
    rough = posterior(constant, ExpectationPropagation("estimate"))
    result = posterior(constant, method, activity_rate=rough.activity_rate, key=key)
    status = Status(jnp.where(rough.converged, result.status.code, rough.status.code))
    return dataclasses.replace(result, status=status, converged=result.converged & rough.converged)


def _argument_faults(rate: Rate | None, upper: Array) -> Findings:
    return {
        Outcome.activity_rate_invalid: rate is not None and ~((rate > 0) & (rate < 1)).all(),
        Outcome.upper_not_one: (namespace(upper).asarray(upper) != 1).any(),
    }


@functools.partial(jax.jit, static_argnames=("sweeps", "chains"))
@standard_numerics
def _by_sampling(
    problem: Problem, estimate: Solution, rate: Rate, key: PRNGKeyArray, sweeps: int, chains: int
) -> Posterior:
    rate = lax.stop_gradient(rate.astype(float))
    means = sample(problem, estimate.activity, rate, key, sweeps, chains)
    invalid = _argument_faults(rate, problem.upper)
    means = jnp.where(any_of(invalid) | jnp.isnan(estimate.objective), jnp.nan, means)
    probability, disagreement = means.mean(0), jnp.ptp(means, axis=0)
    ending = {
        Outcome.breakdown: estimate.converged & jnp.isnan(means).any(),
        Outcome.chains_disagree: estimate.converged & (disagreement.max() > _LARGEST_DISAGREEMENT),
    }
    status = first_of({**invalid, **ending}, estimate.status)
    converged = is_(status, Outcome.converged)
    return Posterior(probability, disagreement, converged, status, estimate, logit(probability), rate)


@jax.jit
@standard_numerics
def _by_propagation(problem: Problem, estimate: Solution, rate: Rate | None, tol: Scalar, most: Count) -> Posterior:
    problem, data = opened(problem)
    rate = None if rate is None else rate.astype(float)
    invalid = _argument_faults(rate, problem.upper)
    start = jnp.where(any_of(invalid), jnp.nan, estimate.activity)
    constants = lax.stop_gradient((problem.signatures, problem, data, start, rate, tol, most))
    run, rivals = in_turn(propagate, functools.partial(tabulate, stations=len(problem.gains)))(*constants)

    # The estimate is only a start, so it need not have converged. What it found wrong with the data still holds.
    usable = estimate.converged | is_(estimate.status, Outcome.max_iterations)
    ending = {
        Outcome.breakdown: usable & run.broken,
        Outcome.too_much_doubt: usable & ~run.doubtful.suffices,
        Outcome.beliefs_unsettled: usable & (run.gap.max() >= tol),
        Outcome.ambiguous: usable & (rivals.max() > _STRONGEST_RIVAL),
        Outcome.converged: usable,
    }
    status = first_of({**invalid, **ending}, estimate.status)
    converged = is_(status, Outcome.converged)
    _, log_odds, rate = differentiable(problem, rate, data, run, converged)
    disagreement = jnp.where(jnp.isnan(log_odds), jnp.nan, jnp.maximum(run.gap, rivals))
    return Posterior(jax.nn.sigmoid(log_odds), disagreement, converged, status, estimate, log_odds, rate)
