"""The loop that adds up a study's batches."""

import collections
import contextlib
import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from jaxmcad.metrics.curves import OWN_DECISIONS, ErrorCurve, counted, decided_by
from jaxmcad.metrics.functions import RATES
from jaxmcad.status import OUTCOMES
from jaxmcad.studies.batches import Batch, Results
from jaxmcad.studies.job import Job
from jaxmcad.studies.plan import by_point
from jaxmcad.studies.sketch import Sketch
from jaxmcad.studies.study import Study
from jaxmcad.studies.workers.cluster import DaskWorkers
from jaxmcad.studies.workers.threads import LocalWorkers

Workers = LocalWorkers | DaskWorkers
Curves = tuple[ErrorCurve, ...]
_PREPARED_TOGETHER = 8  # Points. Their programs compile side by side, which keeps more cores busy.


def extend(
    study: Study, jobs: Sequence[Job], workers: Workers, trials: int, target_errors: int | None
) -> Iterator[tuple[Study, Curves]]:
    """Run the trials that `study` lacks. After each batch, yield the study and the curves that have just grown."""
    points = []
    for job, here in by_point(jobs):
        curves = study.curves[here.start : here.stop]
        if curves[0].trials < trials and not _reached(curves, target_errors):
            points.append((job, here, curves))
    for index, (job, here, curves) in enumerate(points):
        if index % _PREPARED_TOGETHER == 0:
            coming = points[index : index + _PREPARED_TOGETHER]
            workers.prepare([(later, first.trials) for later, _, (first, *_) in coming])
        with contextlib.closing(workers.run(job, range(curves[0].trials, trials))) as batches:
            for batch in batches:
                if batch.trials:
                    curves = _grown_to_target(curves, batch, target_errors)
                    study = Study(study.curves[: here.start] + curves + study.curves[here.stop :], study.settings)
                    yield study, curves
                if _reached(curves, target_errors):
                    break
                if batch.failure is not None:
                    raise batch.failure.error()


def first_sketches(workers: Workers, job: Job, count: int) -> list[list[Sketch]]:
    """For each detector, those of the first `count` trials."""
    sketches: list[list[Sketch]] = [[] for _ in job.detectors]
    workers.prepare([(job, 0)])
    with contextlib.closing(workers.run(job, range(count))) as batches:
        for batch in batches if count else ():
            if batch.failure is not None:
                raise batch.failure.error()
            for own, results in zip(sketches, batch.results, strict=True):
                own += results.sketches
    return sketches


def _errors(curve: ErrorCurve) -> tuple[float, float]:
    """Of its decisions or at threshold 0.5, and among the highest scores."""
    tally, decides = curve.tally, decided_by(curve) == OWN_DECISIONS
    decided = sum(tally.metric(name).errors for name in RATES) if decides else tally.at(0.5).errors.sum()
    return decided, tally.metric("top_k_miss").errors


def _reached(curves: Curves, target: int | None) -> bool:
    return target is not None and all(_errors(curve)[0 if decided_by(curve) else 1] >= target for curve in curves)


def _grown_to_target(curves: Curves, batch: Batch, target: int | None) -> Curves:
    """With the batch up to the very trial that reaches the target, so that the end does not depend on batching."""
    whole = tuple(map(_with, curves, batch.results))
    if target is None or any(max(_errors(curve)) < target for curve in whole):
        return whole
    for trial in range(batch.trials):
        curves = tuple(map(_with, curves, (each.part(slice(trial, trial + 1)) for each in batch.results)))
        if _reached(curves, target):
            break
    return curves


def _with(curve: ErrorCurve, results: Results) -> ErrorCurve:
    statuses = collections.Counter(curve.statuses)
    statuses.update(OUTCOMES[code].name for code in results.codes.tolist())
    times = np.column_stack([np.where(results.padded, np.nan, results.seconds), results.warm])
    if results.made_and_expected is not None:
        curve = dataclasses.replace(curve, made_and_expected=curve.made_and_expected.add(*results.made_and_expected.T))
    return dataclasses.replace(
        counted(curve, results.scores, results.active, results.metrics, times),
        statuses=dict(statuses),
        seconds=curve.seconds + float(results.seconds.sum()),
        padded_trials=curve.padded_trials + int(results.padded.sum()),
        sketch=(*curve.sketch, *results.sketches),
    )
