"""The variables in a `.npz` or `.mat` file, whatever they mean. Fields of a struct are named `struct.field`."""

import contextlib
import math
import os
import struct
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from jaxmcad.files.writing import PathLike

SIZE_LIMIT = 4 * 2**30  # bytes, of all arrays together once read
_LARGEST_SPARSE = 50_000_000
_DEEPEST = 8
_RESAVE = "in MATLAB or Octave, use save('-v7', 'data.mat', ...), that is: save -v7 data.mat S Y Beta sigma_sqr"


class Cells(NamedTuple):
    """A MATLAB cell array of arrays."""

    shape: tuple[int, ...]
    entries: list[np.ndarray]  # In row-major order.


class Unreadable(NamedTuple):
    """A variable that matters only if it is asked for."""

    reason: str


Value = np.ndarray | Cells | Unreadable


class _Refused(ValueError):
    pass


def read_variables(path: PathLike) -> dict[str, Value]:
    """The format is told from the content, not from the name."""
    with _reading(path) as file:
        start = file.read(128)
        file.seek(0)
        if start.startswith(b"PK"):
            return _npz(file)
        if start.startswith(b"MATLAB 7.3"):
            return _hdf5(file)
        if start[126:] in (b"IM", b"MI"):
            return _mat(file, "<" if start[126:] == b"IM" else ">")
        if not start:
            raise _Refused("it is empty")
        if start.startswith(b"\x93NUMPY"):
            raise _Refused("it is a .npy file, which holds one array; save all of them by name, with numpy.savez")
        if start.startswith((b"# Created by Octave", b"# name:", b"Octave-1-")):
            raise _Refused(f"it is in Octave's own format; {_RESAVE}")
        raise _Refused(f"it is neither a .npz nor a .mat file (version 5 to 7.3); {_RESAVE}")


def read_npz(path: PathLike) -> dict[str, Any]:
    with _reading(path) as file:
        return _npz(file)


@contextlib.contextmanager
def _reading(path: PathLike) -> Iterator[BinaryIO]:
    prefix = f"Cannot read {os.fspath(path)!r}"
    try:
        file = open(path, "rb")  # noqa: SIM115
    except OSError as error:
        raise type(error)(f"{prefix}: {error.strerror}.") from error
    try:
        with file, warnings.catch_warnings(action="ignore"):
            yield file
    except _Refused as error:
        raise ValueError(f"{prefix}: {error}.") from None
    except Exception as error:  # The parsers raise all kinds on damaged bytes.
        raise ValueError(f"{prefix}: it is truncated or damaged ({type(error).__name__}: {error}).") from error


def _budget() -> Callable[[str, int], None]:
    """A function that adds up the sizes that headers declare, and refuses the one that passes the limit."""
    total = 0

    def spend(name: str, size: int) -> None:
        nonlocal total
        total += size
        if total > SIZE_LIMIT:
            raise _Refused(
                f"{name} takes it to {total / 2**30:.3g} GiB, over the limit of {SIZE_LIMIT / 2**30:g} GiB; "
                "save only the variables needed, or fewer slots in each file"
            )

    return spend


def _npz(file: BinaryIO) -> dict[str, Value]:
    found: dict[str, Value] = {}
    spend, plain = _budget(), []
    with zipfile.ZipFile(file) as archive:
        for member in (name for name in archive.namelist() if name.endswith(".npy")):
            with archive.open(member) as data:
                short = np.lib.format.read_magic(data) == (1, 0)
                read_header = np.lib.format.read_array_header_1_0 if short else np.lib.format.read_array_header_2_0
                shape, _, dtype = read_header(data)
            if dtype.hasobject:
                found[member[:-4]] = Unreadable(
                    "holds pickled Python objects, which are never loaded; save plain arrays"
                )
            else:
                spend(member[:-4], math.prod(shape) * max(dtype.itemsize, 8))
                plain.append(member)
        for member in plain:
            with archive.open(member) as data:
                found[member[:-4]] = np.lib.format.read_array(data, allow_pickle=False)
    return found


