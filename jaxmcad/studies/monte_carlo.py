"""`monte_carlo`: run a study's plan, showing progress and saving as it goes."""

import functools
import math
import os
import time
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax

from jaxmcad.detector import Limits
from jaxmcad.detectors.names import Choices, by_name
from jaxmcad.metrics.curves import label, recorded
from jaxmcad.metrics.functions import Metric
from jaxmcad.numerics.arrays import as_count, as_seed
from jaxmcad.solvers.solve import DEFAULT_SOLVER
from jaxmcad.studies.plan import make_plan
from jaxmcad.studies.running import Workers, extend, first_sketches
from jaxmcad.studies.sketch import INSTANCE
from jaxmcad.studies.storage.resuming import resume
from jaxmcad.studies.storage.saving import Saver
from jaxmcad.studies.study import Study, require_metrics
from jaxmcad.studies.workers.cluster import DaskWorkers
from jaxmcad.studies.workers.memory import within_memory
from jaxmcad.studies.workers.threads import LocalWorkers

OWN_TOL = type("Default", (float,), {})(1e-3)  # The solvers' default. It can be told from a 1e-3 that the user gives.
_SECONDS_BETWEEN_RATES = 1


def monte_carlo(
    scenario: Any,
    solver: Choices = DEFAULT_SOLVER,
    *,
    trials: int,
    seed: int = 0,
    sweep: Mapping[str, Sequence[Any]] | None = None,
    network_seed: int | None = None,
    target_errors: int | None = None,
    channels: bool = False,
    tol: float | None = OWN_TOL,
    max_iterations: int | None = None,
    output: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    batch_size: int | None = None,
    memory_limit: float = 1e9,
    devices: Sequence[Any] | None = None,
    client: Any = None,
    workers: int | None = None,
    metrics: Mapping[str, Metric] | None = None,
) -> Study:
    """Run detectors on random trials, and count their errors with confidence intervals.

    Trial i is `scenario.trial(jax.random.fold_in(jax.random.key(seed), i))`.

    Args:
        scenario: One of ours, or a frozen dataclass with a traceable method `trial(key)` or `sample(key)`.
        solver: A solver, `Gibbs()`, a command-line name, or a function from an `Observation` to a score for each
            device; or a list or dict of them, compared on the same instances.
        trials: The number of trials at each point of the sweep.
        seed: The seed and a trial's number decide its instance.
        sweep: Scenario parameters and their values, such as `{"antennas": [32, 64]}`. Several make a grid.
        network_seed: Holds positions, shadowing and signatures at those of `jax.random.key(network_seed)`.
        target_errors: Ends a point early, once every detector has made this many errors: at threshold 0.5, or
            top-k misses if its scores are not activities or probabilities.
        channels: Whether to record each curve's `channel_error`.
        tol: If you give it, it replaces the tolerance of every detector that iterates.
        max_iterations: If you give it, it replaces the iteration limit of every detector that iterates.
        output: A `.npz` file that is kept up to date. If it exists, the study in it is resumed or extended.
        progress: Whether to show a progress bar. By default, only on a terminal or in a notebook.
        batch_size: The most trials that a worker takes at once. It does not change the counts.
        memory_limit: The bytes that the running batches may take together (on a cluster, on each worker). It sets the
            default `batch_size`, and can lower the number of workers.
        devices: The JAX devices to use; by default all local ones.
        client: A `dask.distributed.Client`, whose workers then run the trials.
        workers: How many cores to use; by default, all that the process may. By default a plain function is called
            in one thread, trial after trial. If you give a number above 1, it is called in several threads at once.
        metrics: Your own, by name. Each is `function(detection, trial)`, and returns a number to average or a pair
            whose sums are divided. `curve.metric(name)` gives the result.

    Returns:
        A `Study`, with an `ErrorCurve` for each detector at each point of the sweep.

    Raises:
        ValueError: Also if a detector fails, with its name, the trial's number and its own error as the cause.
        KeyboardInterrupt: After Ctrl-C. Whatever stops a running study, the results so far are in the exception's
            `study` attribute and in `output`.

    Example:
        >>> scenario = mcad.SingleCell(devices=24, active=3, signature_length=6, antennas=8, snr_db=(-5, 5))
        >>> study = mcad.monte_carlo(scenario, mcad.FisherScoring(), trials=20, sweep={"antennas": [8, 64]})
        >>> study.curve(antennas=64).top_k_miss.estimate < study.curve(antennas=8).top_k_miss.estimate
        True
    """
    from tqdm.auto import tqdm

    trials, seed = as_count("trials", trials), as_seed("seed", seed)
    target_errors, batch_size, workers = (
        None if count is None else as_count(name, count)
        for name, count in (("target_errors", target_errors), ("batch_size", batch_size), ("workers", workers))
    )
    network_seed = None if network_seed is None else as_seed("network_seed", network_seed)
    require_metrics(metrics := {} if metrics is None else metrics)
    if not 0 < memory_limit < math.inf:
        raise ValueError(f"memory_limit must be a number of bytes above 0, not {memory_limit}.")
    if client is None:
        pool: Workers = LocalWorkers(
            jax.local_devices() if devices is None else devices, workers, chosen=devices is not None
        )
    elif workers is None:
        pool = DaskWorkers(client)
    else:
        raise ValueError("workers is for this machine's cores. With client, the cluster sets the number of workers.")
    named = by_name(solver)
    plan = make_plan(
        scenario,
        named,
        sweep or {},
        metrics=dict(metrics),
        channels=bool(channels),
        seed=seed,
        network_seed=network_seed,
        limits=Limits(None if tol is OWN_TOL else tol, max_iterations),
        x64=bool(jax.config.jax_enable_x64),  # type: ignore[attr-defined]
        side_by_side=pool.accelerated,
    )
    jobs = [within_memory(job, memory_limit, pool.memory(), pool.count, batch_size) for job in plan.jobs]
    study = plan.empty
    if output is not None:
        study = resume(output, plan._replace(jobs=jobs), scenario, named, functools.partial(first_sketches, pool))

    def done(study: Study) -> int:
        return sum(min(curve.trials, trials) for curve in study.curves) // len(jobs[0].detectors)

    saver, rate_due = Saver(output, study), -math.inf
    hidden = None if progress is None else not progress
    try:
        try:
            with tqdm(total=trials * len(jobs), initial=done(study), unit="trial", disable=hidden) as bar:
                for study, (curve, *_) in extend(saver.saved, jobs, pool, trials, target_errors):
                    if not bar.disable and time.monotonic() > rate_due:
                        bar.set_postfix_str(f"{label(curve)}: equal error rate {curve.equal_error_rate}", refresh=False)
                        rate_due = time.monotonic() + _SECONDS_BETWEEN_RATES
                    bar.update(done(study) - bar.n)
                    saver.now_and_then(study)
        finally:
            saver.at_the_end(study)
    except BaseException as error:
        vars(error)["study"] = study
        raise
    for name in recorded(plan.empty.curves)[3:]:
        if not any(getattr(curve.metric(name), "trials", 1) for curve in study.curves):
            raise ValueError(
                f"The study in output was finished without {name}. Ask for more trials, or another output."
            )
    _warn_of_flat_sweeps(study, getattr(scenario, "_overridden", ()))
    return study


def _warn_of_flat_sweeps(study: Study, known: Sequence[str]) -> None:
    """A parameter that the scenario ignores, or that another overrides, would give a flat line with no word."""
    for name in study.curves[0].point.keys() - {*known, "activity_rate"}:  # Close rates can give the same few trials.
        instances: dict[str, set[str]] = {}
        for curve in study.curves:
            others = repr([value for other, value in curve.point.items() if other != name])
            instances.setdefault(others, set()).add(repr([each[INSTANCE] for each in curve.sketch]))
        if len({repr(c.point[name]) for c in study.curves}) > 1 and all(len(each) == 1 for each in instances.values()):
            warnings.warn(
                f"Every value of {name} in the sweep gives the same first trials. Does it have any effect?",
                stacklevel=3,
            )
