"""MATLAB's version 4, which holds only matrices."""

import struct
from typing import BinaryIO

from jaxmcad.files.formats.values import Compact, Values


def recognises(start: bytes) -> bool:
    """There is no header, but the first matrix begins with its type, rows, columns, complex flag and name's length."""
    fields = [struct.unpack_from(f"{order}5I", start) for order in "<>" if len(start) >= 20]
    return any(
        kind < 1053 and kind % 10 < 3 and imaginary < 2 and 0 < name < 256 for kind, *_, imaginary, name in fields
    )


def read(file: BinaryIO) -> Values:
    from scipy import io, sparse

    found = io.loadmat(file, chars_as_strings=False)
    return {name: Compact(each.shape, each.toarray) if sparse.issparse(each) else each for name, each in found.items()}
