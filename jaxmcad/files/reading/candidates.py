"""One variable in one role: its values as a single array, and what speaks against it."""

import re
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Complex

from jaxmcad.files.formats.values import Cells, Value, Values, arrays_of
from jaxmcad.files.reading import names
from jaxmcad.files.reading.names import flag

Choice = str | ArrayLike | None  # The user's: `NAME`, `NAME:AXES` or the values themselves.
GIVEN = "the value given"
IN_DB = {"gains": "gains_db", "noise_power": "noise_db", "transmit_power": "transmit_power_db"}
_MOST_SKEW = 0.25  # Of the largest entry. A signal's is about 1.
_REAL = (*IN_DB, "antennas", "upper")
_FOR_EACH_DEVICE = ("signatures", "gains", "transmit_power", "upper", "truth")


class Variable(NamedTuple):
    role: str
    name: str
    array: np.ndarray  # A cell array's own axes come first.
    axes: str | None = None  # As the user gave them.
    cell_axes: int = 0
    ragged: tuple[int, np.ndarray] | None = None  # The axis along which stations' antennas differ, and their counts.
    joined: tuple[int, int] | None = None  # The axis along which cells' devices were joined, and the number of cells.
    sequences: int = 1  # The file's Q.


def look_up(role: str, choice: Choice, values: Values) -> tuple[str, Value, str | None]:
    """The name, value and axes that the user means."""
    if not isinstance(choice, str):
        return GIVEN, np.asarray(choice), None
    # Windows' shell leaves single quotes on, and a word processor bends them and lengthens a minus.
    choice = choice if choice in values else choice.strip().strip("'\"‘’“”").replace("−", "-")
    if re.fullmatch(r"[-+]?(inf|(\d+\.?\d*|\.\d+)(e[-+]?\d+)?)", choice.strip(), re.IGNORECASE):
        return GIVEN, np.asarray(float(choice)), None
    wanted, _, axes = (part.strip() for part in choice.partition(":"))
    found = names.matches(wanted, values)
    if len(found) != 1:
        raise ValueError(f"{flag(role)} names {wanted!r}, which is not one variable of {', '.join(found or values)}")
    return found[0], values[found[0]], re.sub(r"[\s,X×*]", "", axes.upper()) or None


def as_variable(role: str, name: str, value: Value, axes: str | None = None, most: float = np.inf) -> Variable:
    """Raises ValueError, with the reason, if it cannot play the role."""
    arrays = arrays_of(name, value, most)
    if any(array.dtype.kind not in "biufc" for array in arrays) or not any(array.size for array in arrays):
        raise ValueError(f"{name} must be an array of numbers, and not empty")
    if role in _REAL and any(np.iscomplexobj(array) and array.imag.any() for array in arrays):
        raise ValueError(f"{name} must be real, not complex")
    variable = (
        _from_cells(role, name, value.shape, arrays) if isinstance(value, Cells) else Variable(role, name, arrays[0])
    )
    return variable._replace(array=variable.array.real if role in _REAL else variable.array, axes=axes)


def is_plausible(variable: Variable) -> bool:
    """Short names are shared: `a` and `A`, a radius `R`, a loop's `s` or `m`, a matrix of `noise`."""
    role, array, rank = variable.role, variable.array, variable.array.squeeze().ndim
    if role == "antennas" and (
        variable.name.rpartition(".")[2] == "m" or (array < 1).any() or (array != np.floor(array)).any()
    ):
        return False
    if names.is_own(role, variable.name):
        return True
    if role in ("noise_power", "antennas"):
        return rank <= 1
    if role == "received" and rank < 2 and not np.iscomplexobj(array):
        return False  # Coordinates, more likely.
    return (array.size > 1 or role == "gains") and not (names.spelling(variable.name) == "a" and is_mask(array))


def is_suited(variable: Variable) -> bool:
    """Whether to list it for a role that its name does not suggest."""
    if variable.role in IN_DB:
        return bool(variable.array.all()) or not is_mask(variable.array)
    if variable.role == "truth":
        return is_mask(variable.array)
    one_antenna = variable.role == "received" and np.iscomplexobj(variable.array)
    return variable.array.squeeze().ndim >= 2 - one_antenna


def is_hermitian(matrices: Complex[np.ndarray, "T B L L"]) -> bool:
    """Whether any is near enough to be a covariance, however coarsely it was rounded. NaN rules nothing out."""
    matrices = matrices.astype(complex)
    with np.errstate(all="ignore"):
        skew, size = (abs(each).max((2, 3)) for each in (matrices - matrices.mT.conj(), matrices))
    return not (skew > _MOST_SKEW * size).all()


def is_mask(array: np.ndarray) -> bool:
    return bool(((array == 0) | (array == 1)).all())


def _from_cells(role: str, name: str, shape: tuple[int, ...], entries: list[np.ndarray]) -> Variable:
    outer = tuple(size for size in shape if size > 1)
    if len({entry.shape for entry in entries}) == 1:
        return Variable(role, name, np.reshape(entries, (*outer, *entries[0].shape)), cell_axes=len(outer))
    if role == "received" and len(outer) == 1 and (uneven := _uneven_axis(entries)) is not None:
        counts = np.array([entry.shape[uneven] for entry in entries])
        largest = np.array(entries[counts.argmax()].shape)
        padded = [np.pad(entry, [(0, short) for short in largest - entry.shape]) for entry in entries]
        return Variable(role, name, np.stack(padded), cell_axes=1, ragged=(1 + uneven, counts))
    uneven = _uneven_axis([entry for entry in entries if entry.size])  # A cell may have no device.
    if role in _FOR_EACH_DEVICE and uneven is not None:
        # The cells are along the axis where the sizes change. Any other, as in beta{station, cell}, is kept.
        for axis, count in enumerate(outer):
            places = np.moveaxis(np.arange(len(entries)).reshape(outer), axis, -1)
            rows = [[entries[index] for index in row] for row in places.reshape(-1, count)]
            if len({tuple(entry.size for entry in row) for row in rows}) == 1:
                joined = [np.concatenate([entry for entry in row if entry.size], uneven) for row in rows]
                array, kept = np.reshape(joined, (*places.shape[:-1], *joined[0].shape)), len(outer) - 1
                return Variable(role, name, array, cell_axes=kept, joined=(kept + uneven, count))
    raise ValueError(f"The entries of {name} may differ only in a station's antennas, or in a cell's devices")


def _uneven_axis(entries: list[np.ndarray]) -> int | None:
    """The axis along which the entries differ in size, if there is just one."""
    if len({entry.ndim for entry in entries}) > 1:
        return None
    uneven = np.flatnonzero(np.ptp([entry.shape for entry in entries], axis=0))
    return int(uneven[0]) if len(uneven) == 1 else None
