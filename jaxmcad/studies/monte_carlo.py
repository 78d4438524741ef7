"""`monte_carlo`: run a study's plan, showing progress and saving as it goes."""

import contextlib
import functools
import math
import os
import time
from collections.abc import Mapping, Sequence
from typing import Any

import jax

from jaxmcad.detector import Limits
from jaxmcad.detectors.names import Choices, by_name, resolve
from jaxmcad.metrics.curves import label, recorded
from jaxmcad.metrics.functions import Metric
from jaxmcad.numerics.arrays import as_count, as_seed
from jaxmcad.programs.cache import programs_on_disk
from jaxmcad.programs.devices import on_cpu
from jaxmcad.solvers.solve import DEFAULT_SOLVER
from jaxmcad.studies.doubts import warn_of_doubts
from jaxmcad.studies.plan import Plan, make_plan
from jaxmcad.studies.precision import uses_x64
from jaxmcad.studies.running import Workers, extend, first_sketches
from jaxmcad.studies.storage.resuming import resumed
from jaxmcad.studies.storage.saving import Saver
from jaxmcad.studies.storage.study_file import holding, load_study
from jaxmcad.studies.study import Study, require_metrics
from jaxmcad.studies.workers.cluster import DaskWorkers
from jaxmcad.studies.workers.memory import within_memory
from jaxmcad.studies.workers.threads import LocalWorkers

