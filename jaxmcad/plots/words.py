"""The words in a picture. Its axes and its legend name a parameter alike."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxmcad.metrics.curves import ErrorCurve
from jaxmcad.studies.settings import OPTIONS_OF, SOURCE_OF
from jaxmcad.studies.study import Study

_SPELLINGS = {"snr": "SNR", "rician": "Rician", "db": "(dB)", "dbm": "(dBm)", "hz": "(Hz)", "deg": "(degrees)"}
_NOT_OF_THE_SCENARIO = ("sweep", "solver", "seed")


def axis_title(parameter: str) -> str:
    text = _in_words(parameter)
    return text[:1].upper() + text[1:]


def legend_entry(curve: ErrorCurve) -> str:
    return ", ".join(name_parts(curve))


def name_parts(curve: ErrorCurve) -> list[str]:
    """Its detector, and then each swept value."""
    values = (_with_value(name, value) for name, value in curve.point.items())
    return [curve.detector + " (sees the truth)" * curve.sees_truth, *values]


def failed_trials(curves: Iterable[ErrorCurve]) -> str:
    counts = np.sum([(curve.unconverged, curve.invalid_problems) for curve in curves], axis=0)
    pairs = zip(counts, ("unconverged", "invalid"), strict=True)
    return "".join(f" ({count} {kind})" for count, kind in pairs if count)


def distinctions(studies: Sequence[Study]) -> list[Mapping[str, Any]]:
    """For each study, what to add to its curves' points. If its detectors have their own names, that is nothing."""
    detectors = [name for study in studies for name in {curve.detector for curve in study.curves}]
    if len(set(detectors)) == len(detectors):
        return [{} for _ in studies]
    shared = [name for name in studies[0].settings if all(name in study.settings for study in studies)]
    shared = [name for name in shared if not name.startswith((OPTIONS_OF, SOURCE_OF))]
    differing = [name for name in shared if len({repr(study.settings[name]) for study in studies}) > 1]
    found = [{n: study.settings[n] for n in differing if n not in _NOT_OF_THE_SCENARIO} for study in studies]
    if len(set(map(repr, found))) == len(found):
        return list(found)
    return [each | {"study": number} for number, each in enumerate(found, 1)]


def _in_words(parameter: str) -> str:
    return " ".join(_SPELLINGS.get(word, word) for word in parameter.split("_")).replace(") per (", "/")


def _with_value(parameter: str, value: Any) -> str:
    """As in "SNR = −10 dB"."""
    name, _, unit = _in_words(parameter).removesuffix(")").partition(" (")
    text = f"{value:g}".replace("-", "−") if type(value) in (int, float) else str(value)
    return f"{name} = {text} {unit * (value is not None)}".rstrip()
