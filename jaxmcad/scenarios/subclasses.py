"""A user's subclass may override `trial` alone. Its `sample` must then give the problem of that trial.

But that `trial` starts from the original instance, which it gets through `sample`. So it matters who is calling.
"""

import contextvars
import functools
from collections.abc import Callable
from typing import Any

_is_inside_trial = contextvars.ContextVar("is_inside_trial", default=False)


def overrides_trial_alone(kind: Any, base: Any) -> bool:
    return kind.sample is base.sample and kind.trial is not base.trial


def is_inside_trial() -> bool:
    return _is_inside_trial.get()


def watched(trial: Callable[..., Any]) -> Callable[..., Any]:
    """The same method, during which `is_inside_trial` is true."""

    @functools.wraps(trial)
    def method(*arguments: Any, **options: Any) -> Any:
        return inside_trial(trial, *arguments, **options)

    return method


def inside_trial(trial: Callable[..., Any], /, *arguments: Any, **options: Any) -> Any:
    """Call it with `is_inside_trial` true. A user's class is sent to a cluster, so it must not hold the variable."""
    token = _is_inside_trial.set(True)
    try:
        return trial(*arguments, **options)
    finally:
        _is_inside_trial.reset(token)
