"""`posterior`: each device's probability of being active."""

from jaxtyping import ArrayLike, Float, PRNGKeyArray

from jaxmcad.bayes.gibbs import Gibbs
from jaxmcad.bayes.method import Posterior, PosteriorMethod, prior_for
from jaxmcad.bayes.propagation import ExpectationPropagation
from jaxmcad.detector import Limits
from jaxmcad.prior import PowerPrior
from jaxmcad.problem import Problem, without_extras

_DEFAULT_METHOD = Gibbs()


def posterior(
    problem: Problem,
    method: Gibbs | ExpectationPropagation = _DEFAULT_METHOD,
    *,
    activity_rate: Float[ArrayLike, "*N"] | str | None = None,
    key: PRNGKeyArray | None = None,
    power: PowerPrior | None = None,
) -> Posterior:
    """The probability that each column of the signatures was sent.

    Devices are active independently, at their prior rates, unless the method has a `prior`. An active one sends one of
    its `problem.sequences` columns, each as likely as the others, with a factor from `power` on its gains.

    Works under `jit` and `vmap`. `ExpectationPropagation` works under `grad` too, which treats a sampler's result, and
    `estimate`, as constants.

    Args:
        problem: The data, with `antennas` set. Without `power`, its `upper` must be 1.
        method: `Gibbs()`, or the far faster `ExpectationPropagation()`.
        activity_rate: The prior probability of being active, for all devices or for each. With `"estimate"`,
            expectation propagation finds one rate for all. It may be left out if `method` has one, or a `prior`.
        key: The sampler's source of randomness, which `Gibbs` must be given.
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
    if not isinstance(method, PosteriorMethod):
        raise TypeError(f"method must be Gibbs() or ExpectationPropagation(), not {method!r}.")
    rate = method.activity_rate if activity_rate is None else activity_rate
    prior = prior_for(problem, rate, method.power if power is None else power)
    return method.infer(without_extras(problem), prior, key, Limits())
