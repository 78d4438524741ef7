"""One detector on the trials of a batch. Ours may be padded on the way in, and are cut to size on the way out."""

import dataclasses
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Real

from jaxmcad.declaring import Marks
from jaxmcad.detector import Detection, Limits, NotReceived, Observation, Setup, with_truth
from jaxmcad.detectors.detect import run_detector
from jaxmcad.numerics.arrays import require_shape, resized
from jaxmcad.padding import resized_problem
from jaxmcad.problem import from_root, without_extras
from jaxmcad.programs import clock
from jaxmcad.programs.compiling import Static
from jaxmcad.programs.mapped import rows_of
from jaxmcad.scenarios.facts import Sizes
from jaxmcad.status import Status, needs_fallback
from jaxmcad.studies import footprint
from jaxmcad.studies.job import Job, Program
from jaxmcad.studies.trials import Trials


class Detections(NamedTuple):
    scores: Real[np.ndarray, "trials D"]
    channels: Sequence[np.ndarray | None]  # A user's function may give them in some trials only.
    decisions: Marks | None
    codes: Int[np.ndarray, "trials"]  # Of the statuses.
    seconds: Float[np.ndarray, "trials"]
    padded: Bool[np.ndarray, "trials"]
    warm: Bool[np.ndarray, "trials"]  # Whether the thread had called the detector before.

    @classmethod
    def joined(cls, parts: Sequence["Detections"]) -> "Detections":
        scores, channels, decisions, *others = zip(*parts, strict=True)
        listed = [each for part in channels for each in part]
        decided = None if decisions[0] is None else np.concatenate(decisions)
        return cls(np.concatenate(scores), listed, decided, *map(np.concatenate, others))

    def first(self, count: int) -> "Detections":
        return Detections(*(None if part is None else part[:count] for part in self))  # type: ignore[arg-type,index]

    def one(self, index: int) -> Detection:
        decisions = None if self.decisions is None else self.decisions[index]
        return Detection(
            self.scores[index], self.channels[index], decisions=decisions, status=Status(self.codes[index])
        )


def detections(job: Job, name: str, trials: Trials, count: int) -> Iterator[Detections]:
    """For the first `count` trials, part by part. So an error leaves the trials before it."""
    for part in (_compiled if job.detectors[name].is_traceable else _plain)(job, name, trials, count):
        channels = part.channels[0] if job.channels else None
        for field, value in (("channels", channels), ("decisions", part.decisions)):
            if job.gives.setdefault((name, field), value is not None) != (value is not None):
                raise ValueError(f"{field} must be returned in every trial or in none.")
        if channels is not None:
            shapes = job.sizes.channel_shape, job.sizes.shape_of("BDLM")
            require_shape("channels", channels, *shapes, meaning="which are its taps or its symbols")
        yield part


def prepare(job: Job, name: str, number: int) -> None:
    """Compile or load the program for this trial, without waiting for the trial to be drawn."""
    if job.source.is_ours and job.detectors[name].is_built_in:
        ((_, to),), seen = _paddings(job, name, range(number, number + 1)), _blank(job, name in job.readers)
        _programs(job, name, to)[0].prepare(_rows(job, name, seen, to, lambda: seen.problem.gains[:, 0]))


def _plain(job: Job, name: str, trials: Trials, count: int) -> Iterator[Detections]:
    def received(index: int) -> np.ndarray | None:
        job.readers.add(name)
        return jax.tree.map(np.copy, trials.received(index))

    for index in range(count):
        seen = trials.observation(index, functools.partial(received, index))
        seen.problem, seen.key = jax.tree.map(np.copy, (seen.problem, seen.key))  # The function may write to them.
        start = clock.now()
        found: Any = run_detector(job.detectors[name], seen, job.limits)
        timing = _timing(job, name, start, 1, is_padded=False)
        channels = found.channels if job.keeps_channels else None
        decisions = None if found.decisions is None else found.decisions[None]
        yield Detections(found.scores[None], [channels], decisions, np.reshape(found.status.code, 1), *timing)


def _compiled(job: Job, name: str, trials: Trials, count: int) -> Iterator[Detections]:
    signal, first = name in job.readers, trials.numbers.start
    try:
        for part, to in _paddings(job, name, trials.numbers[:count]):
            start, stop = part.start - first, part.stop - first
            try:
                found: Any = [_in_one_call(job, name, trials, slice(start, stop), to)]
            except jax.errors.JaxRuntimeError:  # One by one, it will show which trial is at fault.
                found = (_in_one_call(job, name, trials, slice(row, row + 1), to) for row in range(start, stop))
            yield from found
    except NotReceived:
        if signal:
            raise
        job.readers.add(name)
        yield from _compiled(job, name, trials, count)


