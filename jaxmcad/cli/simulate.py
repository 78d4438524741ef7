"""Run a Monte-Carlo study (with no flags, of the paper's network) and print error rates and times."""

import argparse
import contextlib
import dataclasses
import functools
import logging
import time
from typing import Any

from jaxmcad.cli import common
from jaxmcad.detectors.names import DEFAULT_NAME, command_names
from jaxmcad.files.replacing import is_of_another_kind, set_aside
from jaxmcad.plots.error_curves import plot_errors
from jaxmcad.plots.figures import SWEEP_METRICS, plot_sweep
from jaxmcad.studies.monte_carlo import monte_carlo
from jaxmcad.studies.storage.exports import is_export
from jaxmcad.studies.storage.study_file import EXPORTS, is_study, save_study
from jaxmcad.studies.study import Study

_CONNECT_SECONDS = 3
_CURVES = "error-curves"


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--trials", type=common.whole_number, default=200, metavar="T", help="for each point of a sweep (default: 200)")
    solvers = f"any of {', '.join(command_names())} (default: {DEFAULT_NAME}), or a function of yours as FILE.py:NAME"
    add("--solver", nargs="+", action="extend", metavar="NAME", help=solvers)
    add("--sweep", nargs="+", action="append", default=[], metavar=("NAME", "VALUE"), help="as in: antennas 32 64")
    add("--network-seed", type=common.whole_number, metavar="SEED", help="hold positions and signatures fixed")
    add(
        "--target-errors",
        type=common.whole_number,
        metavar="N",
        help="end a point once every detector has made this many errors",
    )
    add("--channels", action="store_true", help="report the error of the channel estimates too")
    add("--output", metavar="STUDY.npz", help="save as results come; resume or extend the study if the file exists")
    add(
        "--resume",
        choices=("check", "anyway"),
        default="check",
        help="anyway goes on where it is not sure that --output holds the same study (default: check)",
    )
    add("--precision", choices=("float64", "float32"), help="(default: that of the study in --output, or float64)")
    add("--export", action="append", default=[], metavar="FILE", help="write the results to .csv, .mat or .tex")
    by = "point gives a .csv or .mat one row for each detector and point (default: threshold)"
    add("--by", choices=("threshold", "point"), default="threshold", help=by)
    add("--timed", action="store_true", help="pad no point of a sweep, so that each has a run time")
    common.add_overwrite_flag(parser)
    common.add_plot_flag(parser, "the error curves, or for a sweep a metric against its first parameter,")
    metrics = [*(name.replace("_", "-") for name in SWEEP_METRICS), _CURVES]
    add(
        "--metric",
        type=lambda name: name.replace("_", "-"),
        choices=metrics,
        metavar="NAME",
        help=f"what to plot of a sweep: {', '.join(metrics)} (default: the first)",
    )
    common.add_solver_limits(parser)
    add("--batch-size", type=common.whole_number, metavar="N", help="the most trials that a worker takes at once")
    add(
        "--workers",
        type=common.whole_number,
        metavar="N",
        help="cores to use (default: all); N > 1 calls your functions in threads",
    )
    add("--memory-limit", type=float, default=1e9, metavar="BYTES", help="for all running batches (default: 1e9)")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    common.add_scenario_flags(parser)


