"""One batch of trials, drawn and detected. This is what a thread or a cluster's worker runs."""

import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmcad.detector import (
    FINISHED,
    NAN_CHANNELS,
    NAN_SCORES,
    RETURNED,
    Detection,
    NotReceived,
    Observation,
)
from jaxmcad.detectors.failure import Failure
from jaxmcad.detectors.names import as_pytree, cost_in_solves, detect, is_ours
from jaxmcad.metrics.tally import Marks, Scores
from jaxmcad.numerics.arrays import require_shape, resized
from jaxmcad.problem import resized_problem
from jaxmcad.programs import clock
from jaxmcad.programs.compiling import Static
from jaxmcad.programs.names import is_our_code
from jaxmcad.studies.channel_errors import ChannelErrors, channel_errors
from jaxmcad.studies.job import Job
from jaxmcad.studies.trials import Trials


class Detected(NamedTuple):
    """One detector on one batch."""

    scores: Scores
    statuses: np.ndarray
    seconds: np.ndarray
    padded: np.ndarray
    fractions: bool | None
    channel_errors: ChannelErrors


class Batch(NamedTuple):
    """After a failure, `active` holds only the trials before it, which every detector has done."""

    active: Marks
    detected: list[Detected]
    failure: Failure | None


def run_batch(
    job: Job,
    numbers: range,
    device: Any = None,
    stop: threading.Event | None = None,
    in_order: Callable[[Callable[[], None]], None] | None = None,
) -> Batch:
    """These trials, each from a key that depends on the seed and its number alone.

    Args:
        job: What to do.
        numbers: Which trials.
        device: Where.
        stop: Once it is set, nobody is waiting for the result.
        in_order: Runs the part that calls the user's plain functions.
    """
    count, failure = len(numbers), None
    results: dict[str, Detected] = {}

    def run(names: list[str]) -> None:
        nonlocal count, failure
        for name in names:
            detections, seconds, padded = [], [], []
            found = (_plainly if as_pytree(job.detectors[name]) is None else _compiled)(job, name, trials)
            try:
                while len(detections) < count and not (stop and stop.is_set()):
                    start = clock.now()
                    detection, is_padded = next(found)
                    if detections and (detection.channels is None) != (detections[0].channels is None):
                        raise ValueError("channels must be returned in every trial or in none.")
                    detections.append(detection), seconds.append(clock.now() - start), padded.append(is_padded)
            except Exception as error:
                failure = Failure.of(f"Detector {name!r} failed on trial {numbers[len(detections)]}", error)
            if count := len(detections):
                results[name] = _detected(detections, np.array(seconds), np.array(padded), trials)

    def run_plain() -> None:
        with jax.enable_x64(job.x64), jax.default_device(device):
            run(plain)

    with jax.enable_x64(job.x64), jax.default_device(device):
        trials = Trials(job, numbers)
        plain = [name for name, detector in job.detectors.items() if as_pytree(detector) is None]
        compiled = [name for name in job.detectors if name not in plain]
        first = threading.get_native_id() % max(len(compiled), 1)  # So that threads compile different programs.
        run(compiled[first:] + compiled[:first])
        if job.readers:
            trials.received(0)
    if plain:
        in_order(run_plain) if in_order else run_plain()
    return Batch(trials.active[:count], [results[name] for name in job.detectors] if count else [], failure)


def _plainly(job: Job, name: str, trials: Trials) -> Iterator[tuple[Detection, bool]]:
    """The function may write to what it is given, and use one array for all its answers. So both are copied."""

    def received(index: int) -> np.ndarray | None:
        job.readers.add(name)
        return jax.tree.map(np.array, trials.received(index))

    for index in range(len(trials.numbers)):
        seen = jax.tree.map(lambda each: each.copy(), trials.observation(index))
        detection = detect(job.detectors[name], seen.with_received(functools.partial(received, index)))
        yield jax.tree.map(np.array, _kept(detection, job)), False


def _compiled(job: Job, name: str, trials: Trials) -> Iterator[tuple[Detection, bool]]:
    detector, own, signal = job.detectors[name], trials.sizes, name in job.readers
    can_pad = is_ours(detector) and is_our_code(detector) and not any(map(np.ndim, jax.tree.leaves(detector)))
    shapes = [(can_pad and job.padding(number, cost_in_solves(detector), signal)) or own for number in trials.numbers]

    def arguments(index: int) -> tuple[Any, ...]:
        seen, to = trials.observation(index, trials.received(index) if signal else None), shapes[index]
        seen.problem = resized_problem(seen.problem, to.length, to.devices)
        if signal and to is not own:
            seen = seen.with_received(resized(seen.received, (to.stations, to.length, to.antennas)))
        return as_pytree(detector), seen, job.tol, Static(job.max_iterations), Static(job.channels)

    try:
        calls = map(arguments, range(len(shapes)))
        for to, found in zip(shapes, job.programs.map(_detect, calls, job.width), strict=True):
            channels = found.channels
            if channels is not None and to is not own:
                channels = resized(channels, (own.stations, own.devices, int(np.max(own.antennas))))
            padded = (to.length, to.devices) != (own.length, own.devices) or signal and to.antennas != own.antennas
            yield _kept(found._replace(scores=found.scores[: own.devices], channels=channels), job), padded
    except NotReceived:
        if signal:
            raise
        job.readers.add(name)
        yield from _compiled(job, name, trials)


def _detect(detector: Any, seen: Observation, tol: float, max_iterations: Static, channels: Static) -> Detection:
    seen.key = jax.random.wrap_key_data(seen.key)
    found = detect(detector, seen, tol=tol, max_iterations=max_iterations.value)
    return found if channels.value else found._replace(channels=None)


def _kept(detection: Detection, job: Job) -> Detection:
    if not job.channels or detection.channels is None:
        return detection._replace(channels=None)
    shape = (*detection.channels.shape[:2], int(np.max(job.source.sizes.antennas)))
    require_shape("channels", detection.channels, shape, meaning="which is (B, D, M)")
    return detection


def _detected(detections: list[Detection], seconds: np.ndarray, padded: np.ndarray, trials: Trials) -> Detected:
    detection = jax.tree.map(lambda *parts: np.stack(parts), *detections)
    scores = np.asarray(detection.scores, float)
    statuses = np.full(len(scores), RETURNED) if detection.status is None else detection.status.name
    faults = {NAN_SCORES: np.isnan(scores).any(1)}
    if detection.channels is not None:
        faults[NAN_CHANNELS] = ~np.isfinite(detection.channels).all((1, 2, 3))
    for name, found in faults.items():
        statuses = np.where(found & np.isin(statuses, FINISHED), name, statuses)
    known_gains = all((problem.upper == 1).all() for problem in trials.problems)
    fractions = None if known_gains else False
    if detection.fractions is not None:
        fractions = bool(np.all(detection.fractions))
    errors = channel_errors(trials, scores, detection.channels, fractions, known_gains) if trials.job.channels else {}
    return Detected(scores, statuses, seconds, padded, fractions, errors)
