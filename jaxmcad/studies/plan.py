"""A study's plan: checked settings, the jobs that follow from them, and the loop that adds up their results."""

import collections
import contextlib
import dataclasses
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from jaxmcad.detectors import names as detectors
from jaxmcad.detectors.fingerprint import as_plain, digest, package_of
from jaxmcad.metrics.curves import ErrorCurve, decides_at_half
from jaxmcad.metrics.tally import Marks, Tally
from jaxmcad.programs.compiling import Programs
from jaxmcad.solvers.base import Solver
from jaxmcad.studies.batches import Batch, Detected
from jaxmcad.studies.job import Job
from jaxmcad.studies.padding import padded_sizes
from jaxmcad.studies.source import Source, parameters
from jaxmcad.studies.study import Study
from jaxmcad.studies.workers.cluster import DaskWorkers
from jaxmcad.studies.workers.memory import require_memory, share_memory, signal_bytes
from jaxmcad.studies.workers.threads import LocalWorkers

Workers = LocalWorkers | DaskWorkers
Curves = tuple[ErrorCurve, ...]


class Plan(NamedTuple):
    jobs: list[Job]  # One for each point of the sweep.
    empty: Study


def make_plan(
    scenario: Any,
    named: Mapping[str, detectors.Choice],
    sweep: Mapping[str, Sequence[Any]],
    workers: Workers,
    batch_size: int | None,
    memory_limit: float,
    channels: bool,
    **fixed: Any,
) -> Plan:
    """`fixed` holds the fields of `Job` that all points share."""
    fields = parameters(scenario)
    for name, values in sweep.items():
        if name not in fields:
            raise ValueError(f"sweep names {name!r}, but the scenario has only {', '.join(fields)}.")
        if isinstance(values, str) or not hasattr(values, "__len__") or len(values) == 0:
            raise ValueError(f"sweep must give a list of values for {name}, not {values!r}.")
    points = [dict(zip(sweep, values, strict=True)) for values in itertools.product(*sweep.values())]
    sources = [Source.of(dataclasses.replace(scenario, **point), fixed["network_seed"] is not None) for point in points]
    all_sizes, side_by_side = tuple(source.sizes for source in sources), workers.accelerated
    shared = {"channels": channels, "sweep": all_sizes, "side_by_side": side_by_side, "programs": Programs(), **fixed}
    jobs, curves, limit = [], [], min(memory_limit, workers.memory())
    for point, source in zip(points, sources, strict=True):
        resolved = {name: detectors.resolve(each, source.activity_rate) for name, each in named.items()}
        if channels and not source.has_channels:
            raise ValueError("channels=True needs a scenario whose method trial(key) gives the true channels.")
        may_read_y = channels or not all(isinstance(each, Solver) for each in resolved.values())
        signals = signal_bytes(source.sizes, may_read_y, channels)
        largest = padded_sizes(source.sizes, all_sizes, 0, 1, False) or source.sizes
        threads, size = share_memory(largest, signals, limit, workers.count, batch_size, side_by_side)
        require_memory(source.sizes, size, workers.memory(), side_by_side, signals if channels else 0)
        jobs.append(Job(source, resolved, threads=threads, batch_size=size, readers=set(), **shared))
        curves += [ErrorCurve(name, as_plain(point), {}, 0.0, Tally.empty()) for name in named]
    settings = {
        "scenario": type(scenario).__name__,
        "sweep": [[name, list(values)] for name, values in sweep.items()],
        "solver": [[name, detectors.describe(each)] for name, each in named.items()],
        **fixed,
    }
    if package_of(scenario) != "jaxmcad":
        settings["scenario_code"] = digest(type(scenario), package_of(scenario))
    # A user's field may have the name of one of the study's own settings.
    own = {f"scenario.{n}" if n in settings else n: value for n, value in fields.items() if n not in sweep}
    return Plan(jobs, Study(tuple(curves), as_plain(own | settings)))


def extend(
    study: Study, jobs: Sequence[Job], workers: Workers, trials: int, target_errors: int | None
) -> Iterator[tuple[Study, Curves]]:
    """Run the trials that `study` lacks. After each batch, yield the study and the curves that have just grown."""
    for index, job in enumerate(jobs):
        here = slice(index * len(job.detectors), (index + 1) * len(job.detectors))
        curves = study.curves[here]
        if curves[0].trials >= trials or _reached(curves, target_errors):
            continue
        with contextlib.closing(workers.run(job, range(curves[0].trials, trials))) as batches:
            for batch in batches:
                if len(batch.active):
                    curves = _grown_to_target(curves, batch, target_errors)
                    study = Study(study.curves[: here.start] + curves + study.curves[here.stop :], study.settings)
                    yield study, curves
                if _reached(curves, target_errors):
                    break
                if batch.failure is not None:
                    raise batch.failure.error()


def _errors(curve: ErrorCurve) -> tuple[int, int]:
    """At threshold 0.5, and among the highest scores."""
    return int(curve.tally.at(0.5).errors.sum()), curve.tally.metric("top_k_miss").errors


def _reached(curves: Curves, target: int | None) -> bool:
    return target is not None and all(_errors(curve)[0 if decides_at_half(curve) else 1] >= target for curve in curves)


def _grown_to_target(curves: Curves, batch: Batch, target: int | None) -> Curves:
    """With the batch up to the very trial that reaches the target, so that the end does not depend on batching."""
    whole = _grown(curves, batch, slice(len(batch.active)))
    if target is None or any(max(_errors(curve)) < target for curve in whole):
        return whole
    for trial in range(len(batch.active)):
        curves = _grown(curves, batch, slice(trial, trial + 1))
        if _reached(curves, target):
            break
    return curves


def _grown(curves: Curves, batch: Batch, trials: slice) -> Curves:
    pairs = zip(curves, batch.detected, strict=True)
    return tuple(_with(curve, result, batch.active[trials], trials) for curve, result in pairs)


def _with(curve: ErrorCurve, result: Detected, active: Marks, trials: slice) -> ErrorCurve:
    tally = curve.tally.add(result.scores[trials], active)
    for name, terms in result.channel_errors.items():
        tally = tally.add_ratio(name, terms[trials])
    return dataclasses.replace(
        curve,
        statuses=dict(collections.Counter(curve.statuses) + collections.Counter(result.statuses[trials].tolist())),
        seconds=curve.seconds + float(result.seconds[trials].sum()),
        padded_trials=curve.padded_trials + int(result.padded[trials].sum()),
        tally=tally,
        fractions=curve.fractions is not False and result.fractions,
    )
