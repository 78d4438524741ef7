"""The instances of one batch, as NumPy arrays. Y and the channels are drawn only once something reads them."""

import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, PRNGKeyArray, UInt32

from jaxmcad.detector import Observation
from jaxmcad.detectors.decisions import Marks, channels_from_decisions
from jaxmcad.numerics.arrays import resized
from jaxmcad.padding import resized_problem
from jaxmcad.problem import Problem, exact_covariance, from_root
from jaxmcad.programs import clock
from jaxmcad.programs.compiling import Static
from jaxmcad.scenarios.network import padded
from jaxmcad.scenarios.padding import can_pad_draws
from jaxmcad.scenarios.trial import SIGNAL_STREAM, Trial, received_given
from jaxmcad.studies.job import Job

_DETECTOR_STREAM = 1 << 16
_DRAW_COST = 0.3  # In default solves, allowing for a program that is also quicker to compile.

Seeds = tuple[Any, Any, Any]  # The study's, the network's if there is one, and the trial's number.


class Trials:
    def __init__(self, job: Job, numbers: range) -> None:
        self.job, self.numbers, self.sizes = job, numbers, job.source.sizes
        problems, active, self.keys = zip(*self._draw(_sample, signal=False), strict=True)
        self.problems = [resized_problem(problem, self.sizes.length, self.sizes.columns) for problem in problems]
        self.active = np.stack(active)[:, : self.sizes.columns]

    def observation(self, index: int, signal: bool = False) -> Observation:
        problem, received = self.problems[index], self.received(index) if signal else None
        rate = problem.gains.dtype.type(self.job.source.activity_rate)
        return Observation(problem, received, rate, self.active[index].sum(), self.keys[index])

    def trial(self, index: int) -> Trial:
        trial = _LazyTrial(self.problems[index], self.active[index].astype(float), None)  # type: ignore[arg-type]
        vars(trial).update(batch=self, place=index, number=self.numbers[index])
        return trial

    def received(self, index: int) -> Complex[np.ndarray, "B L M"] | None:
        """None if the scenario gives no way to draw it."""
        return self._once("_received", lambda: self._signals(0, self.sizes.signal_shape))[index]

    def channels(self, index: int) -> Complex[np.ndarray, "B D M"] | None:
        return self._once("_channels", lambda: self._signals(1, self.sizes.channel_shape))[index]

    def activity(self, index: int) -> Float[np.ndarray, "D"]:
        """For the reference curves: the truth in the problem's units."""
        return self._once("_activity", lambda: list(self._draw(_activity, signal=False)))[index][: self.sizes.columns]

    def _once(self, name: str, draw: Callable[[], list[Any]]) -> list[Any]:
        # Before Python 3.12, `functools.cached_property` would make all threads wait for one lock.
        if name not in vars(self):
            with clock.paused():
                vars(self)[name] = draw()
        return vars(self)[name]

    def _signals(self, which: int, shape: tuple[int, ...]) -> list[Any]:
        source, most = self.job.source, self.sizes.most
        if source.has_channels if which else source.has_trial:
            drawn = self._draw(_signal, Static(which), signal=True)
            return [resized(each, shape) for each in drawn]
        if which or not most:
            return [None] * len(self.numbers)
        warnings.warn(
            "The scenario has no method trial(key), so jaxmcad draws received from each covariance. That is right "
            "only if fading and noise are independent between antennas.",
            stacklevel=1,
        )
        pairs = zip(self.problems, self.numbers, strict=True)
        calls = ((_root(problem), problem.antennas, self._seeds(number), Static(most)) for problem, number in pairs)
        return list(self.job.programs.map(_from_covariance, calls, self.job.width))

    def _draw(self, function: Callable[..., Any], *more: Static, signal: bool) -> Iterator[Any]:
        source, can_pad = self.job.source, self.job.source.is_ours and can_pad_draws()

        @functools.cache
        def arguments(shapes: Any) -> tuple[Any, ...]:
            most = [Static((shapes or self.sizes).most)] if signal else []
            return padded(source.scenario, shapes) if shapes else source.scenario, *more, *most

        calls = (
            (self._seeds(number), *arguments(self.job.padding(number, _DRAW_COST, signal) if can_pad else None))
            for number in self.numbers
        )
        return self.job.programs.map(function, calls, self.job.width)

    def _seeds(self, number: int) -> Seeds:
        return self.job.seed, self.job.network_seed, np.uint32(number)


