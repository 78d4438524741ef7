"""An error in a user's scenario, detector or metric, in a form that can travel from a worker."""

import os
import traceback
from typing import NamedTuple

import equinox as eqx
import jax

from jaxmcad import version


class DetectorError(ValueError):
    """The message is one line. `trace` is the user's traceback, if the error arose in their code."""

    trace = ""


class Failure(NamedTuple):
    message: str
    trace: str
    cause: Exception | None

    @classmethod
    def of(cls, what: str, error: Exception) -> "Failure":
        report = traceback.TracebackException.from_exception(error)
        ours = (os.path.dirname(str(each.__file__)) + os.sep for each in (version, eqx, jax))
        skipped = (*ours, "<frozen")
        while report.stack and report.stack[0].filename.startswith(skipped):
            del report.stack[0]
        trace = "".join(report.format()) if report.stack else ""
        summary = str(error).strip().partition("\n")[0]
        return cls(f"{what}: {type(error).__name__}: {summary}", trace, error)

    def error(self) -> DetectorError:
        error = DetectorError(self.message)
        error.trace, error.__cause__ = self.trace, self.cause
        if self.cause is None:
            error.add_note(self.trace)
        return error
