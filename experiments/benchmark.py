"""Every speed and memory figure in the docs. Run it on an otherwise idle machine.

python experiments/benchmark.py [--quick] [SECTION ...]
"""

import argparse
import functools
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import baseline
import jax
import jax.numpy as jnp
import numpy as np
import optax
from threadpoolctl import threadpool_limits

import jaxmcad as mcad

jax.config.update("jax_enable_x64", True)

Size = tuple[int, int, int]
QUICK = "--quick" in sys.argv
SIZES = [(10, 1, 4)] if QUICK else [(100, 10, 15), (200, 20, 20), (1000, 100, 45)]
PAPER, LARGE, HUGE = [SIZES[0]] * 3 if QUICK else [*SIZES[1:], (10_000, 1000, 140)]
INSTANCES, TRIALS = (2, 4) if QUICK else (10, 200)
ADAM = mcad.ProjectedOptax(optax.adam(0.05))
SOLVERS = [  # With whether to run in float64.
    (mcad.FisherScoring(), True),
    (mcad.ActiveSet(), True),
    (mcad.CoordinateDescent(), True),
    (ADAM, True),
    (mcad.FisherScoring(), False),
    (mcad.ActiveSet(), False),
]


def instances(size: Size, count: int = INSTANCES, **options: Any) -> list[mcad.Problem]:
    return [mcad.Scenario(*size, **options).sample(jax.random.key(seed))[0] for seed in range(count)]


def once(function: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(function(*arguments))
    return time.perf_counter() - start, result


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    """The better of two runs, since the first can meet threads left spinning; a long run is not repeated."""
    seconds, result = once(function, *arguments)
    return (min(seconds, once(function, *arguments)[0]) if seconds < 4 else seconds), result


def spread(values: Any, digits: int = 1) -> str:
    return f"{np.median(values):.{digits}f} ({np.min(values):.{digits}f} to {np.max(values):.{digits}f})"


def timed_baseline(*arrays: np.ndarray) -> tuple[float, np.ndarray]:
    with threadpool_limits(1):  # Threaded BLAS slows its small products.
        return timed(lambda: baseline.algorithm_2(*arrays)[0])


def compiled(solver: Any, x64: bool, arrays: tuple[np.ndarray, ...]) -> tuple[Callable[..., Any], float, float]:
    """From NumPy arrays to a solution, building the `Problem` included; with compile seconds and working megabytes."""
    jax.clear_caches()
    with jax.enable_x64(x64):
        # In float32 the problem is built outside jit, where the covariance has not been rounded yet.
        prepare = (lambda *given: given) if x64 else (lambda *given: (mcad.Problem(*given),))
        function = jax.jit(lambda *given: mcad.solve(mcad.Problem(*given) if x64 else given[0], solver))
        given = prepare(*arrays)
        seconds, executable = once(lambda: function.lower(*given).compile())

    def run(*arrays: np.ndarray) -> mcad.Solution:
        with jax.enable_x64(x64):
            return executable(*prepare(*arrays))

    memory = executable.memory_analysis()
    return run, seconds, (memory.temp_size_in_bytes + memory.argument_size_in_bytes) / 1e6


def solvers() -> None:
    print("| N, K, L | solver | ms | speed over the baseline | worst Δf | converged | compile, s | peak MB |")
    print("|---|---|---|---|---|---|---|---|")
    for size in SIZES:
        problems = instances(size)
        cases = [tuple(np.array(part) for part in (p.signatures, p.gains, p.covariance)) for p in problems]
        chosen = SOLVERS[:1] if QUICK else SOLVERS
        builds = [compiled(*each, cases[0]) for each in chosen]
        timed_baseline(*cases[0])
        # All take turns on each instance, so that a change in the machine's load falls on all alike.
        rows = [[timed_baseline(*case), *(timed(run, *case) for run, _, _ in builds)] for case in cases]
        seconds = np.array([[seconds for seconds, _ in row] for row in rows]).T
        print(f"| {size} | Numba algorithm 2 | {spread(1e3 * seconds[0], 0)} | 1 | | | | |")
        for index, ((solver, x64), (_, compiling, megabytes)) in enumerate(zip(chosen, builds, strict=True), 1):
            results = [row[index][1] for row in rows]
            excess = max(
                mcad.objective(problem, result.activity) - mcad.objective(problem, row[0][1])
                for problem, result, row in zip(problems, results, rows, strict=True)
            )
            name = ("Adam" if solver is ADAM else type(solver).__name__) + ("" if x64 else ", float32")
            print(
                f"| | {name} | {spread(1e3 * seconds[index], 0)} | {spread(seconds[0] / seconds[index], 2)} "
                f"| {excess:+.0e} | {sum(bool(r.converged) for r in results)} | {compiling:.1f} | {megabytes:.0f} |",
                flush=True,
            )


def passes() -> None:
    square = jnp.ones((64, 64) if QUICK else (2000, 2000))
    rate = 2 * len(square) ** 3 / min(timed(jnp.matmul, square, square)[0] for _ in range(2))
    print(f"A float64 matrix product runs at {rate / 1e9:.0f} GFLOP/s.\n")
    print("| N, K, L | ms for a pass over all devices | ns / (B D L²) | share of that rate |\n|---|---|---|---|")
    for size in SIZES:
        (problem,) = instances(size, 1)
        # The first passes are all over every device; the difference leaves out the set-up.
        runs = [functools.partial(mcad.solve, problem, max_iterations=count) for count in (1, 6)]
        times = np.array([[once(run)[0] for run in runs] for _ in range(12)])[1:]
        seconds, units = np.median(times[:, 1] - times[:, 0]) / 5, problem.gains.size * size[2] ** 2
        print(f"| {size} | {1e3 * seconds:.2f} | {1e9 * seconds / units:.3f} | {6 * units / seconds / rate:.0%} |")


def value_and_gradient(problem: mcad.Problem) -> Any:
    return jax.value_and_grad(lambda problem: jnp.sum(mcad.solve(problem).activity ** 2))(problem)


def derivatives() -> None:
    compare("Value and gradient over one solve", jax.jit(value_and_gradient), jax.jit(mcad.solve), instances(PAPER))


def posterior() -> None:
    sample = functools.partial(mcad.posterior, activity_rate=0.1, key=jax.random.key(0))
    active_set = functools.partial(mcad.solve, solver=mcad.ActiveSet())
    compare("The posterior over one ActiveSet solve, M = 64", sample, active_set, instances(PAPER, antennas=64))


def compare(title: str, slow: Callable[..., Any], fast: Callable[..., Any], problems: list[mcad.Problem]) -> None:
    print(
        f"{title}, at {PAPER}: {spread([timed(slow, p)[0] / timed(fast, p)[0] for p in problems[:1] + problems][1:])}"
    )


def study(trials: int, seed: int = 0, client: Any = None) -> mcad.Study:
    return mcad.monte_carlo(mcad.Scenario(*PAPER), trials=trials, seed=seed, client=client, progress=False)


def studies() -> None:
    keys = [jax.random.fold_in(jax.random.key(0), trial) for trial in range(TRIALS)]
    problems, solve = [mcad.Scenario(*PAPER).sample(key)[0] for key in keys], jax.jit(mcad.solve)
    ratios = [once(study, TRIALS)[0] / sum(once(solve, problem)[0] for problem in problems) for _ in range(6)][1:]
    print(f"{TRIALS} trials over {TRIALS} bare solves of the same instances: {spread(ratios, 2)}")


def cluster() -> None:
    from distributed import Client

    def independent(trials: int) -> None:
        for future in [process.submit(study, trials, seed) for seed, process in enumerate(processes)]:
            future.result()

    processes = [fresh_process(), fresh_process()]
    with Client(n_workers=2, threads_per_worker=1, dashboard_address=None, host="127.0.0.1") as client:
        ratios = [once(independent, TRIALS)[0] / once(study, 2 * TRIALS, 0, client)[0] for _ in range(4)][1:]
    print(f"The rate of two Dask workers over that of two independent processes: {spread(ratios, 2)}")
    for process in processes:
        process.shutdown()


def fresh_process() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, multiprocessing.get_context("forkserver"))


