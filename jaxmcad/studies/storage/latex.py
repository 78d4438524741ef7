"""A study as a LaTeX table, which needs no package; and users' text as LaTeX and pgfplots can take it."""

import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import Any

from jaxmcad.metrics.calibration import calibration
from jaxmcad.metrics.curves import ErrorCurve, decided_by, recorded, title
from jaxmcad.metrics.functions import RATES
from jaxmcad.metrics.intervals import PartialRate, Rate
from jaxmcad.metrics.times import SECONDS
from jaxmcad.studies.study import NOTES, Study

_GREEK = {
    sign: unicodedata.name(sign).split()[-1].replace("LAMDA", "LAMBDA") for sign in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"
}
_IN_MATH = {sign: name.lower() if sign.islower() else name.title() for sign, name in _GREEK.items()}
_IN_MATH |= {"µ": "mu", "ℓ": "ell", "≤": "leq", "≥": "geq", "≈": "approx", "∞": "infty", "×": "times", "±": "pm"}
_ESCAPES = {
    **{sign: rf"\{sign}" for sign in "#$%&_"},
    **{sign: f"{{{sign}}}" for sign in "[*"},  # After the end of a row, LaTeX would take these for its options.
    **{sign: f"${sign}$" for sign in "<>|"},
    **{sign: rf"$\{name}$" for sign, name in _IN_MATH.items()},
    "{": r"\textbraceleft{}",
    "}": r"\textbraceright{}",
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    '"': r"\texttt{\char34}",
    "`": r"\textasciigrave{}",
    "−": "$-$",
}
_IN_DEFAULT_FONTS = "[ -~ßøØæÆłŁ°²–—][\u0300-\u0303\u0308\u030a\u030c\u0327]?"  # With or without an accent.
_NOT_FOR_PGFPLOTS = r'[#%{}\\^~"]|[^\S ]'
_TITLES = {
    SECONDS: "time per trial (ms)",
    "top_k_miss": "top-K miss",
    **{rate: rate.replace("_", " ") for rate in RATES},
}


def table(study: Study, metrics: Sequence[str] | None) -> str:
    """A `tabular` with a row for each detector and point, and with notes on what its numbers do not show."""
    curves, known = [curve for curve in study.curves if curve.trials], [*RATES, *recorded(study.curves), SECONDS]
    if not curves:
        raise ValueError("study has no trials, so there is no table to write.")
    if isinstance(metrics, str) or not set(metrics or ()) <= set(known):
        raise ValueError(f"metrics must be a list of some of {', '.join(known)}, not {metrics!r}.")
    rates = {name: [_rate(curve, name) for curve in curves] for name in (known if metrics is None else metrics)}
    if metrics is None:
        rates = {name: each for name, each in rates.items() if not all(math.isnan(rate.estimate) for rate in each)}
    counts = {"trials": [curve.trials for curve in curves]} if len({curve.trials for curve in curves}) > 1 else {}
    counts |= {"unconverged": [c.unconverged for c in curves], "invalid": [c.invalid_problems for c in curves]}
    columns = [
        ("detector", [_name(curve) for curve in curves]),
        *((name, [_value(curve.point[name]) for curve in curves]) for name in curves[0].point),
        *((name, list(map(str, each))) for name, each in counts.items() if any(each)),
        *((_TITLES.get(name, title(name)), list(map(_cell, each))) for name, each in rates.items()),
    ]
    rows = [" & ".join(cells) + r" \\" for cells in zip(*(cells for _, cells in columns), strict=True)]
    for index in reversed(range(1, len(curves))):
        if curves[index].point != curves[index - 1].point and curves[index].detector != curves[index - 1].detector:
            rows.insert(index, r"\hline")
    header = " & ".join(_heading(name) for name, _ in columns) + r" \\"
    notes = [rf"\multicolumn{{{len(columns)}}}{{l}}{{\footnotesize {note}}} \\" for note in _notes(curves, rates)]
    lines = rf"\begin{{tabular}}{{l{'c' * (len(columns) - 1)}}}", r"\hline", header, r"\hline", *rows, r"\hline", *notes
    return "\n".join(["{\\renewcommand{\\arraystretch}{1.45}%", *lines, "\\end{tabular}}\n"])


def as_text(text: str) -> str:
    """It prints as it is, and runs no command."""
    escaped = "".join(map(_character, unicodedata.normalize("NFC", text)))
    return re.sub(r"([-'])(?=\1)", r"\1{}", escaped)  # Or two would join into one sign.