class _LazyTrial(Trial):
    """A trial as a metric sees it. Y and the channels are drawn only if they are read."""

    batch: Trials
    number: int
    received = property(lambda self: self.batch.received(self.place))  # type: ignore[assignment]
    channels = property(lambda self: self.batch.channels(self.place))  # type: ignore[assignment]

    def __iter__(self) -> Iterator[Any]:
        return (getattr(self, name) for name in self._fields)

    def __getitem__(self, index: Any) -> Any:
        names = self._fields[index]
        return getattr(self, names) if isinstance(names, str) else tuple(getattr(self, name) for name in names)

    def channels_from(self, decisions: Marks) -> Complex[np.ndarray, "B D M"]:
        job, own = self.batch.job, self.batch.sizes
        to = job.padding(self.number, 1, True) or own
        given = resized_problem(self.problem, to.length, to.columns), resized(self.received, to.signal_shape)
        known = Static(job.source.known_gains)
        estimate = job.programs.run(channels_from_decisions, *given, resized(decisions, (to.columns,)), known)
        return resized(estimate.channels, own.channel_shape)


def blank_observation(job: Job, signal: bool) -> Observation:
    """It has the shapes and types that the observations of one of our scenarios have."""
    sizes = job.source.sizes

    def shapes() -> Observation:
        arrays = jnp.ones((sizes.length, sizes.columns)), jnp.ones((sizes.stations, sizes.columns))
        root, antennas = jnp.ones((sizes.stations, sizes.length, 1)), jnp.asarray(sizes.antennas)
        received = jnp.ones(sizes.signal_shape, complex) if signal else None
        return Observation(
            from_root(*arrays, root, 1.0, antennas, sequences=sizes.sequences),
            received,
            1.0,
            1,
            jax.random.key_data(jax.random.key(0)),
        )

    return jax.tree.map(lambda like: np.ones(like.shape, like.dtype), jax.eval_shape(shapes))


def _keys(seeds: Seeds) -> tuple[PRNGKeyArray, PRNGKeyArray | None]:
    seed, network_seed, number = seeds
    network_key = None if network_seed is None else jax.random.key(network_seed)
    return jax.random.fold_in(jax.random.key(seed), number), network_key


def _sample(seeds: Seeds, scenario: Any) -> tuple[Problem, Bool[Array, "D"], UInt32[Array, "_"]]:
    key, network_key = _keys(seeds)
    problem, truth = scenario.sample(key, network_key)
    return problem, jnp.asarray(truth) > 0, jax.random.key_data(jax.random.fold_in(key, _DETECTOR_STREAM))


def _activity(seeds: Seeds, scenario: Any) -> Float[Array, "D"]:
    return scenario._true_activity(*_keys(seeds))


def _signal(seeds: Seeds, scenario: Any, which: Static, most: Static) -> Array:
    """Y or the channels. The compiler drops the work for the other."""
    return scenario.signals(*_keys(seeds), most=most.value)[which.value]


def _root(problem: Problem) -> Complex[np.ndarray, "B L L"]:
    """A root of the covariance, with its largest columns first."""
    values, vectors = np.linalg.eigh(np.nan_to_num(exact_covariance(problem)).astype(complex))
    return (vectors * np.sqrt(np.maximum(values, 0))[:, None])[..., ::-1]


def _from_covariance(root: Complex[Array, "B L L"], antennas: Array, seeds: Seeds, most: Static) -> Array:
    key, counts = jax.random.fold_in(_keys(seeds)[0], SIGNAL_STREAM), jnp.broadcast_to(antennas, len(root)).astype(int)
    return received_given(key, root, counts, most.value, (root.shape[1], most.value))
