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
        return _call_inside(trial, *arguments, **options)

    return method


def _call_inside(trial: Callable[..., Any], /, *arguments: Any, **options: Any) -> Any:
    """It stands apart, since `method` is sent to a cluster with the user's class, and a context variable cannot be."""
    token = _is_inside_trial.set(True)
    try:
        return trial(*arguments, **options)
    finally:
        _is_inside_trial.reset(token)
