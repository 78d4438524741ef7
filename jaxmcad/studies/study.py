"""A study's curves, and the table that it prints."""

import dataclasses
import json
import re
from collections.abc import Container, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxmcad.metrics import calibration
from jaxmcad.metrics.curves import METRICS, ErrorCurve, decided_by, has_earlier_channel_error, label, recorded, title
from jaxmcad.metrics.functions import EARLIER_CHANNEL_ERROR, RATES
from jaxmcad.metrics.paired import Comparison, compared
from jaxmcad.metrics.times import SECONDS
from jaxmcad.status import INVALID, SETTLED
from jaxmcad.studies.settings import alike, as_plain
from jaxmcad.studies.sketch import has_arrays

_COUNTS = ("trials", "unconverged", "seconds")
TAKEN = ("detector", "threshold", "thresholds", "settings", "library_version", "padded_trials", *_COUNTS)
NO_TIME = "A trial that was padded to a larger size has no time. Run new trials with timed=True (or --timed)."
NOTES = {
    'Some trials were kept by resume="anyway", and may be of another study.': lambda curve: curve.unchecked_trials,
    "The channel error is that of version 0.4, which could be far too high. Run the study afresh to measure it.": (
        has_earlier_channel_error
    ),
}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Study:
    """What `monte_carlo` returns. It prints as a table.

    Attributes:
        curves: One for each point of the sweep and each detector.
        settings: Everything that decides the counts, as plain values.
    """

    curves: tuple[ErrorCurve, ...]
    settings: Mapping[str, Any]

    def curve(self, detector: str | None = None, **point: Any) -> ErrorCurve:
        """The one curve with this detector name and these swept values.

        Args:
            detector: Its name. It may be left out if the study has only one.
            **point: The swept values, as in `antennas=16`. Leave out those that do not vary. If no curve has exactly
                these values, one that differs only by rounding is taken.

        Returns:
            The `ErrorCurve`.
        """
        wanted = as_plain(point)

        def is_near(curve: ErrorCurve, name: str) -> bool:
            return alike(curve.point[name], wanted[name]) or has_arrays(curve.sketch, name, point[name])

        named = [c for c in self.curves if detector in (None, c.detector) and wanted.keys() <= c.point.keys()]
        found = [curve for curve in named if all(curve.point[name] == wanted[name] for name in wanted)]
        found = found or [curve for curve in named if all(is_near(curve, name) for name in wanted)]
        if len(found) != 1:
            choices = "; ".join(label(curve) for curve in self.curves)
            raise ValueError(f"detector and point match {len(found)} curves, not one. The curves are: {choices}.")
        return found[0]

    def compare(self, first: str, second: str, metric: str, **point: Any) -> Comparison:
        """The difference between two detectors on the same trials. It can be clear even where their intervals overlap.

        Args:
            first: A detector's name.
            second: Another's.
            metric: Any name that `curve.metric` takes, but `"equal_error_rate"`, which is no sum over trials.
            **point: The swept values, as in `curve`.

        Returns:
            A `Comparison`, with the first's value less the second's, its 95% interval, and the trials won and lost.
        """
        return compared(self.curve(first, **point), self.curve(second, **point), metric)

    def table(self) -> dict[str, list[Any]]:
        """A dict of columns with one row for each curve, which `pandas.DataFrame` takes as it is.

        Returns:
            The columns are the detector, the swept values, `trials`, `unconverged` and `seconds`, each metric with
            its interval (`_low`, `_high`), `padded_trials` and `invalid_problems`. `missed_detection` and
            `false_alarm` are those of the detector's decisions, or NaN if it made none. `decided_by` names their
            rule. Each rate but the equal error rate also has the number of trials in which it was recorded (`_trials`).
            `seconds_per_trial` is the metric `"seconds"`. For probabilities there are `errors_made` and
            `errors_expected`, in `errors_trials` trials.
        """
        metrics, rows = recorded(self.curves), []
        for curve in self.curves:
            rule = decided_by(curve)
            rates: Any = [*map(curve.metric, RATES)] if rule else [[np.nan] * 3] * 2
            counted = getattr(rates[0], "trials", curve.trials) if rule else 0
            rows.append(record(curve, metrics, rates))
            others = {f"{each}_trials": counted for each in RATES} | {"decided_by": rule or ""}
            others |= dict(zip(columns_of("seconds_per_trial"), curve.metric(SECONDS), strict=False))
            for name, value in (others | calibration.columns(curve)).items():
                rows[-1].setdefault(name, value)  # A metric of the user's may have this name.
        return {name: [row[name] for row in rows] for name in (rows[0] if rows else ())}

    def __repr__(self) -> str:
        curves = [curve for curve in self.curves if curve.trials]
        decided = [curve for curve in curves if decided_by(curve)]
        metrics = recorded(curves)
        header = ("", "trials", "unconverged", *map(title, metrics), "time per trial")
        main = [_row(curve, metrics) for curve in curves]
        lines = _table(header, main)
        if decided:
            rows = [(label(curve), decided_by(curve), *map(curve.metric, RATES)) for curve in decided]
            lines += ["", *_table(("", "decided by", "missed detection", "false alarm"), rows)]
        if judged := [_calibration_row(curve) for curve in curves if calibration.calibration(curve)]:
            lines += ["", *_table(("", "errors at 0.5", "expected, with its scores as probabilities", ""), judged)]
        if invalid := [(label(curve), _causes(curve, INVALID)) for curve in curves if curve.invalid_problems]:
            lines += ["", *_table(("", "trials with an invalid problem"), invalid)]
        lines.append("Rates have 95% intervals; '<' bounds a rate of which no case was seen.")
        lines += [NO_TIME] * any(row[-1] == "padded" for row in main)
        lines += [note for note, applies in NOTES.items() if any(map(applies, curves))]
        return "\n".join(lines)


