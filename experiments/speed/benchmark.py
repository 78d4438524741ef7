"""The speed figures of docs/speed.md. Run it on an otherwise idle machine.

python -m experiments.speed.benchmark [--quick] [SECTION ...]
"""

import argparse
import functools
import multiprocessing
import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from threadpoolctl import threadpool_limits

import jaxmcad as mcad
from experiments.common import once, spread, timed, value_and_gradient
from experiments.speed import baseline, one_station

Size = tuple[int, int, int]
QUICK = "--quick" in sys.argv
PAPER = (30, 3, 8) if QUICK else (200, 20, 20)
INSTANCES, TRIALS, WORKERS = (2, 4, 1) if QUICK else (7, 100, 2)
ADAM = mcad.ProjectedOptax(optax.adam(0.05))
SOLVERS = [  # With whether to run in float64.
    (mcad.FisherScoring(), True),
    (mcad.ActiveSet(), True),
    (mcad.CoordinateDescent(), True),
    (ADAM, True),
    (mcad.FisherScoring(), False),
    (mcad.ActiveSet(), False),
]
unknown_gains = functools.partial(mcad.SingleCell, snr_db=(-15, 0), known_gains=False, signatures="qpsk")
SETTINGS = {
    "unknown gains, small": unknown_gains(300, 30, 20, 40),
    "unknown gains": unknown_gains(1000, 40, 64, 40),
    "unknown gains, large": unknown_gains(2000, 300, 100, 200),
    "equal gains": mcad.SingleCell(1000, 100, 40, 128),
    "cell-free": mcad.CellFree(400, 40, 40, 4, 20),
    "seven cells, long signatures": mcad.Scenario(100, 10, 80, 64),
    "the paper, small": mcad.Scenario(100, 10, 15),
    "the paper": mcad.Scenario(200, 20, 20),
    "the paper, large": mcad.Scenario(1000, 100, 45),
}
if QUICK:
    SETTINGS = {"unknown gains": unknown_gains(100, 5, 16, 16)}


def instances(size: Size, **options: Any) -> list[mcad.Problem]:
    return [mcad.Scenario(*size, **options).sample(jax.random.key(seed))[0] for seed in range(INSTANCES)]


def timed_peer(peer: Callable[..., np.ndarray], *arrays: np.ndarray) -> tuple[float, np.ndarray]:
    with threadpool_limits(1):  # Threaded BLAS slows its small products.
        return timed(peer, *arrays)


def algorithm_2(*arrays: np.ndarray) -> np.ndarray:
    return baseline.algorithm_2(*arrays)[0]


@jax.jit
def from_covariance(signatures: Any, gains: Any, covariance: Any) -> mcad.Solution:
    return mcad.solve(mcad.Problem(signatures, gains, covariance))


@jax.jit
def from_signal(signatures: Any, received: Any) -> mcad.Solution:
    gains = jnp.ones((1, signatures.shape[1]))
    return mcad.solve(mcad.Problem.from_received(signatures, gains, received[None], upper=jnp.inf))


def contest(scenario: Any, seed: int) -> tuple[mcad.Problem, tuple[np.ndarray, ...], Any, list[Any]]:
    """An instance, the arrays that all start from, our way to solve it, and the peers."""
    if getattr(scenario, "known_gains", True):
        problem = scenario.sample(jax.random.key(seed))[0]
        arrays = (problem.signatures, problem.gains, problem.covariance)
        return problem, tuple(map(np.array, arrays)), from_covariance, [algorithm_2]
    problem, _, received, _ = scenario.trial(jax.random.key(seed))
    peers = [one_station.coordinate_descent, one_station.parallel_steps]
    return problem, (np.array(problem.signatures), np.array(received[0])), from_signal, peers


def objective(problem: mcad.Problem, activity: Any) -> float:
    sigma = baseline.covariance(np.array(problem.signatures), np.array(problem.gains), np.array(activity))
    return np.linalg.slogdet(sigma)[1].sum() + np.einsum("bii->", np.linalg.solve(sigma, problem.covariance)).real


def settings() -> None:
    print("| setting | B, D, L, M | ms | speed over Numba | over parallel steps | worst Δf | converged |")
    print("|---|---|---|---|---|---|---|")
    for name, scenario in SETTINGS.items():
        cases = [contest(scenario, seed) for seed in range(INSTANCES)]
        _, arrays, ours, peers = cases[0]
        jax.block_until_ready([method(*arrays) for method in (ours, *peers)])  # Numba compiles too.
        # All take turns on each instance, so that a change in the machine's load falls on all alike.
        rows = [
            [timed(ours, *arrays), *(timed_peer(peer, *arrays) for peer in peers)] for _, arrays, ours, peers in cases
        ]
        own, *others = np.array([[seconds for seconds, _ in row] for row in rows]).T
        speeds = [*(spread(other / own) for other in others), ""][:2]
        excess = max(row[0][1].objective - objective(case[0], row[1][1]) for case, row in zip(cases, rows, strict=True))
        problem, converged = cases[0][0], sum(bool(row[0][1].converged) for row in rows)
        sizes = ", ".join(map(str, (*problem.gains.shape, len(problem.signatures), int(problem.antennas))))
        cells = (name, sizes, f"{1e3 * np.median(own):.1f}", *speeds, f"{excess:+.0e}", converged)
        print("|", " | ".join(map(str, cells)), "|", flush=True)


def busy() -> None:
    cases = [contest(SETTINGS["unknown gains"], seed)[1] for seed in range(INSTANCES)]

    def seconds() -> np.ndarray:
        return np.mean([[once(from_signal, *case)[0] for case in cases] for _ in range(6)][1:], axis=0)

    idle = seconds()
    spinners = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(2)]
    try:
        print(f"Unknown gains, beside two busy processes, over its idle time: {spread(seconds() / idle)}")
    finally:
        for spinner in spinners:
            spinner.kill()
            spinner.wait()


