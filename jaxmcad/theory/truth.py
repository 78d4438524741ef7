"""The true activity, from which all the theory starts."""

import jax.numpy as jnp
from jaxtyping import ArrayLike, Float

from jaxmcad.checks import model_faults
from jaxmcad.numerics.arrays import namespace
from jaxmcad.numerics.shapes import AnyArray, Vector
from jaxmcad.problem import Problem, as_activity, given_in
from jaxmcad.status import Findings, Outcome, raise_known

Truth = Float[AnyArray, "D"]


def checked_truth(problem: Problem, activity: ArrayLike, *, bounded: bool = True) -> Truth:
    truth = as_activity("activity", activity, problem)
    raise_known(_activity_faults(truth, problem.upper if bounded else jnp.inf))
    return truth


def truth_faults(problem: Problem, activity: Vector, *, bounded: bool = True) -> Findings:
    """What is wrong with values that may be traced. The covariance is left out, since the theory does not read it."""
    found = model_faults(given_in(problem))
    return {**found, **_activity_faults(activity, problem.upper if bounded else jnp.inf)}


def _activity_faults(activity: Truth, upper: ArrayLike) -> Findings:
    xp = namespace(activity, upper)
    return {
        Outcome.activity_invalid: ~(xp.isfinite(activity) & (activity >= 0)).all(),
        Outcome.activity_over_upper: (activity > xp.asarray(upper)).any(),
    }


def inward(activity: Truth, upper: ArrayLike) -> Truth:
    """The sign of the moves that stay in the box: 1 at zero, −1 at the upper bound, and 0 where both signs do."""
    return 1.0 * (activity == 0) - 1.0 * (activity == upper)