def run(flags: argparse.Namespace) -> int:
    has_own_detector = any(".py" in name for name in flags.solver or ())
    sweep = dict(_swept(has_own_detector, *words) for words in flags.sweep)
    if len(sweep) < len(flags.sweep):
        raise ValueError("--sweep names a parameter twice; list all its values after one --sweep.")
    scenario = common.scenario_from(flags, **{n: values[0] for n, values in sweep.items() if common.is_option(n)})
    common.check_plot(flags)
    if flags.metric is not None and (flags.plot is None or not sweep and flags.metric != _CURVES):
        raise ValueError("--metric chooses what --plot draws of a --sweep, so it needs both.")
    _check_exports(flags)
    if flags.output is not None:
        common.check_output(flags, flags.output, (".npz",), is_study)
    is_in_the_way = flags.output is not None and is_of_another_kind(flags.output, is_study)  # With --overwrite.
    start = time.perf_counter()
    with _client(flags.scheduler) as client, set_aside(flags.output) if is_in_the_way else contextlib.nullcontext():
        try:
            study = monte_carlo(
                scenario,
                flags.solver or DEFAULT_NAME,
                trials=flags.trials,
                seed=flags.seed,
                sweep=sweep,
                network_seed=flags.network_seed,
                target_errors=flags.target_errors,
                channels=flags.channels or flags.metric == "channel-error",
                tol=flags.tol,
                max_iterations=flags.max_iterations,
                output=flags.output,
                batch_size=flags.batch_size,
                memory_limit=flags.memory_limit,
                client=client,
                workers=flags.workers,
                precision=flags.precision,
                resume=flags.resume,
                timed=flags.timed or flags.metric == "seconds",
            )
        except BaseException as error:
            _show_what_is_left(error)
            raise
    print(_summary(flags, scenario, sweep))
    print(study)
    print(f"Took {time.perf_counter() - start:.1f} s in all, with sampling and compiling.")
    _check_exports(flags)  # A file may have appeared since.
    for path in flags.export:
        save_study(path, study, flags.by)
    if flags.plot is not None:
        common.write_plot(flags.plot, lambda ax: _draw(study, flags.metric, sweep, ax))
    return 0


def _check_exports(flags: argparse.Namespace) -> None:
    for path in flags.export:
        common.check_output(flags, path, EXPORTS, functools.partial(is_export, path))


def _summary(flags: argparse.Namespace, scenario: Any, sweep: dict[str, list[Any]]) -> str:
    """The sizes, and every other option that is not at its default; but none that another has overridden."""
    sizes = [*scenario.static_fields, *(name for name in ("antennas", "snr_db") if hasattr(scenario, name))]
    changed = [field.name for field in dataclasses.fields(scenario) if getattr(scenario, field.name) != field.default]
    counts = scenario.facts().unused
    shown = {name: getattr(scenario, name) for name in (*sizes, *changed) if name not in (*sweep, *counts)}
    for name in ("seed", "network_seed", "target_errors", "tol", "max_iterations", "precision"):
        if getattr(flags, name) != (0 if name == "seed" else None):
            shown[name] = getattr(flags, name)
    text = f"{flags.network.capitalize()} network: {', '.join(f'{name}={value}' for name, value in shown.items())}"
    unused = [name for name in counts if getattr(flags, name) is not None]
    return text + "".join(f" ({name} is not used, since activity_rate is set)" for name in unused)


def _draw(study: Study, metric: str | None, sweep: dict[str, list[Any]], ax: Any) -> None:
    if metric is None and any(len(values) > 1 for values in sweep.values()):
        plot_sweep(study, ax=ax)
    elif metric is None or metric == _CURVES:
        plot_errors(study, ax)
    else:
        plot_sweep(study, metric.replace("-", "_"), ax)


def _show_what_is_left(error: BaseException) -> None:
    study = getattr(error, "study", None)
    if study is not None and any(curve.trials for curve in study.curves):
        print(study)


def _swept(has_own_detector: bool, name: str, *words: str) -> tuple[str, list[Any]]:
    """A value with commas is a range, or one number for each station."""
    name = name.replace("-", "_")
    convert: Any = {"tol": float, "max_iterations": common.whole_number}.get(name)
    if convert is None:
        convert = _number_or_text if has_own_detector and not common.is_option(name) else common.value_type(name)
    try:
        if words:
            return name, [tuple(map(convert, word.split(","))) if "," in word else convert(word) for word in words]
    except ValueError:
        pass
    raise ValueError(f"--sweep {name} needs one or more values of type {convert.__name__}, not {' '.join(words)!r}.")


def _number_or_text(word: str) -> Any:
    """For a parameter of a user's detector, whose type we do not know."""
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(word)
    return word


def _client(address: str | None) -> Any:
    if address is None:
        return contextlib.nullcontext()
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("--scheduler needs Dask: pip install 'dask[distributed]'.") from None
    for name in ("distributed", "distributed.client"):  # What goes wrong is said in one line.
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise OSError(f"Cannot reach the scheduler at {address!r}: {error}") from error
