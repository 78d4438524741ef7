"""The instances of one batch. Y and the channels are drawn only once something reads them."""

import functools
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Int, PRNGKeyArray

from jaxmcad.numerics.control import only_if
from jaxmcad.problem import Problem, exact_covariance
from jaxmcad.scenarios.trial import SIGNAL_STREAM, received_given
from jaxmcad.studies.observation import Observation
from jaxmcad.studies.source import Source

_DETECTOR_STREAM = 1 << 16


class Trials:
    """The first `count` of `numbers`. The rest only keep the shapes, so that a short batch compiles nothing."""

    def __init__(
        self,
        source: Source,
        seeds: tuple[int, int | None],
        numbers: Int[np.ndarray, "batch"],
        count: int,
        side_by_side: bool,
    ) -> None:
        self.source, self.count, self.side_by_side, self.seconds_drawing = source, count, side_by_side, 0.0
        network_key = None if seeds[1] is None else jax.random.key(seeds[1])
        self.draws = jax.random.key(seeds[0]), network_key, numbers.astype(np.uint32)
        self.seen, active = _sample(source.scenario, source.activity_rate, *self.draws, count, side_by_side)
        self.numbers, self.active = numbers, np.asarray(active)[:count]
        self.known_gains = bool(np.all(np.asarray(self.seen.problem.upper)[:count] == 1))

    @functools.cached_property
    def received(self) -> Complex[Array, "batch B L M"] | None:
        """None if the scenario gives no way to draw it."""
        start = time.perf_counter()
        received = jax.block_until_ready(self._signal(0) if self.source.has_trial else self._from_covariances())
        self.seconds_drawing += time.perf_counter() - start
        return received

    @functools.cached_property
    def channels(self) -> Complex[Array, "batch B D M"]:
        return self._signal(1)

    def _signal(self, which: int) -> Array:
        most = int(np.max(self.source.sizes.antennas))
        return _signal(self.source.scenario, which, most, *self.draws, self.count, self.side_by_side)

    def _from_covariances(self) -> Array | None:
        (key, _, numbers), most = self.draws, self.source.sizes.antennas
        if not most:
            return None
        warnings.warn(
            "The scenario has no method trial(key), so jaxmcad draws received from each covariance. That is right "
            "only if fading and noise are independent between antennas.",
            stacklevel=1,
        )
        problems = jax.device_get(self.seen.problem)
        roots = np.stack([_root(row(problems, index)) for index in range(len(numbers))])
        return _received_given(roots, problems.antennas, most, key, numbers, self.count, self.side_by_side)


def row(batch: Any, index: int | slice) -> Any:
    """A copy, which a detector may write to."""
    return jax.tree.map(lambda array: array[index].copy(), batch)


def map_trials(function: Callable[[Any], Any], inputs: Any, count: int, side_by_side: bool) -> Any:
    """`function` on the first `count` inputs. A CPU is faster one at a time, an accelerator side by side."""
    function = jax.jit(function)  # Traced once, though it is needed twice.

    def one(index: Any) -> Any:
        return function(jax.tree.map(lambda batch: batch[index], inputs))

    size = len(jax.tree.leaves(inputs)[0])
    blank = jax.tree.map(lambda like: jnp.zeros((size, *like.shape), like.dtype), jax.eval_shape(one, 0))

    def run() -> Any:
        if side_by_side:
            return jax.vmap(function)(inputs)
        return lax.fori_loop(0, count, lambda i, out: jax.tree.map(lambda o, v: o.at[i].set(v), out, one(i)), blank)

    return only_if(jnp.asarray(count > 0), run, blank)


@functools.partial(jax.jit, static_argnames="side_by_side")
def _sample(
    scenario: Any,
    activity_rate: float,
    key: PRNGKeyArray,
    network_key: PRNGKeyArray | None,
    numbers: Array,
    count: int,
    side_by_side: bool,
) -> tuple[Observation, Array]:
    def trial(number: Array) -> tuple[Observation, Array]:
        trial_key = jax.random.fold_in(key, number)
        problem, truth = scenario.sample(trial_key, network_key)
        active, own_key = jnp.asarray(truth) > 0, jax.random.key_data(jax.random.fold_in(trial_key, _DETECTOR_STREAM))
        return Observation(problem, None, jnp.asarray(activity_rate, float), active.sum(), own_key), active

    return map_trials(trial, numbers, count, side_by_side)


@functools.partial(jax.jit, static_argnames=("which", "most", "side_by_side"))
def _signal(
    scenario: Any,
    which: int,
    most: int,
    key: PRNGKeyArray,
    network_key: PRNGKeyArray | None,
    numbers: Array,
    count: int,
    side_by_side: bool,
) -> Array:
    """Y or the channels. The compiler drops the work for the other."""

    def trial(number: Array) -> Array:
        return scenario.signals(jax.random.fold_in(key, number), network_key, most=most)[which]

    return map_trials(trial, numbers, count, side_by_side)


def _root(problem: Problem) -> Complex[np.ndarray, "B L L"]:
    """A root of the covariance, with its largest columns first."""
    values, vectors = np.linalg.eigh(np.nan_to_num(exact_covariance(problem)).astype(complex))
    return (vectors * np.sqrt(np.maximum(values, 0))[:, None])[..., ::-1]


@functools.partial(jax.jit, static_argnames=("most", "side_by_side"))
def _received_given(
    roots: Array, antennas: Array, most: int, key: PRNGKeyArray, numbers: Array, count: int, side_by_side: bool
) -> Array:
    def trial(given: tuple[Array, Array, Array]) -> Array:
        root, antennas, number = given
        own_key = jax.random.fold_in(jax.random.fold_in(key, number), SIGNAL_STREAM)
        return received_given(
            own_key, root, jnp.broadcast_to(antennas, len(root)).astype(int), most, (root.shape[1], most)
        )

    return map_trials(trial, (roots, antennas, numbers), count, side_by_side)
