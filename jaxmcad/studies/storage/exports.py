"""A study's rates and intervals as `.csv` or `.mat`, for other programs."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxmcad.files.writing import PathLike, write_arrays, write_csv
from jaxmcad.metrics.curves import error_rates, recorded
from jaxmcad.numerics.arrays import resized
from jaxmcad.studies.storage.latex import as_cell, as_column_name
from jaxmcad.studies.study import TAKEN, Study, as_variable, columns_of, record

_OTHERS = ("invalid_problems", "decided_by", "detector_number", "errors_made", "errors_expected", "errors_trials")


def csv_by_point(path: PathLike, study: Study) -> None:
    columns = _by_point(study)
    rows = ([as_cell(cell) for cell in row] for row in zip(*columns.values(), strict=True))
    write_csv(path, [as_column_name(name) for name in columns], rows)


def mat_by_point(path: PathLike, study: Study, about: Mapping[str, Any]) -> None:
    write_arrays(path, {as_variable(name): np.array(column) for name, column in _by_point(study).items()} | {**about})


def _by_point(study: Study) -> dict[str, list[Any]]:
    """Plotting programs pick rows more easily by a number than by a name. The total time can hold padded trials."""
    columns = {name: column for name, column in study.table().items() if name != "seconds"}
    numbers = {name: number for number, name in enumerate(dict.fromkeys(columns["detector"]), 1)}
    return {
        "detector": columns["detector"],
        "detector_number": [numbers[name] for name in columns["detector"]],
    } | columns


def csv_by_threshold(path: PathLike, study: Study) -> None:
    """A row for each curve and each of its thresholds."""
    metrics = recorded(study.curves)
    records = [{"threshold": c.thresholds, **record(c, metrics, error_rates(c, c.thresholds))} for c in study.curves]
    rows = (
        [value[index] if isinstance(value, np.ndarray) else value for value in each.values()]
        for each in records
        for index in range(len(each["threshold"]))
    )
    write_csv(path, list(records[0]), rows)


def mat_by_threshold(path: PathLike, study: Study, about: Mapping[str, Any]) -> None:
    """A row for each curve. The thresholds are one row if all curves share them, and a short row ends in NaN."""
    own, metrics = [curve.thresholds for curve in study.curves], recorded(study.curves)
    width = max(map(len, own))

    def filled(values: Any) -> np.ndarray:
        return resized(np.asarray(values), (*np.shape(values)[:-1], width), np.nan)

    records = [record(c, metrics, filled(error_rates(c, each))) for c, each in zip(study.curves, own, strict=True)]
    columns = {as_variable(name): np.array([each[name] for each in records]) for name in records[0]}
    are_shared = all(np.array_equal(each, own[0]) for each in own)
    write_arrays(path, {**columns, **about, "thresholds": own[0] if are_shared else np.stack([*map(filled, own)])})


def is_export(path: PathLike, names: set[str]) -> bool:
    """Whether a `.mat` file has the variables of an export, and no others."""
    from scipy.io import loadmat

    sweep = json.loads(loadmat(path, variable_names=["settings"])["settings"].item())["sweep"]
    swept = {as_variable(prefix + name) for name, _ in sweep for prefix in ("", "scenario_")}
    metrics = [name.removesuffix("_low") for name in names if name.endswith("_low")]
    has_our_mark = "thresholds" in names or "detector_number" in names
    return has_our_mark and names <= {*TAKEN, *_OTHERS, *swept}.union(*map(columns_of, metrics))
