"""`posterior`: each device's probability of being active."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logit
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxmcad.bayes.derivatives import differentiable
from jaxmcad.bayes.gibbs import Gibbs, sample
from jaxmcad.bayes.prior import Prior, Rate, checked_prior
from jaxmcad.bayes.propagation import LEAST_TOL, ExpectationPropagation, propagate
from jaxmcad.detector import Limits
from jaxmcad.likelihood.model import tabulate
from jaxmcad.numerics.arrays import as_key, namespace, standard_numerics
from jaxmcad.numerics.control import sequential_on_cpu
from jaxmcad.numerics.display import with_values
from jaxmcad.numerics.shapes import Flag, Vector
from jaxmcad.prior import PowerPrior, power_faults
from jaxmcad.problem import Problem, has_known_gains, opened, require_antennas
from jaxmcad.programs import mappings
from jaxmcad.solvers.solve import Solution, solve
from jaxmcad.status import Findings, Outcome, Status, any_of, first_of, is_, raise_known

_DEFAULT_METHOD = Gibbs()
_LARGEST_DISAGREEMENT = 0.9
_LIKELIEST_SWAP = 0.25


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
        activity_rate: The prior rate, as given or as estimated.
        power: Each column's mean factor on its gains, where silence counts as 0. Divide by `probability` for the mean
            if it was sent.
    """

    probability: Vector
    disagreement: Vector
    converged: Flag
    status: Status
    estimate: Solution
    log_odds: Vector | None = None
    activity_rate: Rate | None = None
    power: Vector | None = None

    def __repr__(self) -> str:
        return with_values(self)


def posterior(
    problem: Problem,
    method: Gibbs | ExpectationPropagation = _DEFAULT_METHOD,
    *,
    activity_rate: Float[ArrayLike, "*N"] | str | None = None,
    key: PRNGKeyArray | None = None,
    sweeps: int | None = None,
    chains: int | None = None,
    power: PowerPrior | None = None,
) -> Posterior:
    """The probability that each column of the signatures was sent.

    Devices are active independently, at their prior rates. An active one sends one of its `problem.sequences` columns,
    each as likely as the others, with a factor from `power` on its gains.

    Works under `jit` and `vmap`. `ExpectationPropagation` works under `grad` too, which treats a sampler's result, and
    `estimate`, as constants.

    Args:
        problem: The data, with `antennas` set. Without `power`, its `upper` must be 1.
        method: `Gibbs()`, or the far faster `ExpectationPropagation()`.
        activity_rate: The prior probability of being active, for all devices or for each. With `"estimate"`,
            expectation propagation finds one rate for all. It may be left out if `method` has one.
        key: The sampler's source of randomness.
        sweeps: In place of the sampler's own.
        chains: In place of the sampler's own.
        power: The factors that an active device's gains may have, in place of those of `method`. If neither has any,
            the gains are exact. The starting estimate may reach `upper` or the highest level, whichever is more.

    Returns:
        A `Posterior`, with an entry for each column.

    Example:
        >>> scenario = mcad.SingleCell(devices=24, active=3, signature_length=6, antennas=8, snr_db=(-5, 5))
        >>> problem, truth = scenario.sample(jax.random.key(0))
        >>> result = mcad.posterior(problem, mcad.ExpectationPropagation(), activity_rate=3 / 24)
        >>> result.probability.shape, bool(result.converged)
        ((24,), True)
    """
    if not isinstance(method, Gibbs | ExpectationPropagation):
        raise TypeError(f"method must be Gibbs() or ExpectationPropagation(), not {method!r}.")
    lengths: dict[str, Any] = {name: n for name, n in (("sweeps", sweeps), ("chains", chains)) if n is not None}
    if isinstance(method, Gibbs):
        method, key = dataclasses.replace(method, **lengths), as_key("key", key)
    elif lengths:
        raise TypeError(f"{next(iter(lengths))} is for Gibbs, not for ExpectationPropagation.")
    rate = method.activity_rate if activity_rate is None else activity_rate
    return limited_posterior(problem, method, rate, method.power if power is None else power, key, Limits())


