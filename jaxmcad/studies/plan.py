"""A study's plan: its checked settings, and the job that follows from them at each point of the sweep."""

import dataclasses
import itertools
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from jaxmcad.detector import Knowledge
from jaxmcad.detectors.decisions import half_is_threshold
from jaxmcad.detectors.names import Choice, resolve, set_up
from jaxmcad.metrics.curves import ErrorCurve
from jaxmcad.metrics.tally import MetricSums, Tally
from jaxmcad.numerics.arrays import whole
from jaxmcad.programs.compiling import Programs
from jaxmcad.studies.batches import our_metrics
from jaxmcad.studies.job import Job
from jaxmcad.studies.settings import as_plain, describe
from jaxmcad.studies.source import Source, parameters
from jaxmcad.studies.study import Study


class Plan(NamedTuple):
    jobs: list[Job]  # One for each point of the sweep.
    empty: Study


def make_plan(scenario: Any, named: Mapping[str, Choice], sweep: Mapping[str, Sequence[Any]], **shared: Any) -> Plan:
    """`shared` holds the fields of `Job` that the user gave."""
    fields = parameters(scenario)
    for name, values in sweep.items():
        if name not in fields:
            raise ValueError(f"sweep names {name!r}, but the scenario has only {', '.join(fields)}.")
        if isinstance(values, str) or not hasattr(values, "__len__") or len(values) == 0:
            raise ValueError(f"sweep must give a list of values for {name}, not {values!r}.")
    counts = [
        field.name for field in dataclasses.fields(scenario) if field.type in (int, "int") or field.name == "antennas"
    ]
    sweep = {name: list(map(whole, values)) if name in counts else values for name, values in sweep.items()}
    points = [dict(zip(sweep, values, strict=True)) for values in itertools.product(*sweep.values())]
    scenarios = [dataclasses.replace(scenario, **point) for point in points]
    sources = [Source.of(each, shared["network_seed"] is not None) for each in scenarios]
    for name in {name for each in scenarios for name in getattr(each, "_overridden", ())} & set(sweep):
        warnings.warn(f"The sweep over {name} changes nothing, because activity_rate is set.", stacklevel=3)
    shared |= {"sweep": tuple(source.sizes for source in sources), "programs": Programs()}

    jobs, curves = [], []
    for point, source in zip(points, sources, strict=True):
        if shared["channels"] and not source.has_channels:
            raise ValueError("channels=True needs a scenario whose method trial(key) gives the true channels.")
        known = Knowledge(source.lacking, source.activity_rate, source.power, source.antennas_per_symbol)
        setups = {name: set_up(name, resolve(each, source.activity_rate), known) for name, each in named.items()}
        readers = {name for name, setup in setups.items() if setup.reads_received}
        job = Job(source, setups, readers=readers, **shared)
        jobs.append(job)
        for name, setup in setups.items():
            tally = Tally.empty()._replace(metrics=dict.fromkeys(our_metrics(job, name) | job.metrics, MetricSums()))
            curves.append(
                ErrorCurve(
                    name,
                    as_plain(point),
                    {},
                    0.0,
                    tally,
                    half_is_threshold(setup, source.known_gains),
                    sees_truth=setup.sees_truth,
                )
            )

    settings = {
        "scenario": type(scenario).__name__,
        "sweep": [[name, list(values)] for name, values in sweep.items()],
        "solver": [[name, describe(each)] for name, each in named.items()],
        **{name: shared[name] for name in ("seed", "network_seed", "x64")},
        "tol": shared["limits"].tol or 1e-3,
        "max_iterations": shared["limits"].max_iterations,
    }
    # A user's field may have the name of one of the study's own settings.
    own = {f"scenario.{n}" if n in settings else n: value for n, value in fields.items() if n not in sweep}
    return Plan(jobs, Study(tuple(curves), as_plain(own | settings)))


def by_point(jobs: Sequence[Job]) -> Iterator[tuple[Job, range]]:
    """Each job, with the places of its curves in the study."""
    for index, job in enumerate(jobs):
        yield job, range(index * len(job.detectors), (index + 1) * len(job.detectors))
