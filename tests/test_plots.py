import jax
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
