"""Detection without cooperation between stations."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp

from jaxmcad.detector import Detection, Knowledge, Limits, Observation, Setup
from jaxmcad.likelihood.model import Model
from jaxmcad.numerics.arrays import namespace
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

    def __check_init__(self) -> None:
        if self.activity_rate is not None:
            _require_share(self.activity_rate)

    def set_up(self, known: Knowledge) -> Setup:
        known.require("rayleigh")
        _require_share(known.rate_for(self.activity_rate))
        return super().set_up(known)

    def run(self, seen: Observation, limits: Limits) -> Detection:
        rate = seen.activity_rate if self.activity_rate is None else self.activity_rate
        return FisherScoring.run(NonCooperative(rate), seen, limits)

    def view(self, model: Model) -> Model:
        """With each device heard by one station, f is a sum of separate single-cell problems."""
        if self.activity_rate is None:
            raise ValueError("NonCooperative needs activity_rate, the share of active devices.")
        ignored = model.station_ranks(over_noise=False) > 0
        return super().view(model.with_links_as_noise(ignored, self.activity_rate / model.sequences))


def _require_share(rate: Any) -> None:
    if namespace(rate) is not jnp and not 0 <= rate <= 1:
        raise ValueError(f"activity_rate must lie between 0 and 1, not {rate}.")