def as_column_name(name: str) -> str:
    """pgfplots makes a command's name of it, in which nothing can be escaped."""
    return re.sub(_NOT_FOR_PGFPLOTS, "_", name).replace(",", ";")


def as_cell(cell: Any) -> Any:
    """pgfplots knows no quotation marks, and TeX itself acts on some signs. All else stays, for other readers."""
    if not isinstance(cell, str):
        return int(cell) if isinstance(cell, bool) else cell
    return re.sub(_NOT_FOR_PGFPLOTS, lambda found: _character(found[0]), cell).replace(",", ";")


def _character(sign: str) -> str:
    if sign in _ESCAPES or not sign.isprintable():
        return _ESCAPES.get(sign, " ")
    if re.fullmatch(_IN_DEFAULT_FONTS, unicodedata.normalize("NFD", sign)) and (ord(sign) < 0x180 or sign in "–—"):
        return sign
    # pdfLaTeX would stop at it. XeLaTeX and LuaLaTeX take any sign that their font has.
    return rf"\ifx\Umathchar\undefined[U+{ord(sign):04X}]\else{{{sign}}}\fi{{}}"


def _rate(curve: ErrorCurve, metric: str) -> Rate:
    if metric == SECONDS:
        return Rate(*(1e3 * part for part in curve.metric(metric)))
    return Rate(math.nan, 0, 1) if metric in RATES and not decided_by(curve) else curve.metric(metric)


def _heading(name: str) -> str:
    """A long one takes two lines, so that its column stays narrow."""
    middle = min((n for n, sign in enumerate(name) if sign == " "), key=lambda n: abs(2 * n - len(name)), default=0)
    if len(name) <= 10 or not middle:
        return as_text(name)
    return rf"\shortstack{{\strut {as_text(name[:middle])}\\{{}}\strut {as_text(name[middle + 1 :])}}}"


def _name(curve: ErrorCurve) -> str:
    return as_text(curve.detector) + " (sees the truth)" * curve.sees_truth + "$^*$" * _is_too_sure(curve)


def _is_too_sure(curve: ErrorCurve) -> bool:
    return (found := calibration(curve)) is not None and found.is_too_sure


def _value(value: Any) -> str:
    if isinstance(value, list):
        return f"({', '.join(map(_value, value))})"
    if type(value) not in (int, float) or not math.isfinite(value):
        return as_text(str(value))
    return "$" + re.sub(r"e\+?(-?)0*(\d+)", r"\\times 10^{\1\2}", f"{value:.10g}") + "$"


def _cell(rate: Rate) -> str:
    """With as many digits as its interval supports. Limits are rounded outwards."""
    if math.isnan(rate.estimate):
        return "--"
    mark = r"$^\dagger$" * isinstance(rate, PartialRate)
    margins = [each for each in (rate.high - rate.estimate, rate.estimate - rate.low) if 0 < each < math.inf]
    size = abs(rate.estimate) or max(margins, default=1)
    power = math.floor(math.log10(size))
    power = 0 if -3 <= power <= 3 else power
    digits = power - math.floor(math.log10(min(size / 10, max(min(margins, default=math.inf) / 3, size / 1e4))))
    digits, unit = max(digits, 0), rf"\times 10^{{{power}}}" * bool(power)
    estimate, low, high = (part * 10.0 ** (digits - power) for part in rate)

    def shown(steps: float) -> str:
        return f"{math.ceil(steps) / 10**digits:.{digits}f}" if steps < math.inf else r"\infty"

    if estimate == 0 == low:
        return f"$<{shown(high)}{unit}${mark}"
    middle = round(estimate)
    return f"${shown(middle)}^{{+{shown(max(high - middle, 0))}}}_{{-{shown(max(middle - low, 0))}}}{unit}${mark}"


def _notes(curves: Sequence[ErrorCurve], rates: dict[str, list[Rate]]) -> Iterator[str]:
    trials = {curve.trials for curve in curves}
    yield "The ranges are 95\\% intervals" + (f". Trials in each row: {min(trials)}." if len(trials) == 1 else ".")
    if SECONDS in rates and any(curve.padded_trials for curve in curves):
        yield "Times leave out the trials that were padded to a larger size."
    if any(map(_is_too_sure, curves)):
        yield "$^*$ It made clearly more errors than its probabilities expect."
    if any(isinstance(rate, PartialRate) and rate.trials for each in rates.values() for rate in each):
        yield r"$^\dagger$ From some of the trials only."
    yield from (as_text(note) for note, applies in NOTES.items() if any(map(applies, curves)))
