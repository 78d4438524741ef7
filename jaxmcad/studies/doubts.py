"""Warnings about a finished study whose figures are right, but may not be of what the user meant."""

import collections
import warnings
from collections.abc import Iterator

import numpy as np

from jaxmcad.metrics.curves import label
from jaxmcad.status import INVALID, Outcome
from jaxmcad.studies.plan import Plan, by_point
from jaxmcad.studies.sketch import EXTRAS, FADING, HIDDEN, INSTANCE
from jaxmcad.studies.study import Study


def warn_of_doubts(study: Study, plan: Plan) -> None:
    for check in (_flat_sweeps, _invalid_problems, _of_functions):
        for doubt in dict.fromkeys(check(study, plan)):
            warnings.warn(doubt, stacklevel=3)


def _flat_sweeps(study: Study, plan: Plan) -> Iterator[str]:
    """A parameter that nothing reads would give a flat line with no word."""
    sweep = plan.sweep
    # Close rates can give the same few trials.
    explained = {*(name for names in sweep.of_detectors.values() for name in names), "activity_rate"}
    parts = INSTANCE, EXTRAS, FADING, HIDDEN
    for name in set(sweep.of_scenario) - explained:
        instances = collections.defaultdict(set)
        for curve in study.curves:
            others = repr([value for other, value in curve.point.items() if other != name])
            instances[others].add(repr([[each.get(part) for part in parts] for each in curve.sketch]))
        if len({repr(c.point[name]) for c in study.curves}) > 1 and all(len(each) == 1 for each in instances.values()):
            yield f"Every value of {name} in the sweep gives the same first trials. Does it have any effect?"


def _invalid_problems(study: Study, plan: Plan) -> Iterator[str]:
    for name in INVALID:
        if any(name in curve.statuses for curve in study.curves):
            yield f"Some trials have an invalid problem, and still count in the rates: {Outcome[name].value}"


def _of_functions(study: Study, plan: Plan) -> Iterator[str]:
    """The pilot draws of a function are few, so the trials themselves are looked at too."""
    for job, places in by_point(plan.jobs):
        curve = study.curves[places.start]
        if job.source.traceable is not None or curve.trials < 2:
            continue
        if len({repr(each[INSTANCE]) for each in curve.sketch if INSTANCE in each}) == 1:
            yield "The first trials are all the same. The scenario must draw from the generator that it is given."
        told, devices = job.source.facts.activity_rate, job.sizes.devices
        mean, square = (each[0, 0] / curve.trials for each in (curve.tally.devices, curve.tally.devices_squared))
        chance = 5 * np.sqrt(max(square - mean**2, told * devices) / curve.trials)  # Five standard errors.
        if abs(mean - told * devices) > chance + 0.25 * mean:
            yield (
                f"Detectors were told an activity rate of {told:.3g}, but {mean / devices:.3g} of the devices were "
                f"active in the trials of {label(curve)}. State the rate as the scenario's parameter activity_rate."
            )
