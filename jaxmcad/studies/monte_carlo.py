"""`monte_carlo`: run a study's plan, showing progress and saving as it goes."""

import math
import os
import time
from collections.abc import Mapping, Sequence
from typing import Any

import jax

from jaxmcad.detectors.names import Detectors, by_name, require_limits
from jaxmcad.metrics.curves import label
from jaxmcad.numerics.arrays import require_count, require_seed
from jaxmcad.solvers.solve import DEFAULT_SOLVER
from jaxmcad.studies.plan import Workers, extend, make_plan
from jaxmcad.studies.storage import study_file
from jaxmcad.studies.storage.saving import Saver
from jaxmcad.studies.study import Study
from jaxmcad.studies.workers.cluster import DaskWorkers
from jaxmcad.studies.workers.threads import LocalWorkers

_SECONDS_BETWEEN_RATES = 1


def monte_carlo(
    scenario: Any,
    solver: Detectors = DEFAULT_SOLVER,
    *,
    trials: int,
    seed: int = 0,
    sweep: Mapping[str, Sequence[Any]] | None = None,
    network_seed: int | None = None,
    target_errors: int | None = None,
    channels: bool = False,
    tol: float = 1e-3,
    max_iterations: int | None = None,
    output: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    batch_size: int | None = None,
    memory_limit: float = 1e9,
    devices: Sequence[Any] | None = None,
    client: Any = None,
    workers: int | None = None,
) -> Study:
    """Error curves with confidence intervals.

    Trial i is `scenario.sample(jax.random.fold_in(jax.random.key(seed), i))`.

    Args:
        scenario: One of ours, or a frozen dataclass whose traceable `sample(key)` returns a problem and its truth.
        solver: A solver, `Gibbs()`, a command-line name, or a function from an `Observation` to a score for each
            device; or a list or dict of them, compared on the same instances.
        trials: How many for each point of the sweep.
        seed: With the trial's number, decides its instance.
        sweep: Scenario parameters and their values, such as `{"antennas": [32, 64]}`. Several make a grid.
        network_seed: Holds positions, shadowing and signatures at those of `jax.random.key(network_seed)`.
        target_errors: Ends a point early, once every detector has made this many errors: at threshold 0.5, or
            top-k misses if its scores are not activities or probabilities.
        channels: Whether to record each curve's `channel_error`.
        tol: As in `solve`. `Gibbs` starts from a solve with the defaults.
        max_iterations: Likewise.
        output: A `.npz` file that is kept up to date. If it exists, the study in it is resumed or extended.
        progress: Whether to show a progress bar. By default, only on a terminal or in a notebook.
        batch_size: The most trials that a worker takes at once. It does not change the counts.
        memory_limit: The bytes that the running batches may take together (on a cluster, on each worker). It sets the
            default `batch_size`, and can lower the number of workers.
        devices: The JAX devices to use; by default all local ones.
        client: A `dask.distributed.Client`, whose workers then run the trials.
        workers: How many cores to use; by default, all that the process may. By default a plain function is called
            in one thread, trial after trial. If you give a number above 1, it is called in several threads at once.

    Raises:
        ValueError: Also if a detector fails, with its name, the trial's number and its own error as the cause.
        KeyboardInterrupt: After Ctrl-C. Whatever stops a running study, the results so far are in the exception's
            `study` attribute and in `output`.
    """
    from tqdm.auto import tqdm

    for name, count in (
        ("trials", trials),
        ("target_errors", target_errors),
        ("batch_size", batch_size),
        ("workers", workers),
    ):
        if count is not None or name == "trials":
            require_count(name, count)
    require_seed("seed", seed)
    if network_seed is not None:
        require_seed("network_seed", network_seed)
    require_limits(tol, max_iterations)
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
    jobs, study = make_plan(
        scenario,
        named,
        sweep or {},
        pool,
        batch_size,
        memory_limit,
        bool(channels),
        seed=seed,
        network_seed=network_seed,
        tol=tol,
        max_iterations=max_iterations,
        x64=bool(jax.config.jax_enable_x64),  # type: ignore[attr-defined]
    )
    if output is not None:
        study = study_file.resume(output, study, named)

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
    return study
