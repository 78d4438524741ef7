"""One batch of trials: drawn, detected and measured. This is what a thread or a cluster's worker runs."""

import collections
import functools
import threading
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmcad.detector import Detection
from jaxmcad.detectors.decisions import Marks, Scores, half_is_threshold
from jaxmcad.detectors.failure import Failure
from jaxmcad.metrics.functions import ALWAYS, AT_HALF, TOP_K, Metric, as_ratio, by_device, channel_error
from jaxmcad.programs import clock
from jaxmcad.studies.detecting import detections
from jaxmcad.studies.job import Job
from jaxmcad.studies.sketch import SKETCHED_TRIALS, Sketch, nudged, sketch_of
from jaxmcad.studies.trials import Trials


class Result(NamedTuple):
    """One detector on one trial."""

    scores: Scores  # Of each device, as they are counted.
    active: Marks
    status: str
    seconds: float
    padded: bool
    metrics: dict[str, tuple[float, float]]
    sketch: Sketch | None


class Batch(NamedTuple):
    """After a failure, it holds only the trials before it, which every detector and metric has done."""

    trials: int
    results: list[list[Result]]  # For each detector.
    failure: Failure | None


def run_batch(
    job: Job,
    numbers: range,
    device: Any = None,
    stop: threading.Event | None = None,
    in_order: Callable[[Callable[[], None]], None] | None = None,
) -> Batch:
    """These trials, each from a key that depends on the seed and its number alone.

    Once `stop` is set, nobody is waiting for the result. `in_order` runs the part with the user's plain functions.
    """
    plain = [name for name, setup in job.detectors.items() if not setup.is_traceable]

    def call_users_code() -> None:
        with jax.enable_x64(job.x64), jax.default_device(device):  # Each thread has its own settings.
            for name in plain:
                work.detect(name)
            for name in job.detectors:
                work.measure(name, job.metrics)

    with jax.enable_x64(job.x64), jax.default_device(device):
        work = _Work(job, Trials(job, numbers), stop or threading.Event())
        if job.nudge:
            work.trials.problems = [nudged(problem, job.nudge) for problem in work.trials.problems]
        for name in job.detectors:
            if name not in plain:
                work.detect(name)
            elif name in job.readers:
                work.trials.received(0)  # Now, while other threads can draw theirs too.
    if plain or job.metrics:
        in_order(call_users_code) if in_order else call_users_code()
    results = [[work.result(name, index) for index in range(work.count)] for name in job.detectors]
    return Batch(work.count, results, work.failure)


def our_metrics(job: Job, name: str) -> dict[str, Metric]:
    """If only the whole curve will show whether 0.5 is a threshold, the channel error is kept for both rules."""
    at_half = half_is_threshold(job.detectors[name], job.source.known_gains)
    rules = {rule: half for rule, half in ((AT_HALF, True), (TOP_K, False)) if job.channels and at_half in (half, None)}
    return ALWAYS | {rule: functools.partial(channel_error, at_half=half) for rule, half in rules.items()}


class _Work:
    def __init__(self, job: Job, trials: Trials, stop: threading.Event) -> None:
        self.job, self.trials, self.stop, self.count = job, trials, stop, len(trials.numbers)
        self.failure: Failure | None = None
        self.found: dict[str, list[tuple[tuple[Detection, bool], float]]] = {}
        self.measured: dict[str, dict[str, list[Any]]] = collections.defaultdict(dict)

    def detect(self, name: str) -> None:
        self.found[name] = self._collect(f"Detector {name!r}", detections(self.job, name, self.trials))
        self.measure(name, our_metrics(self.job, name))

    def measure(self, name: str, metrics: Mapping[str, Metric]) -> None:
        def values(function: Metric, is_users: bool) -> Iterator[tuple[float, float]]:
            for index, ((found, _), _) in enumerate(self.found[name]):
                yield as_ratio(function(jax.tree.map(np.copy, found) if is_users else found, self.trials.trial(index)))

        for metric, function in metrics.items():
            what = f"Metric {metric!r} of detector {name!r}"
            self.measured[name][metric] = self._collect(what, values(function, metric in self.job.metrics))

    def result(self, name: str, index: int) -> Result:
        (found, padded), seconds = self.found[name][index]
        metrics = {metric: values[index][0] for metric, values in self.measured[name].items()}
        trial, sketch = self.trials.trial(index), None
        if self.trials.numbers[index] < SKETCHED_TRIALS:
            sketch = sketch_of(self.job, name, trial, found, {each: metrics[each] for each in self.job.metrics})
        return Result(*by_device(found, trial), found.status.name, seconds, padded, metrics, sketch)

    def _collect(self, what: str, values: Iterator[Any]) -> list[tuple[Any, float]]:
        """Each trial's value and its seconds. An error ends the batch at its trial."""
        done: list[tuple[Any, float]] = []
        try:
            while len(done) < self.count and not self.stop.is_set():
                start = clock.now()
                done.append((next(values), clock.now() - start))
        except Exception as error:
            self.failure = Failure.of(f"{what} failed on trial {self.trials.numbers[len(done)]}", error)
        self.count = len(done)
        return done
