"""A user's file as it was understood, with a note for each thing that was assumed."""

import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxmcad.files import axes, names
from jaxmcad.files.names import Choice, Variable, flag
from jaxmcad.files.variables import read_variables
from jaxmcad.files.writing import PathLike
from jaxmcad.problem import Problem


class Recording(NamedTuple):
    """Each array in our own order, slots first."""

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


def read_recording(path: PathLike, choices: Mapping[str, Choice], gains_db: bool, noise_db: bool) -> Recording:
    variables = read_variables(path)
    found = names.find_all(os.fspath(path), variables, choices)
    unused = [] if "truth" in found else names.passed_over("truth", variables, found)
    notes = [f"{name} is not used as the truth: name a mask of 0 and 1 with --truth" for name in unused]
    if "truth" in found and choices.get("truth") is None and not _fits_as_truth(found):
        notes.append(f"{found.pop('truth').name} is not used as the truth, since its size does not fit (see --truth)")
    reading, sizes = axes.infer(found)
    if "antennas" in found and choices.get("antennas") is None and not _fits_as_antennas(found["antennas"], sizes):
        notes.append(f"{found.pop('antennas').name} is not used, since it may not count antennas (see --antennas)")

    arrays = {}
    for role, variable in found.items():
        in_db = {"gains": gains_db, "noise_power": noise_db}.get(role, False)
        arrays[role] = _values(role, variable.name, axes.arrange(role, variable.array, reading[role]), in_db)
        notes.append(f"{role}: {_describe(variable, reading[role])}{', in dB' * in_db}")
        if variable.ragged:
            arrays["antennas"] = variable.ragged[1][None]
    if "received" in arrays and "antennas" in arrays and not _counts_agree(arrays["received"], arrays["antennas"]):
        raise ValueError(f"antennas disagrees with {found['received'].name}, which has {sizes['M']} antennas.")
    return Recording(arrays, sizes, notes)


def _describe(variable: Variable, letters: str) -> str:
    if variable.array.size == 1:
        return f"{variable.name}, {variable.array.item():g}"
    return f"{variable.name} ({axes.shape_text(variable.array)}) as {'×'.join(letters)}"


def _counts_agree(received: np.ndarray, antennas: np.ndarray) -> bool:
    """Smaller counts say where a station's zero padding starts; they must not cut off any signal."""
    columns = received.shape[-1]
    unused = np.arange(columns) >= antennas[..., None, None]
    return antennas.max() == columns and not (antennas % 1).any() and not np.any(received * unused)


def _fits_as_truth(found: Mapping[str, Variable]) -> bool:
    """Any mask of 0 and 1 can look like the truth, so a guessed one may settle a doubt but not overturn a reading."""
    without = axes.plainest({role: variable for role, variable in found.items() if role != "truth"})
    rivals = axes.plainest(found)

    def agree(letters: str) -> bool:
        return any(all(a.get(x) == b.get(x) for x in letters) for _, a in without for _, b in rivals)

    if agree("LMD") and not agree("TB"):
        raise axes.ambiguity(found, [reading for reading, _ in without + rivals])
    return agree("TB")


def _fits_as_antennas(variable: Variable, sizes: Mapping[str, int]) -> bool:
    """An m is a loop's index, and cell-free code uses M for the number of stations."""
    name = variable.name.rpartition(".")[2]
    return name != "m" and not (name == "M" and variable.array.ravel().tolist() == [sizes["B"]])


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
    return array > 0 if role == "truth" else array
