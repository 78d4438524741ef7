"""From what the user gave, a name, a function or an instance, to a detector that is ready to run."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from jaxmcad.detector import Detector, Knowledge, Lacking, Setup
from jaxmcad.detectors.functions import Function, definition, load_from_file
from jaxmcad.version import is_built_in

Choice: TypeAlias = Any  # A `Detector`, a function of an `Observation`, a command-line name, or FILE.py:NAME.
Choices: TypeAlias = Choice | Sequence[Choice] | Mapping[str, Choice]
DEFAULT_NAME = "fisher-scoring"


def command_names(kind: type[Detector] = Detector) -> dict[str, type[Detector]]:
    """Those of all detectors that have been imported."""
    found = {}
    for subclass in kind.__subclasses__():
        if subclass.__dict__.get("command_name"):  # A name that is only inherited is its parent's.
            found[str(subclass.command_name)] = subclass
        found |= command_names(subclass)
    return dict(sorted(found.items()))


def resolve(choice: Choice, activity_rate: float | None) -> Detector:
    if isinstance(choice, str) and ".py" in choice:
        choice = load_from_file(choice, {})
    if isinstance(choice, str):
        spellings = {name.replace("-", ""): kind for name, kind in command_names().items()}
        kind = spellings.get(re.sub("[-_]", "", choice.lower()))
        if kind is None:
            raise ValueError(f"solver {choice!r} is unknown; choose from {', '.join(command_names())}.")
        return kind.by_command_name(activity_rate)
    if not isinstance(choice, Detector) and (not callable(choice) or isinstance(choice, type)):
        raise TypeError(f"solver must be a function, an instance such as ActiveSet(), or a name, not {choice!r}.")
    return choice if isinstance(choice, Detector) else Function.of(choice)


def set_up(name: str, detector: Detector, known: Knowledge) -> Setup:
    """`detector.set_up`, with its name in any refusal. A user's subclass of one of ours is not built in."""
    try:
        setup = detector.set_up(known)
    except Lacking as error:
        raise ValueError(f"Detector {name!r} {error}") from None
    if is_built_in(detector):
        return setup
    if setup.sees_truth:
        raise ValueError(f"Detector {name!r} is a subclass of a reference curve, and only jaxmcad's own see the truth.")
    return dataclasses.replace(setup, is_built_in=False)


def by_name(choices: Choices) -> dict[str, Choice]:
    """The name of each curve, and its detector. Those given as FILE.py:NAME are loaded."""
    if isinstance(choices, Mapping):
        named = {str(name): choice for name, choice in choices.items()}
    else:
        several = isinstance(choices, list | tuple) and not hasattr(choices, "_fields")  # An optimiser is a tuple.
        listed: Any = choices if several else [choices]
        named = {each if isinstance(each, str) else definition(each).__name__: each for each in listed}
        if len(named) < len(listed):
            raise ValueError("solver lists two of one kind: pass a dict that gives each a name.")
    if not named:
        raise ValueError("solver must name at least one detector.")
    files: dict[str, Any] = {}
    return {name: load_from_file(c, files) if isinstance(c, str) and ".py" in c else c for name, c in named.items()}
