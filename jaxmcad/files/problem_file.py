"""Problems to and from users' files."""

import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from jaxmcad.files import axes
from jaxmcad.files.names import Variable, find, flag
from jaxmcad.files.variables import Value, read_variables
from jaxmcad.files.writing import PathLike, write_arrays
from jaxmcad.problem import Problem

Choice = str | float | None


class Recording(NamedTuple):
    """A file as it was understood: each array in our own order, slots first."""

    arrays: dict[str, np.ndarray]
    sizes: dict[str, int]
    notes: list[str]

    def of_slot(self, role: str, slot: int) -> np.ndarray:
        return self.arrays[role][slot % len(self.arrays[role])]

    def problem(self, slot: int) -> Problem:
        given: dict[str, Any] = {role: self.of_slot(role, slot) for role in self.arrays if role != "truth"}
        given["gains"] = np.broadcast_to(given["gains"], (self.sizes["B"], self.sizes["D"]))
        given |= {role: given[role].squeeze() for role in ("noise_power", "antennas", "upper") if role in given}
        if "received" not in given:
            return Problem(**given)
        counts = np.broadcast_to(given.pop("antennas", self.sizes["M"]), self.sizes["B"])
        given["received"] = [block[:, : int(count)] for block, count in zip(given["received"], counts, strict=True)]
        return Problem.from_received(**given)


def load(
    path: PathLike,
    *,
    signatures: str | None = None,
    gains: Choice = None,
    received: str | None = None,
    covariance: str | None = None,
    noise_power: Choice = None,
    antennas: Choice = None,
    upper: Choice = None,
    gains_db: bool = False,
    noise_db: bool = False,
) -> Problem:
    """Read a problem from a `.npz` or `.mat` file. Several slots give a batch, to be solved under `jax.vmap`.

    The usual names are recognised, and axes are found from the sizes. Where that is not enough, each argument takes
    `"NAME"` or `"NAME:AXES"`, such as `received="Y:LMB"`; those for single values also take a number. `gains_db` and
    `noise_db` say that those values are in dB.

    Raises:
        ValueError: Naming the cause, and the command-line flag (which is the argument, with hyphens) that settles it.
    """
    choices = dict(signatures=signatures, gains=gains, received=received, covariance=covariance)
    choices |= dict(noise_power=noise_power, antennas=antennas, upper=upper)
    recording = read_recording(path, choices, gains_db, noise_db)
    problems = [recording.problem(slot) for slot in range(recording.sizes["T"])]
    return jax.tree.map(lambda *slots: jnp.stack(slots), *problems) if len(problems) > 1 else problems[0]


def save(path: PathLike, problem: Problem, *, truth: ArrayLike | None = None) -> None:
    """Write a problem, or a batch of them, to `.npz` or `.mat` under `Problem`'s own argument names."""
    if not isinstance(problem, Problem) or problem.gains.ndim > 3:
        raise TypeError("problem must be a Problem, or a batch of them along one axis.")
    batched = problem.gains.ndim == 3
    arrays = {name: np.asarray(getattr(problem, name)) for name in ("signatures", "gains")}
    arrays["covariance"] = _best_covariance(problem)
    for name in ("noise_power", "antennas", "upper"):
        if (value := getattr(problem, name)) is not None:
            arrays[name] = np.reshape(value, (len(value), -1)) if batched else np.asarray(value)
    if truth is not None:
        arrays["truth"], expected = np.asarray(truth), (*problem.gains.shape[:-2], problem.gains.shape[-1])
        if arrays["truth"].shape != expected:
            raise ValueError(f"truth must have shape {expected}, but has shape {arrays['truth'].shape}.")
    write_arrays(path, arrays)


def read_recording(path: PathLike, choices: Mapping[str, Choice], gains_db: bool, noise_db: bool) -> Recording:
    found, notes = _find_all(os.fspath(path), read_variables(path), choices), []
    if "truth" in found and choices.get("truth") is None and not _fits_as_truth(found):
        notes.append(f"{found.pop('truth').name} is not used as the truth, since its size does not fit (see --truth)")
    reading, sizes = axes.infer(found)
    if choices.get("antennas") is None and "antennas" in found and not _fits_as_antennas(found["antennas"], sizes):
        notes.append(f"{found.pop('antennas').name} is not used, since it may not count antennas (see --antennas)")

    arrays = {}
    for role, variable in found.items():
        in_db = {"gains": gains_db, "noise_power": noise_db}.get(role, False)
        arrays[role] = _values(role, variable.name, axes.arrange(role, variable.array, reading[role]), in_db)
        layout = f" as {'×'.join(reading[role])}" if variable.array.size > 1 else f", {variable.array.item():g}"
        shape = f" ({axes.shape_text(variable.array)})" if variable.array.size > 1 else ""
        notes.append(f"{role}: {variable.name}{shape}{layout}{', in dB' * in_db}")
        if variable.ragged:
            arrays["antennas"] = variable.ragged[1][None]
    if "received" in arrays and "antennas" in arrays:
        counts, columns = arrays["antennas"], sizes["M"]
        # Smaller counts say where a station's zero padding starts; they must not cut off any signal.
        unused = np.arange(columns) >= counts[..., None, None]
        if counts.max() != columns or (counts % 1).any() or np.any(arrays["received"] * unused):
            raise ValueError(f"antennas disagrees with {found['received'].name}, which has {columns} antennas.")
    return Recording(arrays, sizes, notes)


