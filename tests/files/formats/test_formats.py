import io
import pickle
import struct
import zipfile
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy import sparse
from scipy.io import savemat
from workspace import CLEAN, FIXTURES, USUAL, G, Y, assert_same

import jaxmcad as mcad
from jaxmcad.files.formats import mat4


def test_version_4(tmp_path):
    variables = USUAL | {"Y": np.hstack(Y), "Beta": sparse.csc_array(G), "title": "text"}
    savemat(tmp_path / "data.mat", variables, format="4")
    assert_same(mcad.load(tmp_path / "data.mat", received="Y:L(BM)"))
    (tmp_path / "data.mat").write_bytes((tmp_path / "data.mat").read_bytes()[:-40])
    with pytest.raises(ValueError, match="truncated"):
        mcad.load(tmp_path / "data.mat", received="Y:L(BM)")


def test_version_4_is_read_in_one_pass():
    class Counting(io.BytesIO):
        total = 0

        def read(self, size=-1):
            self.total += len(data := super().read(size))
            return data

    savemat(file := Counting(), {f"v{number}": float(number) for number in range(200)}, format="4")
    assert [value.item() for value in mat4.read(file).values()] == list(range(200))
    assert file.total < 2 * len(file.getvalue())


def test_a_sparse_logical_from_octave():
    problem, truth = mcad.load(FIXTURES / "octave_sparse_logical.mat", return_truth=True)
    assert_same(problem)
    np.testing.assert_array_equal(truth, CLEAN["truth"] > 0)


@pytest.mark.parametrize("name", ["octave_v7.mat", "v73_usual.mat"])
@pytest.mark.parametrize("text", [b"MATLAB 7.0 MAT-file", b"MATLAB 7.3 MAT-file", b"PK's data", b"# name: x"])
def test_the_version_is_told_by_its_bytes(name, text, tmp_path):
    (tmp_path / name).write_bytes(text.ljust(116) + (FIXTURES / name).read_bytes()[116:])
    assert_same(mcad.load(tmp_path / name))


@pytest.mark.parametrize("compressed", [False, True])
def test_a_damaged_variable_matters_only_if_it_is_needed(compressed, tmp_path):
    def damaged(name):
        savemat(tmp_path / "data.mat", {name: None} | USUAL | {"extra": np.ones((7, 11))}, do_compression=compressed)
        content = bytearray((tmp_path / "data.mat").read_bytes())
        # The checksum's last byte, or the number of rows.
        content[135 + struct.unpack_from("<I", content, 132)[0] if compressed else 160] ^= 1
        (tmp_path / "data.mat").write_bytes(content)
        return tmp_path / "data.mat"

    assert_same(mcad.load(damaged("extra")))
    with pytest.raises(ValueError, match="is damaged"):
        mcad.load(damaged("Y"))


def test_a_variable_over_the_limit_matters_only_if_it_is_needed(tmp_path):
    (tmp_path / "data.mat").write_bytes((FIXTURES / "v73_usual.mat").read_bytes())
    with h5py.File(tmp_path / "data.mat", "r+") as file:
        file.create_dataset("H", (10**6, 10**6), "f8", chunks=(10, 10))
    assert_same(mcad.load(tmp_path / "data.mat"))


def test_a_matlab_string_does_not_spoil_a_file(tmp_path):
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    inner = io.BytesIO()
    savemat(inner, {"x": np.zeros((6, 1), np.uint32)})
    names = b"".join(element(1, text) for text in (b"note", b"MCOS", b"string"))
    savemat(tmp_path / "data.mat", USUAL)
    with open(tmp_path / "data.mat", "ab") as file:
        file.write(element(14, element(6, struct.pack("<II", 17, 0)) + names + inner.getvalue()[128:]))
    assert_same(mcad.load(tmp_path / "data.mat"))


