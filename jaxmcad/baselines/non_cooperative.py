"""Detection without cooperation between stations."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp

from jaxmcad.problem import Problem, used_symbols
from jaxmcad.solvers.fisher_scoring import FisherScoring


class NonCooperative(FisherScoring):
    """A baseline: each station estimates the devices that it hears best, and takes the others' mean power as noise.

    Args:
        activity_rate: The share of devices that are active, which sets that mean.
    """

    activity_rate: float = eqx.field(static=True, converter=float)
    maximises_likelihood: ClassVar[bool] = False

    def __check_init__(self) -> None:
        if not 0 <= self.activity_rate <= 1:
            raise ValueError(f"activity_rate must lie between 0 and 1, not {self.activity_rate}.")

    def prepare(self, problem: Problem) -> Problem:
        """With each device heard by one station, f is a sum of separate single-cell problems."""
        own = jnp.arange(len(problem.gains))[:, None] == problem.gains.argmax(0)
        power = jnp.sum(abs(problem.signatures) ** 2, axis=0) / used_symbols(problem.signatures).sum()
        interference = self.activity_rate * (problem.gains * ~own) @ power
        return eqx.tree_at(
            lambda p: (p.gains, p.noise_power), problem, (problem.gains * own, problem.noise_power + interference)
        )
