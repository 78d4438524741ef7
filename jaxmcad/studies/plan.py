"""A study's plan: its checked settings, and the job that follows from them at each point of the sweep."""

import dataclasses
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

from jaxmcad.detector import Limits, Setup
from jaxmcad.detectors.decisions import half_is_threshold
from jaxmcad.detectors.functions import Function, definition
from jaxmcad.detectors.names import Choice, resolve, set_up
from jaxmcad.metrics.curves import ErrorCurve
from jaxmcad.metrics.functions import ALWAYS
from jaxmcad.metrics.tally import MetricSums, Tally
from jaxmcad.programs.compiling import Programs
from jaxmcad.studies.batches import channel_rules
from jaxmcad.studies.job import Job
from jaxmcad.studies.settings import TOL_OF, as_plain, describe
from jaxmcad.studies.sources.source import Source, is_function, parameters
from jaxmcad.studies.study import Study
from jaxmcad.studies.sweep import Sweep, checked_sweep

T = TypeVar("T")


class Plan(NamedTuple):
    jobs: list[Job]  # One for each point of the sweep.
    empty: Study
    sweep: Sweep


def make_plan(
    scenario: Any, named: Mapping[str, Choice], grid: Mapping[str, Sequence[Any]], limits: Limits, **shared: Any
) -> Plan:
    """`shared` holds the other fields of `Job` that the user gave."""
    sweep, holds_network = checked_sweep(grid, scenario, named, limits), shared["network_seed"] is not None
    sources = _at_each_point(sweep, sweep.of_scenario, lambda values: Source.of(scenario, values, holds_network))
    choices = {name: _with_parameters(choice, sweep, sweep.of_detectors[name]) for name, choice in named.items()}
    for name in {name for source in sources for name in source.facts.unused} & set(sweep.of_scenario):
        warnings.warn(f"The sweep over {name} changes nothing, because activity_rate is set.", stacklevel=3)
    if shared["channels"] and not all(source.facts.has_channels for source in sources):
        raise ValueError("channels=True needs a function, or a method trial(key), that gives the true channels.")
    shared |= {"sweep": tuple(dict.fromkeys(source.facts.sizes for source in sources)), "programs": Programs()}

    jobs, curves = [], []
    for index, (point, source) in enumerate(zip(sweep.points(), sources, strict=True)):
        known, rate = source.knowledge(), source.facts.activity_rate
        setups = {name: set_up(name, resolve(each[index], rate), known) for name, each in choices.items()}
        readers = {name for name, setup in setups.items() if setup.reads_received}
        own_limits = dataclasses.replace(limits, **sweep.at(point, sweep.of_limits))
        jobs.append(Job(source, setups, limits=own_limits, readers=readers, gives_channels={}, **shared))
        curves += [_empty_curve(jobs[-1], name, sweep.at(point, list(point))) for name in setups]

    settings = {
        "scenario": (definition(scenario) if is_function(scenario) else type(scenario)).__name__,
        "sweep": [[name, values] for name, values in sweep.values.items()],
        "solver": [[name, describe(each)] for name, each in named.items()],
        **{name: shared[name] for name in ("seed", "network_seed", "x64")},
        "tol": limits.tol or 1e-3,
        "max_iterations": limits.max_iterations,
        **_tolerances(jobs[0].detectors, limits),
    }
    # A user's parameter may have the name of one of the study's own settings.
    own = {f"scenario.{n}" if n in settings else n: value for n, value in parameters(scenario).items() if n not in grid}
    return Plan(jobs, Study(tuple(curves), as_plain(own | settings)), sweep)


def by_point(jobs: Sequence[Job]) -> Iterator[tuple[Job, range]]:
    """Each job, with the places of its curves in the study."""
    for index, job in enumerate(jobs):
        yield job, range(index * len(job.detectors), (index + 1) * len(job.detectors))


def _at_each_point(sweep: Sweep, names: Sequence[str], make: Callable[[dict[str, Any]], T]) -> list[T]:
    """Points that agree in these names share one result, and so share its pilot draws and its programs."""
    made: dict[tuple[int, ...], T] = {}
    results = []
    for point in sweep.points():
        key = tuple(point[name] for name in names)
        if key not in made:
            made[key] = make(sweep.at(point, names))
        results.append(made[key])
    return results


def _with_parameters(choice: Choice, sweep: Sweep, names: Sequence[str]) -> list[Choice]:
    return _at_each_point(sweep, names, lambda values: Function.of(choice, **values) if values else choice)


def _empty_curve(job: Job, name: str, point: Mapping[str, Any]) -> ErrorCurve:
    setup, metrics = job.detectors[name], (*ALWAYS, *channel_rules(job, name), *job.metrics)
    tally = Tally.empty()._replace(metrics=dict.fromkeys(metrics, MetricSums()))
    at_half = half_is_threshold(setup, job.source.facts.known_gains)
    return ErrorCurve(name, as_plain(point), {}, 0.0, tally, at_half, sees_truth=setup.sees_truth)


def _tolerances(setups: Mapping[str, Setup], limits: Limits) -> dict[str, float]:
    """The setting `tol` is 0.001 if none was given. For these detectors that is not the same as giving 0.001."""
    return {f"{TOL_OF}{name!r}": limits.tol or each.own_tol for name, each in setups.items() if each.own_tol}
