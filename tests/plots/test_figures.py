import dataclasses
import io
import pickle

import jax
import matplotlib
import numpy as np
import plain
import pytest
from matplotlib.figure import Figure

import jaxmcad as mcad


@pytest.fixture
def ax():
    return Figure().subplots()


def legend(ax):
    ax.figure.draw_without_rendering()
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_error_curves_keep_names_as_text_and_bound_a_perfect_detector(ax):
    truth = np.tile([0, 1], (20, 10))
    noisy = mcad.ErrorCurve.from_scores(np.random.default_rng(0).random(truth.shape), truth, r"_$\oops$")
    assert mcad.plot_errors([noisy, mcad.ErrorCurve.from_scores(truth, truth, "perfect")], ax) is ax
    assert legend(ax) == [r" _\$\oops\$", "perfect: no error, upper bound"]
    assert set(ax.lines[0].get_xdata()) <= set(noisy.false_alarm.estimate) and len(ax.collections) == 1


def swept(*rows):
    """A study with these (detector, point, separation), whose scores are in no particular unit."""
    truth, noise = np.tile([0, 0, 1], (20, 3)), np.random.default_rng(0).normal(size=(20, 9))
    curves = [(mcad.ErrorCurve.from_scores(noise + gap * truth, truth, name), point) for name, point, gap in rows]
    return mcad.Study(tuple(dataclasses.replace(curve, point=point) for curve, point in curves), {})


@pytest.mark.parametrize("metric", ["equal_error_rate", "top_k_miss", "exact_recovery"])
def test_a_sweep_has_a_line_for_each_detector(ax, metric):
    study = swept(*((name, {"antennas": m}, m / scale) for m in (16, 8, 12) for name, scale in (("a", 8), ("$b", 9))))
    assert mcad.plot_sweep(study, metric, ax) is ax and legend(ax) == ["a", r"\$b"] and ax.get_xlabel() == "Antennas"
    expected = [[m, getattr(study.curve("$b", antennas=m), metric).estimate] for m in (8, 12, 16)]
    assert ax.lines[1].get_xydata().tolist() == expected


def test_a_sweep_over_a_grid_with_text_and_a_rate_of_zero(ax):
    study = swept(*(("a", {"kind": kind, "m": m}, m) for kind in ("qpsk", "sphere") for m in (1, 99)))
    assert legend(mcad.plot_sweep(study, ax=ax)) == ["a, m = 1", "a, m = 99"]
    assert ax.collections[-1].get_offsets()[0, 1] == study.curves[1].equal_error_rate.high
    assert legend(mcad.plot_sweep(study, "false_alarm", against="m"))[0].endswith(
        "(0.5 is no threshold for its scores)"
    )
    for arguments, message in (((study, "speed"), "metric"), ((swept(("a", {}, 1)),), "no sweep")):
        with pytest.raises(ValueError, match=message):
            mcad.plot_sweep(*arguments)


def test_history(ax):
    solution = mcad.solve(plain.problem(0), mcad.ActiveSet(), history=True)
    assert mcad.plot_history(solution, ax=ax).lines[0].get_ydata()[-1] == solution.residual
    with pytest.raises(ValueError, match="history=True"):
        mcad.plot_history(mcad.solve(plain.problem(0)))


def test_the_map_marks_each_kind_of_decision(ax):
    layout = mcad.Scenario(6, 1, cells=1).layout(jax.random.key(0))
    mcad.plot_network(layout, np.array([1, 1, 0, 1, 0, 0]), np.array([1, 1, 1, 0, 0, 0]), ax)
    assert legend(ax) == ["Idle (2)", "Hits (2)", "Misses (1)", "False alarms (1)", "Stations"]
    np.testing.assert_array_equal(ax.collections[2].get_offsets(), layout.devices[2:3])


def test_a_figure_fits_a_column_and_reads_in_greyscale():
    points = [{"m": m, "kind": kind} for m in (8, 16, 32, 64) for kind in ("qpsk", "sphere")]
    ax = mcad.plot_sweep(swept(*((name, point, point["m"] / 40) for point in points for name in "abc")))
    looks = {line.get_label(): (line.get_color(), line.get_marker(), line.get_linestyle()) for line in ax.lines}
    assert len({look[1:] for look in looks.values()}) == 6 == len(legend(ax))
    assert (
        looks["a, kind = qpsk"][:2] == looks["a, kind = sphere"][:2]
        and looks["a, kind = qpsk"][2] == looks["b, kind = qpsk"][2]
    )
    box = ax.get_legend().get_window_extent()
    assert ax.figure.get_figwidth() == 3.5 and box.y0 >= 0 and box.y1 < ax.xaxis.label.get_window_extent().y0
    assert ax.get_xticks().tolist() == [8, 16, 32, 64]


