"""Which axis is which, found from the sizes.

The letters are T (slots), B (stations), L (symbols), M (antennas) and D (devices). D may come as two axes: C (the
cell that a device is in) and N (its number there), so that D = C N.
"""

import itertools
import math
from collections.abc import Iterator, Mapping

import numpy as np

from jaxmcad.files.names import Variable, flag

# Our own order. A variable without T is shared by all slots.
ORDER = {
    "received": "TBLM",
    "covariance": "TBLL",
    "signatures": "TLD",
    "gains": "TBD",
    "noise_power": "TB",
    "antennas": "TB",
    "upper": "TD",
    "truth": "TD",
}
_MAY_BE_ONE_NUMBER = ("noise_power", "antennas", "upper")

Reading = dict[str, str]  # For each role, a letter for each axis of its array; "1" for an axis of size 1.
Sizes = dict[str, int]


def infer(variables: Mapping[str, Variable]) -> tuple[Reading, Sizes]:
    """The one reading in which all sizes agree."""
    for role, variable in variables.items():
        if variable.ragged and role != "received":
            raise ValueError(f"The entries of {variable.name} differ in size: join them into one array of all devices.")
    readings = plainest(variables)
    if not readings:
        shapes = ", ".join(f"{v.name} ({role}) is {shape_text(v.array)}" for role, v in variables.items())
        raise ValueError(
            f"The sizes fit no reading: {shapes}. Signatures are L×D, gains B×D, and the received signal B×L×M or "
            "the covariance B×L×L, in any order of axes. If one is the wrong variable, name another, as in "
            "--covariance NAME."
        )
    if len(readings) > 1:
        raise ambiguity(variables, [reading for reading, _ in readings])
    return readings[0]


def ambiguity(variables: Mapping[str, Variable], readings: list[Reading]) -> ValueError:
    """An error that lists the flags which tell these readings apart."""
    options = {role: sorted({reading[role] for reading in readings if role in reading}) for role in variables}
    questions = [
        f"{variable.name} is {shape_text(variable.array)}: say "
        + " or ".join(f"{flag(role)} {variable.name}:{letters}" for letters in options[role])
        for role, variable in variables.items()
        if len(options[role]) > 1
    ]
    return ValueError(
        f"The axes are ambiguous. {'; '.join(questions)} "
        "(L symbols, M antennas, B stations, D devices, T slots, C a device's cell, N its number in the cell)."
    )


def plainest(variables: Mapping[str, Variable]) -> list[tuple[Reading, Sizes]]:
    """The readings that fit, less those that are stranger than they need be."""
    readings = list(_readings(variables, [role for role in ORDER if role in variables], {}, {}))
    least = min((_strangeness(variables, *each) for each in readings), default=None)
    return [each for each in readings if _strangeness(variables, *each) == least]


def arrange(role: str, array: np.ndarray, letters: str) -> np.ndarray:
    """`array` in our own order, with size 1 for each axis that it lacks."""
    array, letters = array.squeeze(), letters.replace("1", "")
    places = [[i for i, letter in enumerate(letters) if letter in group] for group in _groups(role)]
    places = [sorted(group, key=lambda i: letters[i]) for group in places]  # C before N; a covariance's rows stay rows.
    shape = [math.prod(array.shape[i] for i in group) for group in places]
    if role == "covariance":
        shape[-1:] = [math.isqrt(shape[-1])] * 2
    return array.transpose([i for group in places for i in group]).reshape(shape)


def shape_text(array: np.ndarray) -> str:
    return "×".join(map(str, array.shape)) or "one number"


def _groups(role: str) -> list[str]:
    return ["CND" if letter == "D" else letter for letter in dict.fromkeys(ORDER[role])]