def _mat(file: BinaryIO, order: str) -> dict[str, Value]:
    from scipy import io, sparse

    # Shapes show what a compactly stored array will grow to; byte counts show what hides in structs and cells.
    by_shape, by_bytes = _budget(), _budget()
    with contextlib.suppress(TypeError):  # SciPy cannot list a file that holds a string or a table, but can read it.
        for name, shape, kind in io.whosmat(file):
            by_shape(name, 0 if kind == "sparse" else 8 * math.prod(shape))
    file.seek(128)
    while tag := file.read(8):
        kind, size = struct.unpack(f"{order}II", tag)
        end = file.tell() + size
        if kind == 15:  # Compressed; the tag inside gives the full size.
            _, size = struct.unpack(f"{order}II", zlib.decompressobj().decompress(file.read(min(size, 1024)), 8))
        by_bytes("a variable", size)
        file.seek(end)

    def walk(name: str, value: Any) -> Iterator[tuple[str, Value]]:
        if sparse.issparse(value):
            yield name, _densified(value)
        elif type(value) is not np.ndarray:
            yield name, Unreadable("is a MATLAB object")
        elif value.dtype.names:
            for field in value.dtype.names:
                yield from walk(f"{name}.{field}", value[field])
        elif value.dtype.hasobject:
            yield from _gathered(name, value.shape, [dict(walk(name, entry)) for entry in value.flat])
        else:
            yield name, value

    file.seek(0)
    contents = io.loadmat(file)
    return {n: v for name, value in contents.items() if not name.startswith("__") for n, v in walk(name, value)}


def _hdf5(file: BinaryIO) -> dict[str, Value]:
    import h5py
    from scipy import sparse

    spend = _budget()

    def numbers(name: str, dataset: Any) -> np.ndarray:
        if dataset.external or dataset.is_virtual:
            raise _Refused(f"{name} points to another file")
        spend(name, dataset.size * max(dataset.dtype.itemsize, 8))
        array = np.asarray(dataset[()]).T  # MATLAB's first axis is HDF5's last.
        return array["real"] + 1j * array["imag"] if array.dtype.names == ("real", "imag") else array

    def members(group: Any) -> list[str]:
        return [n for n in group if n[0] != "#" and isinstance(group.get(n, getlink=True), h5py.HardLink)]

    def walk(name: str, node: Any, depth: int) -> Iterator[tuple[str, Value]]:
        kind = np.bytes_(node.attrs.get("MATLAB_class", b"double")).decode()
        if depth > _DEEPEST or kind == "char" or {"MATLAB_empty", "MATLAB_object_decode"} & set(node.attrs):
            yield name, Unreadable("is empty, or not an array of numbers")
        elif "MATLAB_sparse" in node.attrs:
            starts = numbers(name, node["jc"]).astype(np.int64)
            shape = (int(node.attrs["MATLAB_sparse"]), len(starts) - 1)
            data, rows = (numbers(name, node[part]) if part in node else np.zeros(0) for part in ("data", "ir"))
            yield name, _densified(sparse.csc_array((data, rows.astype(np.int64), starts), shape))
        elif isinstance(node, h5py.Group):
            for field in members(node):
                yield from walk(f"{name}.{field}", node[field], depth + 1)
        elif h5py.check_ref_dtype(node.dtype):
            references = numbers(name, node)
            entries = [dict(walk(name, node.file[each], depth + 1)) for each in references.flat]
            yield from _gathered(name, references.shape, entries)
        else:
            yield name, numbers(name, node)

    with h5py.File(file, "r") as root:
        return {n: v for name in members(root) for n, v in walk(name, root[name], 0)}


def _densified(matrix: Any) -> Value:
    if math.prod(matrix.shape) > _LARGEST_SPARSE:
        return Unreadable(f"is a sparse matrix of over {_LARGEST_SPARSE:,} entries, which is the limit")
    matrix = matrix.tocsc()
    matrix.check_format()
    return matrix.toarray()


def _gathered(name: str, shape: tuple[int, ...], entries: list[dict[str, Value]]) -> Iterator[tuple[str, Value]]:
    """A cell array, or a struct array's field, from the variables inside each of its entries."""
    if len(entries) == 1:
        yield from entries[0].items()
        return
    for inner in entries[0] if entries else [name]:
        values = [entry.get(inner) for entry in entries]
        arrays = [value for value in values if isinstance(value, np.ndarray)]
        whole = arrays and len(arrays) == len(values)
        yield inner, Cells(shape, arrays) if whole else Unreadable("is a cell array that does not hold plain arrays")
