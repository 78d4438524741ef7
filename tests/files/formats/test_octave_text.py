import tracemalloc

import numpy as np
import plain
import pytest
from scipy.io import loadmat
from workspace import FIXTURES, G, assert_same

import jaxmcad as mcad
from jaxmcad.files.formats import values
from jaxmcad.files.formats.workspace import read_workspace

REAL = (FIXTURES / "octave_text.mat").read_bytes()  # As Octave wrote it.


def text_of(name, value):
    """A dict is a struct and a list is a cell array."""
    head = f"# name: {name}\n# type: "
    if isinstance(value, dict):
        fields = "".join(text_of(*field) for field in value.items())
        return f"{head}scalar struct\n# ndims: 2\n 1 1\n# length: {len(value)}\n{fields}\n"
    if isinstance(value, list):
        entries = "".join(text_of("<cell-element>", entry) for entry in value)
        return f"{head}cell\n# rows: 1\n# columns: {len(value)}\n{entries}\n"
    if isinstance(value, str):
        return f"{head}string\n# elements: 1\n# length: {len(value)}\n{value}\n\n"
    is_complex = np.iscomplexobj(value)
    head += "complex " * is_complex

    def line(numbers):
        return "".join(f" ({x.real:.17g},{x.imag:.17g})" if is_complex else f" {x:.17g}" for x in numbers) + "\n"

    if value.shape == (1, 1):
        return f"{head}scalar\n{line(value[0])[1:]}\n"
    if value.ndim == 2:
        return f"{head}matrix\n# rows: {len(value)}\n# columns: {value.shape[1]}\n{''.join(map(line, value))}\n"
    column = "".join(map(line, value.reshape(-1, 1, order="F")))
    return f"{head}matrix\n# ndims: {value.ndim}\n {' '.join(map(str, value.shape))}\n{column}\n"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "data.txt"


def test_what_octave_writes():
    found = read_workspace(FIXTURES / "octave_text.mat").values
    expected = {
        "steps": [[0, 0.5, 1, 1.5, 2]],
        "found": [[2, 3]],
        "mask": G.T > 0,
        "weights": np.diag([1, 2j]),
        "small": [[1, 2, 3], [4, 5, 6]],
        "gaps": [[np.nan, -np.inf, np.nan]],
    }
    for name, value in expected.items():
        np.testing.assert_array_equal(values.arrays_of(name, found[name]), [value])
    assert not {"sigma2", "noise"} & set(found)  # These are inside a string and a function handle.


@pytest.mark.parametrize(
    "edit",
    [
        lambda text: text,
        lambda text: text.replace(b"\n", b"\r\n"),
        lambda text: text.replace(b"\r\n", b"\n"),
        lambda text: text.replace(b"\r\n", b"\n").replace(b"\n", b"\r\n"),
    ],
)
def test_ranges_permutations_and_what_follows_strings_and_handles(edit, path):
    path.write_bytes(edit((FIXTURES / "octave_kinds.mat").read_bytes()))
    found = {name: value for name, value in read_workspace(path).values.items() if value is not values.NOT_NUMBERS}
    expected = {name: value for name, value in loadmat(FIXTURES / "octave_kinds_in_full.mat").items() if name[0] != "_"}
    expected["options.after_handle"] = [[3.0]]
    assert set(found) == set(expected)
    for name, value in expected.items():
        np.testing.assert_array_equal(values.arrays_of(name, found[name])[0], value, err_msg=name, strict=True)


def test_a_long_damaged_header_is_stepped_over(path):
    path.write_bytes(REAL + b"# name: unused\n# type: bool\n1\n# name: " + b" " * 10**6 + b"\n1\n")
    assert_same(mcad.load(path))  # This would never end if the search for headers backtracked.