def _in_one_call(job: Job, name: str, trials: Trials, rows: slice, to: Sizes | None) -> Detections:
    seen = trials.for_program(rows, name in job.readers)
    seen = _rows(job, name, seen, to, lambda: trials.activity(rows))
    program, *fallbacks = _programs(job, name, to)
    start = clock.now()
    answers = program(seen)
    for fallback in fallbacks:  # It is compiled only once a trial needs it.
        again = np.flatnonzero(needs_fallback(Status(answers[-1])))
        if again.size:
            answers = jax.tree.map(np.copy, answers)
            for whole, mended in zip(*map(jax.tree.leaves, (answers, fallback(rows_of(seen, again)))), strict=True):
                whole[again] = mended
    scores, channels, decisions, codes = answers
    count, own = len(scores), job.sizes
    timing = _timing(job, name, start, count, is_padded=to is not None)
    if to is not None and channels is not None:
        channels = resized(channels, (count, *own.channel_shape))
    listed = [None] * count if channels is None else channels
    decisions = None if decisions is None else decisions[:, : own.columns]
    return Detections(scores[:, : own.columns], listed, decisions, codes, *timing)


def _timing(job: Job, name: str, start: float, count: int, is_padded: bool) -> list[np.ndarray]:
    """The last fields of `Detections`, for a call on `count` trials that has just ended."""
    seconds, caller = (clock.now() - start) / count, (name, threading.get_ident(), is_padded)
    is_warm = caller in job.callers
    job.callers.add(caller)
    return [np.full(count, each) for each in (seconds, is_padded, is_warm)]


def _paddings(job: Job, name: str, numbers: range) -> list[tuple[range, Sizes | None]]:
    """As in `Job.paddings`, as far as this detector can be padded. A user's code must not see padding."""
    setup, own, signal = job.detectors[name], job.sizes, name in job.readers
    # More devices can send a solver along another path. That shows in its answer if it is stopped on the way.
    stops_early = job.limits.max_iterations is not None or (job.limits.tol or 0) > 1e-3

    def suits(to: Sizes) -> bool:
        if to.columns > own.columns:
            return setup.pads == "both" and not stops_early
        return setup.pads != "nothing" and (to.length > own.length or signal and to.most > own.most)

    parts = job.paddings(numbers, setup.cost, signal)
    shared = parts[0][1]
    return parts if shared is not None and setup.is_built_in and suits(shared) else [(numbers, None)]


def _programs(job: Job, name: str, to: Sizes | None) -> list[Program]:
    """The detector's program. If it has a first try, that comes before it. A large batch would always need both."""
    setup, sizes, signal = job.detectors[name], to or job.sizes, name in job.readers
    may_give_channels = job.keeps_channels and (signal or not setup.is_built_in)
    signals = signal * footprint.of_received(sizes) + may_give_channels * footprint.of_channels(sizes)
    setups = [setup]
    if setup.first_try is not None and not job.side_by_side:
        setups.insert(0, dataclasses.replace(setup, detector=setup.first_try))
    row_bytes, shared = footprint.of_problem(sizes) + signals, (job.limits, Static(may_give_channels))
    return [job.mapped(_detect, each, *shared, row_bytes=row_bytes, is_users=not setup.is_built_in) for each in setups]


def _rows(job: Job, name: str, seen: Observation, to: Sizes | None, truth: Callable[[], Any]) -> Observation:
    """The observations as the program takes them."""
    setup, count = job.detectors[name], len(seen.key)
    if setup.is_built_in:
        seen.problem = without_extras(seen.problem)
    if to is not None:
        with jax.enable_x64(job.x64):
            problem = resized_problem(seen.problem, to.length, to.columns)
            signal = seen.received if setup.reads_received else None
            received = None if signal is None else resized(signal, (len(signal), *to.signal_shape))
        seen = Observation(problem, received, seen.activity_rate, seen.active_count, seen.key)
    return with_truth(seen, resized(truth(), (count, (to or job.sizes).columns))) if setup.sees_truth else seen


def _detect(seen: Observation, setup: Setup, limits: Limits, with_channels: Static) -> tuple[Array | None, ...]:
    """One trial's scores, channels, decisions and status. The compiler drops the work for what is not returned."""
    found = run_detector(setup, seen, limits)
    return found.scores, found.channels if with_channels.value else None, found.decisions, found.status.code


def _blank(job: Job, signal: bool) -> Observation:
    """One row, with the shapes and types that the observations of our scenarios have."""
    with jax.enable_x64(job.x64):
        shapes = _like_ours.eval_shape(job.sizes, signal)
    return jax.tree.map(lambda like: np.zeros((1, *like.shape), like.dtype), shapes)


@functools.partial(jax.jit, static_argnames=("sizes", "signal"))
def _like_ours(sizes: Sizes, signal: bool) -> Observation:
    arrays = jnp.ones((sizes.length, sizes.columns)), jnp.ones((sizes.stations, sizes.columns))
    root, antennas = jnp.ones((sizes.stations, sizes.length, 1)), jnp.asarray(sizes.antennas)
    options: dict[str, Any] = {name: jnp.ones(sizes.shape_of(axes)) for name, axes in sizes.fields}
    options |= {"sequences": sizes.sequences, "hypotheses": sizes.hypotheses}
    problem = from_root(*arrays, root, 1.0, antennas, received=jnp.ones(sizes.signal_shape), **options)
    received = jnp.ones(sizes.signal_shape, complex) if signal else None
    return Observation(problem, received, 1.0, 1, jax.random.key_data(jax.random.key(0)))