def limited_posterior(problem: Problem, method: Any, rate: Any, power: Any, key: Any, limits: Limits) -> Posterior:
    """The `limits` are for expectation propagation itself, or for the solve that the sampler starts from."""
    require_antennas(problem, "posterior")
    prior = checked_prior(problem, rate, power)
    upper = problem.upper if power is None else None  # Without a power prior, it says whether the gains are known.
    if upper is not None and namespace(upper) is np and not has_known_gains(upper):
        raise ValueError(f"{Outcome.upper_not_one.value} For unknown gains, give the posterior power=PowerPrior(...).")
    raise_known(_argument_faults(prior, upper))

    constant = problem if namespace(problem) is not jnp else lax.stop_gradient(problem)
    for_start = limits.given() if isinstance(method, Gibbs) else {}
    estimate = solve(constant if power is None else _widened(constant, power), history=limits.history, **for_start)
    if isinstance(method, ExpectationPropagation):
        most = method.max_iterations if limits.max_iterations is None else max(limits.max_iterations, 1)
        return _by_propagation(
            problem, estimate, prior, upper, float(np.clip(limits.tol or method.tol, LEAST_TOL, 0.99)), most
        )
    if prior.rate is not None:
        return _by_sampling(constant, estimate, prior, upper, key, int(method.sweeps), int(method.chains))
    rough = posterior(constant, ExpectationPropagation("estimate"), power=power)
    result = limited_posterior(constant, method, rough.activity_rate, power, key, limits)
    status = Status(jnp.where(rough.converged, result.status.code, rough.status.code))
    return dataclasses.replace(result, status=status, converged=result.converged & rough.converged)


@mappings.jit
@standard_numerics
def _widened(problem: Problem, power: PowerPrior) -> Problem:
    """The problem with room for its estimate to reach every level."""
    return eqx.tree_at(
        lambda each: each.upper, problem, jnp.maximum(problem.upper, lax.stop_gradient(power.levels).max())
    )


def _argument_faults(prior: Prior, upper: Array | None) -> Findings:
    rate, power = prior.rate, prior.power
    return {
        Outcome.activity_rate_invalid: rate is not None and ~((rate > 0) & (rate < 1)).all(),
        Outcome.upper_not_one: upper is not None and ~has_known_gains(upper),
        **power_faults(*map(namespace(power).asarray, (power.levels, power.weights))),
    }


def _in_floats(prior: Prior) -> Prior:
    return jax.tree.map(lambda leaf: leaf.astype(float), prior)


@functools.partial(mappings.jit, static_argnames=("sweeps", "chains"))
@standard_numerics
def _by_sampling(
    problem: Problem, estimate: Solution, prior: Prior, upper: Array | None, key: PRNGKeyArray, sweeps: int, chains: int
) -> Posterior:
    prior = lax.stop_gradient(_in_floats(prior))
    invalid = _argument_faults(prior, upper)
    means = sample(problem, estimate.activity, prior, key, sweeps, chains)
    means = jnp.where(any_of(invalid) | jnp.isnan(estimate.objective), jnp.nan, means)
    (probability, power), disagreement = means.mean(1), jnp.ptp(means[0], axis=0)
    probability = jnp.minimum(probability, 1)  # A sum over levels can round to just over 1.
    ending = {
        Outcome.breakdown: estimate.converged & jnp.isnan(means).any(),
        Outcome.chains_disagree: estimate.converged & (disagreement.max() > _LARGEST_DISAGREEMENT),
    }
    status = first_of({**invalid, **ending}, estimate.status)
    converged = is_(status, Outcome.converged)
    return Posterior(probability, disagreement, converged, status, estimate, logit(probability), prior.rate, power)


@mappings.jit
@standard_numerics
def _by_propagation(
    problem: Problem, estimate: Solution, prior: Prior, upper: Array | None, tol: float, most: int
) -> Posterior:
    (problem, data), prior = opened(problem), _in_floats(prior)
    invalid = _argument_faults(prior, upper)
    start = jnp.where(any_of(invalid), jnp.nan, estimate.activity)
    constants = lax.stop_gradient((problem.signatures, problem, data, start, prior, tol, most))
    run, swaps = sequential_on_cpu(propagate, functools.partial(tabulate, stations=len(problem.gains)))(*constants)

    # The estimate is only a start, so it need not have converged. What it found wrong with the data still holds.
    usable = estimate.converged | is_(estimate.status, Outcome.max_iterations)
    ending = {
        Outcome.breakdown: usable & run.broken,
        Outcome.too_much_doubt: usable & ~run.working.suffices,
        Outcome.beliefs_unsettled: usable & (run.gap.max() >= tol),
        Outcome.ambiguous: usable & (swaps.max() > _LIKELIEST_SWAP),
        Outcome.converged: usable,
    }
    status = first_of({**invalid, **ending}, estimate.status)
    converged = is_(status, Outcome.converged)
    _, log_odds, power, rate = differentiable(problem, prior, data, run, converged)
    disagreement = jnp.where(jnp.isnan(log_odds), jnp.nan, jnp.maximum(run.gap, swaps))
    return Posterior(jax.nn.sigmoid(log_odds), disagreement, converged, status, estimate, log_odds, rate, power)