def test_sparse_gains_in_version_7_3(tmp_path):
    path, gains = tmp_path / "data.mat", sparse.csc_array(G.T)
    path.write_bytes((FIXTURES / "v73_usual.mat").read_bytes())
    with h5py.File(path, "r+") as file:
        del file["Beta"]
        group = file.create_group("Beta")
        group.attrs["MATLAB_sparse"] = np.uint64(12)
        group["data"], group["ir"], group["jc"] = gains.data, gains.indices.astype("u8"), gains.indptr.astype("u8")
    assert_same(mcad.load(path))


def test_nothing_is_unpickled(tmp_path):
    class Trap:
        def __reduce__(self):
            return Path.touch, (tmp_path / "ran",)

    np.savez(tmp_path / "beside.npz", **CLEAN, notes=np.array(Trap()))
    assert_same(mcad.load(tmp_path / "beside.npz"))
    np.savez(tmp_path / "needed.npz", **CLEAN | {"gains": np.array(Trap())})
    with pytest.raises(ValueError, match="pickled"):
        mcad.load(tmp_path / "needed.npz")
    assert not (tmp_path / "ran").exists()


def test_huge_arrays_are_refused_from_their_headers(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<c16", "fortran_order": False, "shape": (10**6, 10**6)})
    with zipfile.ZipFile(tmp_path / "huge.npz", "w") as archive:
        archive.writestr("S.npy", header.getvalue())

    (tmp_path / "huge73.mat").write_bytes((FIXTURES / "v73_usual.mat").read_bytes())
    with h5py.File(tmp_path / "huge73.mat", "r+") as file:
        del file["S"]
        file.create_dataset("S", (10**6, 10**6), "f8", chunks=(10, 10))

    savemat(tmp_path / "huge5.mat", {"S": np.ones((3, 7))})
    small = (tmp_path / "huge5.mat").read_bytes()
    (tmp_path / "huge5.mat").write_bytes(small.replace(struct.pack("<ii", 3, 7), struct.pack("<ii", 10**6, 10**6)))
    packed = zlib.compress(struct.pack("<II", 14, 2**32 - 8) + small[136:])
    (tmp_path / "huge7.mat").write_bytes(small[:128] + 2 * (struct.pack("<II", 15, len(packed)) + packed))

    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="over the limit of 4 GiB"):
            mcad.load(path)


@pytest.mark.parametrize("name", ["clean.npz", "octave_v6.mat", "octave_v7.mat", "v73_usual.mat"])
def test_a_truncated_file_gets_one_line(name, tmp_path, run):
    content = (FIXTURES / name).read_bytes()
    for size in (0, 3, 100, 130, 200, len(content) // 2, len(content) - 9):
        (tmp_path / name).write_bytes(content[:size])
        status, _, errors = run("detect", tmp_path / name)
        assert status == 2 and errors.count("\n") == 1 and name in errors


def test_a_lone_array_is_refused_with_the_function_to_use(tmp_path):
    np.save(tmp_path / "Y.npy", Y)
    with pytest.raises(ValueError, match="numpy.savez"):
        mcad.load(tmp_path / "Y.npy")


def test_octaves_binary_format_is_refused_with_the_line_to_use(tmp_path):
    (tmp_path / "data.mat").write_bytes(b"Octave-1-L" + bytes(200))
    with pytest.raises(ValueError, match="Octave's binary format.*save -v7"):
        mcad.load(tmp_path / "data.mat")


def test_pytorch_and_other_zip_files_are_refused_by_name(tmp_path):
    for name, member in (("new.pt", "archive/data.pkl"), ("data.zip", "data.mat")):
        with zipfile.ZipFile(tmp_path / name, "w") as archive:
            archive.writestr(member, b"")
    (tmp_path / "old.pt").write_bytes(pickle.dumps(0x1950A86A20F9469CFC6C, protocol=2))  # PyTorch's magic number.
    for name in ("new.pt", "old.pt"):
        with pytest.raises(ValueError, match="PyTorch file.*numpy.savez.*torch.load"):
            mcad.load(tmp_path / name)
    with pytest.raises(ValueError, match="zip file with no NumPy arrays"):
        mcad.load(tmp_path / "data.zip")
