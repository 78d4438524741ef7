"""A study's rates and intervals as `.csv` or `.mat`, for other programs."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxmcad.files.writing import PathLike, write_arrays, write_csv
from jaxmcad.metrics.curves import ErrorCurve, error_rates, metric, recorded
from jaxmcad.metrics.intervals import Rate
from jaxmcad.metrics.thresholds import Thresholds
from jaxmcad.studies.study import Study


def export_csv(path: PathLike, study: Study) -> None:
    """A row for each curve and each of its thresholds."""
    records = [{"threshold": curve.thresholds, **_record(study, curve, curve.thresholds)} for curve in study.curves]
    rows = (
        [value[index] if isinstance(value, np.ndarray) else value for value in record.values()]
        for record in records
        for index in range(len(record["threshold"]))
    )
    write_csv(path, list(records[0]), rows)


def export_mat(path: PathLike, study: Study, about: Mapping[str, Any]) -> None:
    """A row for each curve, and a column for each threshold of any curve. It is NaN where a curve has no count."""
    thresholds = np.unique(np.concatenate([curve.thresholds for curve in study.curves]))
    records = [_record(study, curve, thresholds) for curve in study.curves]
    for curve, record in zip(study.curves, records, strict=True):
        for value in record.values():
            if isinstance(value, np.ndarray):
                value[~np.isin(thresholds, curve.thresholds)] = np.nan
    columns = {name: np.array([record[name] for record in records]) for name in records[0]}
    write_arrays(path, {**columns, **about, "thresholds": thresholds})


def _record(study: Study, curve: ErrorCurve, thresholds: Thresholds) -> dict[str, Any]:
    rates: dict[str, Rate] = dict(zip(("missed_detection", "false_alarm"), error_rates(curve, thresholds), strict=True))
    results: dict[str, Any] = {"trials": curve.trials, "unconverged": curve.unconverged, "seconds": curve.seconds}
    metrics = {name: metric(curve, name) for name in recorded(study.curves)}
    for name, rate in (rates | metrics).items():
        results |= dict(zip((name, f"{name}_low", f"{name}_high"), rate, strict=True))
    results |= {f"{name}_trials": getattr(metrics[name], "trials", curve.trials) for name in list(metrics)[1:]}
    results["padded_trials"] = curve.padded_trials
    taken = {"detector", "threshold", "thresholds", "settings", *results}
    point = {
        f"scenario_{name}" if name in taken else name: json.dumps(value)
        if isinstance(value, list | dict | None)
        else value
        for name, value in curve.point.items()
    }
    return {"detector": curve.detector, **point, **results}
