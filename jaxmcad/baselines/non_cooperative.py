"""Detection without cooperation between stations."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp

from jaxmcad.detector import Detection, Limits, Observation
from jaxmcad.numerics.arrays import namespace
from jaxmcad.problem import Problem, used_symbols
from jaxmcad.solvers.fisher_scoring import FisherScoring


class NonCooperative(FisherScoring):
    """A baseline: each station estimates the devices that it hears best, and takes the others' mean power as noise.

    Args:
        activity_rate: The share of devices that are active, which sets that mean. If none, a study gives its
            scenario's.
    """

    activity_rate: Any = eqx.field(
        default=None, converter=lambda rate: rate if rate is None or namespace(rate) is jnp else float(rate)
    )
    maximises_likelihood: ClassVar[bool] = False
    command_name: ClassVar = "non-cooperative"
    needs: ClassVar = ("activity_rate",)

    def __check_init__(self) -> None:
        if self.activity_rate is not None:
            self.check_rate(self.activity_rate)

    def check_rate(self, rate: Any) -> None:
        if namespace(rate) is not jnp and not 0 <= rate <= 1:
            raise ValueError(f"activity_rate must lie between 0 and 1, not {rate}.")

    def run(self, seen: Observation, limits: Limits) -> Detection:
        return FisherScoring.run(NonCooperative(self.knows("activity_rate", seen)), seen, limits)

    def prepare(self, problem: Problem) -> Problem:
        """With each device heard by one station, f is a sum of separate single-cell problems."""
        if self.activity_rate is None:
            raise ValueError("NonCooperative needs activity_rate, the share of active devices.")
        own = jnp.arange(len(problem.gains))[:, None] == problem.gains.argmax(0)
        power = jnp.sum(abs(problem.signatures) ** 2, axis=0) / used_symbols(problem.signatures).sum()
        interference = self.activity_rate / problem.sequences * (problem.gains * ~own) @ power
        return eqx.tree_at(
            lambda p: (p.gains, p.noise_power), problem, (problem.gains * own, problem.noise_power + interference)
        )