def _readings(
    variables: Mapping[str, Variable], roles: list[str], reading: Reading, sizes: Sizes
) -> Iterator[tuple[Reading, Sizes]]:
    if not roles:
        yield reading, sizes
        return
    role, variable = roles[0], variables[roles[0]]
    for letters in _labellings(role, variable):
        implied = _implied(role, variable, letters, observation=not reading)
        if implied is not None and all(sizes.get(letter, size) == size for letter, size in implied.items()):
            yield from _readings(variables, roles[1:], {**reading, role: letters}, {**sizes, **implied})


def _labellings(role: str, variable: Variable) -> set[str]:
    shape = variable.array.shape
    long = [axis for axis, size in enumerate(shape) if size > 1]
    alphabet = ORDER[role].replace("D", "DCN")
    given = variable.axes
    if given is None:
        choices = set(itertools.permutations(alphabet, len(long)))
    elif not set(given) <= set(alphabet + "1") or (len(given) < len(shape) and len(given) != len(long)):
        raise ValueError(
            f"{flag(role)} needs a letter from {', '.join(dict.fromkeys(alphabet))} for each axis of "
            f"{variable.name}, which is {shape_text(variable.array)}, but got {given!r}."
        )
    else:
        # MATLAB drops trailing axes of size 1, and pads vectors with one.
        picked = tuple(given) if len(given) == len(long) else tuple(given[axis] for axis in long)
        choices = {picked} & set(itertools.permutations(alphabet, len(long)))
    return {
        "".join(dict(zip(long, each, strict=True)).get(axis, "1") for axis in range(len(shape))) for each in choices
    }


def _implied(role: str, variable: Variable, letters: str, observation: bool) -> Sizes | None:
    """The sizes that follow from these letters, or None if the letters make no sense for this variable."""
    pairs = {(letter, size) for letter, size in zip(letters, variable.array.shape, strict=True) if letter != "1"}
    sizes = dict(pairs)
    if len(sizes) < len(pairs) or (role == "covariance" and letters.count("L") == 1):
        return None
    if variable.ragged and not (role == "received" and letters[0] + letters[variable.ragged[0]] == "BM"):
        return None
    if variable.axes is None and not set(letters[: variable.cell_axes]) <= set("BCT"):
        return None
    if {"C", "N"} & set(sizes):
        if not {"C", "N"} <= set(sizes) or "D" in sizes:
            return None
        sizes["D"] = sizes["C"] * sizes["N"]
        if variable.axes is None:
            # Unless the user says otherwise, each cell has one station.
            if sizes.get("B", 1 if role == "gains" else sizes["C"]) != sizes["C"]:
                return None
            sizes["B"] = sizes["C"]
    if role in _MAY_BE_ONE_NUMBER or (role == "gains" and not sizes):
        return sizes
    lacking = ORDER[role] if observation or role == "truth" else ORDER[role].replace("T", "")
    return dict.fromkeys(lacking, 1) | sizes


def _strangeness(variables: Mapping[str, Variable], reading: Reading, sizes: Sizes) -> tuple[int, ...]:
    """Any axis could be slots, and any size could be 1; such readings count only where no plainer one fits.

    A variable under our own name is in our own order if that fits.
    """
    departures = sum(
        not _in_own_order(role, letters) for role, letters in reading.items() if variables[role].name == role
    )
    ours = all(variables[role].name == role for role in reading if role not in (*_MAY_BE_ONE_NUMBER, "truth"))
    degenerate = sum(sizes.get(letter) == 1 for letter in "LMD")
    miscounted = "antennas" in variables and "M" in sizes and bool(variables["antennas"].array.max() != sizes["M"])
    # It is the gains that tell stations from slots, which one number cannot do.
    return departures if ours else 0, miscounted, degenerate, sizes["T"] > 1 and variables["gains"].array.size > 1


def _in_own_order(role: str, letters: str) -> bool:
    order = ORDER[role]
    return len(letters) <= len(order) and all(a in ("1", b) for a, b in zip(letters[::-1], order[::-1], strict=False))
