"""Resuming a study. Its settings are compared as text, and its code by running the first trials again."""

import dataclasses
import os
import warnings
from collections.abc import Callable, Mapping
from typing import Any

from jaxmcad.detectors.names import Choice
from jaxmcad.files.writing import PathLike, require_writable
from jaxmcad.programs.names import is_our_code
from jaxmcad.studies import settings, sketch
from jaxmcad.studies.job import Job
from jaxmcad.studies.plan import Plan, by_point
from jaxmcad.studies.sketch import INSTANCE, SCORES, SKETCHED_TRIALS, Sketch
from jaxmcad.studies.storage.study_file import read_study
from jaxmcad.studies.study import Study
from jaxmcad.version import __version__

Rerun = Callable[[Job, int], list[list[Sketch]]]  # The first trials' sketches, for each detector.


def resume(path: PathLike, plan: Plan, scenario: Any, named: Mapping[str, Choice], rerun: Rerun) -> Study:
    """The study in the file, which must be the one that is planned; or the empty one if there is no file yet."""
    require_writable(path, (".npz",))
    if not os.path.exists(path):
        return plan.empty
    (stored, version), file, notes = read_study(path), repr(os.fspath(path)), []

    def refuse(*causes: str) -> None:
        raise ValueError(f"{file} holds another study: {'; '.join(causes)}. Choose another output.")

    if found := settings.differences(stored.settings, plan.empty.settings, scenario, named):
        refuse(*found)
    if len(stored.curves) != len(plan.empty.curves):
        refuse(f"it has {len(stored.curves)} curves, and its settings give {len(plan.empty.curves)}")
    curves = list(stored.curves)
    for job, places in by_point(plan.jobs):
        count = min(curves[places.start].trials, SKETCHED_TRIALS)
        first, second = rerun(job, count), None
        for column, (index, name) in enumerate(zip(places, job.detectors, strict=True)):
            old, new, ours = curves[index].sketch, first[column], is_our_code(job.detectors[name])
            tolerance = max(job.limits.tol or 0, 1e-3) * (10 if ours else 1)  # Our options have been compared already.
            if count and not old and not (ours and job.source.is_ours and not job.metrics):
                notes.append(f"{file} is too old for your code to be checked. Make sure that it has not changed.")
            elif count and not old and version != __version__:
                notes.append(f"{file} was begun by jaxmcad {version}; this is {__version__}.")
            if changed := list(sketch.differences(old, new, tolerance)):
                part = changed[0] if INSTANCE not in changed else INSTANCE
                what = f"detector {name!r} gives other scores" if part == SCORES else f"{part} gives other values"
                if part == INSTANCE:
                    refuse("the first trials are other instances, so the scenario or JAX's random stream has changed")
                second = second or rerun(job, count)
                if part in sketch.differences(new, second[column], tolerance):
                    notes.append(f"In each run, {what}, so it cannot be checked against {file}. The study goes on.")
                elif part == SCORES and ours and version != __version__:
                    notes.append(f"Since jaxmcad {version} wrote {file}, {what}. The study goes on with both.")
                else:
                    refuse(f"{what} on the first trials")
            # A metric that is left out of this run keeps its sketch for the next.
            merged = tuple((old[trial] if trial < len(old) else {}) | each for trial, each in enumerate(new))
            empty = plan.empty.curves[index]
            tally = curves[index].tally._replace(metrics=empty.tally.metrics | curves[index].tally.metrics)
            grown = dataclasses.replace(curves[index], point=empty.point, tally=tally, sketch=merged)
            curves[index] = grown if count else empty
    for note in dict.fromkeys(notes):
        warnings.warn(note, stacklevel=3)
    return Study(tuple(curves), plan.empty.settings)
