"""Why expectation propagation has two kinds of sites: each kind is forced, at several numbers of antennas."""

import jax
import numpy as np

import jaxmcad as mcad
from experiments import common
from experiments.detectors.errors import error_counts

flags = common.flags(__doc__, trials=40)
RATE = 0.1
trials, antennas = (8, [2]) if flags.quick else (flags.trials, [1, 4, 8, 10, 12, 16, 32])


def counts(scenario: mcad.SingleCell, on_channels: bool) -> np.ndarray:
    """The three counts of errors, and the trials that did not converge."""
    method, totals = mcad.ExpectationPropagation(RATE, _has_few_antennas=on_channels), np.zeros(4)
    for seed in range(trials):
        problem, truth = scenario.sample(jax.random.key(seed))
        found = mcad.posterior(problem, method)
        totals += *error_counts(found.probability, truth).values(), not found.converged
    return totals


print("| M | sites on the channels | sites on the activities |\n|---|---|---|")
for count in antennas:
    scenario = mcad.SingleCell(200, 0, 16, count, snr_db=10, activity_rate=RATE)
    cells = (", ".join(f"{total:.0f}" for total in counts(scenario, on_channels)) for on_channels in (True, False))
    print(f"| {count} | {' | '.join(cells)} |", flush=True)

# The one case that we know in which the chosen kind often fails to settle.
method = mcad.ExpectationPropagation(RATE, power=mcad.PowerPrior.log_normal(2))
for count in () if flags.quick else (12, 20):
    network = mcad.CellFree(200, 0, 10, count, stations=10, activity_rate=RATE, sequences=2, power_error_db=2)
    curve = mcad.monte_carlo(network, method, trials=100).curve()
    print(f"Cell-free with power levels, M = {count}: {curve.unconverged} of {curve.trials} trials did not converge")
