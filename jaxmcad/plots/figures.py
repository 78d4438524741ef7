"""Pictures. Each function draws on the Matplotlib axes that it is given, or on new ones, and returns them."""

import collections
import dataclasses
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxmcad.checks import checked_divisor
from jaxmcad.detectors.decisions import added
from jaxmcad.detectors.decisions import declared as declared_columns
from jaxmcad.metrics.curves import METRICS, ErrorCurve, decides_at_half, recorded, title
from jaxmcad.metrics.curves import label as label_of
from jaxmcad.metrics.intervals import PartialRate, Rate
from jaxmcad.plots.style import as_text, axes_of, finished, style_of, styles_of, tick
from jaxmcad.scenarios.radio import Layout
from jaxmcad.solvers.solve import Solution
from jaxmcad.studies.study import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_RATES = ("missed_detection", "false_alarm")
SWEEP_METRICS = (*METRICS, *_RATES)
_SPELLINGS = {"snr": "SNR", "db": "(dB)", "dbm": "(dBm)", "hz": "(Hz)"}
_NO_THRESHOLD = Rate(np.nan, np.nan, np.nan)


def plot_errors(curves: Study | ErrorCurve | Iterable[ErrorCurve], ax: "Axes | None" = None) -> "Axes":
    """Missed detection against false alarm, with a band for the 95% interval of missed detection.

    Logarithmic axes cannot show a rate of 0, so a curve that never has both kinds of error is drawn as its upper bound.

    Args:
        curves: A study, or some of its curves.
        ax: The Matplotlib axes to draw on. By default they are new, and as wide as a column of an IEEE paper.

    Returns:
        The axes.
    """
    listed = list(
        curves.curves if isinstance(curves, Study) else [curves] if isinstance(curves, ErrorCurve) else curves
    )
    ax = axes_of(ax)
    for curve, style in zip(listed, styles_of(listed, ax), strict=True):
        missed, false = curve.missed_detection, curve.false_alarm
        seen = (missed.estimate > 0) & (false.estimate > 0)
        name = as_text(label_of(curve)) + _failed_trials([curve])
        if seen.any():
            few = len(set(zip(false.estimate[seen], missed.estimate[seen], strict=True))) < 4
            ax.plot(false.estimate[seen], missed.estimate[seen], label=name, markevery=None if few else 0.15, **style)
            band = false.estimate[seen], missed.low[seen], missed.high[seen]
            ax.fill_between(*band, color=style["color"], alpha=0.12, lw=0, zorder=0)
        else:
            style |= {"marker": "v", "linestyle": ""}
            ax.plot(*[curve.equal_error_rate.high] * 2, label=f"{name}: no error, upper bound", **style)
    ax.set(xscale="log", yscale="log", xlabel="False-alarm probability", ylabel="Missed-detection probability")
    return finished(ax)


def plot_sweep(
    study: Study,
    metric: str = "equal_error_rate",
    ax: "Axes | None" = None,
    *,
    against: str | None = None,
    false_alarm: float | None = None,
) -> "Axes":
    """A metric against a swept parameter, with a line for each detector and a bar for each 95% interval.

    Args:
        study: A study with a sweep. Each value of any other swept parameter gets lines of its own.
        metric: `equal_error_rate`, `top_k_miss`, `exact_recovery`, `channel_error` or one of your own; or
            `missed_detection` or `false_alarm`, at 0.5. Error rates have a logarithmic axis, on which a triangle
            bounds a rate of 0.
        ax: The Matplotlib axes to draw on. By default they are new, and as wide as a column of an IEEE paper.
        against: The parameter on the horizontal axis. By default it is the first that has several values.
        false_alarm: With `missed_detection`, the false-alarm rate to read it at, in place of the threshold 0.5.

    Returns:
        The axes.
    """
    if metric not in (names := (*recorded(study.curves), *_RATES)):
        hint = ", which needs monte_carlo(..., channels=True)" * (metric == "channel_error")
        raise ValueError(f"metric must be one of {', '.join(names)}, not {metric!r}{hint}.")
    if false_alarm is not None and metric != "missed_detection":
        raise ValueError(f"false_alarm goes with the metric 'missed_detection', not with {metric!r}.")
    against = _swept_parameter(study, against)
    lines, firsts = collections.defaultdict(list), {}
    for curve in study.curves:
        others = dataclasses.replace(curve, point={name: each for name, each in curve.point.items() if name != against})
        if curve.trials:
            lines[label_of(others)].append(curve)
            firsts[label_of(others)] = others
    numeric = all(isinstance(curve.point[against], int | float) for curve in study.curves)
    signed = any(curve.tally.metric(metric).negative for curve in study.curves)
    ax, logarithmic = axes_of(ax), metric != "exact_recovery" and not signed
    for (name, curves), style in zip(lines.items(), styles_of(list(firsts.values()), ax), strict=True):
        if numeric:
            curves.sort(key=lambda curve: curve.point[against])
        x = np.array([curve.point[against] if numeric else as_text(str(curve.point[against])) for curve in curves])
        rates = [_rate(curve, metric, false_alarm) for curve in curves]
        estimate, low, high = np.array(rates).T
        bounded = logarithmic & (estimate == 0)
        estimate[bounded] = np.nan
        ax.plot(x, estimate, label=as_text(name) + _failed_trials(curves) + _gaps(rates), **style)
        drawn = np.isfinite(estimate)
        ax.vlines(
            x[drawn], low[drawn], np.nan_to_num(high[drawn], posinf=estimate[drawn]), color=style["color"], lw=0.7
        )
        if bounded.any():
            ax.scatter(x[bounded], high[bounded], s=16, marker="v", color=style["color"])
    if numeric:
        tick(ax, sorted({curve.point[against] for curve in study.curves}))
    where = "at 0.5" if false_alarm is None else f"at a false-alarm rate of {false_alarm:g}"
    name = f"{metric.replace('_', ' ')} {where}" if metric in _RATES else title(metric)
    ax.set(xlabel=as_text(_title(against)), ylabel=as_text(name[:1].upper() + name[1:]))
    if logarithmic and ax.dataLim.y1 > 0:
        ax.set_yscale("log")
    return finished(ax)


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
        activity: The estimate or the probabilities, of shape (D,).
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


def _title(parameter: str) -> str:
    text = " ".join(_SPELLINGS.get(word, word) for word in parameter.split("_")).replace(") per (", "/")
    return text[:1].upper() + text[1:]


def _rate(curve: ErrorCurve, metric: str, false_alarm: float | None) -> Rate:
    if false_alarm is not None:
        return curve.missed_detection_at(false_alarm)
    if metric not in _RATES:
        return curve.metric(metric)
    return curve.at(0.5)[_RATES.index(metric)] if decides_at_half(curve) else _NO_THRESHOLD


def _gaps(rates: list[Rate]) -> str:
    if any(rate is _NO_THRESHOLD for rate in rates):
        return " (0.5 is no threshold for its scores)"
    late = [rate.trials for rate in rates if isinstance(rate, PartialRate)]
    return " (not recorded)" if late == [0] * len(rates) else " (some trials only)" if late else ""


def _failed_trials(curves: Iterable[ErrorCurve]) -> str:
    counts = np.sum([(curve.unconverged, curve.invalid_problems) for curve in curves], axis=0)
    pairs = zip(counts, ("unconverged", "invalid"), strict=True)
    return "".join(f" ({count} {kind})" for count, kind in pairs if count)
