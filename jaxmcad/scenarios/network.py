"""What all scenarios share: signatures, activity, and the way from a key to a problem."""

import abc
import dataclasses
import functools
import inspect
import textwrap
from numbers import Integral
from typing import Any, ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Int, Key, PRNGKeyArray

from jaxmcad.numerics.arrays import (
    as_count,
    as_key,
    as_numbers,
    divide,
    geometric_mean,
    namespace,
    require_shape,
    standard_numerics,
)
from jaxmcad.numerics.control import by_instance
from jaxmcad.prior import PowerPrior
from jaxmcad.problem import Problem, from_root
from jaxmcad.programs import mappings
from jaxmcad.scenarios import channel, subclasses
from jaxmcad.scenarios.facts import Facts, Sizes
from jaxmcad.scenarios.padding import draw_padded
from jaxmcad.scenarios.trial import SIGNAL_STREAM, Channels, Signal, Trial, channels_given, received_given

_POWER_STREAM, _SEQUENCE_STREAM = 1 << 18, 1 << 19  # Folded into a trial's key, like `SIGNAL_STREAM`.
_COMMON_STATIC_FIELDS = ("sequences", "max_delay")
_PADDED_FIELDS = ("devices", "devices_per_cell", "active", "active_per_cell", "signature_length")

Kind = TypeVar("Kind", bound=type)


def option(default: Any, description: str) -> Any:
    """A field whose description is also its help on the command line."""
    return dataclasses.field(default=default, metadata={"help": description})


def documented(kind: Kind) -> Kind:
    """Add the options' descriptions to a scenario's docstring."""
    fields = sorted(dataclasses.fields(kind), key=lambda field: bool(field.kw_only))  # type: ignore[arg-type]
    lines = (textwrap.wrap(f"{each.name}: {each.metadata['help']}", 100, subsequent_indent="    ") for each in fields)
    arguments = textwrap.indent("\n".join(line for entry in lines for line in entry), "    ")
    kind.__doc__ = f"{inspect.cleandoc(kind.__doc__ or '')}\n\nArgs:\n{arguments}\n"
    return kind


