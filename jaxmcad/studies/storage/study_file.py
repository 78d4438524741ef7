"""Studies on disk: the `.npz` that can be resumed."""

import json
import os
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxmcad.detectors.names import Choice
from jaxmcad.files.formats.workspace import read_npz
from jaxmcad.files.writing import PathLike, require_writable, suffix_of, write_arrays
from jaxmcad.metrics.curves import ErrorCurve
from jaxmcad.metrics.tally import Sums, Tally
from jaxmcad.studies.storage import exports, format_1
from jaxmcad.studies.study import Study
from jaxmcad.version import __version__

FORMAT_VERSION = 2
_ABOUT = ("detector", "point", "statuses", "seconds", "fractions", "padded_trials")
_BY_THRESHOLD = ("thresholds", "errors", "errors_squared", "errors_by_devices")
_BY_CURVE = ("trials", "devices", "devices_squared", "bits")


def save_study(path: PathLike, study: Study) -> None:
    """Write `.npz`, which `load_study` reads and `monte_carlo` resumes, or export the curves to `.csv` or `.mat`."""
    suffix = suffix_of(path, (".npz", ".csv", ".mat"))
    about = {"library_version": __version__, "settings": json.dumps(study.settings)}
    if suffix == ".csv":
        exports.export_csv(path, study)
    elif suffix == ".mat":
        exports.export_mat(path, study, about)
    else:
        write_arrays(path, {"format_version": FORMAT_VERSION, **about, **_arrays(study)})


def load_study(path: PathLike) -> Study:
    """Read a `.npz` file that `monte_carlo` or `save_study` wrote."""
    return _read(path)[0]


def resume(path: PathLike, empty: Study, named: Mapping[str, Choice]) -> Study:
    """The study in the file, which must have the same settings; or `empty` if there is no file yet."""
    require_writable(path, (".npz",))
    if not os.path.exists(path):
        return empty
    stored, version = _read(path)
    differences = _differences(stored.settings, empty.settings)
    # A study that was begun in format 1 holds that format's digests until it is resumed, even if it was saved again.
    if differences and _differences(stored.settings, format_1.settings_as_stored(empty.settings, named)):
        raise ValueError(f"{os.fspath(path)!r} holds another study: {'; '.join(differences)}. Choose another output.")
    if version != __version__:
        warnings.warn(f"{os.fspath(path)!r} was begun by jaxmcad {version}; this is {__version__}.", stacklevel=3)
    return Study(stored.curves, empty.settings)


def _differences(stored: Mapping[str, Any], given: Mapping[str, Any]) -> list[str]:
    """A setting that a file is too old to hold counts as None."""
    pairs = {name: (stored.get(name), given.get(name)) for name in {**stored, **given}}
    old, new = (dict(each or ()) for each in pairs["solver"])
    if list(old) == list(new):
        del pairs["solver"]
        pairs |= {f"detector {name!r}": (old[name], new[name]) for name in old}
    return [
        f"{name} is {there} there and {here} here"
        for name, (there, here) in pairs.items()
        if there != here and json.dumps(there) != json.dumps(here)  # As text, NaN equals NaN.
    ]


def _arrays(study: Study) -> dict[str, Any]:
    tallies = [curve.tally for curve in study.curves]
    curves = [{name: getattr(curve, name) for name in _ABOUT} for curve in study.curves]
    return {
        "curves": json.dumps(curves),
        "metrics": json.dumps([{name: sums._asdict() for name, sums in tally.metrics.items()} for tally in tallies]),
        "starts": np.cumsum([0, *(len(tally.thresholds) for tally in tallies)]),
        **{name: np.concatenate([getattr(tally, name) for tally in tallies], axis=-1) for name in _BY_THRESHOLD},
        **{name: np.stack([getattr(tally, name) for tally in tallies]) for name in _BY_CURVE},
    }


def _read_curve(stored: Mapping[str, Any], index: int, about: dict[str, Any]) -> ErrorCurve:
    own = slice(*stored["starts"][index : index + 2])
    fields = {name: stored[name][..., own] for name in _BY_THRESHOLD} | {
        name: stored[name][index] for name in _BY_CURVE
    }
    metrics = {name: Sums(**sums) for name, sums in json.loads(str(stored["metrics"]))[index].items()}
    fields |= {"trials": int(fields["trials"]), "bits": int(fields["bits"])}
    return ErrorCurve(**about, tally=Tally(**fields, metrics=metrics))


def _read(path: PathLike) -> tuple[Study, str]:
    """The study, and the version of jaxmcad that wrote it."""
    name, stored = repr(os.fspath(path)), read_npz(path)
    try:
        version = int(stored["format_version"])
        if version > FORMAT_VERSION:
            raise NotImplementedError
        read = format_1.read_curve if version == 1 else _read_curve
        curves = tuple(read(stored, *each) for each in enumerate(json.loads(str(stored["curves"]))))
        return Study(curves, json.loads(str(stored["settings"]))), str(stored["library_version"])
    except NotImplementedError:
        raise ValueError(f"{name} has study format {version}, which needs a newer jaxmcad.") from None
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise ValueError(f"{name} is not a jaxmcad study.") from error
