"""A user's dataclass as the scenario. Its method `trial` or `sample` is compiled."""

import dataclasses
import inspect
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxmcad.checks import named_arrays
from jaxmcad.problem import Problem, has_known_gains
from jaxmcad.programs.compiling import Programs, traced_anew
from jaxmcad.scenarios.facts import Facts
from jaxmcad.scenarios.network import Network
from jaxmcad.scenarios.trial import Trial
from jaxmcad.status import Outcome
from jaxmcad.studies.sources.pilot import Pilot, facts_from, is_close

_PILOT_DRAWS = 256
_USE_A_FUNCTION = "Or give a plain function(rng) as the scenario, which may use any library."


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Traced:
    """It has the methods that ours have. Any of its fields may set a shape, so all are constants to the compiler."""

    scenario: Any
    method: str  # The one that draws the instances: `trial` or `sample`.
    holds_network: bool

    @property
    def name(self) -> str:
        return f"{type(self.scenario).__name__}.{self.method}"

    def sample(self, key: PRNGKeyArray, network_key: PRNGKeyArray | None) -> tuple[Problem, Array]:
        drawn = self._draw(key, network_key)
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

    def signals(self, key: PRNGKeyArray, network_key: PRNGKeyArray | None, most: int) -> tuple[Any, Any]:
        trial = self._draw(key, network_key)
        return getattr(trial, "received", None), getattr(trial, "channels", None)

    def hidden(self, key: PRNGKeyArray, network_key: PRNGKeyArray | None) -> dict[str, Any] | None:
        return named_arrays("hidden", getattr(self._draw(key, network_key), "hidden", None))

    def true_activity(self, key: PRNGKeyArray, network_key: PRNGKeyArray | None) -> Float[Array, "D"]:
        return (self.sample(key, network_key)[1] > 0).astype(float)

    def _draw(self, key: PRNGKeyArray, network_key: PRNGKeyArray | None) -> Any:
        return getattr(self.scenario, self.method)(key, *[network_key] * self.holds_network)


class _Summary(NamedTuple):
    counts: Int[Array, "*draws"]
    antennas: Float[Array, "*draws"]
    known_gains: Bool[Array, "*draws"]
    powers: Float[Array, "*draws B L"]  # The covariance's diagonal.


def adapted(scenario: Any, holds_network: bool) -> tuple[Traced, Facts]:
    # A `trial` that is inherited from above `sample` would draw the signal of another problem.
    nearest = next(vars(each) for each in type(scenario).__mro__ if {"sample", "trial"} & set(vars(each)))
    traced = Traced(scenario, "trial" if "trial" in nearest else "sample", holds_network)
    if holds_network and len(inspect.signature(getattr(scenario, traced.method)).parameters) < 2:
        raise ValueError(f"network_seed needs {traced.name} to take (key, network_key).")
    try:
        summary, first, sampled = Programs().run(_pilot, traced, is_users=True)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise ValueError(
            f"{traced.name} must be traceable by jax.jit: draw with jax.random and jax.numpy. {_USE_A_FUNCTION}"
        ) from error
    if np.isnan(summary.antennas).any():
        raise ValueError(f"{traced.name}: {Outcome.antennas_invalid.value}")
    if traced.method == "trial" and first.received is None:
        raise ValueError(f"{traced.name} must return a Trial whose received has shape (B, L, M), not None.")
    if summary.counts[0] != np.sum(first.truth > 0) or not is_close(summary.powers[0], _powers(first.problem)):
        raise ValueError(
            f"{traced.name} draws another instance each time from the same key. Does it use np.random? Those numbers "
            f"would be drawn once, and be the same in every trial. Draw with jax.random. {_USE_A_FUNCTION}"
        )
    if sampled is not None:
        same_problem = is_close(first.problem.covariance, sampled[0].covariance) or "sample" not in nearest
        if not (np.array_equal(first.truth, sampled[1]) and same_problem):
            raise ValueError(
                f"{traced.name} must draw the same instance as sample does from the same key. Define trial alone."
            )

    pilot = Pilot(first, summary.counts, int(summary.antennas.max()), bool(summary.known_gains.all()))
    facts = facts_from(pilot, traced.name, getattr(scenario, "activity_rate", None))
    if isinstance(scenario, Network):
        ours = Network.facts(scenario)
        has_true_activity = facts.has_true_activity and ours.has_true_activity and ours.power is None
        facts = facts._replace(power=ours.power, unused=ours.unused, has_true_activity=has_true_activity)
    return traced, facts


def _pilot(traced: Traced) -> tuple[_Summary, Trial, tuple[Problem, Array] | None]:
    """A summary of many draws, the first with an active device, and what the user's `sample` draws in its place."""

    def summary(key: PRNGKeyArray) -> _Summary:
        problem, truth = traced.sample(key, key)
        antennas = jnp.asarray(0 if problem.antennas is None else problem.antennas, float).max()
        return _Summary(jnp.sum(truth > 0), antennas, has_known_gains(problem.upper), _powers(problem))

    keys = jax.random.split(jax.random.fold_in(jax.random.key(0), 2**31 - 1), _PILOT_DRAWS)
    summaries = jax.lax.map(summary, keys)
    first = jnp.argmax(summaries.counts > 0)
    summaries, key = jax.tree.map(lambda each: jnp.roll(each, -first, 0), summaries), keys[first]
    with traced_anew():  # So that numbers which are drawn while tracing come out differently.
        instance = traced.sample(key, key)
    if traced.method == "sample":
        return summaries, Trial(*instance, None), None  # type: ignore[arg-type]
    has_own_sample = getattr(type(traced.scenario), "sample", Network.sample) is not Network.sample
    sampled = dataclasses.replace(traced, method="sample").sample(key, key) if has_own_sample else None
    return summaries, Trial(*instance, *traced.signals(key, key, most=0), traced.hidden(key, key)), sampled


def _powers(problem: Problem) -> Any:
    return problem.covariance.diagonal(0, 1, 2).real