class _Drawn(NamedTuple):
    signatures: Complex[Array, "L D"]
    gains: Float[Array, "B D"]
    candidates: Int[Array, "F"]  # The columns that may be sent.
    truth: Float[Array, "D"]
    power: Float[Array, "D"]  # The factor on each column's gains; 0 if it is not sent.
    factor: Complex[Array, "B L L"]  # Of the expected covariance Σ.
    root: Complex[Array, "B L L"]  # Of the sample covariance C.


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Network(abc.ABC):
    """A scenario need only give its sizes and its gains."""

    activity_rate: float | None = option(
        None, "Makes each device active independently with this probability, in place of an exact count."
    )
    signatures: str | Complex[ArrayLike, "L D"] = option(
        "gaussian", "The kind: gaussian, qpsk or sphere, each of mean energy L. Or your own (L, D Q) array."
    )
    sequences: int = option(1, "Q: an active device sends one of its Q sequences, and so log2(Q) bits of data.")
    max_delay: int = option(0, "An active device arrives up to this many symbols late, at all stations alike.")
    power_error_db: float = option(
        0.0, "The standard deviation of a log-normal factor on each device's power, which detectors are not told."
    )

    # Fields that set shapes, and so are static under `jit`.
    static_fields: ClassVar[tuple[str, ...]]

    @property
    @abc.abstractmethod
    def sizes(self) -> Sizes: ...

    def _sizes(self, stations: int, groups: int, members: int, active: int, length: int, antennas: Any) -> Sizes:
        delay = self.max_delay
        return Sizes(stations, groups, members, active, length + delay, antennas, self.sequences * (delay + 1), delay)

    def _power_prior(self) -> PowerPrior | None:
        """The law of the factor between an active device's gains and those that the detector is given."""
        return PowerPrior.log_normal(self.power_error_db) if self.power_error_db else None

    @property
    def _shapes(self) -> Sizes:
        """The sizes of the arrays, which in a `padded` scenario are larger than `sizes`."""
        return vars(self).get("_padded", self.sizes)

    @abc.abstractmethod
    def _gains(self, key: PRNGKeyArray) -> Float[Array, "B D"]:
        """Received power over noise power."""

    def _gains_and_bound(self, gains: Float[Array, "B D"]) -> tuple[Float[Array, "B D"], float]:
        """The gains that the detector is given, and its bound on the activity."""
        return gains, 1.0

    def sample(self, key: PRNGKeyArray, network_key: PRNGKeyArray | None = None) -> tuple[Problem, Float[Array, "D"]]:
        """Draw a problem, in units of the noise power, and its true activity (0 or 1 for each column).

        Args:
            key: A JAX random key, such as `jax.random.key(0)`.
            network_key: If it is given, the positions, shadowing and signatures come from it. They then stay the same
                while `key` varies the activity, the fading and the noise.

        Returns:
            The `Problem`, and the truth of shape (D,).
        """
        if subclasses.overrides_trial_alone(type(self), Network) and not subclasses.is_inside_trial():
            trial = subclasses.inside_trial(self.trial, key, *[network_key] * (network_key is not None))
            return trial.problem, trial.truth
        return self._sample(*_both(key, network_key))

    def trial(self, key: PRNGKeyArray, network_key: PRNGKeyArray | None = None) -> Trial:
        """What `sample` draws, with the received signal and the channels behind it.

        Args:
            key: As in `sample`.
            network_key: As in `sample`.

        Returns:
            A `Trial`, with the same problem and truth as `sample` gives.
        """
        if namespace(self.sizes.antennas) is jnp:
            raise ValueError("trial needs antennas to be known, since it sets a shape: close over the scenario.")
        problem, truth = subclasses.inside_trial(self.sample, key, network_key)
        return Trial(problem, truth, *self.signals(key, network_key, most=self.sizes.most))

    # These three methods are what a study asks for, beside `sample`. They are not public.

    def facts(self) -> Facts:
        sizes, has_rate = self.sizes, self.activity_rate is not None
        return Facts(
            sizes=sizes._replace(active=0) if has_rate else sizes,
            activity_rate=sizes.active / sizes.members if self.activity_rate is None else float(self.activity_rate),
            known_gains=bool(getattr(self, "known_gains", True)),
            has_received=True,
            has_channels=True,
            has_true_activity=True,
            power=self._power_prior(),
            antennas_per_symbol=float(geometric_mean(sizes.antennas)) / sizes.length,
            unused=tuple(name for name in self.static_fields if name.startswith("active") and has_rate),
        )

    @standard_numerics
    def true_activity(self, key: PRNGKeyArray, network_key: PRNGKeyArray | None) -> Float[Array, "D"]:
        """The activity at which the problem that `sample` draws has the true covariances."""
        drawn = self._draw(*_both(key, network_key))
        return drawn.power * divide(drawn.gains, self._gains_and_bound(drawn.gains)[0]).max(0)

    @functools.partial(mappings.jit, static_argnames="most")
    @by_instance
    @standard_numerics
    def signals(self, key: PRNGKeyArray, network_key: PRNGKeyArray | None, *, most: int) -> tuple[Signal, Channels]:
        """Y and the channels of `trial`, for at most `most` antennas. The scenario may be traced."""
        key, network_key = _both(key, network_key)
        drawn, sizes = self._draw(key, network_key), self.sizes
        antennas = jnp.broadcast_to(jnp.asarray(sizes.antennas), sizes.stations)
        received_key, channel_key = jax.random.split(jax.random.fold_in(key, SIGNAL_STREAM))
        largest = antennas.max() if "_padded" in vars(self) else most
        received = received_given(received_key, drawn.root, antennas, most, (sizes.length, largest))
        signatures, powers = _of_candidates(drawn.signatures, drawn.gains * drawn.power, drawn.candidates)
        count = sizes.groups * (sizes.active if self.activity_rate is None else sizes.members)
        shape = count, sizes.length, largest
        channels = channels_given(channel_key, received, signatures, powers, drawn.factor, antennas, shape)
        everyone = jnp.zeros((*drawn.gains.shape, most), complex)
        return received, everyone.at[:, drawn.candidates].set(channels, mode="drop")

    @mappings.jit
    @by_instance
    @standard_numerics
    def _sample(self, key: PRNGKeyArray, network_key: PRNGKeyArray) -> tuple[Problem, Float[Array, "D"]]:
        drawn = self._draw(key, network_key)
        (gains, upper), antennas = self._gains_and_bound(drawn.gains), jnp.asarray(self.sizes.antennas)
        given = drawn.signatures, gains, drawn.root, 1.0, antennas, upper
        return from_root(*given, sequences=self.sizes.sequences), drawn.truth

    def _draw(self, key: PRNGKeyArray, network_key: PRNGKeyArray) -> _Drawn:
        sizes, shapes, gains = self.sizes, self._shapes, self._gains(network_key)
        delay, gains = sizes.delay, jnp.repeat(gains, sizes.sequences, axis=1)
        if isinstance(self.signatures, str):
            shape, padded = ((each.length - delay, each.devices * self.sequences) for each in (sizes, shapes))
            signatures = channel.sample_signatures(streams(network_key)[2], self.signatures, shape, padded)
        else:
            signatures = jnp.asarray(self.signatures, complex)
        signatures = _with_delays(signatures, delay)

        *_, activity_key, fading_key = streams(key)
        candidates, active = _draw_activity(activity_key, sizes, shapes, self.activity_rate)
        truth, factors = active, jnp.ones_like(active)
        if self.power_error_db is not None:
            errors = channel.normal(jax.random.fold_in(key, _POWER_STREAM), active.shape)
            factors = channel.from_db(self.power_error_db * errors)
        if (count := sizes.sequences) > 1:
            sent = jax.random.randint(jax.random.fold_in(key, _SEQUENCE_STREAM), active.shape, 0, count, jnp.int32)
            candidates = candidates * count + sent.at[candidates].get(mode="clip")
            truth = (active[:, None] * (sent[:, None] == jnp.arange(count))).ravel()
        power = truth * jnp.repeat(factors, count)
        factor = channel.sigma_factor(*_of_candidates(signatures, gains * power, candidates), jnp.ones(sizes.stations))
        antennas = jnp.broadcast_to(jnp.asarray(sizes.antennas), sizes.stations)
        fading = channel.wishart_root(fading_key, sizes.length, shapes.length, antennas)
        return _Drawn(signatures, gains, candidates, truth, power, factor, factor @ fading)

    def __post_init__(self) -> None:
        self._as_count("sequences")
        self._as_count("max_delay", least=0)
        length = self._as_count("signature_length")
        self._require("power_error_db", "finite and not negative", lambda value: value >= 0)
        sizes = self.sizes
        if np.ndim(sizes.antennas):
            require_shape("antennas", np.asarray(sizes.antennas), (sizes.stations,), meaning="one for each station")
            vars(self)["antennas"] = tuple(_as_antennas(each) for each in np.asarray(sizes.antennas).tolist())
        else:
            vars(self)["antennas"] = _as_antennas(np.asarray(sizes.antennas).item())
        if self.activity_rate is not None:
            self._require("activity_rate", "between 0 and 1", lambda value: (value >= 0) & (value <= 1))
        if not isinstance(self.signatures, str):
            self._require("signatures", "finite", np.isfinite, (length, sizes.devices * self.sequences))
        elif self.signatures not in channel.SIGNATURE_KINDS:
            kinds = ", ".join(channel.SIGNATURE_KINDS)
            raise ValueError(f"signatures must be one of {kinds}, or an array, not {self.signatures!r}.")

    def _require(self, name: str, wanted: str, holds: Any, *shapes: tuple[int, ...]) -> None:
        value = as_numbers(name, getattr(self, name), real=name != "signatures")
        require_shape(name, value, *(shapes or [()]), meaning="to suit this scenario")
        if value.ndim:
            object.__setattr__(self, name, value)
        if namespace(value) is np and not np.all(np.isfinite(value) & holds(value)):
            raise ValueError(f"{name} must be {wanted}" + ("." if value.ndim else f", not {value}."))

    def _as_count(self, name: str, least: int = 1) -> int:
        vars(self)[name] = as_count(name, getattr(self, name), least)
        return vars(self)[name]

    def _require_active(self, active: str, members: str) -> None:
        available, count = self._as_count(members), self._as_count(active, least=0)
        if count > available and self.activity_rate is None:
            raise ValueError(f"{active} ({count}) cannot be more than {members} ({available}).")

    def __init_subclass__(cls) -> None:
        """Scenarios are pytrees, so a new radius or power compiles nothing and has a derivative."""

        def flatten(network: Network) -> tuple[list[Any], Any]:
            fields = vars(network)
            fixed = {*cls.static_fields, *_COMMON_STATIC_FIELDS, "_padded"} - set(
                _PADDED_FIELDS if "_padded" in fields else ()
            )
            static = {name: value for name, value in fields.items() if name in fixed or isinstance(value, str)}
            names = tuple(name for name in fields if name not in static)
            return [fields[name] for name in names], (names, tuple(static.items()))

        def unflatten(layout: Any, values: Any) -> Network:
            network = object.__new__(cls)
            vars(network).update(zip(layout[0], values, strict=True), **dict(layout[1]))
            return network

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)
        if subclasses.overrides_trial_alone(cls, Network):
            cls.trial = subclasses.watched(cls.trial)  # type: ignore[method-assign]


