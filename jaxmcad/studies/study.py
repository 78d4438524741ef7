"""A study's curves, and the table that it prints."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from jaxmcad.detector import FINISHED
from jaxmcad.detectors.fingerprint import as_plain
from jaxmcad.metrics.curves import ErrorCurve, decides_at_half, label, metric, recorded


@dataclasses.dataclass(frozen=True, eq=False)
class Study:
    """What `monte_carlo` returns. It prints as a table.

    Attributes:
        curves: One for each point of the sweep and each detector.
        settings: Everything that decides the counts, as plain values.
    """

    curves: tuple[ErrorCurve, ...]
    settings: Mapping[str, Any]

    def curve(self, detector: str | None = None, **point: Any) -> ErrorCurve:
        """The one curve with this detector name and these swept values; omit what does not vary."""
        wanted = as_plain(point)
        found = [
            curve
            for curve in self.curves
            if detector in (None, curve.detector)
            and all(name in curve.point and curve.point[name] == value for name, value in wanted.items())
        ]
        if len(found) != 1:
            choices = "; ".join(label(curve) for curve in self.curves)
            raise ValueError(f"detector and point match {len(found)} curves, not one. The curves are: {choices}.")
        return found[0]

    def __str__(self) -> str:
        curves = [curve for curve in self.curves if curve.trials]
        decided = [curve for curve in curves if decides_at_half(curve)]
        metrics = recorded(curves)
        header = ("", "trials", "unconverged", *metrics.values(), "time per trial")
        lines = _table(header, [_row(curve, metrics) for curve in curves])
        if decided:
            rows = [(label(curve), *curve.at(0.5)) for curve in decided]
            lines += ["", *_table(("at threshold 0.5", "missed detection", "false alarm"), rows)]
        lines.append("Rates have 95% intervals; '<' bounds a rate of which no case was seen.")
        if any(curve.padded_trials for curve in curves):
            lines.append("A padded time is that of a larger point of the sweep. For its own time, run the point alone.")
        return "\n".join(lines)


def _row(curve: ErrorCurve, metrics: Iterable[str]) -> tuple[Any, ...]:
    causes = ", ".join(f"{n} {name}" for name, n in curve.statuses.items() if name not in FINISHED)
    time = f"{1e3 * curve.seconds / curve.trials:.1f} ms" + " (padded)" * (curve.padded_trials > 0)
    return label(curve), curve.trials, causes or "0", *(metric(curve, name) for name in metrics), time


def _table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> list[str]:
    cells = [[str(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
