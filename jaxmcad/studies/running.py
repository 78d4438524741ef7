"""The loop that adds up a study's batches."""

import collections
import contextlib
import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from jaxmcad.metrics.curves import ErrorCurve, decides_at_half
from jaxmcad.studies.batches import Batch, Result
from jaxmcad.studies.job import Job
from jaxmcad.studies.plan import by_point
from jaxmcad.studies.sketch import Sketch
from jaxmcad.studies.study import Study
from jaxmcad.studies.workers.cluster import DaskWorkers
from jaxmcad.studies.workers.threads import LocalWorkers

Workers = LocalWorkers | DaskWorkers
Curves = tuple[ErrorCurve, ...]


def extend(
    study: Study, jobs: Sequence[Job], workers: Workers, trials: int, target_errors: int | None
) -> Iterator[tuple[Study, Curves]]:
    """Run the trials that `study` lacks. After each batch, yield the study and the curves that have just grown."""
    for job, here in by_point(jobs):
        curves = study.curves[here.start : here.stop]
        if curves[0].trials >= trials or _reached(curves, target_errors):
            continue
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
    with contextlib.closing(workers.run(job, range(count))) as batches:
        for batch in batches if count else ():
            if batch.failure is not None:
                raise batch.failure.error()
            for own, results in zip(sketches, batch.results, strict=True):
                own += [each.sketch for each in results if each.sketch]
    return sketches


def _errors(curve: ErrorCurve) -> tuple[int, float]:
    """At threshold 0.5, and among the highest scores."""
    return int(curve.tally.at(0.5).errors.sum()), curve.tally.metric("top_k_miss").errors


def _reached(curves: Curves, target: int | None) -> bool:
    return target is not None and all(_errors(curve)[0 if decides_at_half(curve) else 1] >= target for curve in curves)


def _grown_to_target(curves: Curves, batch: Batch, target: int | None) -> Curves:
    """With the batch up to the very trial that reaches the target, so that the end does not depend on batching."""

    def grown(curves: Curves, trials: slice) -> Curves:
        pairs = zip(curves, batch.results, strict=True)
        return tuple(_with(curve, results[trials]) for curve, results in pairs)

    whole = grown(curves, slice(None))
    if target is None or any(max(_errors(curve)) < target for curve in whole):
        return whole
    for trial in range(batch.trials):
        curves = grown(curves, slice(trial, trial + 1))
        if _reached(curves, target):
            break
    return curves


def _with(curve: ErrorCurve, results: list[Result]) -> ErrorCurve:
    scores, active, statuses, seconds, padded, metrics, sketches = zip(*results, strict=True)
    terms = {name: np.array([each[name] for each in metrics]).T for name in metrics[0]}
    return dataclasses.replace(
        curve,
        statuses=dict(collections.Counter(curve.statuses) + collections.Counter(statuses)),
        seconds=curve.seconds + sum(seconds),
        tally=curve.tally.add(np.stack(scores), np.stack(active), terms),
        padded_trials=curve.padded_trials + sum(padded),
        sketch=(*curve.sketch, *filter(None, sketches)),
    )
