"""Every example in the docs runs, in order, page by page; and so does every example in a docstring."""

import doctest
import inspect
import re
import shlex
import shutil
import subprocess
import sys
import types
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxmcad

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FOR_NEW_USERS = ("README.md", "first_figure.md")


def examples(page, languages):
    return re.findall(rf"^```({languages})\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.fixture
def slurm(monkeypatch):
    """There is no Slurm here, so the recipe gets a cluster in this process."""
    from distributed import LocalCluster

    class Cluster(LocalCluster):
        def __init__(self, **_):
            super().__init__(
                n_workers=1,
                threads_per_worker=1,
                processes=False,
                dashboard_address=None,
                host="127.0.0.1",
                protocol="tcp://",
            )

        def scale(self, n=1, jobs=None):
            return super().scale(n)

    monkeypatch.setitem(sys.modules, "dask_jobqueue", types.SimpleNamespace(SLURMCluster=Cluster))


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page, "python|sh")], ids=lambda page: page.name)
def test_examples(page, run, slurm, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for language, code in examples(page, "python|sh"):
        if language == "python":
            if page.name not in FOR_NEW_USERS:
                exec(code, namespace)
            continue
        for command in re.split(r"&&|\n", code.strip()):
            program, *arguments = shlex.split(command, comments=True)
            # `.ci/run` installs, builds the site and runs pytest; the experiments have their own test.
            assert program in ("jaxmcad", "pip", "pytest", "python", "sphinx-build")
            assert program != "jaxmcad" or run(*arguments)[0] == 0


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("octave"), reason="needs GNU Octave")
def test_the_matlab_example(tmp_path, monkeypatch):
    ((_, code),) = examples(ROOT / "docs" / "matlab.md", "matlab")
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=":")
    script = f"randn('seed', 1); rand('seed', 1);\n{code}\nassert(isequal(found, find(a')));"
    subprocess.run(["octave", "--quiet", "--eval", script], cwd=tmp_path, check=True)


@pytest.mark.slow
def test_the_first_examples_as_a_user_runs_them(tmp_path, as_shipped):
    """In a process of their own, in float32 and with XLA's defaults."""
    check = """
assert not jax.config.jax_enable_x64 and solution.converged
assert (mcad.decide(problem, solution.activity) != truth).sum() <= 2
mine, ours = (curve.top_k_miss for curve in study.curves[-2:])
assert ours.high < mine.low and not any(curve.unconverged for curve in study.curves)
"""
    code = "".join(code for page in PAGES if page.name in FOR_NEW_USERS for _, code in examples(page, "python"))
    subprocess.run(
        [sys.executable, "-W", "error::UserWarning", "-c", code + check], cwd=tmp_path, env=as_shipped, check=True
    )
    assert (tmp_path / "first_figure.png").exists() and (tmp_path / "figure.pdf").exists()


PUBLIC = {name: getattr(jaxmcad, name) for name in jaxmcad.__all__ if name != "__version__"}


def test_the_examples_in_the_docstrings():
    runner = doctest.DocTestRunner()
    for name, value in PUBLIC.items():
        for test in doctest.DocTestFinder().find(value, name, globs={"mcad": jaxmcad, "jax": jax, "np": np}):
            runner.run(test)
    assert runner.failures == 0 and runner.tries >= 20


@pytest.mark.parametrize("name", PUBLIC)
def test_the_reference_has_every_public_name_with_its_arguments_and_its_result(name):
    value = PUBLIC[name]
    assert f":: {name}\n" in (ROOT / "docs" / "reference.rst").read_text("utf-8")
    arguments = set(inspect.signature(value).parameters) - {
        "tally",
        "fractions",
        "sketch",
        "sees_truth",
        "ledger",
        "made_and_expected",
    }  # Private.
    arguments = {each for each in arguments if not each.startswith("_")}
    assert [each for each in arguments if not re.search(rf"^ +(\w+, )*{each}\b.*:", value.__doc__, re.MULTILINE)] == []
    if inspect.isfunction(value) and inspect.signature(value).return_annotation is not None:
        assert "Returns:" in value.__doc__
