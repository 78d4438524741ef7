"""NumPy's `.npz`. `np.load` tells an array's size only once it has read it, which is too late for the limit."""

import math
import zipfile
from typing import BinaryIO

import numpy as np

from jaxmcad.files.formats.values import Budget, Refused, Unreadable, Values, guarded

PICKLED = Unreadable("holds pickled Python objects, which are never loaded; save plain arrays", lost=True)
PYTORCH = (
    "it is a PyTorch file, and pickled objects are never loaded. Convert a dictionary of tensors in Python with "
    "numpy.savez('data.npz', **{k: torch.as_tensor(v).numpy(force=True) for k, v in torch.load('data.pt').items()})"
)


def read(file: BinaryIO, of_any_size: str | None = None) -> Values:
    """The limit spares the array of that name if it is not compressed, since the file is then as large as it is."""
    found: Values = {}
    budget = Budget()
    with zipfile.ZipFile(file) as archive:
        # Small ones first, so that it is the largest that the limit leaves out.
        for member in sorted(archive.infolist(), key=lambda member: member.file_size):
            if not member.filename.endswith(".npy"):
                continue
            name = member.filename[:-4]
            if name == of_any_size and member.compress_type == zipfile.ZIP_STORED:
                with archive.open(member) as data:
                    found[name] = np.lib.format.read_array(data, allow_pickle=False)
            else:
                found |= guarded(name, _array, archive, budget)
        if not found and (members := archive.namelist()):
            is_pytorch = any(member.endswith("/data.pkl") for member in members)
            raise Refused(PYTORCH if is_pytorch else "it is a zip file with no NumPy arrays; unpack it first")
    return found


def _array(name: str, archive: zipfile.ZipFile, budget: Budget) -> Values:
    with archive.open(f"{name}.npy") as data:
        short = np.lib.format.read_magic(data) == (1, 0)
        read_header = np.lib.format.read_array_header_1_0 if short else np.lib.format.read_array_header_2_0
        shape, _, dtype = read_header(data)
        if dtype.hasobject:
            return {name: PICKLED}
        budget.spend(math.prod(shape) * max(dtype.itemsize, 8))
        data.seek(0)
        return {name: np.lib.format.read_array(data, allow_pickle=False)}
