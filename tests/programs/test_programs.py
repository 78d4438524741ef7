import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxmcad as mcad
from jaxmcad import version
from jaxmcad.cli import terminal
from jaxmcad.numerics.matrices import squared
from jaxmcad.programs import compiling, disk
from jaxmcad.programs.compiling import Programs, Static
from jaxmcad.programs.names import is_our_code


@pytest.fixture
def folder(tmp_path):
    before = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    yield tmp_path / "jaxmcad"
    jax.config.update("jax_compilation_cache_dir", before)


@pytest.fixture
def compiles(monkeypatch, folder):
    """Whether a new process would have to compile `function` for this size. Its answer is checked too."""

    def compiles(size=2, function=squared, **options):
        calls, real = [], compiling._compile
        with monkeypatch.context() as patch:
            patch.setattr(compiling, "_in_memory", {})
            patch.setattr(compiling, "_compile", lambda *given: calls.append(1) or real(*given))
            assert Programs().run(function, np.full(size, 3.0), **options).tolist() == [9] * size
        return bool(calls)

    return compiles


def test_a_program_is_compiled_once_for_each_shape_precision_and_source(compiles, monkeypatch):
    assert [compiles(size) for size in (2, 2, 3, 2)] == [True, False, True, False]
    with jax.enable_x64(False):
        assert compiles() and not compiles()
    monkeypatch.setattr(version, "SOURCE_DIGEST", "edited")
    assert compiles() and not compiles()


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:99] + bytes([b[99] ^ 1]) + b[100:]])
def test_a_damaged_entry_is_replaced(compiles, folder, damage):
    compiles()
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert compiles() and not compiles()


def test_an_entry_under_another_name_or_of_another_form_is_not_used(compiles, folder):
    compiles(2), compiles(3)
    one, other = folder.iterdir()
    one.write_bytes(other.read_bytes())
    disk.write(other.stem, b"whole, but no program")
    assert compiles(2) and compiles(3)


def test_an_entry_that_loads_but_does_not_run_is_replaced(compiles, monkeypatch):
    def broken(*_):
        raise jax.errors.JaxRuntimeError("NOT_FOUND")

    with monkeypatch.context() as patch:
        patch.setattr(compiling, "_load", lambda *_: broken)
        assert compiles()
    assert not compiles()


def test_only_a_folder_and_files_that_the_user_alone_can_write_are_used(compiles, folder, monkeypatch):
    compiles()
    for path in (folder, *folder.iterdir()):
        mode = path.stat().st_mode
        path.chmod(mode | 0o020)
        assert compiles()
        path.chmod(mode)
    assert not compiles()
    monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    assert compiles()


def test_the_off_switch_an_unreachable_folder_and_the_size_limit(compiles, folder, monkeypatch):
    for off in ("0", "off"):
        monkeypatch.setenv("JAXMCAD_CACHE_MB", off)
        assert compiles() and compiles() and not folder.exists()
    monkeypatch.delenv("JAXMCAD_CACHE_MB")
    folder.write_text("A file is in the way.")
    assert compiles() and compiles()
    folder.unlink()

    monkeypatch.setenv("JAXMCAD_CACHE_MB", "0.0025")
    for age, name in enumerate("ab"):
        disk.write(name, bytes(1000))
        os.utime(folder / f"{name}.program", (age, age))
    assert disk.read("a")
    disk.write("c", bytes(1000)), disk.write("too large", bytes(3000))
    assert sorted(entry.stem for entry in folder.iterdir()) == ["a", "c"]


class Mine(mcad.FisherScoring):
    pass


def test_a_users_code_is_never_kept(compiles, folder):
    assert compiles(function=lambda x: x * x) and not list(folder.glob("*"))
    assert is_our_code((mcad.ActiveSet(), mcad.SingleCell(), Static(squared)))
    for users in (Mine(), mcad.ActiveSet(schedule=lambda *_: (0, 0, 0)), Static(test_a_users_code_is_never_kept)):
        assert not is_our_code(users)


def test_an_unknown_compiler_option_is_harmless(compiles):
    assert compiles(options=(("xla_no_such_option", True),))


def test_side_by_side_equals_one_at_a_time():
    calls = [(np.full(2, value),) for value in (1.0, 2.0, 3.0)]
    for width in (1, 5):
        assert np.array(list(Programs().map(squared, calls, width))).tolist() == [[1, 1], [4, 4], [9, 9]]


def test_only_a_terminal_is_told_of_compiling(compiles, monkeypatch, capsys):
    for is_terminal in (False, True):
        monkeypatch.setattr(sys.stderr, "isatty", lambda answer=is_terminal: answer)
        with terminal.notice_of_compiling():
            compiles(4 + is_terminal), compiles(6 + is_terminal)
        assert capsys.readouterr().err.count("Compiling") == is_terminal


SECOND_PROCESS = """
import jax, jaxmcad as mcad
from jaxmcad.programs import compiling

jax.config.update("jax_enable_x64", True)
before, compiling._compile = jax.config.values, None
print(mcad.monte_carlo(mcad.SingleCell(24, 3, 6, 8, snr_db=(-5, 5)), trials=9).curve().equal_error_rate.estimate)
assert jax.config.values == before
"""


def test_a_second_process_compiles_nothing_and_changes_no_setting():
    first = mcad.monte_carlo(mcad.SingleCell(24, 3, 6, 8, snr_db=(-5, 5)), trials=9).curve().equal_error_rate
    second = subprocess.run([sys.executable, "-c", SECOND_PROCESS], capture_output=True, text=True)
    assert (second.stderr, second.stdout) == ("", f"{first.estimate}\n")
