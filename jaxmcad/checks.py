"""The checks on the arrays that make up a problem.

Shapes are always known, so a wrong one raises at once. Values may be traced, so what is wrong with them is returned as
`Findings`. The caller raises those that are known, and a status reports the others.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jaxtyping import ArrayLike, Bool, Num, Shaped

from jaxmcad.fields import BASIS, FIELDS, MEAN, NOISE, need_signal
from jaxmcad.numerics import factors, roots
from jaxmcad.numerics.arrays import as_count, as_numbers, namespace, require_shape, station_hint
from jaxmcad.numerics.matrices import adjoint
from jaxmcad.numerics.roots import Root
from jaxmcad.numerics.shapes import AnyArray
from jaxmcad.status import Findings, Outcome

_SLACK = 1e-5  # Of its trace. Single precision, or six printed digits, can move a covariance by so much.


class Given(NamedTuple):
    """All of a problem's arrays but its data, in the precision that they came in."""

    signatures: Shaped[AnyArray, "*stations L D"]
    gains: Shaped[AnyArray, "B D"]
    noise_power: Shaped[AnyArray, "*B"]
    antennas: Shaped[AnyArray, "*B"] | None
    upper: Shaped[AnyArray, "*D"]
    fields: dict[str, Shaped[AnyArray, "..."]]  # Those of `fields.py` that it has.


def checked_shapes(
    signatures: Any,
    gains: Any,
    noise_power: Any,
    antennas: Any = None,
    upper: Any = 1.0,
    fields: Mapping[str, Any] | None = None,
    received: Shaped[AnyArray, "B L M"] | None = None,
) -> Given:
    signatures, gains = as_numbers("signatures", signatures), as_numbers("gains", gains, real=True)
    if signatures.ndim not in (2, 3) or signatures.size == 0:
        shapes = "(L, D) or (B, L, D)"
        raise ValueError(f"signatures must have shape {shapes}, and not be empty, but has shape {signatures.shape}.")
    columns = signatures.shape[-1]
    if gains.ndim != 2 or gains.size == 0 or gains.shape[1] != columns:
        raise ValueError(
            f"gains must have shape (B, {columns}), a column for each column of signatures, "
            f"but has shape {gains.shape}.{station_hint('gains', gains.shape, (1, columns))}"
        )
    if signatures.shape[:-2] not in ((), gains.shape[:1]):
        raise ValueError(f"signatures has shape {signatures.shape}, but gains has a row for {len(gains)} station(s).")
    return Given(
        signatures,
        gains,
        _one_or_each("noise_power", noise_power, len(gains), "station"),
        None if antennas is None else _one_or_each("antennas", antennas, len(gains), "station"),
        _one_or_each("upper", upper, columns, "column of signatures"),
        _checked_fields(fields or {}, dict(zip("BDL", (*gains.shape, signatures.shape[-2]), strict=True)), received),
    )


def _checked_fields(
    given: Mapping[str, Any], sizes: dict[str, int], received: Shaped[AnyArray, "B L M"] | None
) -> dict[str, Shaped[AnyArray, "..."]]:
    arrays = {name: as_numbers(name, given[name]) for name in FIELDS if given.get(name) is not None}
    if received is None and (names := need_signal(arrays)):
        raise ValueError(f"{names[0]} needs Y itself, and not only its covariance: use Problem.from_received.")
    known: dict[str, Any] = sizes | ({} if received is None else {"M": received.shape[-1]})
    if BASIS.name in arrays:
        shape = arrays[BASIS.name].shape
        known["P"] = shape[-1] if shape[-2:-1] == (sizes["L"],) and shape[-1] else "P"
    for name, array in arrays.items():
        axes = FIELDS[name].all_axes(has_basis="P" in known)
        choices = [axes[first:] for first in range(len(FIELDS[name].shared), -1, -1)]
        meaning = "which is " + " or ".join(f"({', '.join(each)})" for each in choices)
        meaning += " without a channel_basis" * (axes != FIELDS[name].axes)
        require_shape(name, array, *(tuple(known[letter] for letter in each) for each in choices), meaning=meaning)
    return arrays


def _one_or_each(name: str, value: Any, size: int, owner: str) -> Shaped[AnyArray, "*size"]:
    array = as_numbers(name, value, real=True)
    require_shape(name, array, (), (size,), meaning=f"one value or one for each {owner}")
    return array


def checked_covariance(covariance: Any, given: Given) -> Shaped[AnyArray, "B L L"]:
    length, stations, matrix = given.signatures.shape[-2], len(given.gains), as_numbers("covariance", covariance)
    require_shape("covariance", matrix, (stations, length, length), meaning="which is (B, L, L)")
    return matrix


def checked_divisor(name: str, value: Any, whole: int, of_what: str) -> int:
    if isinstance(value, jax.core.Tracer):
        raise TypeError(f"{name} sets a shape, so it cannot be traced: make it a static argument.")
    count = as_count(name, value)
    if whole % count:
        raise ValueError(f"{name} ({count}) must divide {of_what} ({whole}).")
    return count


def named_arrays(what: str, arrays: Any) -> dict[str, Shaped[AnyArray, "..."]] | None:
    if arrays is None:
        return None
    if not isinstance(arrays, Mapping) or not all(isinstance(name, str) for name in arrays):
        raise TypeError(f"{what} must be a dict from names to arrays, not {arrays!r}.")
    return {name: as_numbers(f"{what}[{name!r}]", value) for name, value in arrays.items()}