def _fits_as_truth(found: Mapping[str, Variable]) -> bool:
    """Any mask of 0 and 1 can look like the truth, so a guessed one may settle a doubt but not overturn a reading."""
    rest = {role: variable for role, variable in found.items() if role != "truth"}
    layouts = [{(sizes["T"], sizes["B"]) for _, sizes in axes.plainest(each)} for each in (rest, found)]
    return bool(layouts[0] & layouts[1])


def _fits_as_antennas(variable: Variable, sizes: Mapping[str, int]) -> bool:
    """An m is a loop's index, and cell-free code uses M for the number of stations."""
    name = variable.name.rpartition(".")[2]
    return name != "m" and not (name == "M" and variable.array.ravel().tolist() == [sizes["B"]])


def _find_all(path: str, variables: Mapping[str, Value], choices: Mapping[str, Choice]) -> dict[str, Variable]:
    if choices.get("received") and choices.get("covariance"):
        raise ValueError("Give --received or --covariance, not both.")
    # The received signal holds more digits, so it is preferred, unless only the covariance is named outright.
    named = {name.rpartition(".")[2].lower() for name in variables} | {role for role in choices if choices[role]}
    skip = choices.get("covariance") or ("covariance" in named and "received" not in named)
    received = None if skip else find("received", variables, choices.get("received"))
    roles = [
        "signatures",
        "gains",
        "received" if received else "covariance",
        "noise_power",
        "antennas",
        "upper",
        "truth",
    ]
    also = {"antennas": "" if received else "m"}
    found = {role: find(role, variables, choices.get(role), also.get(role, "")) for role in roles}
    advice = {
        "signatures": "signatures: name them with --signatures NAME",
        "gains": "gains: name them with --gains NAME, or use --gains 1 --upper inf if the fading is unknown",
        "covariance": "received signal or covariance: name one with --received NAME or --covariance NAME",
        "noise_power": "noise power: give --noise-power with a number or a name (a power, in the units of the gains)",
    }
    for role in roles:
        if role in advice and found[role] is None:
            raise ValueError(f"{path!r} has no {advice[role]}. It holds: {', '.join(variables) or 'nothing'}.")
    return {role: variable for role, variable in found.items() if variable is not None}


def _values(role: str, name: str, array: np.ndarray, in_db: bool) -> np.ndarray:
    if role == "covariance":
        # Digits lost to single precision stay lost in a double, and `Problem` judges precision by the type.
        with np.errstate(all="ignore"):
            single = array.astype(np.complex64)
            rounded = np.array_equal(single, array) and not np.array_equal(array, np.round(array))
        return single if rounded or array.dtype in (np.float32, np.complex64) else array.astype(complex)
    if role in ("signatures", "received"):
        return array
    if np.iscomplexobj(array) and array.imag.any():
        raise ValueError(f"{name} ({role}) must be real, not complex; if it is something else, use {flag(role)} NAME.")
    array = array.real.astype(float)
    if in_db:
        with np.errstate(over="ignore"):
            return 10 ** (array / 10)
    if role in ("gains", "noise_power") and (array < 0).any():
        db_flag = "--gains-db" if role == "gains" else "--noise-db"
        raise ValueError(f"{name} ({role}) holds negative values. If they are in dB, pass {db_flag}.")
    if role == "truth" and not np.isin(array, (0, 1)).all():
        return (array > 0).astype(float)
    return array


def _best_covariance(problem: Problem) -> np.ndarray:
    """In float32 the spectrum can hold more than the `covariance` field does, and the file should lose none of it."""
    covariance, (source, eigen) = np.asarray(problem.covariance), problem._spectrum
    if np.max(eigen.rounding) >= np.finfo(covariance.dtype).eps or covariance.dtype == np.complex128:
        return covariance
    if not np.array_equal(covariance, source):
        return covariance
    vectors = np.asarray(eigen.vectors, complex)
    return (vectors * np.asarray(eigen.values, float)[..., None, :]) @ vectors.mT.conj()
