"""The model at the true activity, from which all the theory starts."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import ArrayLike

from jaxmcad.likelihood.model import Model
from jaxmcad.likelihood.objective import as_activity, whitening
from jaxmcad.numerics.arrays import namespace
from jaxmcad.numerics.factors import log_det_and_inverse
from jaxmcad.numerics.roots import Root
from jaxmcad.numerics.shapes import Stations, Vector
from jaxmcad.problem import Problem, model_faults
from jaxmcad.status import Findings, Outcome, raise_known


def whitened(problem: Problem, data: Root, activity: Vector) -> tuple[Model, Stations]:
    """The model in the basis where Σ_b is I at this activity, and each station's antennas. It is differentiable."""
    near = Model.of(problem, data).through(whitening(problem, data, activity))
    model = near.through(log_det_and_inverse(near.signal(activity) + near.noise)[2])
    return model, model.antennas(problem)


def checked_truth(problem: Problem, activity: ArrayLike, *, bounded: bool = True) -> Vector:
    truth = as_activity("activity", activity, problem)
    raise_known(_activity_faults(truth, problem.upper if bounded else jnp.inf))
    return truth


def truth_faults(problem: Problem, activity: Vector, *, bounded: bool = True) -> Findings:
    """What is wrong with values that may be traced. The covariance is left out, since the theory does not read it."""
    found = model_faults(problem.signatures, problem.gains, problem.noise_power, problem.antennas, problem.upper)
    return {**found, **_activity_faults(activity, problem.upper if bounded else jnp.inf)}


def _activity_faults(activity: Vector, upper: Any) -> Findings:
    xp = namespace(activity, upper)
    return {
        Outcome.activity_invalid: ~(xp.isfinite(activity) & (activity >= 0)).all(),
        Outcome.activity_over_upper: (activity > xp.asarray(upper)).any(),
    }


def inward(activity: Vector, upper: ArrayLike) -> Vector:
    """The sign of the moves that stay in the box: 1 at zero, −1 at the upper bound, and 0 where both signs do."""
    return 1.0 * (activity == 0) - 1.0 * (activity == upper)
