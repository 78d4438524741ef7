import csv
import dataclasses
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from scipy import io

import jaxmcad as mcad
from jaxmcad.metrics.intervals import Rate
from jaxmcad.studies.storage import latex

NAMES = ["my_net & 50% #1", r"[\input{/none}} $x^2$ ~", '*"a", <b>|c--d', "λ ≤ é 检\nnext", "=1+1"]


@pytest.fixture(params=[False])
def study(request):
    """With the parameter True, the odd names are those of columns too."""
    truth, noise = np.tile([0, 0, 1], (20, 3)), np.random.default_rng(0).normal(size=(20, 9))
    curves = (
        dataclasses.replace(
            mcad.ErrorCurve.from_scores(1 / (1 + np.exp(-noise - m * (truth - 0.5))), truth, name),
            point={"m": m, "snr_db": [-10, 1e-7], **({name: 1 for name in NAMES} if request.param else {})},
            statuses={"max_iterations": 1} if m == 1 else {},
        )
        for m in (1, 2, 30)
        for name in NAMES
    )
    return mcad.Study(tuple(curves), {"sweep": [["m", []], ["snr_db", []]]})


def test_an_export_by_point_has_the_tables_numbers(study, tmp_path):
    for name in ("points.csv", "points.mat"):
        mcad.save_study(tmp_path / name, study, by="point")
    text, table = (tmp_path / "points.csv").read_text("utf-8"), study.table()
    rows = list(csv.DictReader(text.splitlines()))
    assert len(rows) == 15 and '"' not in text and len({line.count(",") for line in text.splitlines()}) == 1
    assert [row["detector_number"] for row in rows] == list("12345") * 3 and rows[4]["detector"] == "'=1+1"
    for name in ("m", "top_k_miss", "false_alarm_high"):
        assert (
            [float(row[name]) for row in rows] == table[name] == io.loadmat(tmp_path / "points.mat")[name][0].tolist()
        )


@pytest.mark.parametrize("seed", range(3))
def test_a_cell_shows_the_estimate_and_never_narrows_its_interval(seed):
    rng = np.random.default_rng(seed)
    for estimate in rng.choice([-1, 1], 200) * 10 ** rng.uniform(-9, 6, 200):
        low, high = estimate + abs(estimate) * 10 ** rng.uniform(-3, 0.5, 2) * [-1, 1]
        cell = re.fullmatch(
            r"\$(.*)\^\{\+(.*)\}_\{-(.*?)\}(?:\\times 10\^\{(.*)\})?\$", latex._cell(Rate(estimate, low, high))
        )
        middle, up, down = (float(each) * 10.0 ** int(cell[4] or 0) for each in cell.groups()[:3])
        assert middle == pytest.approx(estimate, rel=0.05) and high - low <= up + down < 2 * (high - low)
        assert middle - down <= low + 1e-12 * abs(low) and middle + up >= high - 1e-12 * abs(high)


@pytest.mark.parametrize(
    ("rate", "cell"),
    [((0, 0, 0.00368), "$<0.0037$"), ((np.nan, 0, 1), "--"), ((2.5, 0, np.inf), r"$2.5^{+\infty}_{-2.5}$")],
)
def test_cells_without_two_limits(rate, cell):
    assert latex._cell(Rate(*rate)) == cell


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [("a.csv", {"by": "curve"}, "by must"), ("a.csv", {"metrics": []}, ".tex"), ("a.tex", {"metrics": ["x"]}, "top_k")],
)
def test_wrong_options_are_refused(study, tmp_path, name, options, message):
    with pytest.raises(ValueError, match=message):
        mcad.save_study(tmp_path / name, study, **options)
    assert not list(tmp_path.iterdir())


def test_names_stay_text(study, tmp_path):
    mcad.save_study(tmp_path / "table.tex", study, metrics=["top_k_miss"])
    rows = [line for line in (tmp_path / "table.tex").read_text("utf-8").splitlines() if " & " in line]
    assert rows[0].endswith(r"unconverged & top-K miss \\") and {row.count(" & ") for row in rows} == {4}
    assert rows[1].startswith(r"my\_net \& 50\% \#1 & $1$ & ($-10$, $1\times 10^{-7}$) & 1 & ")
    assert rows[2].startswith(r"{[}\textbackslash{}input\textbraceleft{}")


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX with pgfplots")
@pytest.mark.parametrize("study", [True], indirect=True)
def test_latex_takes_the_table_and_the_manuals_plot(study, tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "worked_paper.md").read_text("utf-8")
    plot = re.search("```latex(.*?)```", page, re.DOTALL)[1].replace(
        "x=antennas, y=bit error rate", "x=m, y=top_k_miss"
    )
    mcad.save_study(tmp_path / "table.tex", study)
    mcad.save_study(tmp_path / "points.csv", study, by="point")
    read = r"\pgfplotstableread[col sep=comma]{points.csv}\all"
    document = r"\documentclass{article}\usepackage{pgfplots}\begin{document}\input{table}" + read + plot
    (tmp_path / "paper.tex").write_text(document + r"\end{document}")
    ended = subprocess.run(["pdflatex", "-halt-on-error", "paper"], cwd=tmp_path, capture_output=True, input=b"")
    assert ended.returncode == 0 and b"empty" not in ended.stdout, ended.stdout[-2000:]


def test_the_command_exports_by_point_and_replaces_its_own_export(run, tmp_path):
    flags = "--network single-cell --devices 24 --active 3 --signature-length 6 --snr-db -5 5 --trials 3 --by point"
    paths = [tmp_path / name for name in ("a.mat", "a.tex", "a.csv")]
    for _ in range(2):
        exports = [word for path in paths for word in ("--export", path)]
        assert run("simulate", *flags.split(), "--sweep", "antennas", 8, 9, "--timed", *exports)[0] == 0
    assert io.loadmat(paths[0])["seconds_per_trial"].shape == (1, 2) and "time per" in paths[1].read_text()
