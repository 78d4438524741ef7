"""The squared error of a detector's channel estimates, in each trial of a batch."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from jaxmcad.analysis.channels import estimate_channels
from jaxmcad.metrics.tally import AT_HALF, TOP_K, Marks, Scores, nan_as_errors
from jaxmcad.numerics.arrays import resized
from jaxmcad.problem import Problem, resized_problem
from jaxmcad.programs.compiling import Static
from jaxmcad.solvers.solve import solve
from jaxmcad.studies.trials import Trials

ChannelErrors = dict[str, Float[np.ndarray, "trials 2"]]  # The error and the channels' energy, by how it was decided.


def channel_errors(
    trials: Trials,
    scores: Scores,
    own: Complex[np.ndarray, "trials B D M"] | None,
    fractions: bool | None,
    known_gains: bool,
) -> ChannelErrors:
    """If only the whole curve will show whether 0.5 is a threshold, both ways of deciding are kept."""
    count = len(scores)
    if own is not None:
        pairs = zip(own, map(trials.channels, range(count)), strict=True)
        errors = np.array([_error_and_energy(np.where(np.isfinite(each), each, 0), true) for each, true in pairs])
        return {AT_HALF: errors, TOP_K: errors}
    scores = nan_as_errors(scores, trials.active[:count])
    decisions = {} if fractions is False else {AT_HALF: scores > 0.5}
    if not fractions:
        decisions[TOP_K] = _highest(scores, trials)

    def arguments(index: int, declared: Marks) -> tuple[Any, ...]:
        to = trials.job.padding(trials.numbers[index], 1, True) or trials.sizes
        most, problem = int(np.max(to.antennas)), resized_problem(trials.problems[index], to.length, to.devices)
        received = resized(trials.received(index), (to.stations, to.length, most))
        channels = resized(trials.channels(index), (to.stations, to.devices, most))
        return problem, received, channels, resized(declared, (to.devices,)), Static(known_gains)

    def errors_of(declared: Marks) -> np.ndarray:
        calls = map(arguments, range(count), declared)
        return np.array(list(trials.job.programs.map(_errors, calls, trials.job.width)), float)

    return {name: errors_of(declared) for name, declared in decisions.items()}


def _highest(scores: Scores, trials: Trials) -> Marks:
    """As many as are active. Lots, seeded by the trial's number, settle ties."""
    lots = [np.random.default_rng(number).random(scores.shape[1]) for number in trials.numbers[: len(scores)]]
    return np.lexsort(np.stack([np.array(lots), -scores])).argsort() < trials.active[: len(scores)].sum(
        1, keepdims=True
    )


def _error_and_energy(estimate: Array | np.ndarray, channels: Array | np.ndarray) -> list[Array]:
    return [(abs(each) ** 2).sum() for each in (estimate - channels, channels)]


def _errors(
    problem: Problem,
    received: Complex[Array, "B L M"],
    channels: Complex[Array, "B D M"],
    declared: Bool[Array, "D"],
    known_gains: Static,
) -> Float[Array, "2"]:
    activity = declared.astype(float)
    if not known_gains.value:  # A decision gives no power, so the powers of the declared devices are fitted.
        activity *= solve(problem.replace(gains=problem.gains * activity[None])).activity
    return jnp.stack(_error_and_energy(estimate_channels(problem, received, activity)[0], channels))
