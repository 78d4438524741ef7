"""One detector on the trials of a batch. Ours may be padded on the way in, and are cut to size on the way out."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxmcad.detector import Detection, Limits, NotReceived, Observation, Setup, with_truth
from jaxmcad.detectors.detect import run_detector
from jaxmcad.numerics.arrays import require_shape, resized
from jaxmcad.padding import resized_problem
from jaxmcad.programs.compiling import Static
from jaxmcad.programs.names import is_our_code
from jaxmcad.scenarios.network import Sizes
from jaxmcad.studies.job import Job
from jaxmcad.studies.trials import Trials, blank_observation


def detections(job: Job, name: str, trials: Trials) -> Iterator[tuple[Detection, bool]]:
    """Each trial's detection, and whether the trial was padded."""
    with_channels, sizes = set(), trials.sizes
    for found, padded in (_compiled if job.detectors[name].is_traceable else _plain)(job, name, trials):
        with_channels.add(found.channels is None)
        if job.channels and len(with_channels) > 1:
            raise ValueError("channels must be returned in every trial or in none.")
        if job.channels and found.channels is not None:
            require_shape("channels", found.channels, sizes.channel_shape, meaning="which is (B, D, M)")
        yield found, padded


def prepare(job: Job, name: str, number: int) -> None:
    """Compile or load the program for this trial, without waiting for the trial to be drawn."""
    if job.source.is_ours and not job.side_by_side and is_our_code(job.detectors[name]):
        seen = blank_observation(job, name in job.readers)
        arguments = _arguments(job, name, seen, _padding(job, name, number), lambda: seen.problem.gains[0])
        job.programs.prepare(_detect, *arguments)


def _plain(job: Job, name: str, trials: Trials) -> Iterator[tuple[Detection, bool]]:
    def received(index: int) -> np.ndarray | None:
        job.readers.add(name)
        return jax.tree.map(np.copy, trials.received(index))

    for index in range(len(trials.numbers)):  # The function gets copies, since it may write to them.
        own = jax.tree.map(lambda each: each.copy(), trials.observation(index))
        seen = Observation(
            own.problem, functools.partial(received, index), own.activity_rate, own.active_count, own.key
        )
        yield run_detector(job.detectors[name], seen, job.limits), False


def _compiled(job: Job, name: str, trials: Trials) -> Iterator[tuple[Detection, bool]]:
    own, signal = trials.sizes, name in job.readers
    paddings = [_padding(job, name, number) for number in trials.numbers]
    calls = (
        _arguments(job, name, trials.observation(index, signal), to, functools.partial(trials.activity, index))
        for index, to in enumerate(paddings)
    )
    try:
        for to, found in zip(paddings, job.programs.map(_detect, calls, job.width), strict=True):
            if to is not None:
                channels = None if found.channels is None else resized(found.channels, own.channel_shape)
                found = Detection(found.scores[: own.columns], channels, status=found.status)
            yield found, to is not None
    except NotReceived:
        if signal:
            raise
        job.readers.add(name)
        yield from _compiled(job, name, trials)


def _padding(job: Job, name: str, number: int) -> Sizes | None:
    """The sizes to pad this trial to, if any. A user's code must not see padding."""
    setup, own, signal = job.detectors[name], job.source.sizes, name in job.readers
    to = job.padding(number, setup.cost, signal)
    if to is None or (to.length, to.columns) == (own.length, own.columns) and not (signal and to.most > own.most):
        return None
    allowed = ("both",) if to.columns > own.columns else ("both", "symbols")
    return to if setup.is_built_in and setup.pads in allowed else None


def _arguments(job: Job, name: str, seen: Observation, to: Sizes | None, truth: Callable[[], Any]) -> tuple[Any, ...]:
    setup = job.detectors[name]
    if to is not None:
        problem = resized_problem(seen.problem, to.length, to.columns)
        received = resized(seen.received, to.signal_shape) if setup.reads_received else None
        seen = Observation(problem, received, seen.activity_rate, seen.active_count, seen.key)
    if setup.sees_truth:
        seen = with_truth(seen, resized(truth(), seen.problem.gains.shape[1:]))
    return setup, seen, job.limits, Static(job.channels or bool(job.metrics))


def _detect(setup: Setup, seen: Observation, limits: Limits, with_channels: Static) -> Detection:
    """The compiler drops the work for what is not returned."""
    found = run_detector(setup, seen, limits)
    return Detection(found.scores, found.channels if with_channels.value else None, status=found.status)