def padded(network: Network, shapes: Sizes) -> Network:
    """The same scenario with sizes that can be traced. It draws arrays of these `shapes`, with the instance first."""
    copy = object.__new__(type(network))
    vars(copy).update(vars(network), _padded=shapes._replace(antennas=0))
    return copy


def with_real_options(network: Network) -> Network:
    """A copy in which an option such as `snr_db=5` is a float, so that it has the program that `snr_db=2.5` has."""
    copy, counts = object.__new__(type(network)), (*network.static_fields, *_COMMON_STATIC_FIELDS, "antennas")
    ours = [each.name for each in dataclasses.fields(network) if "help" in each.metadata and each.name not in counts]
    reals = jax.tree.map(lambda x: float(x) if isinstance(x, Integral) else x, {n: getattr(network, n) for n in ours})
    reals["power_error_db"] = reals["power_error_db"] or None  # Then there is one draw less to compile.
    vars(copy).update(vars(network), **reals)
    return copy


def streams(key: PRNGKeyArray) -> Key[Array, "5"]:
    """Keys for placement, shadowing, signatures, activity and fading."""
    return jax.random.split(key, 5)


def _as_antennas(value: Any) -> int | float:
    """Unless float64 is on, JAX's integers have 32 bits. So a count that needs more is kept as a float."""
    count = as_count("antennas", value)
    return count if count < 2**31 else float(count)