def test_several_studies_share_the_ticks_and_the_legend_says_how_they_differ(ax):
    first, second = (swept(*(("a", {"m": m}, 1 / m) for m in values)) for values in ((1, 2), (2, 3)))
    named = [dataclasses.replace(each, settings={"snr_db": snr}) for each, snr in ((first, -10.0), (second, 0))]
    assert legend(mcad.plot_sweep(named)) == ["a, SNR = −10 dB", "a, SNR = 0 dB"]
    assert legend(mcad.plot_sweep([first, second])) == ["a, study = 1", "a, study = 2"]
    assert mcad.plot_sweep(second, ax=mcad.plot_sweep(first, ax=ax)).get_xticks().tolist() == [1, 2, 3]
    with pytest.raises(ValueError, match="against must be one of n"):
        mcad.plot_sweep([first, swept(("b", {"n": 1}, 1))])


@pytest.mark.parametrize("plot", [mcad.plot_sweep, mcad.plot_errors])
def test_intervals_can_be_left_out_and_hardly_stretch_the_axis(plot):
    study = swept(("a", {"m": 1}, 3.1), ("a", {"m": 2}, 3.3))
    bare, whole = plot(study, intervals=False), plot(study)
    assert not bare.collections and whole.collections
    drawn = np.concatenate([path.vertices[:, 1] for each in whole.collections for path in each.get_paths()])
    assert drawn.min() < whole.get_ylim()[0] < bare.get_ylim()[0] < 4 * whole.get_ylim()[0]


@pytest.mark.parametrize("plot", [mcad.plot_sweep, mcad.plot_errors])
def test_a_covered_curve_shows_on_both_sides(plot):
    rows = ((name, {"m": m}, gap * m) for m in (1, 2) for name, gap in (("a", 1), ("same", 1), ("other", 0.3)))
    covered, cover, other = (line.get_linewidth() for line in plot(swept(*rows)).lines[:3])
    assert covered > cover + 1 and cover == other


def test_a_covered_curve_shows_if_most_of_its_points_are_on_upright_steps(ax):
    truth, scores = np.arange(206) < 200, np.r_[np.linspace(0.01, 0.9, 200), 0.1, 0.3, 0.5, 0.7, 0.95, 0]
    curve = mcad.ErrorCurve.from_scores(scores[None], truth[None])
    lines = mcad.plot_errors([curve] * 3, ax).lines
    assert np.all(np.diff([line.get_linewidth() for line in lines]) < -1)


@pytest.mark.parametrize("lines_before", range(4))
def test_a_curve_that_is_short_on_the_page_has_a_marker(ax, lines_before):
    for _ in range(lines_before):
        ax.plot([], [])
    line = mcad.plot_errors(swept(("a", {}, 1)), ax).lines[-1]
    ax.set(xlim=(1e-150, 1), ylim=(1e-150, 1))
    pictures = []
    for marker in (line.get_marker(), ""):
        line.set_marker(marker)  # The legend keeps its own.
        ax.figure.savefig(file := io.BytesIO(), format="raw")
        pictures.append(file.getvalue())
    assert pictures[0] != pictures[1]


def test_a_users_own_figure_keeps_its_methods(ax):
    assert "savefig" not in vars(mcad.plot_errors(swept(("a", {}, 1)), ax).figure)


def test_a_pdf_has_no_type_3_fonts_and_no_setting_changes():
    figure = mcad.plot_errors(swept(("a", {}, 1))).figure
    pickle.loads(pickle.dumps(figure)).savefig(file := io.BytesIO(), format="pdf")
    assert b"/Type3" not in file.getvalue() and b"/FontFile2" in file.getvalue()
    assert matplotlib.rcParams["pdf.fonttype"] == 3


def many(names="abcd", values=(1, 2, 3, 4, 99)):
    return swept(*((name, {"m": m}, m * (1 + index / 4) / 3) for m in values for index, name in enumerate(names)))


def test_the_error_curves_of_a_sweep_get_a_panel_for_each_point():
    study = many()
    figure = mcad.plot_errors(study).figure
    figure.draw_without_rendering()
    assert [ax.get_title() for ax in figure.axes] == [f"m = {m}" for m in (1, 2, 3, 4, 99)]
    assert [text.get_text() for text in figure.legends[0].get_texts()] == [*"abcd", "No error: upper bound"]
    assert set(figure.axes[1].lines[2].get_xdata()) <= set(study.curve("c", m=2).false_alarm.estimate)
    boxes = [ax.get_window_extent() for ax in figure.axes]
    assert len({ax.get_xlim() for ax in figure.axes}) == 1 and not boxes[0].count_overlaps(boxes[1:])
    assert figure.legends[0].get_window_extent().height < boxes[0].height / 3 and boxes[0].height > figure.dpi
    with pytest.raises(ValueError, match="too many"):
        mcad.plot_errors(many("ab", range(41)))


def test_on_one_picture_the_legend_names_each_detector_and_each_point_once(ax):
    assert legend(mcad.plot_errors(many(values=(1, 2, 3)), ax)) == [*"abcd", "m = 1", "m = 2", "m = 3"]
    assert len({(line.get_color(), line.get_linestyle()) for line in ax.lines[:12]}) == 12 == len(ax.collections)
    alone = mcad.plot_errors(many("a", np.linspace(0.1, 2, 20).round(1).tolist()))
    assert len(legend(alone)) == len({line.get_color() for line in alone.lines}) == 20
    assert alone.get_legend().get_window_extent().height < alone.get_window_extent().height
