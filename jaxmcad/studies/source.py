"""Any scenario, ours or a user's, as a study needs it: checked, measured, and fit to be a compiled call's argument."""

import dataclasses
import inspect
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxmcad.detector import Need
from jaxmcad.numerics.arrays import geometric_mean
from jaxmcad.prior import PowerPrior
from jaxmcad.problem import Problem, has_known_gains
from jaxmcad.programs.compiling import Programs
from jaxmcad.scenarios.network import Network, Sizes, mean_activity, with_real_options
from jaxmcad.status import Outcome

_PILOT_DRAWS = 256


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Fixed:
    """A user's scenario. Any of its fields may set a shape, so all are constants to the compiler."""

    scenario: Any
    method: str  # The one that draws the instances: `trial` or `sample`.
    holds_network: bool

    @property
    def name(self) -> str:
        return f"{type(self.scenario).__name__}.{self.method}"

    def draw(self, key: PRNGKeyArray, network_key: PRNGKeyArray | None) -> Any:
        return getattr(self.scenario, self.method)(key, *[network_key] * self.holds_network)

    def sample(self, key: PRNGKeyArray, network_key: PRNGKeyArray | None) -> tuple[Problem, Array]:
        drawn = self.draw(key, network_key)
        if self.method == "trial":
            drawn = getattr(drawn, "problem", None), getattr(drawn, "truth", None)
        if not (isinstance(drawn, tuple | list) and len(drawn) == 2 and isinstance(drawn[0], Problem)):
            raise ValueError(
                f"{self.name} must return a Problem and the truth{', in a Trial' * (self.method == 'trial')}."
            )
        problem, truth = drawn[0], jnp.asarray(drawn[1])
        if truth.shape != problem.gains.shape[1:]:
            raise ValueError(f"{self.name} must return a truth of shape {problem.gains.shape[1:]}, not {truth.shape}.")
        return problem, truth

    def _true_activity(self, key: PRNGKeyArray, network_key: PRNGKeyArray | None) -> Array:
        return (self.sample(key, network_key)[1] > 0).astype(float)

    def signals(self, key: PRNGKeyArray, network_key: PRNGKeyArray | None, most: int) -> Any:
        trial = self.draw(key, network_key)
        return getattr(trial, "received", None), getattr(trial, "channels", None)


