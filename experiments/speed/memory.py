"""The peak memory of a fresh process, which includes Python, JAX, sampling and the compiler."""

import multiprocessing
import resource
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import jax

import jaxmcad as mcad
from experiments import common

PAPER, LARGE, HUGE = (200, 20, 20), (1000, 100, 45), (10_000, 1000, 140)


def solve(problem: mcad.Problem) -> str:
    seconds, solution = common.once(jax.jit(mcad.solve).lower(problem).compile(), problem)
    return f"{solution.status} {solution.iterations} iterations, {seconds:.1f} s"


def gradient(problem: mcad.Problem) -> None:
    jax.block_until_ready(jax.jit(common.value_and_gradient)(problem))


def posterior(problem: mcad.Problem) -> str:
    return str(mcad.posterior(problem, mcad.ExpectationPropagation(), activity_rate=0.1).status)


def peak(task: Callable[[mcad.Problem], str | None] | int, size: tuple[int, int, int]) -> str:
    """`task` is a function of one instance, or a number of trials."""
    scenario = mcad.Scenario(*size)
    if callable(task):
        name, note = task.__name__, task(scenario.sample(jax.random.key(0))[0]) or ""
    else:
        name, note = f"{task} trials", ""
        mcad.monte_carlo(scenario, trials=task, progress=False)
    kilobytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1024 if sys.platform == "darwin" else 1)
    return f"| {name}, {size} | {kilobytes * 1024 / 1e6:.0f} | {note} |"


if __name__ == "__main__":
    tasks = [(solve, LARGE), (gradient, LARGE), (posterior, LARGE), (100, PAPER), (1000, PAPER), (solve, HUGE)]
    print("| task | peak, MB | |\n|---|---|---|")
    for task in [(solve, (30, 3, 8))] if common.flags(__doc__).quick else tasks:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            print(process.submit(peak, *task).result(), flush=True)
