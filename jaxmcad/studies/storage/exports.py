"""A study's rates and intervals as `.csv` or `.mat`, for other programs."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxmcad.files.writing import PathLike, write_arrays, write_csv
from jaxmcad.metrics.curves import error_rates
from jaxmcad.studies.study import Study, as_variable, record


def export_csv(path: PathLike, study: Study) -> None:
    """A row for each curve and each of its thresholds."""
    records = [{"threshold": c.thresholds, **record(study, c, error_rates(c, c.thresholds))} for c in study.curves]
    rows = (
        [value[index] if isinstance(value, np.ndarray) else value for value in each.values()]
        for each in records
        for index in range(len(each["threshold"]))
    )
    write_csv(path, list(records[0]), rows)


def export_mat(path: PathLike, study: Study, about: Mapping[str, Any]) -> None:
    """A row for each curve, and a column for each threshold of any curve. It is NaN where a curve has no count."""
    thresholds = np.unique(np.concatenate([curve.thresholds for curve in study.curves]))
    records = [
        record(study, curve, np.where(np.isin(thresholds, curve.thresholds), error_rates(curve, thresholds), np.nan))
        for curve in study.curves
    ]
    columns = {as_variable(name): np.array([each[name] for each in records]) for name in records[0]}
    write_arrays(path, {**columns, **about, "thresholds": thresholds})
