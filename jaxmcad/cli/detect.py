"""Detect the active devices in a .npz or .mat file."""

import argparse
import dataclasses
import os
import sys
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmcad.arrays import require_seed
from jaxmcad.cli import common
from jaxmcad.files import answer_file
from jaxmcad.files.names import flag
from jaxmcad.files.problem_file import Recording, read_recording
from jaxmcad.files.writing import require_writable
from jaxmcad.fit import Fit, check_fit
from jaxmcad.gibbs import posterior
from jaxmcad.plots import plot_history
from jaxmcad.problem import Problem
from jaxmcad.solution import Solution, solve
from jaxmcad.status import SETTLED, Status
from jaxmcad.studies.detectors import NAMED, Detector, Gibbs, require_limits, resolve

_ROLES = {
    "signatures": "NAME or NAME:AXES, such as S:LD",
    "gains": "such as Beta:DB or beta:BCN, or a number",
    "received": "such as Y:LMB",
    "covariance": "such as C:LLB",
    "noise_power": "a name, or a number",
    "antennas": "a name, or a number",
    "upper": "a name, or a number such as inf (default: 1)",
    "truth": "the true activity, to count errors against",
}
_MOST_LISTED = 200


class _Slot(NamedTuple):
    solution: Solution
    status: Status
    probability: Any
    fit: Fit | None


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file")
    add("--output", metavar="OUT", help="a .npz, .mat, .csv or .json file")
    add("--solver", default=next(iter(NAMED)), metavar="NAME", help=f"one of {', '.join(NAMED)} (default: the first)")
    add("--threshold", type=float, default=0.5, help="a device is active when its score is over this (default: 0.5)")
    add("--activity-rate", type=float, metavar="RATE", help="the prior, for posterior and non-cooperative")
    add("--seed", type=int, default=0, help="(default: 0)")
    common.add_solver_limits(parser)
    common.add_plot_flag(parser, "the first slot's convergence")
    group = parser.add_argument_group(
        "reading the file",
        "Axes: L symbols, M antennas, B stations, D devices, T slots, C a device's cell, N its number.",
    )
    for role, text in _ROLES.items():
        group.add_argument(flag(role), metavar="X", help=text)
    group.add_argument("--gains-db", action="store_true", help="the gains are in dB")
    group.add_argument("--noise-db", action="store_true", help="the noise power is in dB")


def run(flags: argparse.Namespace) -> int:
    detector = resolve(flags.solver, flags.activity_rate)
    _check(flags)
    recording = read_recording(
        flags.file, {role: getattr(flags, role) for role in _ROLES}, flags.gains_db, flags.noise_db
    )
    sizes, first = recording.sizes, answer_file.first_number(flags.output)
    print(f"Read {sizes['D']} devices, {sizes['B']} station(s), {sizes['L']} symbols, {sizes['T']} slot(s).")
    print(*(f"  {common.one_line(note)}" for note in recording.notes), sep="\n", flush=True)

    slots, refusals = _detect_all(recording, detector, flags)
    answers = _answers(slots, sizes["T"], flags.threshold)
    if flags.output is not None:
        answer_file.write_answers(flags.output, answers, flags.threshold)
    _report(recording, slots, answers["detected"], flags.threshold, first)
    if flags.output is not None:
        print(f"Wrote {common.one_line(flags.output)}, with devices numbered from {first}.")
    if flags.plot is not None:
        common.write_plot(flags.plot, lambda ax: plot_history(next(iter(slots.values())).solution, ax=ax))
    if refusals:
        slot, cause = next(iter(refusals.items()))
        raise ValueError(f"{len(refusals)} slot(s) were not solved. Slot {slot + first}, from {first}: {cause}")
    return 0 if np.isin(answers["status"], SETTLED).all() else 1


def _check(flags: argparse.Namespace) -> None:
    require_limits(flags.tol, flags.max_iterations)
    require_seed("seed", flags.seed)
    if not np.isfinite(flags.threshold):
        raise ValueError(f"--threshold must be finite, not {flags.threshold}.")
    for path in (flags.output, flags.plot):
        if (
            path is not None
            and os.path.exists(path)
            and os.path.exists(flags.file)
            and os.path.samefile(path, flags.file)
        ):
            raise ValueError(f"{path!r} is the input file, which is never overwritten.")
    if flags.output is not None:
        require_writable(flags.output, answer_file.SUFFIXES)
    common.check_plot(flags)


