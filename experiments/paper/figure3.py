"""The paper's figure 3: (a) updates and unnecessary checks, and (b) the active set's size, by iteration."""

import jax

import jaxmcad as mcad
from experiments import common

flags = common.flags(__doc__, seed=0)
problem, _ = (mcad.Scenario(30, 3, 8) if flags.quick else mcad.Scenario()).sample(jax.random.key(flags.seed))

figure, (work, size, residual) = common.panels(3)
for index, solver in enumerate((mcad.CoordinateDescent(), mcad.ActiveSet(), mcad.FisherScoring())):
    name, solution = type(solver).__name__, mcad.solve(problem, solver, history=True)
    checks, updates = (solution.history[field][: solution.iterations] for field in ("checks", "updates"))
    print(f"{name}: {solution.iterations} iterations, {updates.sum()} updates, {(checks - updates).sum()} unnecessary")
    if name != "FisherScoring":  # It counts several passes in one iteration, which would flatten the others' lines.
        work.plot(updates, label=f"{name}: updates", markevery=2, **common.line(index))
        work.plot(checks - updates, label=f"{name}: unnecessary checks", markevery=2, **common.line(index, 1))
    mcad.plot_history(solution, "set_size", size, label=name)
    mcad.plot_history(solution, "residual", residual, label=name)
work.set(xlabel="Iteration", ylabel="Devices", title="(a) Work")
size.set_title("(b) Devices worked on")
residual.set_title("(c) Convergence")
common.save(figure, flags.folder / "figure3.png")