_SECONDS_BETWEEN_RATES = 1
_MOST_TRIALS = 10**12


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
    tol: float | None = None,
    max_iterations: int | None = None,
    output: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    batch_size: int | None = None,
    memory_limit: float = 1e9,
    devices: Sequence[Any] | None = None,
    client: Any = None,
    workers: int | None = None,
    metrics: Mapping[str, Metric] | None = None,
    precision: str | None = None,
    resume: str = "check",
    timed: bool = False,
) -> Study:
    """Run detectors on random trials, and count their errors with confidence intervals.

    Trial i is `scenario.trial(jax.random.fold_in(jax.random.key(seed), i))`. If the scenario is a function, it is
    `scenario(numpy.random.default_rng([seed, i]))`.

    Args:
        scenario: One of ours; or a function from a NumPy generator to a `Trial`; or a frozen dataclass with a
            traceable method `trial(key)` or `sample(key)`.
        solver: A solver, `Gibbs()`, a command-line name, or a function from an `Observation` to a score for each
            device; or a list or dict of them, compared on the same instances.
        trials: The number of trials at each point of the sweep.
        seed: The seed and a trial's number decide its instance.
        sweep: Names and their values, such as `{"antennas": [32, 64]}`. Several make a grid. A name is a parameter of
            the scenario, `tol`, `max_iterations`, or a parameter of your detector.
        network_seed: Holds positions, shadowing and signatures at those of `jax.random.key(network_seed)`.
        target_errors: Ends a point early, once every detector has made this many errors: wrong decisions, or top-K
            misses if it gives neither decisions nor probabilities.
        channels: Whether to record each curve's `channel_error`, and to give your metrics the estimates.
        tol: If you give it, it replaces the tolerance of every detector that iterates.
        max_iterations: If you give it, it replaces the iteration limit of every detector that iterates.
        output: A `.npz` file that is kept up to date. If it exists, the study in it is resumed or extended.
        progress: Whether to show a progress bar. By default, only on a terminal or in a notebook.
        batch_size: The most trials that a worker takes at once. On a CPU it does not change the counts.
        memory_limit: The bytes of the machine's memory that the running batches may take together. On a cluster, that
            holds for each worker. It sets the default `batch_size`, and can lower the number of workers.
        devices: The JAX devices to use. By default that is JAX's default device if one is set, and else all local
            accelerators. It is the CPU if there are none, or if a detector visits one device at a time.
        client: A `dask.distributed.Client`, whose workers then run the trials.
        workers: The most cores to use; by default, all that the process may. By default a plain function is called
            in your own thread, trial after trial. With a number above 1, it is called in several threads at once.
        metrics: Your own, by name. Each is `function(detection, trial)`, and returns a number to average or a pair
            whose sums are divided. `curve.metric(name)` gives the result.
        precision: `"float64"` or `"float32"`. By default it is that of the study in `output`, or else float64 if the
            device has it. Your own functions still run under your setting of `jax_enable_x64`.
        resume: With `"check"`, the study in `output` goes on only if its settings, the source text of your functions
            and its first trials are the same. With `"anyway"`, it goes on where that check refuses.
        timed: Whether every point of a sweep over sizes must have a run time. Each is then compiled by itself. By
            default the smaller ones may be padded, which starts sooner but gives them no time.

    Returns:
        A `Study`, with an `ErrorCurve` for each detector at each point of the sweep.

    Raises:
        ValueError: Also if a function of yours fails, with its name, the trial's number and its own error as the cause.
        KeyboardInterrupt: After Ctrl-C. Whatever stops a running study, the results so far are in the exception's
            `study` attribute and in `output`.

    Example:
        >>> scenario = mcad.SingleCell(devices=24, active=3, signature_length=6, antennas=8, snr_db=(-5, 5))
        >>> study = mcad.monte_carlo(scenario, mcad.FisherScoring(), trials=20, sweep={"antennas": [8, 64]})
        >>> study.curve(antennas=64).top_k_miss.estimate < study.curve(antennas=8).top_k_miss.estimate
        True
    """
    trials, seed = as_count("trials", trials), as_seed("seed", seed)
    target_errors, batch_size, workers = (
        None if count is None else as_count(name, count)
        for name, count in (("target_errors", target_errors), ("batch_size", batch_size), ("workers", workers))
    )
    if trials > _MOST_TRIALS and target_errors is None:
        raise ValueError(f"trials must be at most 10¹², not {trials}: so many would never end.")
    trials = min(trials, _MOST_TRIALS)
    network_seed = None if network_seed is None else as_seed("network_seed", network_seed)
    require_metrics(metrics := {} if metrics is None else metrics)
    if not 0 < memory_limit < math.inf:
        raise ValueError(f"memory_limit must be a number of bytes above 0, not {memory_limit}.")
    if resume not in ("check", "anyway"):
        raise ValueError(f"resume must be 'check' or 'anyway', not {resume!r}.")
    named = by_name(solver)
    suits_cpu = devices is None and any(resolve(each, None).visits_devices for each in named.values())
    if client is None:
        with on_cpu(suits_cpu):
            pool: Workers = LocalWorkers(devices, workers)
    elif workers is None:
        pool = DaskWorkers(client)
    else:
        raise ValueError("workers is for this machine's cores. With client, the cluster sets the number of workers.")
    with programs_on_disk(), contextlib.nullcontext() if output is None else holding(output):
        is_begun = output is not None and os.path.exists(output) and os.path.getsize(output) > 0
        stored = load_study(output) if output is not None and is_begun else None
        plan = make_plan(
            scenario,
            named,
            sweep or {},
            metrics=dict(metrics),
            channels=bool(channels),
            seed=seed,
            network_seed=network_seed,
            limits=Limits(tol, max_iterations),
            timed=bool(timed),
            x64=uses_x64(precision, None if stored is None else stored.settings.get("x64"), pool.has_float64),
            users_x64=bool(jax.config.jax_enable_x64),  # type: ignore[attr-defined]
        )
        free = [] if suits_cpu and client is not None else pool.accelerators()
        limits = memory_limit, pool.memory(), pool.count, batch_size, math.ceil(trials / max(len(free), 1))
        jobs = (job._replace(device_memory=min(free, default=None)) for job in plan.jobs)
        plan = plan._replace(jobs=[within_memory(job, *limits) for job in jobs])
        study = plan.empty
        if output is not None and stored is not None:
            study = resumed(output, stored, plan, functools.partial(first_sketches, pool), resume == "anyway")
        study = _finished(Saver(output, study), plan, pool, trials, target_errors, progress)
    for name in recorded(plan.empty.curves)[3:]:
        if not any(getattr(curve.metric(name), "trials", 1) for curve in study.curves):
            raise ValueError(
                f"The study in output was finished without {name}. Ask for more trials, or another output."
            )
    warn_of_doubts(study, plan)
    return study


def _finished(saver: Saver, plan: Plan, pool: Workers, trials: int, target: int | None, progress: bool | None) -> Study:
    from tqdm.auto import tqdm

    def done(study: Study) -> int:
        return sum(min(curve.trials, trials) for curve in study.curves) // len(plan.jobs[0].detectors)

    study, rate_due, hidden = saver.saved, -math.inf, None if progress is None else not progress
    try:
        try:
            with tqdm(total=trials * len(plan.jobs), initial=done(study), unit="trial", disable=hidden) as bar:
                for study, (curve, *_) in extend(saver.saved, plan.jobs, pool, trials, target):
                    if not bar.disable:
                        if time.monotonic() > rate_due:
                            rate = f"{label(curve)}: equal error rate {curve.equal_error_rate}"
                            bar.set_postfix_str(rate, refresh=False)
                            rate_due = time.monotonic() + _SECONDS_BETWEEN_RATES
                        bar.update(done(study) - bar.n)
                    saver.now_and_then(study)
        finally:
            saver.at_the_end(study)
    except BaseException as error:
        vars(error)["study"] = study
        raise
    return study
