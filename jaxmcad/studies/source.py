"""Any scenario, ours or a user's, as a study needs it: checked, measured, and fit to be a compiled call's argument."""

import dataclasses
import inspect
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxmcad.problem import Problem
from jaxmcad.scenarios.network import Network, Sizes, mean_activity, with_real_options

_PILOT_DRAWS = 256


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Fixed:
    """A user's scenario. Any of its fields may set a shape, so all are constants to the compiler."""

    scenario: Any

    def sample(self, key: PRNGKeyArray, network_key: PRNGKeyArray | None) -> Any:
        return self.scenario.sample(key) if network_key is None else self.scenario.sample(key, network_key)

    def trial(self, key: PRNGKeyArray, network_key: PRNGKeyArray | None) -> Any:
        return self.scenario.trial(key) if network_key is None else self.scenario.trial(key, network_key)

    def signals(self, key: PRNGKeyArray, network_key: PRNGKeyArray | None, most: int) -> Any:
        trial = self.trial(key, network_key)
        return trial.received, getattr(trial, "channels", None)


class Source(NamedTuple):
    scenario: Network | Fixed
    sizes: Sizes  # With no antennas if the problems do not say how many.
    activity_rate: float
    has_trial: bool = False
    has_channels: bool = False

    @property
    def is_ours(self) -> bool:
        return isinstance(self.scenario, Network) and type(self.scenario).__module__.startswith("jaxmcad.")

    @classmethod
    def of(cls, scenario: Any, holds_network: bool) -> "Source":
        if holds_network and len(inspect.signature(scenario.sample).parameters) < 2:
            raise ValueError(f"network_seed needs {type(scenario).__name__}.sample to take (key, network_key).")
        if type(scenario).sample is Network.sample and type(scenario).trial is Network.trial:
            sizes = scenario.sizes if scenario.activity_rate is None else scenario.sizes._replace(active=0)
            return cls(with_real_options(scenario), sizes, mean_activity(scenario), True, True)
        fixed = Fixed(scenario)
        sizes, share = _pilot(fixed, holds_network)
        stated = getattr(scenario, "activity_rate", None)
        rate = share if stated is None else float(np.mean(stated))
        # A `trial` that is inherited from above `sample` would draw the signal of another problem.
        nearest = next(vars(kind) for kind in type(scenario).__mro__ if {"sample", "trial"} & set(vars(kind)))
        if "trial" not in nearest:
            return cls(fixed, sizes, rate)
        antennas, has_channels = _check_trial(fixed, sizes, holds_network)
        return cls(fixed, sizes._replace(antennas=antennas), rate, True, has_channels)


def parameters(scenario: Any) -> dict[str, Any]:
    """The fields that can be swept."""
    if isinstance(scenario, type) or not (dataclasses.is_dataclass(scenario) and hasattr(type(scenario), "sample")):
        raise TypeError(
            "scenario must be an instance of Scenario, CellFree, SingleCell, or a frozen dataclass with a method "
            f"sample(key), not {scenario!r}."
        )
    return {field.name: getattr(scenario, field.name) for field in dataclasses.fields(scenario) if field.init}


def _pilot(fixed: Fixed, holds_network: bool) -> tuple[Sizes, float]:
    """The sizes and the share of active devices, from draws that are no study's trials."""
    name, shapes = f"{type(fixed.scenario).__name__}.sample", []

    def draw(key: PRNGKeyArray) -> tuple[Array, Array]:
        drawn = fixed.sample(key, key if holds_network else None)
        if not (isinstance(drawn, tuple | list) and len(drawn) == 2 and isinstance(drawn[0], Problem)):
            raise ValueError(f"{name} must return a Problem and the truth.")
        problem, truth = drawn[0], jnp.asarray(drawn[1])
        if truth.shape != problem.gains.shape[1:]:
            raise ValueError(f"{name} must return a truth of shape {problem.gains.shape[1:]}, not {truth.shape}.")
        shapes.extend([len(problem.gains), *problem.signatures.shape])
        return jnp.sum(truth > 0), jnp.max(jnp.asarray(0 if problem.antennas is None else problem.antennas))

    keys = jax.random.split(jax.random.fold_in(jax.random.key(0), 2**31 - 1), _PILOT_DRAWS)
    try:
        active, antennas = map(np.asarray, jax.lax.map(draw, keys))
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise ValueError(f"{name} must be traceable by jax.jit: draw with jax.random and jax.numpy.") from error
    stations, length, devices = shapes[:3]
    return Sizes(stations, 1, devices, int(active.max()), length, int(antennas.max())), float(active.mean() / devices)


def _check_trial(fixed: Fixed, sizes: Sizes, holds_network: bool) -> tuple[int, bool]:
    """Compare one trial with `sample`. Returns M, and whether it has channels."""
    name = f"{type(fixed.scenario).__name__}.trial"
    keys = jax.random.key(0), jax.random.key(1) if holds_network else None
    trial, (_, truth) = jax.jit(lambda: (fixed.trial(*keys), fixed.sample(*keys)))()
    received, channels = (np.asarray(getattr(trial, part, None)).shape for part in ("received", "channels"))
    wanted = (sizes.stations, sizes.devices, *received[-1:])
    if received[:-1] != (sizes.stations, sizes.length) or channels not in ((), wanted):
        raise ValueError(
            f"{name} must return a Trial whose received has shape ({sizes.stations}, {sizes.length}, M) and whose "
            f"channels, if any, ({sizes.stations}, {sizes.devices}, M); not {received} and {channels}."
        )
    if not np.array_equal(trial.truth, truth):
        raise ValueError(f"{name} must draw the same instance as sample does from the same key.")
    return received[-1], channels == wanted
