"""Missed detection against false alarm, for a few curves or for a whole sweep."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmcad.metrics.curves import ErrorCurve
from jaxmcad.metrics.intervals import Rate
from jaxmcad.plots import style as styles
from jaxmcad.plots.style import add_intervals, as_text, draw_line, style_of
from jaxmcad.plots.words import failed_trials, legend_entry, name_parts
from jaxmcad.studies.study import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LABELS = {"xlabel": "False-alarm probability", "ylabel": "Missed-detection probability"}
_FEW = 6  # Up to so many curves, each has its own entry in the legend.
_MOST_PANELS = 40
_BOUND: dict[str, Any] = {"marker": "v", "linestyle": ""}
_GREY: dict[str, Any] = {"color": "0.4", "marker": ""}


def plot_errors(
    curves: Study | ErrorCurve | Iterable[Study | ErrorCurve], ax: "Axes | None" = None, *, intervals: bool = True
) -> "Axes":
    """Missed detection against false alarm, with a band for the 95% interval of missed detection.

    A sweep with over six curves gets a panel for each point, in which the detectors are compared. With one detector,
    a panel compares the values of the first swept parameter. Logarithmic axes cannot show a rate of 0, so a curve that
    never has both kinds of error is drawn as its upper bound.

    Args:
        curves: A study, a list of studies, or some of their curves.
        ax: The Matplotlib axes to draw on. They get all curves, with a kind of line in place of each panel. By
            default they are new, and as wide as a column of an IEEE paper, or as its page for over four panels.
        intervals: Whether to draw the bands.

    Returns:
        The axes, or the first panel. Its limits hold for all panels.
    """
    given = [curves] if isinstance(curves, Study | ErrorCurve) else curves
    listed = [curve for each in given for curve in (each.curves if isinstance(each, Study) else [each])]
    ax = styles.axes_of(ax)
    ax.set(xscale="log", yscale="log")
    if len(listed) > _FEW and _are_one_sweep(listed):
        return _plot_sweep(listed, ax, intervals)
    for curve, style in zip(listed, styles.styles_of(listed, ax), strict=True):
        name = as_text(legend_entry(curve)) + failed_trials([curve])
        _draw(ax, curve, intervals, style | {"label": name if _has_errors(curve) else f"{name}: no error, upper bound"})
    ax.set(**_LABELS)
    return styles.finished(ax)


def _are_one_sweep(curves: Sequence[ErrorCurve]) -> bool:
    return len({tuple(curve.point) for curve in curves}) == 1 and len(set(map(legend_entry, curves))) == len(curves)


def _plot_sweep(curves: Sequence[ErrorCurve], ax: "Axes", intervals: bool) -> "Axes":
    """The legend names each colour once. What is left of a curve's name chooses its panel, or its kind of line."""
    colours, places = _split_names(curves)
    colour_names, place_names = (list(dict.fromkeys(names)) for names in (colours, places))
    has_panels = styles.is_own_and_empty(ax) and len(place_names) > 1
    if has_panels and len(place_names) > _MOST_PANELS:
        raise ValueError(
            f"{len(place_names)} points are too many for one picture. Give plot_errors some of the curves."
        )
    panels = styles.panels_of(ax, len(place_names)) if has_panels else [ax] * len(place_names)
    looks = dict(zip(colour_names, styles.in_order(len(colour_names), first=len(ax.lines)), strict=True))
    for curve, colour, place in zip(curves, colours, map(place_names.index, places), strict=True):
        line = style_of(0, 0 if has_panels else place)["linestyle"]
        _draw(panels[place], curve, intervals, looks[colour] | {"linestyle": line})

    for name, look in looks.items():
        own = [curve for curve, colour in zip(curves, colours, strict=True) if colour == name]
        ax.plot([], [], label=as_text(name) + failed_trials(own), **look)
    for place, name in enumerate(place_names) if len(place_names) > 1 and not has_panels else ():
        ax.plot([], [], label=as_text(name), **style_of(0, place) | _GREY)
    if not all(map(_has_errors, curves)):
        ax.plot([], [], label="No error: upper bound", **style_of(0, 0) | _GREY | _BOUND)
    if has_panels:
        styles.finish_panels(dict(zip(place_names, panels, strict=True)), **_LABELS)
        return ax
    ax.set(**_LABELS)
    return styles.finished(ax)


def _split_names(curves: Sequence[ErrorCurve]) -> tuple[list[str], list[str]]:
    """For each curve, the first part of its name that is not the same for all, and the other such parts."""
    parts = list(zip(*map(name_parts, curves), strict=True))
    first, *others = [part for part in parts if len(set(part)) > 1] or parts[:1]
    return list(first), [", ".join(part[index] for part in others) for index in range(len(curves))]


def _has_errors(curve: ErrorCurve) -> bool:
    return bool(np.any((curve.missed_detection.estimate > 0) & (curve.false_alarm.estimate > 0)))


def _draw(ax: "Axes", curve: ErrorCurve, intervals: bool, style: dict[str, Any]) -> None:
    from matplotlib.collections import PolyCollection

    missed, false = curve.missed_detection, curve.false_alarm.estimate
    seen = (missed.estimate > 0) & (false > 0)
    if not seen.any():
        ax.plot(*[curve.equal_error_rate.high] * 2, **style | _BOUND)
        return
    false, missed = false[seen], Rate(*(part[seen] for part in missed))
    # Each line's markers have another spacing, so that those of equal curves do not cover each other.
    is_short = len(set(zip(false, missed.estimate, strict=True))) < 4
    marked = None if is_short else 0.13 + 0.02 * (len(ax.lines) % 4)
    draw_line(ax, false, missed.estimate, True, markevery=marked, **style)
    if intervals:
        outline = np.r_[np.c_[false, missed.low], np.c_[false, missed.high][::-1]]
        band = PolyCollection([outline], color=style["color"], alpha=0.12, lw=0, zorder=0)
        add_intervals(ax, band, false, missed, True)