def record(curve: ErrorCurve, names: Iterable[str], rates: Any) -> dict[str, Any]:
    """One curve's columns, in the table and the exports. `names` are the metrics, and `rates` those of `RATES`."""
    metrics = {name: curve.metric(name) for name in names}
    results = {name: getattr(curve, name) for name in _COUNTS}
    for name, rate in (*zip(RATES, rates, strict=True), *metrics.items()):
        results |= dict(zip(columns_of(name), rate, strict=False))
    results |= {f"{name}_trials": getattr(metrics[name], "trials", curve.trials) for name in list(metrics)[1:]}
    point = {
        f"scenario_{name}" if name in (*TAKEN, *results) else name: json.dumps(value)
        if isinstance(value, list | dict | None)
        else value
        for name, value in curve.point.items()
    }
    columns = {"detector": curve.detector, **point, **results, "padded_trials": curve.padded_trials}
    columns.setdefault("invalid_problems", curve.invalid_problems)  # A metric of the user's may have this name.
    return columns


def require_metrics(metrics: Any) -> None:
    if not isinstance(metrics, Mapping) or not all(isinstance(n, str) and callable(f) for n, f in metrics.items()):
        raise TypeError(f"metrics must be a dict from names to functions of (detection, trial), not {metrics!r}.")
    ours = (column for name in (*RATES, *METRICS) for column in columns_of(name))
    taken = {*TAKEN, EARLIER_CHANNEL_ERROR, *ours}
    for name in metrics:
        if taken & (columns := set(map(as_variable, columns_of(name)))):
            raise ValueError(f"metrics names {name!r}, which clashes with another column of the study's table.")
        taken |= columns


def as_variable(column: str) -> str:
    """A name that MATLAB takes, and that still ends as the column does."""
    name = re.sub("[^0-9A-Za-z]", "_", column)
    name = name if name[:1].isalpha() else f"x{name}"
    return name if len(name) <= 63 else name[:55] + name[-8:]


def columns_of(metric: str) -> tuple[str, ...]:
    return metric, f"{metric}_low", f"{metric}_high", f"{metric}_trials"


def _row(curve: ErrorCurve, metrics: Iterable[str]) -> tuple[Any, ...]:
    causes = _causes(curve, curve.statuses.keys() - {*SETTLED, *INVALID})
    milliseconds = 1e3 * curve.metric(SECONDS).estimate
    time = f"{milliseconds:.2f} ms" if milliseconds >= 0 else "padded" * (curve.padded_trials > 0)
    return label(curve), curve.trials, causes or "0", *(curve.metric(name) for name in metrics), time


def _calibration_row(curve: ErrorCurve) -> tuple[str, ...]:
    found: Any = calibration.calibration(curve)
    remarks = ["too sure"] * found.is_too_sure + [f"(from {found.trials} trials only)"] * (found.trials < curve.trials)
    return label(curve), f"{found.made:.0f}", f"{found.expected:.1f}", " ".join(remarks)


def _causes(curve: ErrorCurve, names: Container[str]) -> str:
    return ", ".join(f"{count} {name}" for name, count in curve.statuses.items() if name in names)


def _table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> list[str]:
    cells = [[str(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