def _detect_all(
    recording: Recording, detector: Detector, flags: argparse.Namespace
) -> tuple[dict[int, _Slot], dict[int, ValueError]]:
    """One bad slot does not cost the others their answers."""
    from tqdm import trange

    slots, refusals, count = {}, {}, recording.sizes["T"]
    for index in trange(count, unit="slot", disable=None if count > 1 else True):
        try:
            slots[index] = jax.device_get(_detect(recording.problem(index), detector, flags))
        except ValueError as error:
            refusals[index] = error
    if not slots:
        raise refusals[0]
    return slots, refusals


def _detect(problem: Problem, detector: Detector, flags: argparse.Namespace) -> _Slot:
    key, probability = jax.random.key(flags.seed), None
    limits = {"tol": flags.tol, "max_iterations": flags.max_iterations, "history": flags.plot is not None}
    if isinstance(detector, Gibbs):
        result = posterior(problem, key=key, **dataclasses.asdict(detector))
        solution = solve(problem, **limits) if flags.plot else result.estimate
        status, probability = result.status, result.probability
    else:
        solution = solve(problem, detector, key=key, **limits)
        status = solution.status
    checkable = problem.antennas is not None and solution.converged
    return _Slot(solution, status, probability, check_fit(problem, solution.activity) if checkable else None)


def _answers(slots: dict[int, _Slot], count: int, threshold: float) -> dict[str, np.ndarray]:
    def gather(field: Any, missing: Any) -> np.ndarray:
        values = {index: field(slot) for index, slot in slots.items()}
        blank = np.full(np.shape(next(iter(values.values()))), missing)
        return np.array([values.get(index, blank) for index in range(count)])

    answers = {"activity": gather(lambda slot: slot.solution.activity, np.nan)}
    if next(iter(slots.values())).probability is not None:
        answers["probability"] = gather(lambda slot: slot.probability, np.nan)
    answers["detected"] = answers.get("probability", answers["activity"]) > threshold
    answers["status"] = gather(lambda slot: slot.status.name, "invalid")
    answers["converged"] = answers["status"] == "converged"
    answers["objective"] = gather(lambda slot: slot.solution.objective, np.nan)
    answers["residual"] = gather(lambda slot: slot.solution.residual, np.nan)
    answers["model_misfits"] = gather(lambda slot: slot.fit is not None and not slot.fit.ok, False)
    return answers


def _report(recording: Recording, slots: dict[int, _Slot], detected: np.ndarray, threshold: float, first: int) -> None:
    def together(parts: list[Any]) -> Any:
        return jax.tree.map(lambda *each: np.stack(each), *parts) if len(detected) > 1 else parts[0]

    print(together([slot.status for slot in slots.values()]))
    if fits := [slot.fit for slot in slots.values() if slot.fit is not None]:
        fit = together(fits)
        print(fit) if fit.ok.all() else print(f"jaxmcad: warning: {fit}", file=sys.stderr)
    elif not {"antennas", "received"} & set(recording.arrays):
        print("The model's fit was not checked: give --antennas.")
    print(f"Detected {detected.sum()} active devices at threshold {threshold:g}.")
    if np.any(recording.arrays.get("upper", 1) != 1):
        print("The upper bound is not 1, so choose a --threshold in the units of the activity.")
    if len(detected) == 1 and 0 < detected.sum() <= _MOST_LISTED:
        print(f"Numbered from {first}:", *(np.flatnonzero(detected) + first))
    if "truth" in recording.arrays:
        active, declared = recording.arrays["truth"][list(slots)] > 0, detected[list(slots)]
        print(
            f"Against the truth: {(active & ~declared).sum()} missed detections of {active.sum()} active devices, "
            f"{(declared & ~active).sum()} false alarms of {(~active).sum()} idle ones."
        )
