"""Which variable plays which role."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike

from jaxmcad.files.variables import Cells, Unreadable, Value

# In lower case and without underscores. Left out: `sigma`, as often an amplitude, and `N0`, as often a density.
USUAL_NAMES = {
    "signatures": "s a phi pilots pilot pilotmatrix signature sequences codebook",
    "gains": "beta betas g gain lsf lsfc pathgain largescalefading",
    "received": "y rx yrx receivedsignal",
    "covariance": "c cov r sigmahat samplecov samplecovariance",
    "noise_power": "sigmasqr sigma2 sigmasq sigmasquared noisevar noisevariance noise",
    "antennas": "numantennas nantennas",
    "upper": "",
    "truth": "a atrue xtrue active activity trueactivity support",
}
_IF_MISSING = {
    "signatures": "signatures: name them with --signatures NAME",
    "gains": "gains: name them with --gains NAME, or use --gains 1 --upper inf if the fading is unknown",
    "covariance": "received signal or covariance: name one with --received NAME or --covariance NAME",
    "noise_power": "noise power: give --noise-power with a number or a name (a power, in the units of the gains)",
}

Choice = str | ArrayLike | None  # The user's: `NAME`, `NAME:AXES` or the values themselves.


class Variable(NamedTuple):
    name: str
    array: np.ndarray  # A cell array's own axes come first.
    axes: str | None = None  # As the user gave them.
    cell_axes: int = 0
    ragged: tuple[int, np.ndarray] | None = None  # The axis along which a cell array's entries differ, and their sizes.


def flag(role: str) -> str:
    return "--" + role.replace("_", "-")


def find_all(path: str, variables: Mapping[str, Value], choices: Mapping[str, Choice]) -> dict[str, Variable]:
    """The variable for each role that has one."""
    chosen = {role for role, choice in choices.items() if choice is not None}
    if {"received", "covariance"} <= chosen:
        raise ValueError("Give --received or --covariance, not both.")
    # The received signal holds more digits, so it is preferred, unless only the covariance is named outright.
    named = {_spelling(name) for name in variables} | chosen
    skip = "covariance" in chosen or ("covariance" in named and "received" not in named)
    received = not skip and _find("received", variables, choices.get("received"))
    roles = [role for role in USUAL_NAMES if role != ("covariance" if received else "received")]
    also = {"antennas": "" if received else "m"}
    found = {role: _find(role, variables, choices.get(role), also.get(role, "")) for role in roles}
    for role in roles:
        if role in _IF_MISSING and found[role] is None:
            doubts = "".join(
                f" {name} is not taken unasked, given its size or values."
                for name in passed_over(role, variables, found)
            )
            held = ", ".join(variables) or "nothing"
            raise ValueError(f"{path!r} has no {_IF_MISSING[role]}. It holds: {held}.{doubts}")
    return {role: variable for role, variable in found.items() if variable is not None}


def passed_over(role: str, variables: Mapping[str, Value], found: Mapping[str, Variable | None]) -> list[str]:
    """Unused variables with a usual name for `role`, which the user may expect to be read."""
    used = {variable.name for variable in found.values() if variable is not None}
    return [name for name in variables if name not in used and _spelling(name) in USUAL_NAMES[role].split()]


def _find(role: str, variables: Mapping[str, Value], choice: Choice, also: str = "") -> Variable | None:
    if choice is not None:
        return _chosen(role, variables, choice)
    for spellings in ([_spelling(role)], f"{USUAL_NAMES[role]} {also}".split()):
        names = [name for name in variables if _spelling(name) in spellings]
        if spellings != [_spelling(role)]:
            names = [name for name in names if _plausible(role, name, variables[name])]
        if len(names) > 1 and role == "truth":
            return None  # The answer does not depend on it.
        if len(names) > 1:
            raise ValueError(f"{' and '.join(names)} could each be the {role}: choose with {flag(role)} NAME.")
        if names:
            return _variable(names[0], variables[names[0]])
    return None


def _spelling(name: str) -> str:
    return name.rpartition(".")[2].lower().replace("_", "")


def _chosen(role: str, variables: Mapping[str, Value], choice: str | ArrayLike) -> Variable:
    if not isinstance(choice, str):
        return Variable("the value given", np.asarray(choice))
    if re.fullmatch(r"[-+]?(inf|(\d+\.?\d*|\.\d+)(e[-+]?\d+)?)", choice.strip(), re.IGNORECASE):
        return Variable("the value given", np.asarray(float(choice)))
    wanted, _, axes = (part.strip() for part in choice.partition(":"))
    names = [wanted] if wanted in variables else [n for n in variables if wanted.lower() in _ways_to_say(n)]
    if len(names) != 1:
        raise ValueError(f"{flag(role)} names {wanted!r}, which is not one variable of {', '.join(variables)}.")
    return _variable(names[0], variables[names[0]])._replace(axes=re.sub("[ ,X×]", "", axes.upper()) or None)


def _ways_to_say(name: str) -> tuple[str, str]:
    return name.lower(), name.rpartition(".")[2].lower()


def _plausible(role: str, name: str, value: Value) -> bool:
    """Short names are shared: `a` and `A`, a radius `R`, a loop's `s`, a matrix of `noise`."""
    if isinstance(value, Unreadable):
        return "pickled" in value.reason and role != "truth"
    arrays = value.entries if isinstance(value, Cells) else [value]
    if any(array.dtype.kind not in "biufc" or array.size == 0 for array in arrays):
        return False
    binary = (role == "truth" or _spelling(name) == "a") and all(np.isin(array, (0, 1)).all() for array in arrays)
    size, real = sum(array.size for array in arrays), not np.iscomplexobj(arrays[0])
    if role == "truth":
        return binary and size > 1
    if role in ("noise_power", "antennas"):
        return real and arrays[0].squeeze().ndim <= 1
    if role == "received" and real and arrays[0].squeeze().ndim < 2:
        return False  # Coordinates, more likely.
    return size > 1 and not binary


def _variable(name: str, value: Value) -> Variable:
    if isinstance(value, Unreadable):
        raise ValueError(f"{name} {value.reason}.")
    variable = _stacked(name, value) if isinstance(value, Cells) else Variable(name, value)
    if variable.array.dtype.kind not in "biufc" or variable.array.size == 0:
        raise ValueError(f"{name} must be an array of numbers, and not empty.")
    return variable


def _stacked(name: str, cells: Cells) -> Variable:
    """One array, padded with zeros where the entries differ in size."""
    outer = tuple(size for size in cells.shape if size > 1)
    if len({entry.ndim for entry in cells.entries}) > 1:
        raise ValueError(f"The entries of {name} differ in their number of axes.")
    shapes = np.array([entry.shape for entry in cells.entries])
    largest, uneven = shapes.max(0), np.flatnonzero(np.ptp(shapes, axis=0))
    if len(uneven) > 1 or (len(uneven) and len(outer) > 1):
        raise ValueError(f"The entries of {name} may differ only in their number of antennas.")
    padded = [np.pad(entry, [(0, short) for short in largest - entry.shape]) for entry in cells.entries]
    ragged = (1 + int(uneven[0]), shapes[:, uneven[0]]) if len(uneven) else None
    return Variable(name, np.stack(padded).reshape(*outer, *largest), None, len(outer), ragged)