def peak(task: str, argument: Any) -> str:
    """Run in a fresh process, whose peak includes Python, JAX and the compiler."""
    note = ""
    if task == "trials":
        study(argument)
    elif task == "gradient":
        jax.block_until_ready(jax.jit(value_and_gradient)(instances(argument, 1)[0]))
    else:
        (problem,) = instances(argument, 1)
        seconds, solution = once(jax.jit(mcad.solve).lower(problem).compile(), problem)
        note = f"{solution.status} {solution.iterations} iterations, {seconds:.1f} s"
    kilobytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1024 if sys.platform == "darwin" else 1)
    return f"| {task}, {argument} | {kilobytes * 1024 / 1e6:.0f} | {note} |"


def memory() -> None:
    print("| task | the process's peak, MB | |\n|---|---|---|")
    tasks = [("solve", LARGE), ("gradient", LARGE), ("trials", TRIALS), ("trials", 10 * TRIALS), ("solve", HUGE)]
    for task in tasks[:1] if QUICK else tasks:
        with fresh_process() as process:
            print(process.submit(peak, *task).result(), flush=True)


if __name__ == "__main__":
    sections = {each.__name__: each for each in (solvers, passes, derivatives, posterior, studies, cluster, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"of {', '.join(sections)} (default: all)")
    parser.add_argument("--quick", action="store_true", help="a tiny run, to check that the script works")
    wanted = parser.parse_args().sections or list(sections)
    if unknown := set(wanted) - set(sections):
        parser.error(f"unknown section: {', '.join(unknown)}")
    for name in wanted:
        print(f"\n## {name}\n", flush=True)
        sections[name]()
