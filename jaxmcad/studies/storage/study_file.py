"""The study file: a `.npz` that can be resumed."""

import contextlib
import dataclasses
import itertools
import json
import os
import zlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxmcad.files.formats.workspace import read_npz
from jaxmcad.files.replacing import locked
from jaxmcad.files.writing import PathLike, require_writable, suffix_of, write_arrays, write_atomically
from jaxmcad.metrics.curves import ErrorCurve, decides_at_half
from jaxmcad.metrics.functions import EARLIER_CHANNEL_ERROR
from jaxmcad.metrics.ledger import Ledger, Values
from jaxmcad.metrics.tally import MetricSums, Sums, Tally
from jaxmcad.metrics.thresholds import MOST_BITS, NO_BITS, STANDARD, standardised
from jaxmcad.studies.storage import exports, latex
from jaxmcad.studies.study import Study
from jaxmcad.version import __version__

FORMAT_VERSION = 5
EXPORTS = (".csv", ".mat", ".tex")
_ABOUT = ("detector", "point", "statuses", "seconds", "fractions", "sketch", "sees_truth")
_ABOUT_TRIALS = ("padded_trials", "unchecked_trials", "made_and_expected")
_BY_THRESHOLD = ("thresholds", "errors", "errors_squared", "errors_by_devices")
_BY_CURVE = ("trials", "devices", "devices_squared", "bits")


def save_study(path: PathLike, study: Study, by: str = "threshold", *, metrics: Sequence[str] | None = None) -> None:
    """Write `.npz`, which `load_study` reads and `monte_carlo` resumes; or export to `.csv`, `.mat` or `.tex`.

    Args:
        path: Its ending chooses the format. A file that exists is replaced, in one step.
        study: What to write.
        by: With `"threshold"`, a `.csv` or `.mat` holds the whole curves. With `"point"`, it has one row for each
            detector and point, and pgfplots reads the `.csv`. A `.tex` table is always by point.
        metrics: For a `.tex` table, the names of its columns, as `curve.metric` takes them. By default it has all.

    Raises:
        ValueError: If a running study is writing that file.
    """
    suffix = suffix_of(path, (".npz", *EXPORTS))
    if by not in ("threshold", "point"):
        raise ValueError(f"by must be 'threshold' or 'point', not {by!r}.")
    if metrics is not None and suffix != ".tex":
        raise ValueError(f"metrics chooses the columns of a .tex table. A {suffix} file holds them all.")
    if suffix == ".tex":
        write_atomically(path, lambda file: file.write(latex.table(study, metrics).encode()))
    elif suffix == ".csv":
        (exports.csv_by_point if by == "point" else exports.csv_by_threshold)(path, study)
    elif suffix == ".mat":
        (exports.mat_by_point if by == "point" else exports.mat_by_threshold)(path, study, _about(study))
    else:
        with holding(path):
            write_study(path, study)


@contextlib.contextmanager
def holding(path: PathLike) -> Iterator[None]:
    """Inside this, no other study can write the file."""
    require_writable(path, (".npz",))
    with locked(path):
        yield


def write_study(path: PathLike, study: Study) -> None:
    write_arrays(path, {"format_version": FORMAT_VERSION, **_about(study), **_arrays(study), **_ledgers(study)})


def is_study(names: set[str]) -> bool:
    return {"format_version", "settings", "curves"} <= names


def _about(study: Study) -> dict[str, str]:
    return {"library_version": __version__, "settings": json.dumps(study.settings)}


def load_study(path: PathLike) -> Study:
    """Read a `.npz` file that `monte_carlo` or `save_study` wrote.

    Args:
        path: The file, from this or any earlier release.

    Returns:
        The `Study`.

    Raises:
        ValueError: If the file is no study, is damaged, or needs a newer release.
    """
    name, stored = repr(os.fspath(path)), read_npz(path, of_any_size="by_trial")
    try:
        if (version := int(stored["format_version"])) <= FORMAT_VERSION:
            abouts, settings = json.loads(str(stored["curves"])), dict(json.loads(str(stored["settings"])))
            _require(version >= 1 and len(abouts) == len(stored["trials"]), "the number of curves")
            if version == 1:
                curves = [_read_format_1(stored, *each) for each in enumerate(abouts)]
            else:
                both = zip(abouts, json.loads(str(stored["metrics"])), strict=True)
                curves = [_read_curve(stored, index, *each) for index, each in enumerate(both)]
            if version >= 5:
                with_ledgers = zip(curves, _read_ledgers(stored), strict=True)
                curves = [dataclasses.replace(curve, ledger=ledger) for curve, ledger in with_ledgers]
            return Study(tuple(_with_one_channel_error(_as_on_any_machine(_checked(c))) for c in curves), settings)
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError, zlib.error) as error:
        raise ValueError(f"{name} is not a jaxmcad study, or it is damaged: {error!r}.") from error
    raise ValueError(f"{name} has study format {version}, which needs a newer jaxmcad.")


def _arrays(study: Study) -> dict[str, Any]:
    tallies = [curve.tally for curve in study.curves]
    return {
        "curves": json.dumps(
            [{name: getattr(curve, name) for name in _ABOUT + _ABOUT_TRIALS} for curve in study.curves]
        ),
        "metrics": json.dumps([{name: sums._asdict() for name, sums in tally.metrics.items()} for tally in tallies]),
        "starts": np.cumsum([0, *(len(tally.thresholds) for tally in tallies)]),
        **{name: np.concatenate([getattr(tally, name) for tally in tallies], axis=-1) for name in _BY_THRESHOLD},
        **{name: np.stack([getattr(tally, name) for tally in tallies]) for name in _BY_CURVE},
    }


