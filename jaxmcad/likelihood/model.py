"""The model: the data, the channel that is to explain them, and what is known of the devices and the stations."""

import dataclasses
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmcad.likelihood.data import Data
from jaxmcad.numerics import factors, products
from jaxmcad.numerics.arrays import weighted_sum
from jaxmcad.numerics.closure import Closure
from jaxmcad.numerics.control import sequential_on_cpu
from jaxmcad.numerics.matrices import squared
from jaxmcad.numerics.products import Columns
from jaxmcad.numerics.shapes import Activity, Chosen, Matrices, Scalar, Sigmas, Signal, Stations, Vector

if TYPE_CHECKING:
    from jaxmcad.likelihood.kinds import Fading as Kind
else:  # A kind's methods take a model, so its file imports this one.
    from jaxmcad.likelihood.channel import Channel as Kind


class Model(eqx.Module):
    """A problem in units of its noise power, and in some frame. `building.model_of` makes one."""

    data: Data
    channel: Kind
    upper: Vector  # The bound on each activity.
    weights: Stations  # w_b, by which f multiplies each station's share.
    antennas: Stations  # M_b, or 1 if the problem does not say.
    noise_power: Stations  # σ_b² in the problem's own unit.
    used: Bool[Array, "L"]  # The symbols that are not padding.
    symbols: Scalar  # L, without the padding. It stays as it is if the model is projected onto fewer symbols.
    sequences: int = eqx.field(static=True)  # Q, the columns of each device.
    hypotheses: int = eqx.field(static=True)  # J: so many of those in a row are guesses at one sequence.
    # Fallbacks are rare, slow paths: `exact_whitener`, a second evaluation with one station, and a Newton step on all
    # devices. Without them a program compiles much sooner. An instance that needs one then gets NaN in its place.
    has_fallbacks: bool = eqx.field(static=True, default=True)
    penalty: Closure | None = None  # The user's function of the activity, which is added to f.

    @property
    def stations(self) -> int:
        return len(self.weights)

    @property
    def length(self) -> int:
        return len(self.used)

    @property
    def term_weights(self) -> Float[Array, "terms"]:
        """Those of a device's `Terms`."""
        return jnp.repeat(self.weights / self.channel.stacked, self.channel.terms)

    def sigma(self, activity: Activity) -> Sigmas:
        return self.channel.sigma(self.data, activity)

    def over_stations(self, values: Float[Array, "B *rest"]) -> Float[Array, "*rest"]:
        """sum_b w_b values_b."""
        return weighted_sum(self.weights, values)

    def is_heard(self) -> Bool[Array, "D"]:
        """Whether a device's activity changes f. That of a device which only pads a problem does not."""
        return self.channel.with_mean_as_fading().energies().any(0)

    def station_ranks(self, *, over_noise: bool) -> Int[Array, "B D"]:
        """0 for the station at which a device is strongest, 1 for the next, and so on."""
        gains = self.channel.gains if over_noise else self.channel.gains * self.noise_power[:, None]
        return jnp.argsort(jnp.argsort(-gains, axis=0), axis=0)

    def mean_inverse(self, whitener: Matrices) -> Stations:
        """tr Σ_b⁻¹ / L, which is one over the typical floor. Each symbol outside the span has a floor of 1."""
        return (squared(whitener * self.used).sum((-2, -1)) + (self.symbols - self.used.sum())) / self.symbols

    # The same model in another frame.

    def through(self, lower: Matrices, cancels: bool = False) -> "Model":
        """In the frame lower · A, for a lower triangular matrix. `cancels` says that it removes strong devices."""
        product = products.cancelling_product if cancels else jnp.matmul

        def transform(columns: Columns) -> Columns:
            return Columns.of(product(lower, columns.complex())) if cancels else products.transform(lower, columns)

        data, channel = self.data.through(lower, product), self.channel.through(transform)
        return dataclasses.replace(self, data=data, channel=channel)

    def conditioned(self) -> "Model":
        """Ready for many evaluations: float32 has too few digits until the data is whitened, and so has a stacked Σ."""
        is_single = self.weights.dtype != jnp.float64
        return self.through(self.data.factors()[1], is_single) if is_single or self.channel.stacks_antennas else self

    def exact_whitener(self, activity: Activity) -> Matrices:
        """The W_b with W_b Σ_b W_bᴴ = I. It is slow, but never forms Σ_b, which can round its weak part away."""
        return factors.wide_cholesky(jnp.concatenate([self.channel.signal_root(activity), self.data.frame], axis=-1))[1]

    def constant_whitener(self, activity: Activity, known: Matrices | None = None) -> Matrices:
        """`exact_whitener` with no derivatives. One that is `known` serves, unless it was found on fewer symbols."""
        if known is not None and known.shape[-1] == self.length:
            return known
        return sequential_on_cpu(Model.exact_whitener)(self.constant(), lax.stop_gradient(activity))

    def near(self, activity: Vector) -> "Model":
        """In a frame where Σ_b = I at this activity. The frame is a constant, so derivatives see Σ_b move off I."""
        return self.through(self.constant_whitener(activity))

    def whitened_at(self, activity: Vector) -> "Model":
        """Like `near`, but the frame follows Σ_b, so that Σ_b = I holds in derivatives too."""
        near = self.near(activity)
        return near.through(factors.log_det_and_inverse(near.sigma(activity))[2])

    # Other models that follow from this one.

    def with_channel(self, **changes: Any) -> "Model":
        return dataclasses.replace(self, channel=dataclasses.replace(self.channel, **changes))

    def with_penalty(self, penalty: Closure | None) -> "Model":
        return dataclasses.replace(self, penalty=penalty)

    def less(self, mean_signal: Signal | None) -> "Model":
        """With this taken from the data."""
        return dataclasses.replace(self, data=self.data.less(mean_signal))

    def centred(self, activity: Activity) -> "Model":
        """With the data that f compares with Σ_b at this activity. A further activity counts from there on."""
        return self.less(self.channel.mean_signal(activity))

    def constant(self) -> "Model":
        """With no derivatives, as loops need it."""
        return lax.stop_gradient(dataclasses.replace(self, data=dataclasses.replace(self.data, change=None)))

    def among(self, chosen: Chosen) -> "Model":
        return dataclasses.replace(self, upper=self.upper[chosen], channel=self.channel.among(chosen))

    def by_tap(self) -> "Model":
        return dataclasses.replace(
            self, upper=jnp.repeat(self.upper, self.channel.terms), channel=self.channel.by_tap()
        )

    def with_mean_as_fading(self) -> "Model":
        return dataclasses.replace(self, channel=self.channel.with_mean_as_fading())

    def weighted_by_antennas(self) -> "Model":
        """With w_b = M_b, so that f is the negative log-likelihood itself."""
        return dataclasses.replace(self, weights=self.antennas)

    def with_links_as_noise(self, ignored: Bool[Array, "B D"], activity: Scalar) -> "Model":
        """Without these links, whose power at this activity is added to the noise. It needs the problem's own frame."""
        unit = 1 + activity * jnp.sum(ignored * self.channel.energies(), axis=1) / self.symbols  # The new noise power.
        rest = self.constant().with_channel(gains=self.channel.gains * ~ignored / unit[:, None])
        return dataclasses.replace(rest, data=rest.data.with_noise_times(unit), noise_power=self.noise_power * unit)
