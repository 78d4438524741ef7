"""One station and no geometry, as in most papers on activity detection."""

import dataclasses
import math
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmcad.prior import PowerPrior
from jaxmcad.scenarios.channel import from_db, uniform
from jaxmcad.scenarios.facts import Sizes
from jaxmcad.scenarios.network import Network, documented, option, streams


@documented
@dataclasses.dataclass(frozen=True, eq=False)
class SingleCell(Network):
    """One station, whose devices have given signal-to-noise ratios.

    With unknown gains, a solver estimates each device's received power.

    Example:
        >>> scenario = mcad.SingleCell(devices=24, active=3, signature_length=6, antennas=8, snr_db=(-5, 5))
        >>> problem, truth = scenario.sample(jax.random.key(0))
        >>> problem.signatures.shape, int(truth.sum())
        ((6, 24), 3)
    """

    devices: int = option(1000, "D, the number of devices.")
    active: int = option(40, "Exactly this many are active.")
    signature_length: int = option(64, "L, the symbols in a signature.")
    antennas: int = option(32, "M, the number of antennas.")
    snr_db: float | tuple[float, float] = option(
        0.0, "Each device's received power over the noise, per symbol and antenna; or a range, drawn uniformly in dB."
    )
    known_gains: bool = option(
        True, "Whether detectors know them. If not, the problem has gains of 1 and no upper bound."
    )

    static_fields: ClassVar = ("devices", "active", "signature_length", "known_gains")

    def __post_init__(self) -> None:
        self._require_active("active", "devices")
        wanted = "finite: one value, or a range from low to high"
        self._require("snr_db", wanted, lambda value: value >= value.flat[0], (), (2,))
        if isinstance(self.snr_db, np.ndarray) and self.snr_db.ndim:
            object.__setattr__(self, "snr_db", tuple(self.snr_db.tolist()))
        if not isinstance(self.known_gains, bool | np.bool_):
            raise ValueError(f"known_gains must be True or False, not {self.known_gains!r}.")
        super().__post_init__()

    @property
    def sizes(self) -> Sizes:
        return self._sizes(1, 1, self.devices, self.active, self.signature_length, self.antennas)

    def _gains(self, key: PRNGKeyArray) -> Float[Array, "1 D"]:
        low, high = jnp.broadcast_to(jnp.asarray(self.snr_db, float), 2)
        share = uniform(streams(key)[0], (1, self._shapes.devices)).astype(float)
        return from_db(low + share * (high - low))

    def _power_prior(self) -> PowerPrior | None:
        if self.known_gains:
            return super()._power_prior()
        (low, high), deviation = np.broadcast_to(self.snr_db, 2), self.power_error_db
        if not deviation:
            return PowerPrior.uniform_db(low, high)
        # The sum in dB of the uniform gain and the normal error, over the range that `log_normal` covers.
        first, last = low - 2.5 * deviation, high + 2.5 * deviation
        grid = np.linspace(first, last, max(11, math.ceil(last - first) + 1))
        density = np.exp(-(((grid[:, None] - np.linspace(low, high, 501)) / deviation) ** 2) / 2).sum(1)
        return PowerPrior(10 ** (grid / 10), density + 1e-300)

    def _gains_and_bound(self, gains: Float[Array, "1 D"]) -> tuple[Float[Array, "1 D"], float]:
        return (gains, 1.0) if self.known_gains else (jnp.ones_like(gains), math.inf)
