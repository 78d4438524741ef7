"""The data of one detection problem, and the checks on it."""

import warnings
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from jaxmcad.numerics import roots
from jaxmcad.numerics.arrays import (
    as_count,
    as_numbers,
    namespace,
    require_shape,
    resized,
    standard_numerics,
    station_hint,
)
from jaxmcad.numerics.control import only_if, varying_like
from jaxmcad.numerics.matrices import adjoint, hermitian_part, square
from jaxmcad.numerics.roots import Root
from jaxmcad.status import Findings, Outcome, raise_known

_FIELDS = ("signatures", "gains", "covariance", "noise_power", "antennas", "upper", "sequences")
REAL_DATA = (
    "The data are real-valued, but the model is for complex data. Probabilities will be too close to 0 and 1, and the "
    "check of fit is not reliable."
)


class Problem(eqx.Module):
    """One slot of random access: D devices, signatures of length L, B stations.

    Station b expects the covariance Σ_b = S diag(a ∘ g_b) Sᴴ + σ_b² I, where a is the unknown activity. Gains,
    covariance and noise power share one unit of your choice.

    Args:
        signatures: S, of shape (L, D), with one column for each device.
        gains: The large-scale gains g, of shape (B, D), as powers (not dB, not amplitudes), times any transmit power.
        covariance: The sample covariances C_b = Y_b Y_bᴴ / M_b, of shape (B, L, L).
        noise_power: σ², for all stations or for each.
        antennas: M, for all stations or for each. `posterior` and `check_fit` need it, and unequal counts weight the
            stations in the likelihood.
        upper: The bound on a, for all columns or for each. With gains of 1 and `upper=inf`, a is the received power.
        sequences: Q. Each Q consecutive columns are one device's, and it sends at most one of them. Gains, `upper`,
            estimates and probabilities keep an entry for each column. Rates and counts are of devices.

    Raises:
        ValueError: Naming the argument that is wrong. Traced values cannot raise; `Solution.status` reports them.

    Example:
        Two devices have one symbol each, and the station hears twice the noise power on the first:

        >>> problem = mcad.Problem(np.eye(2), gains=[[1, 1]], covariance=[np.diag([2, 1])], antennas=8)
        >>> problem.gains.shape
        (1, 2)
    """

    signatures: Complex[Array, "L D"]
    gains: Float[Array, "B D"]
    covariance: Complex[Array, "B L L"]
    noise_power: Float[Array, "*B"]
    antennas: Float[Array, "*B"] | None
    upper: Float[Array, "*D"]
    sequences: int = eqx.field(static=True)
    # The root can be more exact than `covariance`. The copy beside it shows even the slightest change to that field.
    _root: tuple[Complex[Array, "B L L"], Root] = eqx.field(repr=False)

    @standard_numerics
    def __init__(
        self,
        signatures: Complex[ArrayLike, "L D"],
        gains: Float[ArrayLike, "B D"],
        covariance: Complex[ArrayLike, "B L L"],
        noise_power: Float[ArrayLike, "*B"] = 1.0,
        antennas: ArrayLike | Sequence[int] | None = None,
        *,
        upper: Float[ArrayLike, "*D"] = 1.0,
        sequences: int = 1,
    ) -> None:
        given = checked_shapes(signatures, gains, noise_power, antennas, upper)
        matrix = _checked_covariance(covariance, given)
        with np.errstate(invalid="ignore"):
            self._fill(given, sequences, matrix, roots.of_covariance(_constant(matrix), _rounding(matrix)))

    def _fill(self, given: dict[str, Any], sequences: int, matrix: Any, root: Root) -> None:
        raise_known({**model_faults(**given), **_covariance_faults(matrix, root)})
        covariance = _stored(matrix, complex)
        kept = (lax.stop_gradient(covariance), jax.tree.map(_stored, root))
        vars(self).update(_stored_fields(given, sequences), covariance=covariance, _root=kept)

    @standard_numerics
    def replace(self, **fields: Any) -> "Problem":
        """A copy with other values for some of the constructor's arguments, checked as the constructor checks them.

        Args:
            **fields: The new values, as in `problem.replace(noise_power=2.0)`.

        Returns:
            The new problem.
        """
        require_single(self)
        if unknown := sorted(set(fields) - set(_FIELDS)):
            raise TypeError(f"{unknown[0]} is not a field of Problem, which has {', '.join(_FIELDS)}.")
        values = {name: getattr(self, name) for name in _FIELDS} | fields
        if "covariance" in fields:
            return Problem(**values)
        covariance, sequences = values.pop("covariance"), values.pop("sequences")
        given, copy = checked_shapes(**values), object.__new__(Problem)
        _checked_covariance(covariance, given)
        raise_known(model_faults(**given))
        vars(copy).update(vars(self) | _stored_fields(given, sequences))
        return copy

    @classmethod
    @standard_numerics
    def from_received(
        cls,
        signatures: Complex[ArrayLike, "L D"],
        gains: Float[ArrayLike, "B D"],
        received: Complex[ArrayLike, "B L M"] | Sequence[Complex[ArrayLike, "L _"]],
        noise_power: Float[ArrayLike, "*B"] = 1.0,
        *,
        upper: Float[ArrayLike, "*D"] = 1.0,
        sequences: int = 1,
    ) -> "Problem":
        """The problem for the received signal Y.

        This keeps twice as many digits as a covariance does, so prefer it in float32. The default `noise_power` is
        right only for data in units of the noise. An antenna whose samples are all 0 is not counted, so the `received`
        of a `Trial` can be given as it is.

        Args:
            signatures: As in `Problem`, and so are `gains`, `noise_power`, `upper` and `sequences`.
            received: Y, of shape (B, L, M), or a list of (L, M_b) arrays if the stations' antenna counts differ. Its
                squared magnitude is in the unit of the gains.

        Returns:
            The problem, with its `antennas` set.

        Warns:
            UserWarning: If Y is real-valued, because the model is for complex data.
        """
        given = checked_shapes(signatures, gains, noise_power, None, upper)
        signal, antennas = checked_received(received, len(given["gains"]), len(given["signatures"]))
        if not jnp.iscomplexobj(signal) or namespace(signal) is np and signal.any() and not signal.imag.any():
            warnings.warn(REAL_DATA, stacklevel=3)
        antennas = _live_antennas(signal, antennas)
        root = signal / namespace(antennas).sqrt(antennas).reshape(-1, 1, 1)
        return from_root(signatures, gains, root, noise_power, antennas, upper, sequences=sequences)