def checked_extras(extras: Any) -> dict[str, Shaped[AnyArray, "..."]] | None:
    arrays = named_arrays("extras", extras)
    for name, array in (arrays or {}).items():
        stored = jax.dtypes.canonicalize_dtype(array.dtype)
        if namespace(array) is np and array.dtype.kind in "iu" and (array.astype(stored) != array).any():
            raise ValueError(f"extras[{name!r}] holds a whole number of over 32 bits: switch jax_enable_x64 on.")
    return arrays


def checked_received(
    received: ArrayLike | Sequence[Any], stations: int, length: int
) -> tuple[Shaped[AnyArray, "B L M"], Num[AnyArray, "*stations"]]:
    """The received signal as one array, with zeros for the antennas that a station lacks, and the true counts."""
    if isinstance(received, list | tuple):
        blocks = [as_numbers("received", block) for block in received]
        shapes = [block.shape for block in blocks]
    else:
        blocks = as_numbers("received", received)
        shapes = [blocks.shape[1:]] * len(blocks) if blocks.ndim else []
    if len(shapes) != stations or any(len(shape) != 2 or shape[0] != length or shape[1] == 0 for shape in shapes):
        found: Any = shapes if isinstance(blocks, list) else blocks.shape
        hint = "" if isinstance(blocks, list) else station_hint("received", found, (stations, length, *found[-1:]))
        raise ValueError(
            f"received must have shape ({stations}, {length}, M), which is (B, L, M), but has {found}.{hint}"
        )
    counts = np.array([shape[1] for shape in shapes])
    if isinstance(blocks, list):
        xp = namespace(blocks)
        blocks = xp.stack([xp.pad(block, ((0, 0), (0, counts.max() - block.shape[1]))) for block in blocks])
    if namespace(blocks) is np and not np.isfinite(blocks).all():
        raise ValueError("received holds NaN or infinity.")
    return blocks, counts if np.ptp(counts) else counts[0]


def is_live(signal: Shaped[AnyArray, "B L M"]) -> Bool[AnyArray, "B M"]:
    """An antenna whose samples are all 0 is not counted, unless all of its station's are like that."""
    has_signal = (signal != 0).any(1)
    return has_signal | ~has_signal.any(1, keepdims=True)


def live_antennas(signal: Shaped[AnyArray, "B L M"], counts: Num[AnyArray, "..."]) -> Num[AnyArray, "..."]:
    """`counts`, less the antennas that hold only zeros. One traced count cannot become several, so it becomes NaN."""
    xp = namespace(signal)
    live = (signal != 0).any(1).sum(1)
    live = xp.where(live > 0, live, counts)
    if counts.ndim or xp is np and np.ptp(live):
        return live
    return xp.where((live == live[0]).all(), live[0], np.nan)


def model_faults(given: Given) -> Findings:
    signatures, gains, noise_power, antennas, upper, fields = given
    with np.errstate(invalid="ignore"):
        found = {
            Outcome.signatures_not_finite: ~_is_finite(signatures),
            Outcome.gains_not_finite: ~_is_finite(gains),
            Outcome.gains_negative: (gains < 0).any(),
            Outcome.noise_power_invalid: ~(_is_finite(noise_power) & (noise_power > 0).all()),
            Outcome.antennas_invalid: antennas is not None and ~((antennas >= 1) & (antennas % 1 == 0)).all(),
            Outcome.upper_invalid: ~(upper > 0).all(),
        }
    for name, array in fields.items():
        # Rounding must leave a noise covariance's errors well under the white noise.
        most = noise_power.reshape(-1, 1, 1) / 10 if name == NOISE.name else np.inf
        found[FIELDS[name].fault] = ~(_is_covariance(array, most) if FIELDS[name].is_covariance else _is_finite(array))
    if MEAN.name in fields:
        found[Outcome.channel_mean_without_gains] = (namespace(upper).asarray(upper) != 1).any()
    return found


def covariance_faults(covariance: Shaped[AnyArray, "B L L"], root: Root) -> Findings:
    # A slight skew does no harm, since it is averaged away.
    with np.errstate(invalid="ignore"):
        skewed = abs(1.0 * covariance - adjoint(covariance)) > roots.slack(covariance, root.rounding + 1e-8)
    return {
        Outcome.covariance_not_finite: ~_is_finite(covariance),
        Outcome.covariance_not_hermitian: skewed.any(),
        Outcome.covariance_indefinite: ~_is_finite(root.factor),
    }


def _is_covariance(array: Shaped[AnyArray, "... size size"], most_slack: Any) -> Bool[AnyArray, ""]:
    xp = namespace(array, most_slack)
    matrices, most_slack = xp.asarray(array, complex), xp.asarray(most_slack, float)
    matrices, most_slack = (matrices, most_slack) if xp is np else lax.stop_gradient((matrices, most_slack))
    with np.errstate(invalid="ignore"):
        slack = _SLACK * abs(matrices.diagonal(0, -2, -1)).sum(-1)[..., None, None]
        is_hermitian = (abs(matrices - adjoint(matrices)) <= slack).all()  # False for NaN and infinity too.
        ridge = xp.where(slack > 0, xp.minimum(slack, most_slack), 1)
        return is_hermitian & factors.are_positive(matrices + ridge * xp.eye(array.shape[-1]))


def _is_finite(array: Shaped[AnyArray, "..."]) -> Bool[AnyArray, ""]:
    return namespace(array).isfinite(array).all()
