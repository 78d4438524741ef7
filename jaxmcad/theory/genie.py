"""The genie-aided bound: each device is decided by a detector that is told the state of all the others."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxmcad.bayes.prior import Prior, checked_prior, normalised, require_power
from jaxmcad.detector import Detection, Limits, Need, Observation, Reference
from jaxmcad.likelihood.model import Model
from jaxmcad.likelihood.precision import is_imprecise, spread
from jaxmcad.numerics import products
from jaxmcad.numerics.arrays import standard_numerics
from jaxmcad.numerics.matrices import squared
from jaxmcad.numerics.products import Columns
from jaxmcad.numerics.shapes import Links, Vector
from jaxmcad.prior import PowerPrior
from jaxmcad.problem import faults, opened, require_antennas
from jaxmcad.status import Outcome, any_of, first_of
from jaxmcad.theory.truth import whitened


class Genie(Reference):
    """A reference curve for `monte_carlo`: each column's probability, given the data and every other device's state.

    No detector's error curve lies below it, if the devices are active independently and follow its prior.

    Args:
        activity_rate: The prior probability of being active, for all devices or for each. If none, the scenario's.
        power: The factors that an active device's gains may have. If none, the scenario's.
    """

    activity_rate: Any = None
    power: PowerPrior | None = None
    command_name: ClassVar = "genie"
    scores_are: ClassVar = "probabilities"
    cost: ClassVar[float] = 0.3

    def __check_init__(self) -> None:
        require_power(self.power)

    @property
    def needs(self) -> tuple[Need, ...]:  # type: ignore[override]
        return ("truth", "activity_rate", "known_gains") if self.power is None else ("truth", "activity_rate")

    @standard_numerics
    def run_on_truth(self, seen: Observation, activity: Vector, limits: Limits) -> Detection:
        require_antennas(seen.problem, "Genie")
        prior = checked_prior(seen.problem, self.knows("activity_rate", seen), self.power)
        problem, data = opened(seen.problem)
        model, antennas = whitened(problem, data, activity)
        x, y = _without_own_device(model, prior, activity)

        levels = prior.power.levels[:, None, None]
        by_level = antennas @ (levels * y / (1 + levels * x) - jnp.log1p(levels * x))
        evidence, _ = normalised(prior.log_weights[:, None] + by_level)
        probability = jax.nn.sigmoid(prior.log_odds(jnp.asarray(prior.rate, float), evidence) + evidence)

        invalid, eps = faults(problem, data), jnp.finfo(seen.problem.gains.dtype).eps
        imprecise = is_imprecise(spread(Model.of(problem, data), model.basis), eps, data.rounding)
        status = first_of({**invalid, Outcome.imprecise: imprecise}, Outcome.converged)
        return Detection(jnp.where(any_of(invalid), jnp.nan, probability), status=status)


def _without_own_device(model: Model, prior: Prior, activity: Vector) -> tuple[Links, Links]:
    """x and y of each column, with its own device taken out of Σ_b = I by the Sherman–Morrison formula."""
    columns = model.columns.complex() * jnp.sqrt(model.gains)[:, None]
    # A device sends at most one column, so this sum picks it.
    sent = jnp.repeat(prior.by_device(columns * jnp.sqrt(activity)).sum(-1), prior.sequences, -1)

    def inner(left: Array, right: Array) -> Array:
        return jnp.sum(left.conj() * right, 1)

    # Where rounding hides the rest, the device is so strong that the answer no longer depends on it.
    rest = jnp.maximum(1 - squared(sent).sum(1), jnp.finfo(model.gains.dtype).eps)
    solved = columns + sent * (inner(sent, columns) / rest)[:, None]
    return inner(columns, solved).real, products.forms(Columns.of(solved), model.covariance)
