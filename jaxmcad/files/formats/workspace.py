"""Opening a file, and telling its format from its content."""

import contextlib
import os
import warnings
from collections.abc import Iterator
from typing import Any, BinaryIO, NamedTuple

from jaxmcad.files.formats import mat4, mat5, mat73, npz, octave_text
from jaxmcad.files.formats.values import Refused, Unreadable, Values
from jaxmcad.files.writing import PathLike

_RESAVE = "in MATLAB or Octave, use save('-v7', 'data.mat', ...), that is: save -v7 data.mat S Y Beta sigma_sqr"


class Workspace(NamedTuple):
    path: str
    values: Values
    first: int  # The number of the first device, in the language that wrote the file.


def read_workspace(path: PathLike) -> Workspace:
    with _reading(path) as file:
        start = file.read(4096)
        file.seek(0)
        if start.startswith((b"PK\3\4", b"PK\5\6")):
            return Workspace(os.fspath(path), npz.read(file), 0)
        return Workspace(os.fspath(path), _from_matlab(file, start), 1)


def read_npz(path: PathLike, of_any_size: str) -> dict[str, Any]:
    """For our own files, in which every array is needed."""
    with _reading(path) as file:
        found = npz.read(file, of_any_size)
        for name, value in found.items():
            if isinstance(value, Unreadable) and value is not npz.PICKLED:
                raise Refused(f"{name} {value.reason}")
        return found


def _from_matlab(file: BinaryIO, start: bytes) -> Values:
    version = start[124:128]  # The text before these bytes is free, and can name another version.
    if version in (b"\0\1IM", b"\1\0MI"):
        return mat5.read(file, "<" if version.endswith(b"IM") else ">")
    if version in (b"\0\2IM", b"\2\0MI") or start[512:516] == b"\x89HDF":
        return mat73.read(file)
    if mat4.recognises(start):
        return mat4.read(file)
    if not start:
        raise Refused("it is empty")
    if start.startswith(b"\x93NUMPY"):
        raise Refused("it is a .npy file, which holds one array; save all of them by name, with numpy.savez")
    if start[2:14] == b"\x8a\nl\xfc\x9cF\xf9 j\xa8P\x19":  # PyTorch's older format, which is not a zip file.
        raise Refused(npz.PYTORCH)
    if start.startswith(b"Octave-1-"):
        raise Refused(f"it is in Octave's binary format; {_RESAVE}")
    if octave_text.recognises(start):
        return octave_text.read(file)
    raise Refused(f"it is not a .npz file, a .mat file (version 4 to 7.3) or Octave's text; {_RESAVE}")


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
    except Refused as error:
        raise ValueError(f"{prefix}: {error}.") from None
    except Exception as error:  # Parsers raise all kinds on damaged bytes.
        raise ValueError(f"{prefix}: it is truncated or damaged ({type(error).__name__}: {error}).") from error
