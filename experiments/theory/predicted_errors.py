"""The likelihood estimate's errors, simulated and predicted, beside those of the posterior and the genie."""

import dataclasses

import numpy as np

import jaxmcad as mcad
from experiments.common import flags, panels, save

options = flags(__doc__, trials=50)
estimates = {"Likelihood, simulated": mcad.FisherScoring(), "Likelihood, predicted": mcad.Asymptotic()}
everyone = estimates | {"Posterior": mcad.ExpectationPropagation(), "Genie": mcad.Genie()}
# At 0 dB an active device's received power is 1, so the truth is 0 or 1 with unknown gains too.
one_cell = mcad.SingleCell(300, 20, 12, snr_db=0), estimates, {"known_gains": [True, False], "antennas": [32, 128, 512]}
settings = {"seven_cells": (mcad.Scenario(), everyone, {"antennas": [32, 64, 128, 512]}), "one_cell": one_cell}
if options.quick:
    settings, options.trials = {"quick": (mcad.SingleCell(24, 3, 6, 8, snr_db=(-5, 5)), everyone, {"antennas": [8]})}, 2


def squared_error(detection, trial):
    """Of the active devices' scores."""
    return np.sum(trial.truth * (detection.scores - 1) ** 2), np.sum(trial.truth)


studies = []
for name, (scenario, detectors, sweep) in settings.items():
    output, metrics = options.folder / f"predicted_{name}.npz", {"squared_error": squared_error}
    study = mcad.monte_carlo(scenario, detectors, trials=options.trials, sweep=sweep, metrics=metrics, output=output)
    studies.append(study)
    print(study, "\n\n| root mean square error: simulated | predicted | ratio | point |")
    for point in (curve.point for curve in study.curves[:: len(detectors)]):
        simulated, predicted = (
            study.curve(each, **point).metric("squared_error").estimate ** 0.5 for each in estimates
        )
        print(f"| {simulated:.4f} | {predicted:.4f} | {predicted / simulated:.3f} | {name}, {point} |", flush=True)

figure, (left, right) = panels(2)
shown = 8 if options.quick else 64
at_shown = (curve for curve in studies[0].curves if curve.point["antennas"] == shown)
mcad.plot_errors([dataclasses.replace(curve, point={}) for curve in at_shown], left)  # The title has the point.
left.set_title(f"M = {shown}")
with_errors = tuple(curve for curve in studies[0].curves if curve.point["antennas"] < 512)
mcad.plot_sweep(dataclasses.replace(studies[0], curves=with_errors), "equal_error_rate", right)
save(figure, options.folder / "predicted_errors.png")