def batches() -> None:
    def over_a_loop(function: Callable[..., Any], scenario: Any, by_map: bool = False) -> str:
        problems = [scenario.sample(key)[0] for key in jax.random.split(jax.random.key(0), 2 if QUICK else 16)]
        batch, single, mapped = (
            jax.tree.map(lambda *each: jnp.stack(each), *problems),
            jax.jit(function),
            jax.jit(jax.vmap(function)),
        )
        loop = jax.jit(lambda batch: jax.lax.map(function, batch)) if by_map else lambda _: list(map(single, problems))
        return spread([timed(mapped, batch)[0] / timed(loop, batch)[0] for _ in range(5)][1:], 2)

    paper = mcad.Scenario(*PAPER)
    print(f"vmap(solve) over a loop, at {PAPER}: {over_a_loop(mcad.solve, paper)}")
    if not QUICK:
        print(f"vmap of a gradient over a loop: {over_a_loop(value_and_gradient, paper)}")
        tiny = over_a_loop(mcad.solve, mcad.Scenario(10, 2, 6, cells=1), by_map=True)
        print(f"vmap(solve) over lax.map, at (10, 2, 6) in one cell: {tiny}")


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
    print("| solver | ms | speed over the baseline | worst Δf | converged | compile, s | peak MB |")
    print("|---|---|---|---|---|---|---|")
    problems, cases = zip(*(contest(mcad.Scenario(*PAPER), seed)[:2] for seed in range(INSTANCES)), strict=True)
    chosen = SOLVERS[:1] if QUICK else SOLVERS
    builds = [compiled(*each, cases[0]) for each in chosen]
    rows = [[timed_peer(algorithm_2, *case), *(timed(run, *case) for run, _, _ in builds)] for case in cases]
    seconds = np.array([[seconds for seconds, _ in row] for row in rows]).T
    for index, ((solver, x64), (_, compiling, megabytes)) in enumerate(zip(chosen, builds, strict=True), 1):
        results = [row[index][1] for row in rows]
        excess = max(
            objective(problem, result.activity) - objective(problem, row[0][1])
            for problem, result, row in zip(problems, results, rows, strict=True)
        )
        name = ("Adam" if solver is ADAM else type(solver).__name__) + ("" if x64 else ", float32")
        print(
            f"| {name} | {1e3 * np.median(seconds[index]):.0f} | {spread(seconds[0] / seconds[index], 2)} "
            f"| {excess:+.0e} | {sum(bool(r.converged) for r in results)} | {compiling:.1f} | {megabytes:.0f} |",
            flush=True,
        )


def derivatives() -> None:
    compare("Value and gradient over one solve", jax.jit(value_and_gradient), jax.jit(mcad.solve), instances(PAPER))


def posterior() -> None:
    sample = functools.partial(mcad.posterior, activity_rate=0.1, key=jax.random.key(0))
    active_set = functools.partial(mcad.solve, solver=mcad.ActiveSet())
    compare("Gibbs over one ActiveSet solve, M = 64", sample, active_set, instances(PAPER, antennas=64))


def compare(title: str, slow: Callable[..., Any], fast: Callable[..., Any], problems: list[mcad.Problem]) -> None:
    print(
        f"{title}, at {PAPER}: {spread([timed(slow, p)[0] / timed(fast, p)[0] for p in problems[:1] + problems][1:])}"
    )


def study(trials: int, seed: int = 0, client: Any = None) -> mcad.Study:
    return mcad.monte_carlo(mcad.Scenario(*PAPER), trials=trials, seed=seed, client=client, progress=False)


def studies() -> None:
    keys = [jax.random.fold_in(jax.random.key(0), trial) for trial in range(TRIALS)]
    scenario = mcad.Scenario(*PAPER)
    problems = [scenario.sample(key)[0] for key in keys]
    detectors = {"default": mcad.FisherScoring(), "trivial": lambda seen: seen.problem.gains.max(0)}
    both = functools.partial(mcad.monte_carlo, scenario, detectors, trials=TRIALS, progress=False)
    ratios = [once(both)[0] / sum(once(mcad.solve, problem)[0] for problem in problems) for _ in range(6)][1:]
    print(f"{TRIALS} trials with a NumPy detector beside the default, over a loop of bare solves: {spread(ratios, 2)}")


def cluster() -> None:
    from distributed import Client

    def independent(trials: int) -> None:
        for future in [process.submit(study, trials, seed) for seed, process in enumerate(processes)]:
            future.result()

    processes = [ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) for _ in range(WORKERS)]
    with Client(n_workers=WORKERS, threads_per_worker=1, dashboard_address=None, host="127.0.0.1") as client:
        ratios = [once(independent, TRIALS)[0] / once(study, WORKERS * TRIALS, 0, client)[0] for _ in range(4)][1:]
    print(f"The rate of {WORKERS} Dask workers over that of as many independent processes: {spread(ratios, 2)}")
    for process in processes:
        process.shutdown()


if __name__ == "__main__":
    every = (settings, busy, solvers, batches, derivatives, posterior, studies, cluster)
    sections = {each.__name__: each for each in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"of {', '.join(sections)} (default: all)")
    parser.add_argument("--quick", action="store_true", help="a tiny run, to check that the script works")
    wanted = parser.parse_args().sections or list(sections)
    if unknown := set(wanted) - set(sections):
        parser.error(f"unknown section: {', '.join(unknown)}")
    for name in wanted:
        print(f"\n## {name}\n", flush=True)
        sections[name]()
