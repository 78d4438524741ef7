"""A user's function as the scenario. It is never compiled, so it may use any library."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxmcad.checks import checked_received, named_arrays
from jaxmcad.detectors.failure import Failure
from jaxmcad.detectors.functions import definition
from jaxmcad.fields import FIELDS
from jaxmcad.numerics.arrays import as_numbers, require_shape
from jaxmcad.problem import ARRAYS, Problem, has_known_gains, require_single
from jaxmcad.scenarios.facts import Facts
from jaxmcad.scenarios.trial import Trial
from jaxmcad.studies.sources.pilot import Pilot, facts_from

_FEWEST_DRAWS, _MOST_DRAWS = 8, 64  # A function may be slow, so there are fewer pilot draws than for a class.
_PILOT_SEED = 2**31  # No study has it.

Layout = dict[str, Any]  # What must be the same in all trials at one point: each array's shape, and a few facts.


def further_parameters(function: Callable[..., Any]) -> list[inspect.Parameter]:
    """Those after the first, which is a scenario's generator or a detector's observation."""
    try:
        return list(inspect.signature(function).parameters.values())[1:]
    except (TypeError, ValueError):  # Code that is not written in Python may have no signature.
        return []


def required(function: Callable[..., Any]) -> list[str]:
    named = (each for each in further_parameters(function) if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD))
    return [each.name for each in named if each.default is each.empty]


def takes_any_name(function: Callable[..., Any]) -> bool:
    return any(each.kind is each.VAR_KEYWORD for each in further_parameters(function))


def defaults(function: Callable[..., Any]) -> dict[str, Any]:
    with_default = (each for each in further_parameters(function) if each.default is not each.empty)
    values = {each.name: each.default for each in with_default}
    values |= function.keywords if isinstance(function, functools.partial) else {}  # Some may go to its `**options`.
    return {name: value for name, value in values.items() if name != "number"}


def trials(function: Callable[..., Any], layout: Layout | None, seed: int, numbers: range) -> Iterator[Trial]:
    for number in numbers:
        trial = _draw(function, np.random.default_rng([seed, number]), number)
        expected, found = layout or {}, _layout(trial)
        for name in found | expected:
            if found.get(name) != expected.get(name):
                raise ValueError(
                    f"{name} is {found.get(name)} here, and {expected.get(name)} in another trial. It must be the same "
                    "in all trials at one point of a sweep."
                )
        yield trial


def _layout(trial: Trial) -> Layout:
    problem = trial.problem
    arrays = {name: getattr(problem, name) for name in (*ARRAYS, *FIELDS)}
    arrays |= {"received": trial.received, "channels": trial.channels}
    arrays |= {f"extras[{name!r}]": array for name, array in (problem.extras or {}).items()}
    arrays |= {f"hidden[{name!r}]": array for name, array in (trial.hidden or {}).items()}
    shapes = {f"The shape of {name}": array.shape for name, array in arrays.items() if array is not None}
    counts = {"sequences": problem.sequences, "hypotheses": problem.hypotheses}
    return shapes | counts | {"Whether upper is 1": bool(has_known_gains(problem.upper))}


def _takes_number(function: Callable[..., Any]) -> bool:
    return any(each.name == "number" for each in further_parameters(function))


def _draw(function: Callable[..., Any], rng: np.random.Generator, number: int) -> Trial:
    """One trial, as NumPy arrays. They are copies, since the function may use one array for all its trials."""
    drawn = function(rng, number=number) if _takes_number(function) else function(rng)
    if not (isinstance(drawn, tuple) and 2 <= len(drawn) <= 4 and isinstance(drawn[0], Problem)):
        raise ValueError(f"It must return a Trial whose first entry is a Problem, not {type(drawn).__name__}.")
    problem, truth, received, channels = drawn[0], drawn[1], *(*drawn[2:], None, None)[:2]
    require_single(problem)
    truth = as_numbers("truth", truth, real=True)
    require_shape("truth", truth, problem.gains.shape[1:], meaning="one value for each column of signatures")
    if not (truth >= 0).all():
        raise ValueError("truth must be 0 for an idle device and above 0 for an active one.")
    if isinstance(received, list | tuple):  # The stations' antenna counts may differ.
        received = checked_received(received, *problem.covariance.shape[:2])[0]
    signals: list[Any] = [
        None if array is None else as_numbers(name, array).astype(problem.covariance.dtype)
        for name, array in (("received", received), ("channels", channels))
    ]
    problem, hidden = jax.tree.map(np.array, (problem, named_arrays("hidden", getattr(drawn, "hidden", None))))
    return Trial(problem, (truth > 0).astype(float), signals[0], signals[1], hidden)


def facts_of(function: Callable[..., Any]) -> tuple[Facts, Layout]:
    name, stated_rate = definition(function).__name__, defaults(function).get("activity_rate")
    if missing := [each for each in required(function) if each != "number"]:
        raise ValueError(f"{name} has no default for {missing[0]}, so sweep must give its values.")
    try:
        first, counts = _pilot_draws(function, is_stated=stated_rate is not None)
    except Exception as error:
        raise Failure.of(f"Scenario {name!r} failed on a draw before the first trial", error).error() from error
    problem = first.problem
    antennas = 0 if problem.antennas is None else int(np.nan_to_num(problem.antennas).max())
    pilot = Pilot(first, np.array(counts), antennas, bool(has_known_gains(problem.upper)))
    return facts_from(pilot, name, stated_rate), _layout(first)


def _pilot_draw(function: Callable[..., Any], index: int, number: int) -> Trial:
    return _draw(function, np.random.default_rng([_PILOT_SEED, index]), number)


def _pilot_draws(function: Callable[..., Any], is_stated: bool) -> tuple[Trial, list[Any]]:
    """The first one with an active device, if that comes soon, and the counts of active devices.

    They have the number 0, which is sure to exist, unless the truth follows from the number.
    """
    first = _pilot_draw(function, 0, number=0)
    truths = [first.truth]
    for index in range(1, _FEWEST_DRAWS):
        trial = _pilot_draw(function, index, number=0)
        first, truths = first if first.truth.any() else trial, [*truths, trial.truth]
    counts = [truth.sum() for truth in truths]
    if _takes_number(function) and all(np.array_equal(truth, first.truth) for truth in truths):
        counts = counts[:1]
        with contextlib.suppress(Exception):  # The file that it reads may end sooner.
            for number in range(1, _MOST_DRAWS):
                counts.append(_pilot_draw(function, number, number).truth.sum())
    elif not is_stated and not min(counts) == max(counts) > 0:
        counts += [_pilot_draw(function, index, 0).truth.sum() for index in range(_FEWEST_DRAWS, _MOST_DRAWS)]
    return first, counts
