"""One batch of trials: drawn, detected and measured. This is what a thread or a cluster's worker runs."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmcad.declaring import Marks, Scores
from jaxmcad.detectors.decisions import are_fractions, channel_variances, fits_powers
from jaxmcad.detectors.failure import Failure
from jaxmcad.detectors.functions import definition
from jaxmcad.metrics.channel_error import error_and_energy
from jaxmcad.metrics.functions import (
    CHANNEL_ERROR,
    Metric,
    as_ratio,
    by_device,
    decision_errors,
    decisions_from_scores,
    made_and_expected,
    several_sent,
    top_k_metrics,
)
from jaxmcad.metrics.ledger import Terms
from jaxmcad.problem import keeping_float64
from jaxmcad.programs.mapped import rows_of, stacked
from jaxmcad.status import OUTCOMES, Outcome
from jaxmcad.studies.detecting import Detections, detections
from jaxmcad.studies.job import Job
from jaxmcad.studies.sketch import Sketch, sketch_of, sketched_trials
from jaxmcad.studies.sources import function
from jaxmcad.studies.trials import LazyTrial, Trials


class Results(NamedTuple):
    """One detector on the trials of a batch."""

    scores: Scores  # Of each device, as they are counted.
    active: Marks
    codes: Int[np.ndarray, "trials"]  # Of the statuses.
    seconds: Float[np.ndarray, "trials"]
    padded: Bool[np.ndarray, "trials"]
    warm: Bool[np.ndarray, "trials"]
    metrics: dict[str, Terms]
    made_and_expected: Terms | None  # The errors, if its scores may be probabilities.
    sketches: list[Sketch]  # Of as many as are among the study's first trials.

    def part(self, rows: slice) -> "Results":
        return Results(*rows_of(self[:-1], rows), self.sketches[rows])  # type: ignore[call-arg]


class Batch(NamedTuple):
    """After a failure, it holds only the trials before it, which every detector and metric has done."""

    trials: int
    results: list[Results]  # For each detector, unless there are no trials.
    failure: Failure | None
    seconds: float  # What a shorter batch would save: not an accelerator's time, since it computes spare rows too.


def run_batch(job: Job, numbers: range, stop: threading.Event | None = None, turn: Any = None) -> Batch:
    """All three stages in this thread. If there is a lock `turn`, the user's plain functions are called under it."""
    work, turn = Work(job, numbers, stop), turn or contextlib.nullcontext()
    with turn:
        work.call_scenario()
    work.run_programs()
    with turn:
        return work.finish()


