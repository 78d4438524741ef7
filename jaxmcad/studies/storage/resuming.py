"""Resuming a study. Its settings are compared as text, and its code by running the first trials again."""

import dataclasses
import functools
import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from jaxmcad.detectors.failure import DetectorError
from jaxmcad.detectors.names import Choice
from jaxmcad.files.writing import PathLike, require_writable
from jaxmcad.metrics.curves import ErrorCurve
from jaxmcad.metrics.functions import AT_HALF, TOP_K
from jaxmcad.studies import settings, sketch
from jaxmcad.studies.job import Job
from jaxmcad.studies.plan import Plan, by_point
from jaxmcad.studies.sketch import ANSWER, CHANNELS, DRAWN, METRIC, SCORES, SETTING, SMALL_SCORES, Sketch
from jaxmcad.studies.sources.source import defaults
from jaxmcad.studies.storage.study_file import read_study
from jaxmcad.studies.study import Study
from jaxmcad.version import __version__

Rerun = Callable[[Job, int], list[list[Sketch]]]  # The first trials' sketches, for each detector.
_LIKE_A_NUDGE = 5  # Rounding is taken to explain a change of up to so many times what a nudge does.


def resume(path: PathLike, plan: Plan, scenario: Any, named: Mapping[str, Choice], rerun: Rerun) -> Study:
    """The study in the file, which must be the one that is planned; or the empty one if there is no file yet."""
    require_writable(path, (".npz",))
    if not os.path.exists(path):
        return plan.empty
    stored, version = read_study(path)
    file = _File(repr(os.fspath(path)), version, settings.with_other_digests(stored.settings, plan.empty.settings))
    causes = settings.differences(stored.settings, plan.empty.settings, defaults(scenario), named)
    if causes:
        raise file.refusal(*causes)
    if len(stored.curves) != len(plan.empty.curves):
        raise file.refusal(f"it has {len(stored.curves)} curves, and its settings give {len(plan.empty.curves)}")
    curves, notes = list(plan.empty.curves), list[str]()
    for job, places in by_point(plan.jobs):
        count = min(stored.curves[places.start].trials, sketch.SKETCHED_TRIALS)
        if not count:
            continue
        runs = _Runs(job, count, rerun)
        for index, name in zip(places, job.detectors, strict=True):
            old, empty = stored.curves[index], curves[index]
            notes += _unchecked(file, old, runs, name)
            notes += _compared(file, old.sketch, runs, name, settings.CODE not in settings.describe(named[name]))
            tally = old.tally._replace(metrics=empty.tally.metrics | old.tally.metrics)
            merged = sketch.merged(old.sketch, runs.first[name])
            curves[index] = dataclasses.replace(old, point=empty.point, tally=tally, sketch=merged)
    for note in dict.fromkeys(notes):
        warnings.warn(note, stacklevel=3)
    return Study(tuple(curves), plan.empty.settings)


class _File(NamedTuple):
    name: str
    version: str
    other_digests: list[str]

    def refusal(self, *causes: str) -> ValueError:
        return ValueError(f"{self.name} holds another study: {'; '.join(causes)}. Choose another output.")


class _Runs:
    """The sketches of one point's first trials today, by detector. Only a difference calls for more than one run."""

    def __init__(self, job: Job, count: int, rerun: Rerun) -> None:
        self.job, self.count, self.rerun = job, count, rerun
        self.first = self._run(job)

    @functools.cached_property
    def second(self) -> dict[str, list[Sketch]]:
        return self._run(self.job)

    @functools.cached_property
    def nudged(self) -> list[dict[str, list[Sketch]]]:
        """Both ways, so that one of them tips any decision that rounding could."""
        try:
            return [self._run(self.job._replace(nudge=sign * sketch.NUDGE)) for sign in (1, -1)]
        except DetectorError:  # The user's code may insist on exact signatures.
            return []

    def _run(self, job: Job) -> dict[str, list[Sketch]]:
        return dict(zip(job.detectors, self.rerun(job, self.count), strict=True))


def _unchecked(file: _File, old: ErrorCurve, runs: _Runs, name: str) -> Iterator[str]:
    """A warning for each thing that the file is too old to show."""
    job, parts = runs.job, old.sketch[0] if old.sketch else {}
    ours, unknown = job.detectors[name].is_built_in, []
    if not parts and not (ours and job.source.is_ours and not job.metrics):
        unknown.append("your code")
    elif not parts and file.version != __version__:
        yield f"{file.name} was begun by jaxmcad {file.version}; this is {__version__}."
    counted = any(old.tally.metric(each).trials for each in (AT_HALF, TOP_K))
    if parts and CHANNELS not in parts and counted and not ours and runs.first[name][0].get(CHANNELS):
        unknown.append(f"the channel estimator of {name!r}")
    for what in unknown:
        yield f"{file.name} is too old for {what} to be checked. Make sure that it has not changed."
    # The only large arrays of our scenarios are the signatures, which the instances show.
    if not (parts and job.source.is_ours or any(part.startswith(SETTING) for part in parts)):
        for setting in file.other_digests:
            yield (
                f"An array in {setting} differs from that in {file.name}, which is too old to show whether only by "
                "rounding. Make sure that you have not changed it."
            )


def _compared(file: _File, old: Sequence[Sketch], runs: _Runs, name: str, is_described: bool) -> Iterator[str]:
    """A warning for each difference that the study can go on with. Any other is refused.

    `is_described` says that the settings hold all of the detector's options.
    """
    job, new, ours = runs.job, runs.first[name], runs.job.detectors[name].is_built_in
    tolerance = max(job.limits.tol or 0, 1e-3) * (10 if ours else 1)  # Our options have been compared already.
    changed = {part: change for part, change in sketch.changes(old, new, tolerance).items() if change > 1}

    def moved(part: str, run: Mapping[str, list[Sketch]]) -> float:
        return sketch.changes(new, run[name], tolerance)[part]

    def is_rounding(part: str) -> bool:
        if sketch.rounded_alike(old, new):
            return False
        if ours and is_described and part in ANSWER:
            return True
        return any(changed[part] <= _LIKE_A_NUDGE * moved(part, run) for run in runs.nudged)

    arrays = [f"{part.removeprefix(SETTING)} has other values" for part in changed if part.startswith(SETTING)]
    if arrays:
        raise file.refusal(*arrays)
    if changed.keys() & DRAWN:
        raise file.refusal("the first trials are other instances, so the scenario or JAX's random stream has changed")
    # A metric follows the detector's answer, so it can be judged only while that stays the same.
    metrics = [] if changed.keys() & {SCORES, CHANNELS} else [part for part in changed if part.startswith(METRIC)]
    for part in [part for part in ANSWER if part in changed] + metrics:
        result = SCORES if part == SMALL_SCORES else part
        what = f"detector {name!r} gives other {result}" if part in ANSWER else f"{part} gives other values"
        if moved(part, runs.second) > 1:
            yield f"In each run, {what}, so it cannot be checked against {file.name}. The study goes on."
            if part == SCORES:
                return
        elif part in ANSWER and ours and file.version != __version__:
            yield f"Since jaxmcad {file.version} wrote {file.name}, {what}. The study goes on with both."
        elif is_rounding(part):
            yield f"Here {what} than in {file.name}, as rounding on another processor or JAX can. The study goes on."
        else:
            raise file.refusal(f"{what} on the first trials")