@standard_numerics
def from_root(
    signatures: Any, gains: Any, root: Any, noise_power: Any, antennas: Any, upper: Any = 1.0, *, sequences: int = 1
) -> Problem:
    """The problem whose covariance is root rootᴴ, for a root of shape (B, L, any)."""
    root, problem = namespace(root).asarray(root, complex), object.__new__(Problem)
    given = checked_shapes(signatures, gains, noise_power, antennas, upper)
    problem._fill(given, sequences, square(root), roots.of_wide(_constant(root)))
    return problem


def resized_problem(problem: Problem, length: int, devices: int) -> Problem:
    """A problem of NumPy arrays, padded with symbols that hold only noise and with devices that no station hears.

    That changes f by a constant. A smaller size takes the padding off again.
    """
    if problem.signatures.shape == (length, devices):
        return problem
    old, copy = vars(problem), object.__new__(Problem)
    (seen, root), stations = problem._root, len(problem.gains)
    corner = np.diag(np.arange(length) >= len(problem.signatures))

    def with_corner(matrices: Any, value: Any) -> Any:
        return resized(matrices, (stations, length, length)) + (value * corner).astype(matrices.dtype)

    noise = old["noise_power"].reshape(-1, 1, 1)
    root = root._replace(factor=with_corner(root.factor, np.sqrt(noise + root.shift)))
    vars(copy).update(
        old,
        signatures=resized(old["signatures"], (length, devices)),
        gains=resized(old["gains"], (stations, devices)),
        covariance=with_corner(problem.covariance, noise),
        upper=resized(old["upper"], (devices,), 1) if problem.upper.ndim else problem.upper,
        _root=(with_corner(seen, noise), root),
    )
    return copy


def opened(problem: Problem) -> tuple[Problem, Root]:
    """The problem in the precision that is switched on now, and the root of its covariance as a constant.

    Arithmetic on a pytree changes each leaf alone, so the stored root is used only while it agrees with the field.
    """
    eps = _rounding(problem.covariance)
    problem = varying_like(jax.tree.map(_stored, problem), lambda: problem)
    covariance, (copy, root) = lax.stop_gradient((problem.covariance, problem._root))
    rounding = jnp.maximum(abs(root.rounding), eps)
    root = only_if(~_agrees(covariance, copy, root, eps), lambda: roots.of_covariance(covariance, rounding), root)
    return problem, root


def exact_covariance(problem: Problem) -> np.ndarray:
    """In float32 the root can hold more than the `covariance` field does, and a file should lose none of it."""
    covariance, (copy, root) = jax.tree.map(np.asarray, (problem.covariance, problem._root))
    eps = _rounding(covariance)
    if covariance.dtype == np.complex128 or np.max(root.rounding) >= eps or not _agrees(covariance, copy, root, eps):
        return covariance
    return root._replace(factor=root.factor.astype(complex)).covariance()


def _agrees(covariance: Any, copy: Any, root: Root, eps: float) -> Any:
    size = abs(covariance).max((-2, -1), keepdims=True) + root.shift
    close = abs(root.covariance() - hermitian_part(covariance)) <= 64 * eps * size
    return (close & (covariance == copy)).all()


def faults(problem: Problem, root: Root) -> Findings:
    """What is wrong with the values of a problem that may be traced."""
    found = model_faults(problem.signatures, problem.gains, problem.noise_power, problem.antennas, problem.upper)
    return {**found, **_covariance_faults(problem.covariance, root)}


def has_known_gains(upper: Float[ArrayLike, "*D"]) -> Any:
    """With a bound of 1, a device is off or on at the gains that are given. With any other, its power is unknown."""
    return (namespace(upper).asarray(upper) == 1).all()