class Source(NamedTuple):
    scenario: Any  # A `Network`, or a `Fixed`.
    sizes: Sizes  # With no antennas if the problems do not say how many.
    activity_rate: float
    known_gains: bool
    has_trial: bool = False
    has_channels: bool = False

    @property
    def power(self) -> PowerPrior | None:
        """The scenario's prior on an active device's power, if it has one."""
        scenario = getattr(self.scenario, "scenario", self.scenario)
        return scenario._power_prior() if isinstance(scenario, Network) else None

    @property
    def antennas_per_symbol(self) -> float | None:
        """A user's own `trial` may draw its antennas, so it is known only for a `Network`."""
        if not isinstance(self.scenario, Network):
            return None
        return float(geometric_mean(self.sizes.antennas)) / self.sizes.length

    @property
    def is_ours(self) -> bool:
        return isinstance(self.scenario, Network) and type(self.scenario).__module__.startswith("jaxmcad.")

    @property
    def lacking(self) -> dict[Need, str]:
        """What it cannot give a detector, and why."""
        lacking: dict[Need, str] = {}
        if not self.known_gains:
            by_option = getattr(getattr(self.scenario, "scenario", self.scenario), "known_gains", True)
            lacking["known_gains"] = (
                "its problems' upper is not 1" if by_option else "the scenario has known_gains=False"
            )
        if isinstance(self.scenario, Fixed) and (not self.known_gains or self.power is not None):
            lacking["truth"] = "the truth of your scenario does not say how strong each device is"
        if not self.sizes.most:
            lacking["received"] = "the scenario has no method trial(key), and its problems have no antennas"
        return lacking

    @classmethod
    def of(cls, scenario: Any, holds_network: bool) -> "Source":
        kind = type(scenario)
        if getattr(kind, "sample", None) is Network.sample and getattr(kind, "trial", None) is Network.trial:
            sizes = scenario.sizes if scenario.activity_rate is None else scenario.sizes._replace(active=0)
            known_gains = bool(getattr(scenario, "known_gains", True))
            return cls(with_real_options(scenario), sizes, mean_activity(scenario), known_gains, True, True)
        # A `trial` that is inherited from above `sample` would draw the signal of another problem.
        nearest = next(vars(each) for each in kind.__mro__ if {"sample", "trial"} & set(vars(each)))
        fixed = Fixed(scenario, "trial" if "trial" in nearest else "sample", holds_network)
        if holds_network and len(inspect.signature(getattr(scenario, fixed.method)).parameters) < 2:
            raise ValueError(f"network_seed needs {fixed.name} to take (key, network_key).")
        try:
            counts, antennas, known, first, other = Programs().run(_pilot, fixed)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise ValueError(
                f"{fixed.name} must be traceable by jax.jit: draw with jax.random and jax.numpy."
            ) from error
        if np.isnan(antennas):
            raise ValueError(f"{fixed.name}: {Outcome.antennas_invalid.value}")
        (stations, columns), length, sequences = first[0].gains.shape, len(first[0].signatures), first[0].sequences
        sizes = Sizes(stations, 1, columns // sequences, 0, length, int(antennas), sequences)
        source = cls(fixed, sizes, _checked_rate(fixed, counts, sizes.devices), bool(known))
        return source if fixed.method == "sample" else _with_trial(source, first, other, "sample" in nearest)


def parameters(scenario: Any) -> dict[str, Any]:
    """The fields that can be swept."""
    kind = type(scenario)
    if not (dataclasses.is_dataclass(kind) and (hasattr(kind, "sample") or hasattr(kind, "trial"))):
        raise TypeError(
            "scenario must be an instance of Scenario, CellFree, SingleCell, or a frozen dataclass with a method "
            f"trial(key) or sample(key), not {scenario!r}."
        )
    return {field.name: getattr(scenario, field.name) for field in dataclasses.fields(scenario) if field.init}


def _pilot(fixed: Fixed) -> tuple[Any, ...]:
    """From draws that are no study's trials: active counts, M, whether gains are known, and a draw by each method."""

    def summary(key: PRNGKeyArray) -> tuple[Array, Array, Array]:
        problem, truth = fixed.sample(key, key)
        antennas = jnp.asarray(0 if problem.antennas is None else problem.antennas)
        return jnp.sum(truth > 0), antennas.max(), has_known_gains(problem.upper)

    keys = jax.random.split(jax.random.fold_in(jax.random.key(0), 2**31 - 1), _PILOT_DRAWS)
    (counts, antennas, known), one = jax.lax.map(summary, keys), (keys[0], keys[1])
    first, other = fixed.sample(*one), None
    if fixed.method == "trial":
        first += fixed.signals(*one, most=0)
        if getattr(type(fixed.scenario), "sample", Network.sample) is not Network.sample:
            other = dataclasses.replace(fixed, method="sample").sample(*one)
    return counts, antennas.max(), known.all(), first, other


def _checked_rate(fixed: Fixed, counts: np.ndarray, devices: int) -> float:
    """The scenario's own `activity_rate`, or else that of its draws."""
    if (stated := getattr(fixed.scenario, "activity_rate", None)) is None:
        return float(counts.mean() / devices)
    rate = float(np.mean(stated))
    # Five standard errors. A count that is the same in every draw may also have been rounded.
    chance = 5 * np.sqrt(max(counts.var(), rate * (1 - rate) * devices) / len(counts)) + (np.ptp(counts) == 0) * 0.5
    if not abs(counts.mean() - rate * devices) <= chance:
        drawn = f"{counts.mean() / devices:.3g} of the devices are active in {len(counts)} draws of {fixed.name}"
        warnings.warn(f"Detectors are told the scenario's activity_rate of {rate:.3g}, but {drawn}.", stacklevel=5)
    return rate


def _with_trial(source: Source, first: tuple[Any, ...], other: tuple[Any, ...] | None, in_one_class: bool) -> Source:
    """Check one trial, and compare it with `sample`. The problems must agree too if one class defines both methods."""
    (problem, truth, signal, channels), sizes, name = first, source.sizes, source.scenario.name
    sizes = sizes._replace(antennas=(0, *np.shape(signal))[-1])
    if np.shape(signal) != sizes.signal_shape or np.shape(channels) not in ((), sizes.channel_shape):
        raise ValueError(
            f"{name} must return a Trial whose received has shape ({sizes.stations}, {sizes.length}, M) and whose "
            f"channels, if any, ({sizes.stations}, {sizes.columns}, M); "
            f"not {np.shape(signal)} and {np.shape(channels)}."
        )

    def agrees(covariance: np.ndarray) -> bool:
        own = problem.covariance
        return covariance.shape == own.shape and not np.linalg.norm(covariance - own) > 1e-3 * np.linalg.norm(own)

    if other and not (np.array_equal(truth, other[1]) and (agrees(other[0].covariance) or not in_one_class)):
        raise ValueError(f"{name} must draw the same instance as sample does from the same key. Define trial alone.")
    antennas = sizes.most if problem.antennas is None else problem.antennas.reshape(-1, 1, 1)
    if not agrees(signal @ signal.conj().mT / antennas):
        warnings.warn(
            f"{name} returns a problem whose covariance is not Y Yᴴ / M for its received signal Y, so the detectors do "
            "not all see the same data. Build the problem with Problem.from_received.",
            stacklevel=5,
        )
    return source._replace(sizes=sizes, has_trial=True, has_channels=channels is not None)
