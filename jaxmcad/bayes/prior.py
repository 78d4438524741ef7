"""The prior of both methods: a device is silent, or sends one of its Q sequences at one of the power levels.

On or off has one sequence and one level. The activity rate is given for all devices, given for each, or estimated.
Or a user's `coupling` gives each device its odds, from the evidence for all the others.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import logit
from jaxtyping import Array, Bool, Float, Shaped

from jaxmcad.likelihood.model import Model
from jaxmcad.numerics.arrays import as_numbers, namespace, require_shape
from jaxmcad.numerics.shapes import AnyArray, Scalar, Vector
from jaxmcad.prior import PowerPrior, power_faults
from jaxmcad.problem import Problem, has_known_gains
from jaxmcad.status import Findings, Outcome

ActivityRate = Float[Array, "*N"]
Evidence = Float[Array, "N"]  # The log-likelihood of a device's being active, over that of its silence.
_SUREST = 100  # Log odds. A coupling may give infinite ones.


class Prior(eqx.Module):
    rate: Shaped[AnyArray, "*N"] | None  # None stands for one that is to be estimated.
    power: PowerPrior
    sequences: int = eqx.field(static=True)
    gains_are_exact: bool = eqx.field(static=True)  # No power prior was given, and `power` has the one level 1.
    coupling: Callable[[Evidence], Array] | None = None  # With it, the rate is only where an iteration starts.

    def faults(self, problem: Problem) -> Findings:
        rate, xp = self.rate, namespace(self.power)
        return {
            Outcome.activity_rate_invalid: rate is not None and ~((rate > 0) & (rate < 1)).all(),
            Outcome.upper_not_one: self.gains_are_exact and ~has_known_gains(problem.upper),
            **power_faults(xp.asarray(self.power.levels), xp.asarray(self.power.weights)),
        }

    def in_floats(self) -> "Prior":
        """In the precision that is switched on now."""
        rate, power = jax.tree.map(lambda leaf: leaf.astype(float), (self.rate, self.power))
        return dataclasses.replace(self, rate=rate, power=power)

    @property
    def log_weights(self) -> Float[Array, "levels"]:
        weights = self.power.weights / self.power.weights.sum()
        return jnp.where(weights > 0, jnp.log(jnp.where(weights > 0, weights, 1)), -jnp.inf)  # With a derivative at 0.

    @property
    def mean_level(self) -> Scalar:
        return jnp.exp(self.log_weights) @ self.power.levels

    @property
    def has_one_level(self) -> bool:
        """Then that level is also the mean one, and the terms for their difference need not be computed."""
        return self.power.levels.size == 1

    def by_device(self, columns: Array) -> Array:
        """The last axis, of D columns, as (N, Q)."""
        return columns.reshape(*columns.shape[:-1], -1, self.sequences)

    def by_column(self, devices: Array) -> Array:
        """A value for each device, repeated for each of its columns. A single value stays as it is."""
        return jnp.repeat(devices, self.sequences) if devices.ndim else devices

    def heard(self, model: Model) -> Bool[Array, "N"]:
        """The data says nothing of the other devices, such as those that only pad a problem."""
        return self.by_device(model.is_heard()).any(1)

    def rate_at(self, probability: Vector, heard: Bool[Array, "N"]) -> ActivityRate:
        """The given rate, or else its mean under Jeffreys' prior, which an idle network does not bring to 0."""
        if self.rate is not None:
            return self.rate
        active = self.by_device(probability).sum(1)
        return (jnp.sum(jnp.where(active > 1, 1, active), where=heard) + 0.5) / (heard.sum() + 1)

    def sequence_log_odds(self, rate: ActivityRate) -> ActivityRate:
        """Of a device sending one given sequence, against its being silent."""
        return logit(rate) - jnp.log(self.sequences)

    def alone(self, rate: ActivityRate, evidence: Vector) -> ActivityRate:
        """`sequence_log_odds` for each column, or for all, given the evidence for the other devices' columns."""
        if self.coupling is None:
            return self.by_column(self.sequence_log_odds(rate))
        return self.by_column(self.coupled(evidence) - jnp.log(self.sequences))

    def coupled(self, evidence: Vector) -> Float[Array, "N"]:
        """The log odds that the coupling gives each device."""
        assert self.coupling is not None
        return jnp.clip(self.coupling(self.of_devices(evidence)), -_SUREST, _SUREST)

    def held_at(self, log_odds: Float[Array, "N"]) -> "Prior":
        """With independent devices that have these log odds."""
        return dataclasses.replace(self, coupling=jax.tree_util.Partial(_constant, log_odds))

    def of_devices(self, evidence: Vector) -> Evidence:
        """From that of their columns."""
        return _normalised(self.by_device(evidence).T)[0] - jnp.log(self.sequences)

    def evidence(self, by_level: Float[Array, "levels D"]) -> tuple[Vector, Float[Array, "levels D"]]:
        """From each level's log-likelihood, that of being on at all, and each level's probability if on."""
        return _normalised(by_level + self.log_weights[:, None].astype(by_level.dtype))

    def log_odds(self, rate: ActivityRate, evidence: Vector) -> Vector:
        """Each column's log odds before its own `evidence` is added: that for its device's other columns lowers them.

        Adding it gives the softmax over the device's columns and silence.
        """
        alone = self.alone(rate, evidence)
        own = jnp.eye(self.sequences, dtype=bool)  # Silence, at log odds of 0, takes the column's own place.
        others, _ = _normalised(jnp.where(own[:, None], 0, self.by_device(alone + evidence).T[..., None]))
        return alone - others.ravel()


