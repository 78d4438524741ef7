"""A user's function as a detector."""

import functools
import inspect
import os
import runpy
import sys
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxmcad.basis import tap_axis
from jaxmcad.declaring import best_columns
from jaxmcad.detector import Detection, Detector, Knowledge, Limits, Observation, Setup
from jaxmcad.detectors.failure import Failure
from jaxmcad.numerics.arrays import namespace, require_shape
from jaxmcad.programs.compiling import Static
from jaxmcad.status import Outcome, first_of


class FromScores(Detection):
    """Its decisions were read from one trial's scores. A study looks at all trials, so it does not take them over."""


class Function(Detector):
    function: Static
    is_jitted: bool = eqx.field(static=True)

    @classmethod
    def of(cls, function: Callable[..., Any], /, **parameters: Any) -> "Function":
        """`parameters` are the values that a sweep gives it."""
        bound = functools.partial(function, **parameters) if parameters else function
        return cls(Static(bound), isinstance(function, jax.stages.Wrapped))

    def set_up(self, known: Knowledge) -> Setup:
        return Setup(self, scores_are="unknown", is_traceable=self.is_jitted, is_built_in=False)

    def run(self, seen: Observation, limits: Limits) -> Detection:
        found = self.function.value(seen)
        if not isinstance(found, Detection):
            paired = isinstance(found, tuple) and len(found) == 2 and np.ndim(found[0]) > 0
            found = Detection(*found) if paired else Detection(found)
        (stations, devices), xp = seen.problem.gains.shape, namespace(found)
        require_shape("scores", found.scores, (devices,), meaning="one for each device")
        faults = {Outcome.nan_scores: xp.isnan(found.scores).any()}
        if found.channels is not None:
            shape, links = found.channels.shape, (stations, devices, *tap_axis(seen.problem.channel_basis))
            if shape[:-1] not in (links, (stations, devices, seen.problem.signatures.shape[-2])):
                wanted = f"({', '.join(map(str, links))}, M), or (B, D, L, M) on each symbol"
                raise ValueError(f"channels must have shape {wanted}, but has shape {shape}.")
            faults[Outcome.nan_channels] = ~xp.isfinite(found.channels).all()
        status = first_of({outcome: applies & found.converged for outcome, applies in faults.items()}, found.status)
        decisions = None if isinstance(found, FromScores) else found.decisions
        if decisions is not None:  # A device sends one column, so the best of those that are marked stands.
            marked = xp.where(decisions, found.scores, -np.inf)
            decisions = decisions & best_columns(marked, 1.0 * decisions, seen.problem.sequences)
        # Copied, since the function may use one array for all its answers.
        scores, channels = jax.tree.map(xp.array, (found.scores, found.channels))
        return Detection(scores, channels, decisions=decisions, status=status)


def definition(value: Any) -> Any:
    """The function or class that `value` comes from."""
    value = inspect.unwrap(value.function.value if isinstance(value, Function) else value)
    if isinstance(value, functools.partial):
        return definition(value.func)
    return value if hasattr(value, "__name__") else type(value)


def load_from_file(text: str, files: dict[str, dict[str, Any]]) -> Any:
    """What FILE.py:NAME names. `files` holds what each file that has been run defines, so that none runs twice."""
    path, _, name = text.rpartition(":")
    if not path.endswith(".py"):
        raise ValueError(f"solver {text!r} must name a function too, as in my_file.py:name.")
    if not os.path.isfile(path):
        raise ValueError(f"solver: there is no file {path!r}.")
    folder = os.path.dirname(os.path.abspath(path))
    if folder not in sys.path:
        sys.path.append(folder)  # So that it can import its neighbours, as a script can.
    try:
        files[path] = files.get(path) or runpy.run_path(path, run_name="detector_file")
    except Exception as error:
        raise Failure.of(f"Cannot load {path!r}", error).error() from error
    found = files[path].get(name)
    if not isinstance(found, Detector) and (not callable(found) or isinstance(found, type)):
        problem = "it must be a function, or an instance such as ActiveSet()"
        raise ValueError(f"solver {text!r}: {problem if name in files[path] else f'the file defines no {name!r}'}.")
    return found
