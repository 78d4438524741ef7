"""What the readers return, and the rules that they share."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

SIZE_LIMIT = 4 * 2**30  # bytes, of all arrays together once read
DEEPEST = 16  # structs and cells within each other
_MOST_EXPANDED = 50_000_000


class Compact(NamedTuple):
    """A range or a sparse matrix. It can be far larger than its file, so it is expanded only when it is needed."""

    shape: tuple[int, ...]
    expand: Callable[[], np.ndarray]


class Cells(NamedTuple):
    """A MATLAB cell array of arrays."""

    shape: tuple[int, ...]
    entries: list[np.ndarray | Compact]  # In row-major order.


class Unreadable(NamedTuple):
    """A variable that matters only if it is needed."""

    reason: str
    lost: bool = False  # Whether it may have held numbers.


Value = np.ndarray | Compact | Cells | Unreadable
Values = dict[str, Value]
NOT_NUMBERS = Unreadable("is not an array of numbers")


class Refused(ValueError):
    """Its text is a reason for the user, where any other error means damage."""


class Budget:
    """Adds up the sizes that headers declare, before anything is allocated."""

    def __init__(self) -> None:
        self.spent = 0

    def spend(self, size: int) -> None:
        if self.spent + size > SIZE_LIMIT:
            raise Refused(
                f"would take the file to {(self.spent + size) / 2**30:.3g} GiB, over the limit of "
                f"{SIZE_LIMIT / 2**30:g} GiB; save only the variables needed, or fewer slots in each file"
            )
        self.spent += max(size, 0)


def guarded(name: str, read: Callable[..., Values], *arguments: object) -> Values:
    """`read(name, *arguments)`, whose failure costs no other variable."""
    try:
        return read(name, *arguments)
    except Refused as error:
        return {name: Unreadable(str(error), lost=True)}
    except MemoryError:
        return {name: Unreadable("does not fit in memory", lost=True)}
    except Exception as error:  # Parsers raise all kinds on damaged bytes.
        return {name: Unreadable(f"is damaged ({type(error).__name__}: {error})", lost=True)}


def arrays_of(name: str, value: Value, most: float = math.inf) -> list[np.ndarray]:
    """The array, or the entries of a cell array. No more than `most` numbers are expanded."""
    if isinstance(value, Unreadable):
        raise ValueError(f"{name} {value.reason}")
    entries = value.entries if isinstance(value, Cells) else [value]
    size = sum(math.prod(entry.shape) for entry in entries if isinstance(entry, Compact))
    if size > min(most, _MOST_EXPANDED):
        raise ValueError(f"{name} is a range or a sparse matrix with more entries than the limit, {_MOST_EXPANDED:,}")
    return [entry.expand() if isinstance(entry, Compact) else entry for entry in entries]


def sparse(shape: tuple[int, ...], rows: np.ndarray, columns: np.ndarray, data: np.ndarray) -> Compact:
    from scipy.sparse import coo_array

    return Compact(shape, coo_array((data, (rows.astype(int), columns.astype(int))), shape).toarray)


def from_columns(height: int, rows: np.ndarray, starts: np.ndarray, data: np.ndarray) -> Compact:
    """A sparse matrix as MATLAB keeps it: `starts` says where each column begins in `rows` and `data`."""
    count = int(starts[-1])
    if count > min(len(rows), len(data)):
        raise ValueError("a sparse matrix lacks entries")
    columns = np.searchsorted(starts, np.arange(count), side="right") - 1
    return sparse((height, len(starts) - 1), rows[:count], columns, data[:count])


def gathered(name: str, shape: tuple[int, ...], entries: list[Values]) -> Values:
    """A cell array, or a struct array's field, from the variables inside its entries, in MATLAB's order."""
    if len(entries) != math.prod(shape):
        raise ValueError("a cell array lacks entries")
    if len(entries) <= 1:
        return entries[0] if entries else {name: NOT_NUMBERS}
    entries = [entries[index] for index in np.arange(len(entries)).reshape(shape, order="F").flat]

    def together(values: list[Value | None]) -> Value:
        arrays = [value for value in values if isinstance(value, np.ndarray | Compact)]
        lost = (value for value in values if isinstance(value, Unreadable) and value.lost)
        return Cells(shape, arrays) if len(arrays) == len(values) else next(lost, NOT_NUMBERS)

    return {inner: together([entry.get(inner) for entry in entries]) for inner in entries[0]}