def _constant(value: Array, _: Array) -> Array:
    return value


def _normalised(log_weights: Array) -> tuple[Array, Array]:
    """The logarithm of the weights' sum over the first axis, and their shares of it. A single one costs nothing."""
    if len(log_weights) == 1:
        return log_weights[0], jnp.ones_like(log_weights)
    largest = lax.stop_gradient(log_weights.max(0))
    weights = jnp.exp(log_weights - largest)
    total = weights.sum(0)
    return largest + jnp.log(total), weights / total


@jax.tree_util.register_static
class _Word(str):
    """Text that can be passed through `jit`."""


ESTIMATE = _Word("estimate")


def as_rate(rate: Any) -> Any:
    """`rate` as a pytree."""
    if isinstance(rate, str) and rate != ESTIMATE:
        raise ValueError(f"activity_rate must be a number, one for each device, or 'estimate', not {rate!r}.")
    return ESTIMATE if isinstance(rate, str) else rate


def require_power(power: Any) -> None:
    if power is not None and not isinstance(power, PowerPrior):
        raise TypeError(f"power must be a PowerPrior, such as PowerPrior.log_normal(2), not {power!r}.")


def checked_prior(problem: Problem, rate: Any, power: PowerPrior | None) -> Prior:
    if rate is None:
        raise TypeError("posterior needs activity_rate: the prior probability of being active, or 'estimate'.")
    require_power(power)
    if power is not None and power.levels.ndim != 1:
        raise ValueError("power is a batch of priors: map over it with jax.vmap or jax.lax.map.")
    if power is not None and problem.channel_mean is not None:
        raise ValueError("power cannot be used with a channel_mean, which grows as the root of the power.")
    if as_rate(rate) is ESTIMATE:
        rate = None
    else:
        rate, devices = as_numbers("activity_rate", rate, real=True), problem.gains.shape[1] // problem.sequences
        require_shape("activity_rate", rate, (), (devices,), meaning="one value or one for each device")
    return Prior(rate, _one_level() if power is None else power, problem.sequences, power is None)


@functools.cache
def _one_level() -> PowerPrior:
    """It is made once, since that takes a tenth of a small posterior's time. NumPy's arrays suit any device."""
    with jax.ensure_compile_time_eval(), jax.enable_x64(False):
        return jax.device_get(PowerPrior([1.0]))
