"""Maximum likelihood and the posterior, with data bits, delays, and powers that are not known exactly."""

import jax
import numpy as np

import jaxmcad as mcad
from experiments import common

flags = common.flags(__doc__, trials=100, seed=0)
SETTINGS = {
    "4 sequences": mcad.SingleCell(300, 30, 20, 48, snr_db=5, sequences=4),
    "delay up to 3": mcad.SingleCell(200, 50, 30, 48, snr_db=-6, max_delay=3),
    "power error 2 dB": mcad.SingleCell(300, 30, 16, 64, snr_db=10, power_error_db=2),
    "the same, 7 cells": mcad.Scenario(100, 10, 15, 48, power_error_db=2),
    "unknown gains": mcad.SingleCell(1000, 50, 64, 20, snr_db=(-15, 0), known_gains=False),
}
if flags.quick:
    SETTINGS = {"power error 2 dB": mcad.SingleCell(24, 3, 6, 8, snr_db=(-5, 5), power_error_db=2)}


def expected_errors(found: mcad.Detection, trial: mcad.Trial) -> float:
    """The errors at 0.5 that the probabilities themselves predict."""
    by_device = found.scores.reshape(-1, trial.problem.sequences)
    return np.where(by_device.max(1) > 0.5, 1 - by_device.max(1), by_device.sum(1)).sum()


def errors(found: mcad.Detection, trial: mcad.Trial) -> int:
    wrong = (found.scores > 0.5) != trial.truth
    return wrong.reshape(-1, trial.problem.sequences).any(1).sum()


@jax.jit
def unbounded(seen: mcad.Observation) -> mcad.Detection:
    solution = mcad.solve(seen.problem.replace(upper=np.inf))
    return mcad.Detection(solution.activity, converged=solution.converged)


DETECTORS = {"Maximum likelihood": mcad.FisherScoring(), "Expectation propagation": mcad.ExpectationPropagation()}
figure, ax = common.panels()
print("| setting | equal error rates | their ratio | top-K misses | errors made, expected | unconverged | solves |")
for row, (name, scenario) in enumerate(SETTINGS.items()):
    trials, metrics = 4 if flags.quick else flags.trials, {"made": errors, "expected": expected_errors}
    plain, posterior = curves = mcad.monte_carlo(
        scenario, DETECTORS, trials=trials, seed=flags.seed, metrics=metrics
    ).curves
    rates = [curve.equal_error_rate for curve in curves]
    cells = (
        name,
        ", ".join(f"{rate.estimate:.4f}" for rate in rates),
        f"{np.divide(rates[1].estimate, rates[0].estimate):.2f}",
        ", ".join(f"{curve.top_k_miss.estimate:.4f}" for curve in curves),
        ", ".join(f"{trials * posterior.metric(each).estimate:.0f}" for each in metrics),
        posterior.unconverged,
        f"{posterior.seconds / plain.seconds:.1f}",
    )
    print("|", " | ".join(map(str, cells)), "|", flush=True)
    for index, ((estimate, low, high), label) in enumerate(zip(rates, DETECTORS, strict=True)):
        bar = {"xerr": [[estimate - low], [high - estimate]], "label": None if row else label}
        ax.errorbar(estimate, row + 0.24 * (index - 0.5), **bar, **common.line(index))
ax.set(
    xlim=(0, None), xlabel="Equal error rate, with its 95% interval", yticks=range(len(SETTINGS)), yticklabels=SETTINGS
)
ax.invert_yaxis()
common.save(figure, flags.folder / "sequences.png")

for name, scenario in SETTINGS.items():
    if scenario.power_error_db:
        curve = mcad.monte_carlo(scenario, unbounded, trials=trials, seed=flags.seed).curve()
        print(
            f"{name}, maximum likelihood with no upper bound: {curve.equal_error_rate}, {curve.unconverged} unconverged"
        )
