"""How the pictures look. They fit one column of an IEEE paper, and can be read in greyscale."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from jaxmcad.metrics.curves import ErrorCurve
from jaxmcad.metrics.intervals import Rate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

COLUMN = (3.5, 2.5)  # In inches, without the legend.
_PAGE_WIDTH = 7.16
_OWN = "jaxmcad-column"  # Marks the axes whose size and fonts are ours to set.
_FURTHEST = 3  # By at most this factor may an interval stretch a logarithmic axis beyond the estimates.
_POINTS = 8  # The size of all text.
_LEGEND: dict[str, Any] = {
    "fontsize": _POINTS,
    "frameon": False,
    "handlelength": 2.8,
    "columnspacing": 1,
    "borderaxespad": 0,
}
_TITLE_WIDTH = 22  # Characters over a panel.
_LEGEND_ROW = 0.17  # Inches.
# Okabe and Ito's colours, which colour-blind readers can tell apart. Their yellow is left out, as it is too pale.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#000000", "#CC79A7", "#E69F00", "#56B4E9")
_MARKERS = "os^DxP*<>h+"  # "v" stands for an upper bound.
_LINES = ("-", "--", ":", "-.", (0, (8, 2)), (0, (4, 1, 1, 1, 1, 1)), (0, (1, 3)))


def axes_of(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    from matplotlib import pyplot

    from jaxmcad.plots.column import ColumnFigure

    return column_axes(pyplot.figure(FigureClass=ColumnFigure))


def column_axes(figure: Any) -> "Axes":
    figure.set(size_inches=COLUMN, layout_engine="constrained")
    return figure.add_subplot(gid=_OWN)


def panels_of(ax: "Axes", count: int) -> list["Axes"]:
    """Our own axes become the first of several that share their scales. Over four take both columns of a page."""
    columns = min(count, 2) if count <= 4 else 3 if count in (5, 6, 9) else 4
    figure: Any = ax.figure
    grid = figure.add_gridspec(rows := -(-count // columns), columns)
    figure.set_size_inches(COLUMN[0] if count <= 4 else _PAGE_WIDTH, 0.5 + 1.55 * rows)
    ax.set_subplotspec(grid[0])
    panels = [ax, *(figure.add_subplot(grid[place], sharex=ax, sharey=ax, gid=_OWN) for place in range(1, count))]
    for place, panel in enumerate(panels):
        panel.tick_params(which="both", labelleft=place % columns == 0, labelbottom=place + columns >= count)
    return panels


def is_own_and_empty(ax: "Axes") -> bool:
    return ax.get_gid() == _OWN and not ax.lines and len(ax.figure.axes) == 1


def style_of(detector: int, point: int) -> dict[str, Any]:
    """A colour and a marker for each detector, and a kind of line for each point of the sweep."""
    colour, marker, line = (
        _COLOURS[detector % len(_COLOURS)],
        _MARKERS[detector % len(_MARKERS)],
        _LINES[point % len(_LINES)],
    )
    return {"color": colour, "marker": marker, "linestyle": line, "lw": 1.1, "markersize": 4.5, "fillstyle": "none"}


def in_order(count: int, first: int) -> list[dict[str, Any]]:
    """Styles for so many lines. If they outnumber the colours, they go from dark to light instead."""
    from matplotlib import colormaps

    looks = [style_of(first + index, 0) for index in range(count)]
    if count <= len(_COLOURS):
        return looks
    return [
        look | {"color": colormaps["viridis"](0.9 * index / count), "marker": "."} for index, look in enumerate(looks)
    ]


def styles_of(curves: Sequence[ErrorCurve], ax: "Axes") -> list[dict[str, Any]]:
    """They go on from the lines that the axes have already."""
    detectors = list(dict.fromkeys(curve.detector for curve in curves))
    points = list(dict.fromkeys(repr(curve.point) for curve in curves))
    return [style_of(len(ax.lines) + detectors.index(c.detector), points.index(repr(c.point))) for c in curves]


def draw_line(ax: "Axes", x: Any, y: Any, logarithmic: bool, **style: Any) -> None:
    """Any earlier line that this one would cover is made wider, so that it shows on both sides."""
    (line,) = ax.plot(x, y, **style)
    for earlier in ax.lines[:-1]:
        if _coincide(np.asarray(earlier.get_xydata()), np.asarray(line.get_xydata()), logarithmic):
            earlier.set(linewidth=earlier.get_linewidth() + 1.4, markersize=earlier.get_markersize() + 2)


def _coincide(first: Float[np.ndarray, "points 2"], second: Float[np.ndarray, "others 2"], logarithmic: bool) -> bool:
    (x, y), (other_x, other_y) = _lowest_at_each_x(first), _lowest_at_each_x(second)
    if min(len(x), len(other_x)) < 2:
        return False
    gaps = abs(np.interp(other_x, x, y, left=np.inf, right=np.inf) - other_y)
    return bool(np.median(gaps - (0.02 * other_y if logarithmic else 0.005 * np.ptp(y))) <= 0)


def _lowest_at_each_x(points: Float[np.ndarray, "points 2"]) -> Float[np.ndarray, "2 places"]:
    """An error curve is a staircase, and its upright parts can hold most of its points."""
    ordered = np.unique(points[np.isfinite(points).all(1)], axis=0)
    return ordered[np.unique(ordered[:, 0], return_index=True)[1]].T


def add_intervals(ax: "Axes", artist: Any, x: Any, rate: Rate, logarithmic: bool) -> None:
    """The axes grow to hold the intervals, but not far beyond the estimates."""
    lowest, highest = rate.estimate.min(), rate.estimate.max()
    margin = np.ptp(rate.estimate) or abs(highest)
    limits = (lowest / _FURTHEST, highest * _FURTHEST) if logarithmic else (lowest - margin, highest + margin)
    ax.add_collection(artist, autolim=False)
    ax.update_datalim([(x[0], end) for end in np.clip([rate.low.min(), rate.high.max()], *limits)])
    ax.autoscale_view()


def tick(ax: "Axes", values: Sequence[float]) -> None:
    """At the swept values. Values that grow by factors get a logarithmic axis, so that their labels stay apart."""
    gaps = [later - earlier for earlier, later in zip(values, values[1:], strict=False)]
    if gaps and values[0] > 0 and gaps[-1] > 3 * gaps[0] and values[-1] >= 8 * values[0]:
        ax.set_xscale("log")
    every = 1 + len(values) // 11
    ax.set_xticks(values, [f"{value:g}".replace("-", "−") * (n % every == 0) for n, value in enumerate(values)])
    ax.set_xticks([], minor=True)


def finished(ax: "Axes") -> "Axes":
    """With a grid, and the legend under the axes, where it hides no data. A figure of our own grows to hold it."""
    from matplotlib.transforms import ScaledTranslation

    figure: Any = ax.figure
    _with_grid(ax)
    if labels := ax.get_legend_handles_labels()[1]:
        columns = _legend_columns(labels, COLUMN[0])
        under = ax.transAxes + ScaledTranslation(
            0, -0.3 - float(ax.xaxis.label.get_fontsize()) / 72, figure.dpi_scale_trans
        )
        ax.legend(loc="upper center", bbox_to_anchor=(0.5, 0), bbox_transform=under, ncols=columns, **_LEGEND)
        if ax.get_gid() == _OWN:
            figure.set_figheight(COLUMN[1] + _LEGEND_ROW * -(-len(labels) // columns))
    return ax


def finish_panels(panels: dict[str, "Axes"], xlabel: str, ylabel: str) -> None:
    """Each has its title. They share the labels of their axes, and the legend of the first."""
    first = next(iter(panels.values()))
    figure: Any = first.figure
    for title, ax in panels.items():
        _with_grid(ax)
        ax.set_title(as_text(textwrap.fill(title, _TITLE_WIDTH)), fontsize=_POINTS, pad=3)
    figure.supxlabel(xlabel, fontsize=_POINTS)
    figure.supylabel(ylabel, fontsize=_POINTS)
    handles, labels = first.get_legend_handles_labels()
    columns = _legend_columns(labels, figure.get_figwidth())
    figure.legend(handles, labels, loc="outside upper center", ncols=columns, **_LEGEND | {"borderaxespad": 0.3})
    figure.set_figheight(figure.get_figheight() + _LEGEND_ROW * -(-len(labels) // columns))


def _with_grid(ax: "Axes") -> None:
    ax.grid(True, alpha=0.3, lw=0.5)
    if ax.get_gid() == _OWN:
        ax.tick_params(which="both", labelsize=_POINTS)
        for label in (ax.xaxis.label, ax.yaxis.label):
            label.set_fontsize(_POINTS)


def _legend_columns(labels: Sequence[str], inches: float) -> int:
    return max(1, min(len(labels), int(16 * inches) // (max(map(len, labels)) + 8)))


def as_text(name: str) -> str:
    """Matplotlib reads $ as the start of a formula, and hides labels that start with an underscore."""
    return (" " if name.startswith("_") else "") + name.replace("$", r"\$")
