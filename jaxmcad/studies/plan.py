"""A study's plan: its checked settings, and the job that follows from them at each point of the sweep."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

from jaxmcad.detector import Limits
from jaxmcad.detectors.decisions import half_is_threshold
from jaxmcad.detectors.functions import Function, definition
from jaxmcad.detectors.names import Choice, resolve, set_up
from jaxmcad.metrics.curves import ErrorCurve
from jaxmcad.metrics.functions import ALWAYS, CHANNEL_ERROR
from jaxmcad.metrics.tally import MetricSums, Tally
from jaxmcad.programs.compiling import Programs
from jaxmcad.studies.job import Job
from jaxmcad.studies.settings import CODE, OPTIONS_OF, REVISION_OF, SOURCE_OF, TOL_OF, as_plain, describe, other_options
from jaxmcad.studies.sketch import METRIC
from jaxmcad.studies.source_text import digest_of
from jaxmcad.studies.sources.source import Source, defaults, is_function, parameters
from jaxmcad.studies.study import Study
from jaxmcad.studies.sweep import Sweep, checked_sweep
from jaxmcad.version import is_built_in

T = TypeVar("T")


class Plan(NamedTuple):
    jobs: list[Job]  # One for each point of the sweep.
    empty: Study
    sweep: Sweep
    defaults: dict[str, Any]  # Of the scenario's options, which an older file may lack.


def make_plan(
    scenario: Any,
    named: Mapping[str, Choice],
    grid: Mapping[str, Sequence[Any]],
    limits: Limits,
    timed: bool = False,
    **shared: Any,
) -> Plan:
    """`shared` holds the other fields of `Job` that the user gave."""
    sweep, holds_network = checked_sweep(grid, scenario, named, limits), shared["network_seed"] is not None
    sources = _at_each_point(sweep, sweep.of_scenario, lambda at: Source.of(scenario, at, holds_network, shared["x64"]))
    choices = {name: _with_parameters(choice, sweep, sweep.of_detectors[name]) for name, choice in named.items()}
    for name in {name for source in sources for name in source.facts.unused} & set(sweep.of_scenario):
        raise ValueError(f"The sweep over {name} would change nothing, because activity_rate is set.")
    if shared["channels"] and not all(source.facts.has_channels for source in sources):
        raise ValueError("channels=True needs a function, or a method trial(key), that gives the true channels.")
    all_sizes, shared["programs"] = tuple(dict.fromkeys(source.facts.sizes for source in sources)), Programs()

    jobs, curves = [], []
    for index, (point, source) in enumerate(zip(sweep.points(), sources, strict=True)):
        known, rate = source.knowledge(), source.facts.activity_rate
        setups = {name: set_up(name, resolve(each[index], rate), known) for name, each in choices.items()}
        readers = {name for name, setup in setups.items() if setup.reads_received}
        own_limits = dataclasses.replace(limits, **sweep.at(point, sweep.of_limits))
        sizes = (source.facts.sizes,) if timed else all_sizes
        jobs.append(
            Job(source, setups, limits=own_limits, sweep=sizes, readers=readers, gives={}, callers=set(), **shared)
        )
        curves += [_empty_curve(jobs[-1], name, sweep.at(point, list(point))) for name in setups]

    if all(each.scores_are == "unknown" for each in jobs[0].detectors.values()):
        for name in set(sweep.of_limits).difference(*sweep.of_detectors.values()):
            raise ValueError(f"The sweep over {name} would change nothing, since no detector has such a parameter.")

    settings = {
        "scenario": (definition(scenario) if is_function(scenario) else type(scenario)).__name__,
        "sweep": [[name, values] for name, values in sweep.values.items()],
        "solver": [[name, describe(each)] for name, each in named.items()],
        **{name: shared[name] for name in ("seed", "network_seed", "x64")},
        "tol": limits.tol or 1e-3,
        "max_iterations": limits.max_iterations,
        **_of_our_detectors(jobs, named, limits),
        **_source_texts(scenario, sweep, named, shared["metrics"]),
    }
    # A user's parameter may have the name of one of the study's own settings.
    own = {f"scenario.{n}" if n in settings else n: value for n, value in parameters(scenario).items() if n not in grid}
    return Plan(jobs, Study(tuple(curves), as_plain(own | settings)), sweep, defaults(scenario))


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
    setup, metrics = job.detectors[name], (*ALWAYS, *[CHANNEL_ERROR] * job.channels, *job.metrics)
    tally = Tally.empty()._replace(metrics=dict.fromkeys(metrics, MetricSums()))
    at_half = half_is_threshold(setup, job.source.facts.known_gains)
    return ErrorCurve(name, as_plain(point), {}, 0.0, tally, at_half, sees_truth=setup.sees_truth)


def _of_our_detectors(jobs: Sequence[Job], named: Mapping[str, Choice], limits: Limits) -> dict[str, Any]:
    """What their descriptions do not say. Most detectors have none of it."""
    found: dict[str, Any] = {}
    for name, setup in jobs[0].detectors.items():
        # The setting `tol` is 0.001 if none was given. With a tolerance of its own, that is not the same as giving it.
        found[f"{TOL_OF}{name!r}"] = setup.own_tol and (limits.tol or setup.own_tol)
        found[f"{REVISION_OF}{name!r}"] = max(job.detectors[name].revision for job in jobs)
        found[f"{OPTIONS_OF}{name!r}"] = other_options(named[name])
    return {name: value for name, value in found.items() if value}


def _source_texts(
    scenario: Any, sweep: Sweep, named: Mapping[str, Choice], metrics: Mapping[str, Any]
) -> dict[str, str]:
    """A digest for each part of the study that is the user's own code."""
    swept = (value for values in sweep.values.values() for value in values)
    code = {
        "the scenario": [] if is_built_in(scenario) else [scenario if is_function(scenario) else type(scenario)],
        "the parameters": [value for value in (*parameters(scenario).values(), *swept) if callable(value)],
        **{f"detector {name!r}": [choice] for name, choice in named.items() if describe(choice) == CODE},
        **{f"{METRIC}{name!r}": [metric] for name, metric in metrics.items()},
    }
    return {f"{SOURCE_OF}{name}": digest_of(*values) for name, values in code.items() if values}
