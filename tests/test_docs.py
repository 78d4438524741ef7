"""Every example in the docs runs, in order, page by page; and so does every experiment."""

import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import types
from pathlib import Path

import pytest

import jaxmcad

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SCRIPTS = sorted(
    {name for page in PAGES for name in re.findall(r"python -m (experiments\.[\w.]+\w)", page.read_text())}
)


def examples(page, languages):
    return re.findall(rf"^```({languages})\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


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


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page, "python|sh")], ids=lambda page: page.name)
def test_examples(page, run, slurm, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for language, code in examples(page, "python|sh"):
        if language == "python":
            exec(code, namespace)
            continue
        for command in re.split(r"&&|\n", code.strip()):
            program, *arguments = shlex.split(command, comments=True)
            # `.ci/run` installs and runs pytest; the experiments have their own test.
            assert program in ("jaxmcad", "pip", "pytest", "python")
            assert program != "jaxmcad" or run(*arguments)[0] == 0


@pytest.mark.skipif(not shutil.which("octave"), reason="needs GNU Octave")
def test_the_matlab_example(tmp_path, monkeypatch):
    ((_, code),) = examples(ROOT / "docs" / "matlab.md", "matlab")
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=":")
    script = f"randn('seed', 1); rand('seed', 1);\n{code}\nassert(isequal(found, find(a')));"
    subprocess.run(["octave", "--quiet", "--eval", script], cwd=tmp_path, check=True)


@pytest.mark.parametrize("script", SCRIPTS)
def test_experiments_in_quick_mode(script, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
    if script.endswith(("benchmark", "memory")):  # They start processes, which must be able to import them.
        subprocess.run([sys.executable, "-m", script, "--quick"], check=True)
    else:
        monkeypatch.setattr(sys, "argv", [script, "--quick"])
        runpy.run_module(script, run_name="__main__")
    assert list(tmp_path.glob("results/*.png")) or re.search(r"\| \d|median \d", capfd.readouterr().out)


def test_the_api_page_names_everything_public():
    text = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in jaxmcad.__all__ if f"`{name}" not in text] == []