class Work:
    """A batch in three stages. The first and the last call the user's plain functions, and the second never does."""

    def __init__(self, job: Job, numbers: range, stop: threading.Event | None = None) -> None:
        """Once `stop` is set, nobody is waiting for the result."""
        self.job, self.numbers, self.stop = job, numbers, stop or threading.Event()
        self.count, self.seconds = len(numbers), 0.0  # A failure lowers the count to the trials before it.
        self.failure: Failure | None = None
        self.given: list[Any] = []
        self.found: dict[str, Detections] = {}
        self.completed: dict[str, Detections] = {}  # For the user's metrics: with decisions, and channel estimates.
        self.measured: dict[str, dict[str, Terms]] = {}

    def call_scenario(self) -> None:
        job = self.job
        if job.source.traceable is None:
            drawn = function.trials(job.source.given, job.source.layout, job.seed, self.numbers)
            with self._timed(), keeping_float64(job.x64 and not job.users_x64):
                self.given = self._collect(f"Scenario {definition(job.source.given).__name__!r}", drawn)

    def run_programs(self) -> None:
        with contextlib.nullcontext() if self.job.side_by_side else self._timed():
            self._run_programs()

    def _run_programs(self) -> None:
        if not self.count:
            return
        given = stacked(self.given) if self.given else None
        self.trials, self.given = Trials(self.job, self.numbers[: self.count], given), []
        self._require_one_sequence()
        for name, setup in self.job.detectors.items():
            if setup.is_traceable:
                self._detect(name)
            elif name in self.job.readers:
                self.trials.received(0)  # Now, while other threads can draw theirs too.

    def finish(self) -> Batch:
        with self._timed():
            self._call_detectors_and_metrics()
        results = [self._results(name) for name in self.job.detectors] if self.count else []
        return Batch(self.count, results, self.failure, self.seconds)

    @contextlib.contextmanager
    def _timed(self) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.seconds += time.perf_counter() - start

    def _call_detectors_and_metrics(self) -> None:
        for name, setup in self.job.detectors.items():
            if not setup.is_traceable:
                self._detect(name)
        for name in self.job.detectors if self.count else ():
            self._measure_users(name, self.job.metrics)

    def _require_one_sequence(self) -> None:
        if not self.job.source.is_ours and (fault := several_sent(self.trials.sent, self.job.sizes.sequences)):
            self._fail("The scenario", *fault)

    def _detect(self, name: str) -> None:
        if not self.count:
            return
        coming = detections(self.job, name, self.trials, self.count)
        parts = self._collect(f"Detector {name!r}", coming, lambda part: len(part.scores))
        if not self.count:
            return
        self.found[name] = Detections.joined(parts)
        self._measure_ours(name)

    def _measure_ours(self, name: str) -> None:
        found = self.found[name]
        try:
            truth = self.trials.truth(self.count)
            metrics = top_k_metrics(found.scores, truth)
            if found.decisions is not None:
                metrics |= decision_errors(found.scores, found.decisions, truth)
            if self.job.keeps_channels:
                trials = self.trials.trial(slice(0, self.count))
                found = self._completed(name, found, trials)
            if self.job.channels:
                metrics[CHANNEL_ERROR] = self._channel_error(found, trials)
            if self.job.metrics:
                self.completed[name] = found
            self.measured[name] = {metric: np.array(terms, float).T for metric, terms in metrics.items()}
        except Exception as error:  # They take all trials at once, so none of them is done.
            self._fail(f"Measuring detector {name!r}", 0, error)

    def _channel_error(self, found: Any, trials: Any) -> tuple[Any, Any]:
        sizes, bases = self.job.sizes, trials.problem.channel_basis
        each = zip(found.channels, trials.channels, [None] * self.count if bases is None else bases, strict=True)
        terms = np.array([error_and_energy(*trial, sizes.hypotheses, sizes.channels_on_symbols) for trial in each])
        return terms[:, 0], terms[:, 1]

    def _completed(self, name: str, found: Detections, trials: LazyTrial) -> Detections:
        """With what the detector does not give by itself."""
        setup, known_gains, decisions = self.job.detectors[name], self.job.source.facts.known_gains, found.decisions
        if decisions is None:
            fractions = are_fractions(setup, known_gains, found.scores)
            decisions = decisions_from_scores(found.scores, self.trials.truth(self.count), fractions)
        if self.job.channels and found.channels[0] is None:
            activity = channel_variances(setup, known_gains, found.scores, decisions, self.job.sizes.hypotheses)
            found = found._replace(channels=list(trials.channels_at(activity, fits_powers(setup, known_gains))))
        return found._replace(decisions=decisions)

    def _measure_users(self, name: str, metrics: Mapping[str, Metric]) -> None:
        def values(measure: Metric) -> Iterator[tuple[float, float]]:
            for index in range(self.count):
                found = jax.tree.map(np.copy, self.completed[name].one(index))
                yield as_ratio(measure(found, self.trials.trial(index)))

        for metric, measure in metrics.items():
            terms = self._collect(f"Metric {metric!r} of detector {name!r}", values(measure))
            self.measured[name][metric] = np.reshape(terms, (-1, 2))

    def _results(self, name: str) -> Results:
        found, count, trials = self.found[name], self.count, self.trials
        found, metrics = found.first(count), {metric: terms[:count] for metric, terms in self.measured[name].items()}
        sketches, sketched = [], min(count, sketched_trials(self.job) - self.numbers.start)
        few = trials.first(sketched) if sketched > 0 else trials
        for index in range(sketched):
            own = {metric: metrics[metric][index].tolist() for metric in self.job.metrics}
            sketches.append(sketch_of(self.job, name, few.trial(index), found.one(index), own))
        codes = found.codes
        if trials.validity is not None:  # A user's detector does not check its problem.
            validity = trials.validity[:count]
            codes = np.where(validity == OUTCOMES.index(Outcome.returned), codes, validity)
        counted = by_device(found.scores, trials.truth(count))
        expected = self._expected(name, found.scores, counted)
        return Results(*counted, codes, found.seconds, found.padded, found.warm, metrics, expected, sketches)

    def _expected(self, name: str, scores: Scores, devices: tuple[Scores, Marks]) -> Terms | None:
        setup, known_gains = self.job.detectors[name], self.job.source.facts.known_gains
        if setup.scores_are != "probabilities" and not (setup.scores_are == "unknown" and known_gains):
            return None
        return made_and_expected(scores, devices, self.job.sizes.hypotheses, are_fractions(setup, known_gains, scores))

    def _collect(self, what: str, parts: Iterator[Any], size: Callable[[Any], int] = lambda part: 1) -> list[Any]:
        """The parts, each of which covers `size` trials. An error ends the batch at its trial."""
        collected, done = [], 0
        try:
            while done < self.count and not self.stop.is_set():
                collected.append(next(parts))
                done += size(collected[-1])
        except Exception as error:
            self._fail(what, done, error)
        self.count = done
        return collected

    def _fail(self, what: str, index: int, error: Exception) -> None:
        self.count, self.failure = index, Failure.of(f"{what} failed on trial {self.numbers[index]}", error)