def _both(key: PRNGKeyArray, network_key: PRNGKeyArray | None) -> tuple[PRNGKeyArray, PRNGKeyArray]:
    key = as_key("key", key)
    return key, key if network_key is None else as_key("network_key", network_key)


def _draw_activity(
    key: PRNGKeyArray, sizes: Sizes, shapes: Sizes, rate: float | None
) -> tuple[Int[Array, "F"], Float[Array, "D"]]:
    """The devices that may be active, and the activity of all. A candidate that is only padding is out of range."""
    if rate is not None:
        everyone = jnp.arange(shapes.devices)
        return everyone, ((channel.uniform(key, everyone.shape) < rate) & (everyone < sizes.devices)).astype(float)
    dice = draw_padded(channel.uniform, key, (sizes.groups, sizes.members), (shapes.groups, shapes.members))
    winners = jax.lax.top_k(jnp.where(jnp.arange(shapes.members) < sizes.members, dice, -1), shapes.active)[1]
    places = jnp.arange(winners.size)
    group, rank = jnp.divmod(places, jnp.maximum(sizes.active, 1))
    active = winners[group, rank] + sizes.members * group if winners.size else places
    active = jnp.where(places < sizes.groups * sizes.active, active, shapes.devices)
    return active, jnp.zeros(shapes.devices).at[active].set(1, mode="drop")


def _with_delays(signatures: Complex[Array, "L D"], delay: int) -> Complex[Array, "L+{delay} D*({delay}+1)"]:
    """A column for each delay of each sequence."""
    shifts = [jnp.pad(signatures, ((late, delay - late), (0, 0))) for late in range(delay + 1)]
    return jnp.stack(shifts, axis=-1).reshape(len(signatures) + delay, -1)


def _of_candidates(signatures: Array, powers: Array, candidates: Int[Array, "F"]) -> tuple[Array, Array]:
    return jnp.take(signatures, candidates, 1, fill_value=0), jnp.take(powers, candidates, 1, fill_value=0)