def _ledgers(study: Study) -> dict[str, Any]:
    ledgers = [{name: values.all_blocks() for name, values in curve.ledger.items()} for curve in study.curves]
    blocks = [block for ledger in ledgers for each in ledger.values() for block in each]
    return {
        "blocks": json.dumps([{name: len(each) for name, each in ledger.items()} for ledger in ledgers]),
        "block_starts": np.cumsum([0, *map(len, blocks)]),
        "by_trial": np.frombuffer(b"".join(blocks), np.uint8),
    }


def _read_ledgers(stored: Mapping[str, Any]) -> list[Ledger]:
    counts, starts = json.loads(str(stored["blocks"])), stored["block_starts"].tolist()
    total = sum(count for each in counts for count in each.values())
    _require(total == len(starts) - 1 and starts[-1] == len(stored["by_trial"]), "the trials' values")
    blocks = (stored["by_trial"][start:stop].tobytes() for start, stop in itertools.pairwise(starts))
    return [{name: Values.from_blocks([*itertools.islice(blocks, n)]) for name, n in each.items()} for each in counts]


def _read_curve(stored: Mapping[str, Any], index: int, about: dict[str, Any], sums: dict[str, Any]) -> ErrorCurve:
    _require(all(stored[name].shape[-1] == stored["starts"][-1] for name in _BY_THRESHOLD), "the number of thresholds")
    fields = {name: stored[name][..., slice(*stored["starts"][[index, index + 1]])] for name in _BY_THRESHOLD}
    fields |= {name: stored[name][index] for name in _BY_CURVE}
    metrics = {name: MetricSums(**each) for name, each in sums.items()}
    fields |= {"trials": fields["trials"].item(), "bits": fields["bits"].item()}
    about["made_and_expected"] = MetricSums(*about.get("made_and_expected", ()))
    return ErrorCurve(**about, tally=Tally(**fields, metrics=metrics))


def _read_format_1(stored: Mapping[str, Any], index: int, about: dict[str, Any]) -> ErrorCurve:
    """It holds activities or probabilities, at the standard thresholds only."""
    _require(np.allclose(stored["thresholds"], STANDARD, rtol=1e-9, atol=0), "the thresholds")
    sums = {name: np.asarray(stored[name][index]) for name in Sums._fields[1:]}
    tally = Tally(stored["trials"][index].item(), **sums, thresholds=STANDARD, bits=NO_BITS, metrics={})
    return ErrorCurve(**about, tally=tally if tally.trials else Tally.empty(), fractions=True)


def _checked(curve: ErrorCurve) -> ErrorCurve:
    tally, shapes = curve.tally, [(), *[(2, len(curve.tally.thresholds))] * 3, (2, 1), (2, 1)]
    for name, counts, shape in zip(Sums._fields, map(np.asarray, tally[:6]), shapes, strict=True):
        _require(counts.shape == shape and counts.dtype.kind in "iu" and (counts >= 0).all(), name)
    rising = (
        np.diff(tally.errors * np.array([[1], [-1]])) >= 0
    )  # Misses rise with the threshold, and false alarms fall.
    _require(
        rising.all() and (tally.errors <= tally.devices).all() and (tally.trials or not tally.devices.any()), "errors"
    )
    _require((np.diff(tally.thresholds) > 0).all(), "the thresholds")
    _require(tally.bits in range(MOST_BITS + 1) and curve.seconds >= 0, "bits or seconds")
    _require(sum(curve.statuses.values()) <= tally.trials >= curve.padded_trials, "the number of trials")
    every = *tally.metrics.values(), curve.made_and_expected
    _require(all(np.isfinite(sums).all() and sums.trials <= tally.trials for sums in every), "metrics")
    _require(all(values.trials <= tally.trials for values in curve.ledger.values()), "the trials' values")
    _require(isinstance(curve.detector, str) and isinstance(curve.point, dict), "a curve's name")
    _require(all(np.isfinite(row).all() for each in curve.sketch for part in each.values() for row in part), "sketch")
    return curve


def _as_on_any_machine(curve: ErrorCurve) -> ErrorCurve:
    thresholds, places = standardised(curve.tally.thresholds)
    _require(np.isin(STANDARD, thresholds).all(), "the thresholds")
    counts = {name: getattr(curve.tally, name)[:, places] for name in _BY_THRESHOLD[1:]}
    return dataclasses.replace(curve, tally=curve.tally._replace(thresholds=thresholds, **counts))


def _with_one_channel_error(curve: ErrorCurve) -> ErrorCurve:
    """Formats 2 and 3 may hold one for decisions at 0.5 and one for the highest scores, of which only one applies."""
    metrics = dict(curve.tally.metrics)
    at_half, top_k = (metrics.pop(f"channel_error_{rule}", None) for rule in ("at_half", "top_k"))
    if at_half is None and top_k is None:
        return curve
    metrics[EARLIER_CHANNEL_ERROR] = (at_half if decides_at_half(curve) else top_k) or MetricSums()
    return dataclasses.replace(curve, tally=curve.tally._replace(metrics=metrics))


def _require(holds: Any, what: str) -> None:
    if not holds:
        raise ValueError(f"Its entries do not agree on {what}")
