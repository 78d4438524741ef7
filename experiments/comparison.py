"""All detectors on the same instances, the posterior's reliability, and the phase transition."""

import time

import common
import jax
import numpy as np
from matplotlib.colors import LogNorm
from tqdm import trange

import jaxmcad as mcad

flags = common.flags(__doc__, trials=100, phase=20)
scenario, trials = (mcad.Scenario(10, 1, 4, 16), 2) if flags.quick else (mcad.Scenario(antennas=64), flags.trials)
rate = scenario.active_per_cell / scenario.devices_per_cell
solvers = [
    mcad.FisherScoring(),
    mcad.ActiveSet(),
    mcad.ClusteredDescent(),
    mcad.NonCooperative(rate),
    mcad.LeastSquares(),
]


def detect(solver: object, problem: mcad.Problem, key: jax.Array) -> tuple[np.ndarray, str, float]:
    start = time.perf_counter()
    result = mcad.solve(problem, solver) if solver else mcad.posterior(problem, activity_rate=rate, key=key)
    scores = np.asarray(result.activity if solver else result.probability)
    return scores, result.status.name, time.perf_counter() - start


# The reliability diagram needs each probability, which `monte_carlo` does not keep.
detectors = {"Posterior": None} | {type(solver).__name__: solver for solver in solvers}
truths, runs = [], {name: [] for name in detectors}
for trial in trange(trials, disable=None):
    instance_key, chain_key = jax.random.split(jax.random.fold_in(jax.random.key(0), trial))
    problem, truth = scenario.sample(instance_key)
    truths.append(truth)
    for name, solver in detectors.items():
        runs[name].append(detect(solver, problem, chain_key))
truths = np.array(truths)

figure, (errors, reliability, phase) = common.panels(3)
for name, results in runs.items():
    scores, statuses, seconds = zip(*results, strict=True)
    milliseconds = 1e3 * np.median(seconds[1:])  # The first includes compiling.
    curve = mcad.ErrorCurve.from_scores(np.array(scores), truths, f"{name}, {milliseconds:.0f} ms")
    counts = {status: statuses.count(status) for status in set(statuses)}
    print(f"{curve.detector}: equal error rate {curve.equal_error_rate}, {counts}")
    mcad.plot_errors(curve, errors)
errors.set(xlim=(1e-4, 1), ylim=(1e-4, 1), title=f"{trials} trials, M = {scenario.antennas}")
errors.legend(fontsize="x-small", loc="lower left")

probability = np.array([scores for scores, _, _ in runs["Posterior"]])
made, expected = ((probability > 0.5) != truths).sum(), np.minimum(probability, 1 - probability).sum()
print(f"The posterior made {made} errors and expected {expected:.0f}.")
bins = np.digitize(probability, [0.01, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99])
points = np.array([(probability[bins == k].mean(), truths[bins == k].mean()) for k in np.unique(bins)])
reliability.plot([0, 1], [0, 1], "k:", *points.T, "o-")
reliability.set(xlabel="Posterior probability", ylabel="Share that were active", title="Reliability")

actives, lengths = ([1, 5], [4]) if flags.quick else (list(range(5, 55, 5)), list(range(4, 18, 2)))
many_antennas = mcad.Scenario(scenario.devices_per_cell if flags.quick else 100, 1, antennas=100_000)
phase_trials, grid = 2 if flags.quick else flags.phase, []
for length in lengths:
    # A rate in place of an exact count keeps the shapes fixed, so each row compiles once.
    sweep = {"signature_length": [length], "activity_rate": [k / many_antennas.devices_per_cell for k in actives]}
    # With short signatures the likelihood is nearly flat, and the default 500 iterations are too few.
    study = mcad.monte_carlo(many_antennas, trials=phase_trials, sweep=sweep, max_iterations=20_000)
    grid.append([curve.equal_error_rate.estimate for curve in study.curves])
    print(f"L = {length}:", np.round(grid[-1], 4), sum(curve.unconverged for curve in study.curves), "unconverged")
mesh = phase.pcolormesh(actives, lengths, np.maximum(grid, 1e-4), norm=LogNorm(1e-4, 0.5), shading="nearest")
figure.colorbar(mesh, label="Equal error rate", extend="min")
phase.set(xlabel="Mean active devices per cell, K", ylabel="Signature length, L", title="N = 100, M = 100,000")
common.save(figure, flags.folder / "comparison.png")
