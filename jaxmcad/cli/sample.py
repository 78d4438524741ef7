"""Write one random instance, with its truth, to try detect on."""

import argparse
import functools

import jax

from jaxmcad.cli import common
from jaxmcad.files.problem_file import save
from jaxmcad.files.writing import require_writable
from jaxmcad.numerics.arrays import as_seed
from jaxmcad.numerics.shapes import Vector
from jaxmcad.plots.figures import plot_network
from jaxmcad.problem import Problem
from jaxmcad.programs.compiling import Programs
from jaxmcad.programs.options import QUICKEST
from jaxmcad.scenarios.network import Network
from jaxmcad.scenarios.radio import Layout, RadioNetwork
from jaxmcad.solvers.solve import solve
from jaxmcad.studies import footprint
from jaxmcad.studies.workers.threads import LocalWorkers


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", help="a .npz or .mat file")
    common.add_plot_flag(parser, "a map of the network and the detector's decisions")
    common.add_scenario_flags(parser)


def run(flags: argparse.Namespace) -> int:
    scenario = common.scenario_from(flags)
    as_seed("seed", flags.seed)
    require_writable(flags.file, (".npz", ".mat"))
    common.check_plot(flags)
    if flags.plot is not None and not isinstance(scenario, RadioNetwork):
        raise ValueError(f"--plot draws a map, and --network {flags.network} has no geometry.")
    needed = footprint.of_problem(scenario.sizes) + footprint.of_workspace(scenario.sizes)
    footprint.require_memory(needed, 1, LocalWorkers(None).memory())
    run = functools.partial(Programs().run, options=QUICKEST)
    problem, truth, layout = run(_draw, scenario, flags.seed)
    save(flags.file, problem, truth=truth)
    print(f"Wrote {common.one_line(flags.file)}: {int(truth.sum())} of {scenario.sizes.devices} devices are active.")
    if flags.plot is not None:
        activity = run(solve, problem).activity
        draw = functools.partial(plot_network, layout, activity, truth, hypotheses=problem.hypotheses)
        common.write_plot(flags.plot, draw)
    return 0


def _draw(scenario: Network, seed: int) -> tuple[Problem, Vector, Layout | None]:
    key = jax.random.key(seed)
    return *scenario.sample(key), scenario.layout(key) if isinstance(scenario, RadioNetwork) else None
