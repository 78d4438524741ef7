"""A user's detector, named as FILE.py:NAME."""

import os
import runpy
import sys
from typing import Any

from jaxmcad.detectors.failure import Failure


def load_detector(text: str, files: dict[str, dict[str, Any]]) -> Any:
    """`files` holds what each file that has been run defines, so that none runs twice."""
    path, _, name = text.rpartition(":")
    if not path.endswith(".py"):
        raise ValueError(f"solver {text!r} must name a function too, as in my_file.py:name.")
    if path not in files:
        files[path] = _run(path)
    if name not in files[path]:
        raise ValueError(f"solver {text!r}: the file defines no {name!r}.")
    return files[path][name]


def _run(path: str) -> dict[str, Any]:
    if not os.path.isfile(path):
        raise ValueError(f"solver: there is no file {path!r}.")
    if (folder := os.path.dirname(os.path.abspath(path))) not in sys.path:
        sys.path.append(folder)  # So that it can import its neighbours, as a script can.
    try:
        return runpy.run_path(path, run_name="detector_file")
    except Exception as error:
        raise Failure.of(f"Cannot load {path!r}", error).error() from error
