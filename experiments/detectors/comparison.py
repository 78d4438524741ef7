"""All detectors on the same instances: with more active devices than symbols, and with fewer."""

import dataclasses

import jaxmcad as mcad
from experiments import common

flags = common.flags(__doc__, trials=40)
everywhere = ["fisher-scoring", "bandit-descent", "message-passing", "matching-pursuit", "least-squares"]
everywhere += ["expectation-propagation"]
settings = {
    "seven_cells": (
        mcad.Scenario(antennas=64),
        [*everywhere, "posterior", "active-set", "clustered-descent", "non-cooperative"],
        flags.trials,
    ),
    "one_cell": (mcad.SingleCell(1000, 50, 64, 8, snr_db=(-10, 10)), everywhere, 3 * flags.trials),
}
if flags.quick:
    settings = {"one_cell": (mcad.SingleCell(100, 4, 16, 8), ["message-passing", "matching-pursuit"], 5)}

# The other solvers of the likelihood have the curve of the first, and matching pursuit scores only K devices.
DRAWN = {
    "fisher-scoring": "FisherScoring",
    "expectation-propagation": "ExpectationPropagation",
    "message-passing": "MessagePassing",
    "least-squares": "LeastSquares",
    "posterior": "Gibbs",
    "non-cooperative": "NonCooperative",
}

figure, axes = common.panels(2)
figure.set_figheight(4)
for ax, (name, (scenario, detectors, trials)) in zip(axes, settings.items(), strict=False):
    study = mcad.monte_carlo(scenario, detectors, trials=trials, channels=True, output=flags.folder / f"{name}.npz")
    print(study)
    drawn = (each for each in DRAWN if each in detectors)
    mcad.plot_errors([dataclasses.replace(study.curve(each), detector=DRAWN[each]) for each in drawn], ax)
    ax.set(xlim=(1e-4, 1), ylim=(1e-4, 1), title=f"{name.replace('_', ' ').capitalize()}, {trials} trials")
common.save(figure, flags.folder / "comparison.png")
