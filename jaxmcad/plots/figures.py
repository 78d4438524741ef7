"""Pictures. Each function draws on the Matplotlib axes that it is given, or on new ones, and returns them."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxmcad.checks import checked_divisor
from jaxmcad.declaring import added
from jaxmcad.declaring import declared as declared_columns
from jaxmcad.metrics.curves import AT_HALF, METRICS, ErrorCurve, decided_by, has_earlier_channel_error, recorded, title
from jaxmcad.metrics.curves import label as label_of
from jaxmcad.metrics.functions import CHANNEL_ERROR, RATES
from jaxmcad.metrics.intervals import PartialRate, Rate
from jaxmcad.metrics.times import SECONDS
from jaxmcad.plots.style import add_intervals, as_text, axes_of, draw_line, finished, style_of, styles_of, tick
from jaxmcad.plots.words import axis_title, distinctions, failed_trials, legend_entry
from jaxmcad.scenarios.radio import Layout
from jaxmcad.solvers.solve import Solution
from jaxmcad.studies.study import NO_TIME, Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SWEEP_METRICS = (*METRICS, *RATES, SECONDS)
_SWEPT = "jaxmcad-sweep"  # Marks the lines whose points get ticks.
_NO_THRESHOLD = Rate(np.nan, np.nan, np.nan)


def plot_sweep(
    study: Study | Sequence[Study],
    metric: str = "equal_error_rate",
    ax: "Axes | None" = None,
    *,
    against: str | None = None,
    false_alarm: float | None = None,
    intervals: bool = True,
) -> "Axes":
    """A metric against a swept parameter, with a line for each detector and a bar for each 95% interval.

    Args:
        study: A study with a sweep, or a list of studies that sweep the same parameter. Each value of any other swept
            parameter gets lines of its own. If two studies share a detector's name, the legend says how they differ.
        metric: `equal_error_rate`, `top_k_miss`, `exact_recovery`, `channel_error`, `seconds` or one of your own; or
            `missed_detection` or `false_alarm`, of the detectors' decisions. Error rates and times have a logarithmic
            axis, on which a triangle bounds a rate of 0.
        ax: The Matplotlib axes to draw on. By default they are new, and as wide as a column of an IEEE paper.
        against: The parameter on the horizontal axis. By default it is the first that has several values.
        false_alarm: With `missed_detection`, the false-alarm rate to read it at, in place of the decisions.
        intervals: Whether to draw the bars.

    Returns:
        The axes.
    """
    studies = list(study) if isinstance(study, Sequence) else [study]
    if not studies or not all(isinstance(each, Study) for each in studies):
        raise TypeError("study must be a Study, or a list of them.")
    for each in studies:
        if metric not in (known := (*recorded(each.curves), *RATES, SECONDS)):
            hint = ", which needs monte_carlo(..., channels=True)" * (metric == "channel_error")
            raise ValueError(f"metric must be one of {', '.join(known)}, not {metric!r}{hint}.")
        against = _swept_parameter(each, against)
    if false_alarm is not None and metric != "missed_detection":
        raise ValueError(f"false_alarm goes with the metric 'missed_detection', not with {metric!r}.")
    parameter, every = str(against), [curve for each in studies for curve in each.curves]
    numeric = all(isinstance(curve.point[parameter], int | float) for curve in every)
    signed = any(curve.tally.metric(metric).negative for curve in every)
    ax, logarithmic, lines = axes_of(ax), metric != "exact_recovery" and not signed, _lines(studies, parameter)
    for (first, curves), style in zip(lines, styles_of([first for first, _ in lines], ax), strict=True):
        if numeric:
            curves.sort(key=lambda curve: curve.point[parameter])
        x = np.array([curve.point[parameter] if numeric else as_text(str(curve.point[parameter])) for curve in curves])
        rates = [_rate(curve, metric, false_alarm) for curve in curves]
        style["label"] = as_text(legend_entry(first)) + failed_trials(curves) + _gaps(rates)
        style["label"] += _rule(curves, metric) if false_alarm is None else ""
        if metric == SECONDS and any(
            np.isnan(r.estimate) and c.padded_trials for r, c in zip(rates, curves, strict=True)
        ):
            style["label"] += " (no time where padded)"
            warnings.warn(NO_TIME, stacklevel=2)
        _draw_rates(ax, x, Rate(*np.array(rates).T), logarithmic, intervals, style)
    if numeric:
        swept = (np.asarray(line.get_xdata()).tolist() for line in ax.lines if line.get_gid() == _SWEPT)
        tick(ax, sorted({curve.point[parameter] for curve in every}.union(*swept)))
    where = "" if false_alarm is None else f" at a false-alarm rate of {false_alarm:g}"
    names = {rate: f"{rate.replace('_', ' ')}{where}" for rate in RATES} | {
        "top_k_miss": "top-K miss",
        SECONDS: "time per trial (s)",
    }
    name = names.get(metric, title(metric))
    ax.set(xlabel=as_text(axis_title(parameter)), ylabel=as_text(name[:1].upper() + name[1:]))
    if logarithmic and ax.dataLim.y1 > 0:
        ax.set_yscale("log")
    return finished(ax)


def _lines(studies: Sequence[Study], against: str) -> list[tuple[ErrorCurve, list[ErrorCurve]]]:
    """The curves of each line, after one whose point holds what that line's name must say."""
    lines: dict[str, tuple[ErrorCurve, list[ErrorCurve]]] = {}
    for study, distinction in zip(studies, distinctions(studies), strict=True):
        for curve in (curve for curve in study.curves if curve.trials):
            point = {name: value for name, value in {**distinction, **curve.point}.items() if name != against}
            named = dataclasses.replace(curve, point=point)
            lines.setdefault(label_of(named), (named, []))[1].append(curve)
    return list(lines.values())


