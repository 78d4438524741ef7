"""The paper's figure 2: missed detection against false alarm, with a second panel where errors are common."""

import jaxmcad as mcad
from experiments import common

flags = common.flags(__doc__, trials=4000, others=200)
scenario = mcad.Scenario(30, 3, 8) if flags.quick else mcad.Scenario()
solvers = [mcad.CoordinateDescent(), mcad.ActiveSet(), mcad.FisherScoring()]
# Errors are rare with the paper's antennas, so that panel needs far more trials.
PANELS = {"The paper's": ([512], flags.trials), "Fewer": ([128, 64], flags.others)}

figure, axes = common.panels(2)
curves: list[mcad.ErrorCurve] = []
for ax, (title, (antennas, trials)) in zip(axes, PANELS.items(), strict=True):
    trials, output = 2 if flags.quick else trials, flags.folder / f"figure2_{antennas[0]}.npz"
    study = mcad.monte_carlo(scenario, solvers, trials=trials, sweep={"antennas": antennas}, output=output)
    print(study)
    mcad.plot_errors(study, ax).set_title(f"{title} antennas, {trials:,} trials")
    curves += study.curves
common.save(figure, flags.folder / "figure2.png")