def used_symbols(signatures: Complex[Array, "L D"]) -> Bool[Array, "L"]:
    """A row that is 0 in every signature, as a row of padding is, says nothing of any device and does not count."""
    used = (signatures != 0).any(1)
    return used | ~used.any()


def require_single(problem: Problem) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, not {type(problem).__name__}.")
    if problem.gains.ndim != 2:
        raise ValueError("problem is a batch of problems: map over it with jax.vmap or jax.lax.map.")


def require_antennas(problem: Problem, caller: str) -> None:
    require_single(problem)
    if problem.antennas is None:
        raise ValueError(f"{caller} needs the number of antennas: give the Problem antennas=M.")


def model_faults(signatures: Any, gains: Any, noise_power: Any, antennas: Any, upper: Any) -> Findings:
    with np.errstate(invalid="ignore"):
        return {
            Outcome.signatures_not_finite: ~_finite(signatures),
            Outcome.gains_not_finite: ~_finite(gains),
            Outcome.gains_negative: (gains < 0).any(),
            Outcome.noise_power_invalid: ~(_finite(noise_power) & (noise_power > 0).all()),
            Outcome.antennas_invalid: antennas is not None and ~((antennas >= 1) & (antennas % 1 == 0)).all(),
            Outcome.upper_invalid: ~(upper > 0).all(),
        }


def _covariance_faults(covariance: Any, root: Root) -> Findings:
    # A slight skew does no harm, since it is averaged away.
    with np.errstate(invalid="ignore"):
        skewed = abs(1.0 * covariance - adjoint(covariance)) > roots.slack(covariance, root.rounding + 1e-8)
    return {
        Outcome.covariance_not_finite: ~_finite(covariance),
        Outcome.covariance_not_hermitian: skewed.any(),
        Outcome.covariance_indefinite: ~_finite(root.factor),
    }


def _finite(array: Any) -> Any:
    return namespace(array).isfinite(array).all()


def checked_shapes(signatures: Any, gains: Any, noise_power: Any, antennas: Any, upper: Any) -> dict[str, Any]:
    signatures, gains = as_numbers("signatures", signatures), as_numbers("gains", gains, real=True)
    if signatures.ndim != 2 or signatures.size == 0:
        raise ValueError(f"signatures must have shape (L, D), and not be empty, but has shape {signatures.shape}.")
    devices = signatures.shape[1]
    if gains.ndim != 2 or gains.size == 0 or gains.shape[1] != devices:
        raise ValueError(
            f"gains must have shape (B, {devices}), a column for each column of signatures, "
            f"but has shape {gains.shape}.{station_hint('gains', gains.shape, (1, devices))}"
        )
    given = {"signatures": signatures, "gains": gains, "antennas": None}
    for name, value, size, owner in (
        ("noise_power", noise_power, len(gains), "station"),
        ("antennas", antennas, len(gains), "station"),
        ("upper", upper, devices, "column of signatures"),
    ):
        if name != "antennas" or value is not None:
            given[name] = as_numbers(name, value, real=True)
            require_shape(name, given[name], (), (size,), meaning=f"one value or one for each {owner}")
    return given


def _checked_covariance(covariance: Any, given: dict[str, Any]) -> Any:
    length, stations, matrix = len(given["signatures"]), len(given["gains"]), as_numbers("covariance", covariance)
    require_shape("covariance", matrix, (stations, length, length), meaning="which is (B, L, L)")
    return matrix


def _checked_sequences(sequences: Any, given: dict[str, Any]) -> int:
    if isinstance(sequences, jax.core.Tracer):
        raise TypeError("sequences sets a shape, so it cannot be traced: make it a static argument.")
    sequences = as_count("sequences", sequences)
    if (columns := given["signatures"].shape[1]) % sequences:
        raise ValueError(f"sequences ({sequences}) must divide the number of columns of signatures ({columns}).")
    return sequences


def checked_received(received: Any, stations: int, length: int) -> tuple[Complex[Any, "B L M"], np.ndarray]:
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


def _live_antennas(signal: Complex[Any, "B L M"], counts: np.ndarray) -> Any:
    """`counts`, less the antennas that hold only zeros. One traced count cannot become several, so it becomes NaN."""
    xp = namespace(signal)
    live = (signal != 0).any(1).sum(1)
    live = xp.where(live > 0, live, counts)
    if counts.ndim or xp is np and np.ptp(live):
        return live
    return xp.where((live == live[0]).all(), live[0], np.nan)


def _constant(array: Any) -> Any:
    return lax.stop_gradient(array) if isinstance(array, jax.core.Tracer) else array


def _rounding(array: Any) -> float:
    return float(jnp.finfo(array.dtype if jnp.issubdtype(array.dtype, jnp.inexact) else float).eps)


def _stored(array: Any, kind: type = float) -> Array:
    return jnp.asarray(array, jax.dtypes.canonicalize_dtype(complex if jnp.iscomplexobj(array) else kind))


def _stored_fields(given: dict[str, Any], sequences: int) -> dict[str, Any]:
    signatures = _stored(given["signatures"], complex)
    return jax.tree.map(_stored, given) | {"signatures": signatures, "sequences": _checked_sequences(sequences, given)}