def _draw_rates(ax: "Axes", x: np.ndarray, rate: Rate, logarithmic: bool, intervals: bool, style: Any) -> None:
    from matplotlib.collections import LineCollection

    is_bound = logarithmic & (rate.estimate == 0)
    estimate = np.where(is_bound, np.nan, rate.estimate)
    draw_line(ax, x, estimate, logarithmic, gid=_SWEPT, **style)
    drawn = np.isfinite(estimate)
    if intervals and drawn.any():
        places, (middle, low, high) = np.asarray(ax.convert_xunits(x))[drawn], (part[drawn] for part in rate)
        high = np.where(np.isfinite(high), high, middle)
        bars = LineCollection(list(np.c_[places, low, places, high].reshape(-1, 2, 2)), color=style["color"], lw=0.7)
        add_intervals(ax, bars, places, Rate(middle, low, high), logarithmic)
    if is_bound.any():
        ax.scatter(x[is_bound], rate.high[is_bound], s=16, marker="v", color=style["color"])


def plot_history(
    solution: Solution, quantity: str = "residual", ax: "Axes | None" = None, *, label: str | None = None
) -> "Axes":
    """One entry of `solution.history` against the iteration.

    Args:
        solution: One from `solve(..., history=True)`.
        quantity: `residual`, `objective`, `set_size`, `checks` or `updates`.
        ax: The Matplotlib axes to draw on. By default they are new, and as wide as a column of an IEEE paper.
        label: The line's name in the legend.

    Returns:
        The axes.
    """
    if solution.history is None or np.ndim(solution.iterations):
        raise ValueError("solution must come from one solve with history=True.")
    if quantity not in solution.history:
        raise ValueError(f"quantity must be one of {', '.join(solution.history)}, not {quantity!r}.")
    ax = axes_of(ax)
    values = solution.history[quantity][: int(solution.iterations) + 1]
    ax.plot(values, label=label and as_text(label), markevery=1 + len(values) // 15, **style_of(len(ax.lines), 0))
    ax.locator_params(axis="x", integer=True)
    scale = "log" if quantity == "residual" else "linear"
    ax.set(xlabel="Iteration", ylabel=quantity.replace("_", " ").capitalize(), yscale=scale)
    return finished(ax)


def plot_network(
    layout: Layout,
    activity: Float[ArrayLike, "D"],
    truth: Float[ArrayLike, "D"],
    ax: "Axes | None" = None,
    *,
    threshold: float = 0.5,
    hypotheses: int = 1,
) -> "Axes":
    """A map of `scenario.layout(key)` that marks hits, misses and false alarms.

    Args:
        layout: What `scenario.layout(key)` returns.
        activity: The decisions, such as those of `decide`, or probabilities, of shape (D,).
        truth: The true activity, of shape (D,).
        ax: The Matplotlib axes to draw on. By default they are new, and as wide as a column of an IEEE paper.
        threshold: A device is declared active when its activity is over this.
        hypotheses: The problem's. The activities of the guesses at one sequence are added.

    Returns:
        The axes.
    """
    devices, scores, sent = np.asarray(layout.devices), np.asarray(activity, float), np.asarray(truth) > 0
    if scores.shape != sent.shape or scores.ndim != 1 or scores.size % len(devices):
        raise ValueError(
            f"activity and truth must have shape ({len(devices)},), or Q times that, not {scores.shape}, {sent.shape}."
        )
    hypotheses = checked_divisor("hypotheses", hypotheses, scores.size // len(devices), "each device's columns")
    scores, sent = added(scores, hypotheses), added(sent, hypotheses) > 0
    chosen = declared_columns(scores, threshold, sequences=scores.size // len(devices))
    active, hit, any_chosen = (each.reshape(len(devices), -1).any(1) for each in (sent, chosen & sent, chosen))
    declared = np.where(active, hit, any_chosen)
    ax = axes_of(ax)
    for name, chosen, marker, colour, size in (
        ("Idle", ~declared & ~active, ".", "0.75", 3),
        ("Hits", declared & active, "o", "tab:blue", 7),
        ("Misses", ~declared & active, "X", "tab:red", 36),
        ("False alarms", declared & ~active, "D", "tab:orange", 20),
    ):
        ax.scatter(
            devices[chosen, 0],
            devices[chosen, 1],
            marker=marker,
            color=colour,
            s=size,
            label=f"{name} ({chosen.sum()})",
        )
    ax.scatter(layout.stations[:, 0], layout.stations[:, 1], marker="^", color="black", s=36, label="Stations")
    ax.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
    return finished(ax)


def _swept_parameter(study: Study, against: str | None) -> str:
    names = list(study.curves[0].point)
    if not names:
        raise ValueError("study has no sweep: give monte_carlo one, or use plot_errors.")
    if against is None:
        return max(names, key=lambda name: len({str(curve.point[name]) for curve in study.curves}) > 1)
    if against not in names:
        raise ValueError(f"against must be one of {', '.join(names)}, not {against!r}.")
    return against


def _rate(curve: ErrorCurve, metric: str, false_alarm: float | None) -> Rate:
    if false_alarm is not None:
        return curve.missed_detection_at(false_alarm)
    return _NO_THRESHOLD if metric in RATES and not decided_by(curve) else curve.metric(metric)


def _rule(curves: list[ErrorCurve], metric: str) -> str:
    """For a line that is not of the detector's own decisions, or not of today's channel error."""
    if metric in RATES and AT_HALF in map(decided_by, curves):
        return " (at 0.5)"
    return " (as version 0.4 measured it)" * (metric == CHANNEL_ERROR and any(map(has_earlier_channel_error, curves)))


def _gaps(rates: list[Rate]) -> str:
    if any(rate is _NO_THRESHOLD for rate in rates):
        return " (0.5 is no threshold for its scores)"
    late = [rate.trials for rate in rates if isinstance(rate, PartialRate)]
    return " (not recorded)" if late == [0] * len(rates) else " (some trials only)" if late else ""
