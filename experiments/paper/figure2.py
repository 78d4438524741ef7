"""The paper's figure 2: missed detection against false alarm, with a second panel where errors are common."""

import jaxmcad as mcad
from experiments import common

flags = common.flags(__doc__, trials=1000)
scenario, trials = (mcad.Scenario(30, 3, 8), 2) if flags.quick else (mcad.Scenario(), flags.trials)
solvers = [mcad.CoordinateDescent(), mcad.ActiveSet(), mcad.FisherScoring()]
study = mcad.monte_carlo(scenario, solvers, trials=trials, sweep={"antennas": [512, 128, 64]})
print(study)

figure, axes = common.panels(2)
for ax, curves, title in zip(axes, (study.curves[:3], study.curves[3:]), ("The paper's", "Fewer"), strict=True):
    mcad.plot_errors(curves, ax).set_title(f"{title} antennas, {trials} trials")
common.save(figure, flags.folder / "figure2.png")