@pytest.mark.parametrize(
    "body",
    [
        "double_range\n# base, limit, increment\n1 4e7 1",
        "sparse matrix\n# nnz: 1\n# rows: 6000\n# columns: 6000\n1 1 1",
        "diagonal matrix\n# rows: 6000\n# columns: 6000" + "\n1" * 6000,
    ],
    ids=["range", "sparse", "diagonal"],
)
def test_what_is_not_needed_is_not_expanded(body, path):
    path.write_bytes(REAL.replace(b"name: S\n", b"name: Q\n") + f"# name: unused\n# type: {body}\n".encode())
    tracemalloc.start()
    try:
        assert_same(mcad.load(path, signatures="Q"))
        with pytest.raises(ValueError, match="no signatures"):
            mcad.load(path)
        assert tracemalloc.get_traced_memory()[1] < 50e6  # In full it takes about 300 MB.
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("seed", range(20))
def test_round_trips(seed, path):
    rng = np.random.default_rng(seed)

    def array():
        numbers = plain.normal(rng, *rng.integers(1, 4, rng.integers(2, 5))) * 10.0 ** rng.integers(-200, 200)
        return numbers if rng.random() < 0.5 else numbers.real

    first, inner, last, entries = array(), array(), array(), [array() for _ in range(rng.integers(2, 5))]
    struct = {"mixed": [array(), "text", {"x": array()}], "deeper": {"inner": inner, "entries": entries}}
    variables = {"first": first, "note": text_of("first", array()), "struct": struct, "last": last}
    path.write_text("".join(text_of(*variable) for variable in variables.items()))
    found = read_workspace(path).values
    assert [name for name, value in found.items() if value is values.NOT_NUMBERS] == ["note", "struct.mixed"]
    read = [found["first"], found["struct.deeper.inner"], found["last"], *found["struct.deeper.entries"].entries]
    for one, other in zip(read, [first, inner, last, *entries], strict=True):
        np.testing.assert_array_equal(one, other, strict=True)


@pytest.mark.parametrize(
    "edit",
    [
        lambda text: text.replace(b"\n", b"\r\n"),
        lambda text: b"\xef\xbb\xbf" + text,
        lambda text: text.replace(b"\n", b"  \n"),
        lambda text: text.partition(b"\n")[2],
        lambda text: text.replace(b"# ", b"% "),
    ],
)
def test_what_editors_do(edit, path):
    path.write_bytes(edit(REAL))
    assert_same(mcad.load(path))


@pytest.mark.slow
def test_a_damaged_copy_is_refused_or_right(path):
    rng, lines, refused = np.random.default_rng(0), REAL.splitlines(keepends=True), 0
    for at in rng.integers(len(lines), size=60):
        before, line, after = b"".join(lines[:at]), lines[at], b"".join(lines[at + 1 :])
        cut = before + line[: rng.integers(len(line))]
        for copy in (cut, before + after, before + 2 * line + after, before + b"\xff?" + line + after):
            path.write_bytes(copy)
            try:
                problem = mcad.load(path)
            except ValueError:
                refused += 1
            else:
                assert_same(problem)
    assert 120 < refused < 240


@pytest.mark.parametrize(
    "body",
    [
        "matrix\n# rows: 1000000\n# columns: 1000000\n 1",
        "complex matrix\n# ndims: 3\n 1000 1000 1000\n (1,1)",
        "diagonal matrix\n# rows: 1\n# columns: 1000000000000\n1",
        "sparse matrix\n# nnz: 1\n# rows: 1000000\n# columns: 1000000\n1 1 1",
        "double_range\n# base, limit, increment\n1 1e12 1",
    ],
)
def test_huge_arrays_are_refused_from_their_headers(body, path):
    path.write_text(f"# name: S\n# type: {body}\n")
    with pytest.raises(ValueError, match="limit"):
        mcad.load(path)
    path.write_bytes(REAL + f"# name: unused\n# type: {body}\n".encode())
    assert_same(mcad.load(path))


def test_the_text_itself_counts_against_the_limit(monkeypatch):
    monkeypatch.setattr(values, "SIZE_LIMIT", len(REAL) - 1)
    with pytest.raises(ValueError, match="over the limit"):
        mcad.load(FIXTURES / "octave_text.mat")
