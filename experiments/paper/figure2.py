"""The paper's figure 2: missed detection against false alarm, with a further panel where errors are common."""

import jaxmcad as mcad
from experiments import common

flags = common.flags(__doc__, trials=1200, many=40_000, others=200)
scenario = mcad.Scenario(30, 3, 8) if flags.quick else mcad.Scenario()
solvers = [mcad.CoordinateDescent(), mcad.ActiveSet(), mcad.FisherScoring()]
# Errors are so rare with the paper's antennas that only the fastest solver can run enough trials for a smooth curve.
PANELS = [(solvers, [512], flags.trials), (solvers[2:], [512], flags.many), (solvers, [128, 64], flags.others)]

figure, axes = common.panels(3)
curves: list[mcad.ErrorCurve] = []
for ax, (detectors, antennas, trials) in zip(axes, PANELS, strict=True):
    trials, output = 2 if flags.quick else trials, flags.folder / f"figure2_{antennas[0]}_{len(detectors)}.npz"
    study = mcad.monte_carlo(scenario, detectors, trials=trials, sweep={"antennas": antennas}, output=output)
    print(study)
    mcad.plot_errors(study, ax).set_title(f"M = {' and '.join(map(str, antennas))}, {trials:,} trials")
    curves += study.curves if detectors is solvers else ()
style = common.line(2)  # That which the lone solver has in the other panels.
axes[1].lines[0].set(**style)
for band in axes[1].collections:
    band.set_color(style["color"])
common.save(figure, flags.folder / "figure2.png")
