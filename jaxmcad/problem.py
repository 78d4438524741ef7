"""The data of one detection problem."""

import contextlib
import contextvars
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Inexact, Shaped

from jaxmcad import beams, checks
from jaxmcad.checks import Given
from jaxmcad.fields import ASSUMPTIONS, FIELDS, Assumption, a_, fields_of, need_signal, ruled_out
from jaxmcad.numerics import roots
from jaxmcad.numerics.arrays import (
    as_numbers,
    geometric_mean,
    in_precision,
    namespace,
    require_shape,
    standard_numerics,
)
from jaxmcad.numerics.control import is_eager, only_if, varying_like
from jaxmcad.numerics.matrices import square
from jaxmcad.numerics.roots import Root
from jaxmcad.numerics.shapes import AnyArray
from jaxmcad.status import Findings, raise_known

ARRAYS = ("signatures", "gains", "noise_power", "antennas", "upper")
_FIELDS = (*ARRAYS, *FIELDS, "covariance", "sequences", "hypotheses", "extras")
REAL_DATA = (
    "The data are real-valued, but the model is for complex data. Probabilities will be too close to 0 and 1, and the "
    "check of fit is not reliable."
)
_keeps_float64 = contextvars.ContextVar("keeps_float64", default=False)


class Problem(eqx.Module):
    """One slot of random access: D devices, signatures of length L, B stations.

    Station b expects the covariance Σ_b = S diag(a ∘ g_b) Sᴴ + σ_b² I, where a is the unknown activity. Gains,
    covariance and noise power share one unit of your choice.

    Args:
        signatures: S, of shape (L, D), with one column for each device. If each station sees them through another
            known filter, give them for each station, with the shape (B, L, D).
        gains: The large-scale gains g, of shape (B, D), as powers (not dB, not amplitudes), times any transmit power.
        covariance: The sample covariances C_b = Y_b Y_bᴴ / M_b, of shape (B, L, L).
        noise_power: σ², for all stations or for each.
        antennas: M, for all stations or for each. `posterior` and `check_fit` need it, and unequal counts weight the
            stations in the likelihood.
        upper: The bound on a, for all columns or for each. With gains of 1 and `upper=inf`, a is the received power.
        sequences: Q. Each Q consecutive columns are one device's, and it sends at most one of them. Gains, `upper`,
            estimates and probabilities keep an entry for each column. Rates and counts are of devices.
        extras: A dict of arrays, with whatever else the receiver knows, such as the devices' positions. Our own
            detectors ignore it. It reaches your detectors and metrics, also through `jit` and `vmap`.
        channel_basis: U, if a channel varies within a signature, as it does in OFDM. Over the L symbols the channel is
            then U h, where h has P independent entries of variance g. Its shape is (L, P), or (D, L, P) with a basis
            for each column, or (B, D, L, P) with one for each link. Channels then have the shape (B, D, P, M).
        hypotheses: J. Of a device's `sequences` columns, each J in a row are guesses at one sequence, such as its
            frequency offsets. Counting adds their scores, and does not ask which was right.
        noise_covariance: That of known interference over the L symbols, such as a jammer, in the unit of the gains. Its
            shape is (L, L), or (B, L, L) with one for each station. It is added to σ² I at each antenna.

    Attributes:
        channel_mean: As given to `from_received`, or None.
        antenna_correlation: Likewise.
        received: Y, if there is one of those two, since the covariance does not then say enough. Otherwise None.

    Raises:
        ValueError: Naming the argument that is wrong. Traced values cannot raise; `Solution.status` reports them.

    Example:
        Two devices have one symbol each, and the station hears twice the noise power on the first:

        >>> problem = mcad.Problem(np.eye(2), gains=[[1, 1]], covariance=[np.diag([2, 1])], antennas=8)
        >>> problem.gains.shape
        (1, 2)
    """

    signatures: Complex[Array, "*stations L D"]
    gains: Float[Array, "B D"]
    covariance: Complex[Array, "B L L"]
    noise_power: Float[Array, "*B"]
    antennas: Float[Array, "*B"] | None
    upper: Float[Array, "*D"]
    sequences: int = eqx.field(static=True)
    extras: dict[str, Shaped[Array, "..."]] | None
    channel_basis: Complex[Array, "... L P"] | None
    channel_mean: Complex[Array, "B D ... M"] | None
    antenna_correlation: Complex[Array, "... M M"] | None
    received: Complex[Array, "B L M"] | None
    hypotheses: int = eqx.field(static=True)
    noise_covariance: Complex[Array, "*stations L L"] | None
    # The root can be more exact than `covariance`. The copy beside it shows even the slightest change to that field.
    _root: tuple[Complex[Array, "B L L"], Root] = eqx.field(repr=False)

    @standard_numerics
    def __init__(
        self,
        signatures: Complex[ArrayLike, "*stations L D"],
        gains: Float[ArrayLike, "B D"],
        covariance: Complex[ArrayLike, "B L L"],
        noise_power: Float[ArrayLike, "*B"] = 1.0,
        antennas: ArrayLike | Sequence[int] | None = None,
        *,
        upper: Float[ArrayLike, "*D"] = 1.0,
        sequences: int = 1,
        extras: Mapping[str, ArrayLike] | None = None,
        channel_basis: Complex[ArrayLike, "... L P"] | None = None,
        hypotheses: int = 1,
        noise_covariance: Complex[ArrayLike, "*stations L L"] | None = None,
    ) -> None:
        fields = {"channel_basis": channel_basis, "noise_covariance": noise_covariance}
        given = checks.checked_shapes(signatures, gains, noise_power, antennas, upper, fields)
        matrix = checks.checked_covariance(covariance, given)
        with np.errstate(invalid="ignore"):
            root = roots.of_covariance(_constant(matrix), _rounding(matrix))
        for name, value in _checked_fields(given, matrix, root, sequences, hypotheses, extras).items():
            setattr(self, name, value)

    @standard_numerics
    def replace(self, **fields: Any) -> "Problem":
        """A copy with other values for some of the constructor's arguments, checked as the constructor checks them.

        Args:
            **fields: The new values, as in `problem.replace(noise_power=2.0)`. A problem that has `received` can be
                given another `channel_mean` or `antenna_correlation`, or None.

        Returns:
            The new problem.
        """
        require_single(self)
        unknown = sorted(set(fields) - set(_FIELDS))
        if unknown:
            raise TypeError(f"{unknown[0]} is not a field of Problem, which has {', '.join(_FIELDS)}.")
        values = {name: getattr(self, name) for name in _FIELDS} | fields
        with_signal = need_signal([name for name in FIELDS if values[name] is not None])
        of_signal = " and ".join(sorted(fields.keys() & {"covariance", "antennas"}))
        if with_signal and of_signal:
            raise ValueError(f"{of_signal} cannot be replaced beside {a_(with_signal[0])}: use Problem.from_received.")
        if "covariance" in fields:
            return Problem(**{name: value for name, value in values.items() if name not in need_signal(FIELDS)})
        # The data stay as they are, with all the digits of their root.
        given = checks.checked_shapes(**{name: values[name] for name in ARRAYS}, fields=values, received=self.received)
        checks.checked_covariance(self.covariance, given)
        raise_known(checks.model_faults(given))
        stored = _stored_fields(given, values["sequences"], values["hypotheses"], values["extras"])
        return with_fields(self, **stored, received=self.received if with_signal else None)

    @standard_numerics
    def in_beams(self) -> "Problem":
        """For a large array with an `antenna_correlation`: each beam of the DFT becomes a station with one antenna.

        The beams are taken to be independent. That works at any size and with every detector, and in the far field it
        keeps most of what the correlation gains. Works under `jit`, `vmap` and `grad`.

        Returns:
            A problem with B M stations, of which station b M + k is beam k of station b. Its signal is
            `numpy.fft.fft(received, norm="ortho")[b, :, k]`, and its activities are those of this problem.
        """
        require_single(self)
        if self.antenna_correlation is None or self.received is None:
            raise ValueError("in_beams needs an antenna_correlation: give it to Problem.from_received.")
        given, signal = beams.turned(*jax.tree.map(namespace(self).asarray, (given_in(self), self.received)))
        options: dict[str, Any] = {"sequences": self.sequences, "hypotheses": self.hypotheses, "extras": self.extras}
        options |= given.fields
        return from_signal(
            given.signatures, given.gains, signal, given.noise_power, np.array(1), given.upper, **options
        )

    @classmethod
    @standard_numerics
    def from_received(
        cls,
        signatures: Complex[ArrayLike, "*stations L D"],
        gains: Float[ArrayLike, "B D"],
        received: Complex[ArrayLike, "B L M"] | Sequence[Complex[ArrayLike, "L _"]],
        noise_power: Float[ArrayLike, "*B"] = 1.0,
        *,
        upper: Float[ArrayLike, "*D"] = 1.0,
        sequences: int = 1,
        extras: Mapping[str, ArrayLike] | None = None,
        channel_basis: Complex[ArrayLike, "... L P"] | None = None,
        channel_mean: Complex[ArrayLike, "B D ... M"] | None = None,
        hypotheses: int = 1,
        noise_covariance: Complex[ArrayLike, "*stations L L"] | None = None,
        antenna_correlation: Complex[ArrayLike, "... M M"] | None = None,
    ) -> "Problem":
        """The problem for the received signal Y.

        This keeps twice as many digits as a covariance does, so prefer it in float32. The default `noise_power` is
        right only for data in units of the noise. An antenna whose samples are all 0 is not counted, so the `received`
        of a `Trial` can be given as it is. Under `jit` or `vmap`, stations whose counts differ need a list.

        Args:
            signatures: As in `Problem`, and so are `gains`, `noise_power`, `upper`, `sequences`, `extras`,
                `channel_basis`, `hypotheses` and `noise_covariance`.
            received: Y, of shape (B, L, M), or a list of (L, M_b) arrays if the stations' antenna counts differ. Its
                squared magnitude is in the unit of the gains.
            channel_mean: The known mean of an active device's channels, such as a line of sight, in the unit of Y. Its
                shape is (B, D, M), or (B, D, P, M) with a `channel_basis`, where M is the most antennas that a station
                has. `gains` is then the power of the scattered part alone, and `upper` must be 1.
            antenna_correlation: R, if a link's channel h, as a column over the antennas, has the covariance
                E[h hᴴ] = g R. Its shape is (M, M), or (D, M, M) with one for each column, or (B, D, M, M) with one for
                each link. Its diagonal is usually 1.

        Returns:
            The problem, with its `antennas` set.

        Warns:
            UserWarning: If Y is real-valued, because the model is for complex data.
        """
        given = checks.checked_shapes(signatures, gains, noise_power, None, upper)
        signal, antennas = checks.checked_received(received, len(given.gains), given.signatures.shape[-2])
        if not jnp.iscomplexobj(signal) or namespace(signal) is np and signal.any() and not signal.imag.any():
            warnings.warn(REAL_DATA, stacklevel=3)
        antennas = checks.live_antennas(signal, antennas)
        options: dict[str, Any] = {"sequences": sequences, "hypotheses": hypotheses, "extras": extras}
        options |= {"channel_basis": channel_basis, "channel_mean": channel_mean, "noise_covariance": noise_covariance}
        options["antenna_correlation"] = antenna_correlation
        return from_signal(signatures, gains, signal, noise_power, antennas, upper, **options)


@standard_numerics
def from_signal(
    signatures: Shaped[ArrayLike, "*stations L D"],
    gains: Shaped[ArrayLike, "B D"],
    signal: Shaped[AnyArray, "B L M"],
    noise_power: ArrayLike,
    antennas: Shaped[AnyArray, "*B"],
    upper: ArrayLike = 1.0,
    **options: Any,
) -> Problem:
    """The problem for a checked Y and its stations' antennas. `options` are those of `from_root`."""
    root = signal / namespace(antennas).sqrt(antennas).reshape(-1, 1, 1)
    return from_root(signatures, gains, root, noise_power, antennas, upper, received=signal, **options)


@standard_numerics
def from_root(
    signatures: Shaped[ArrayLike, "*stations L D"],
    gains: Shaped[ArrayLike, "B D"],
    root: Shaped[AnyArray, "B L columns"],
    noise_power: ArrayLike,
    antennas: ArrayLike | None,
    upper: ArrayLike = 1.0,
    *,
    sequences: int = 1,
    hypotheses: int = 1,
    extras: Mapping[str, ArrayLike] | None = None,
    received: Shaped[AnyArray, "B L M"] | None = None,
    **fields: ArrayLike | None,
) -> Problem:
    """The problem whose covariance is root rootᴴ. It keeps `received` only if one of its `fields` needs that."""
    root = namespace(root).asarray(root, complex)
    given = checks.checked_shapes(signatures, gains, noise_power, antennas, upper, fields, received)
    data = square(root), roots.of_wide(_constant(root))
    signal = _stored(received, complex) if received is not None and need_signal(given.fields) else None
    return _assembled(_checked_fields(given, *data, sequences, hypotheses, extras) | {"received": signal})


def in_use(problem: Problem) -> tuple[Problem, Root]:
    """The problem in the precision that is switched on now, and the root of its covariance as a constant.

    Arithmetic on a pytree changes each leaf alone, so the stored root is used only while it agrees with the field.
    """
    eps = _rounding(problem.covariance)
    problem = without_extras(problem)
    problem = varying_like(jax.tree.map(_stored, problem), lambda: problem)
    covariance, (copy, root) = lax.stop_gradient((problem.covariance, problem._root))
    rounding = jnp.maximum(abs(root.rounding), eps)
    root = only_if(~_agrees(covariance, copy, root, eps), lambda: roots.of_covariance(covariance, rounding), root)
    return problem, root


def exact_covariance(problem: Problem) -> Complex[np.ndarray, "B L L"]:
    """In float32 the root can hold more than the `covariance` field does, and a file should lose none of it."""
    given = jax.tree.map(np.asarray, problem)
    covariance, root = given.covariance, given._root[1]
    if covariance.dtype == np.complex128 or not _root_holds_more(given):
        return covariance
    return root._replace(factor=root.factor.astype(complex)).covariance()


def _root_holds_more(problem: Problem) -> Bool[AnyArray, ""]:
    eps, (copy, root) = _rounding(problem.covariance), problem._root
    return (root.rounding.max() < eps) & _agrees(problem.covariance, copy, root, eps)


@standard_numerics
def in_float64(problem: Problem) -> Problem:
    """For one in float32. The covariance comes from the root if it can, since a rounded one can be indefinite."""
    xp, wide, is_held = namespace(problem), in_precision(problem, True), _root_holds_more(problem)
    (copy, root), rounded = wide._root, with_rounding(wide, _rounding(problem.covariance))._root[1]
    covariance = xp.where(is_held, root.covariance(), wide.covariance)
    kept = root._replace(rounding=xp.where(is_held, root.rounding, rounded.rounding))
    return with_fields(wide, covariance=covariance, _root=(xp.where(is_held, covariance, copy), kept))


def with_rounding(problem: Problem, rounding: float) -> Problem:
    """With this relative error in its covariance, so that a solver can tell whether that hides the weak devices."""
    copy, root = problem._root
    return with_fields(problem, _root=(copy, root._replace(rounding=root.rounding.clip(min=rounding))))


@contextlib.contextmanager
def keeping_float64(wanted: bool) -> Iterator[None]:
    """A problem that is built inside this holds NumPy's float64, even while JAX's own is switched off."""
    token = _keeps_float64.set(wanted)
    try:
        yield
    finally:
        _keeps_float64.reset(token)


def zeros_for(problem: Problem, size: int) -> Float[AnyArray, "size"]:
    """A vector of the kind that is computed from the problem. Inside `shard_map`, it varies as the problem does."""
    return varying_like(np.zeros(size, jnp.result_type(float)), lambda: problem)


def without_extras(problem: Problem) -> Problem:
    """What our own algorithms work on. Then `extras` cost them no new program, and need have no derivative."""
    return problem if problem.extras is None else with_fields(problem, extras=None)


def faults_of(problem: Problem) -> Findings:
    """What the constructor would have raised, had the values not been traced."""
    return {**checks.model_faults(given_in(problem)), **checks.covariance_faults(problem.covariance, problem._root[1])}


def given_in(problem: Problem) -> Given:
    return Given._make([*(getattr(problem, name) for name in ARRAYS), fields_of(problem)])


def has_known_gains(upper: ArrayLike) -> Bool[AnyArray, ""]:
    """With a bound of 1, a device is off or on at the gains that are given. With any other, its power is unknown."""
    return (namespace(upper).asarray(upper) == 1).all()


def used_symbols(problem: Problem) -> Bool[AnyArray, "L"]:
    """A row that is 0 in every signature, as a row of padding is, does not count, unless it shows the interference."""
    signatures = namespace(problem.signatures).asarray(problem.signatures)
    used = (signatures != 0).any(-1).reshape(-1, signatures.shape[-2]).any(0)
    return used | ~used.any() | (problem.noise_covariance is not None)


def antennas_per_symbol(problem: Problem) -> Float[AnyArray, ""]:
    """M / L without padding, where M is the stations' geometric mean. It is known if the antennas are."""
    must_be_known = namespace(problem.antennas) is np and namespace(problem.signatures) is jnp
    symbols = problem.signatures.shape[-2] if must_be_known else used_symbols(problem).sum()
    return geometric_mean(problem.antennas) / symbols


def require_single(problem: object) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, not {type(problem).__name__}.")
    if problem.gains.ndim != 2:
        raise ValueError("problem is a batch of problems: map over it with jax.vmap or jax.lax.map.")


def require_antennas(problem: Problem, caller: str) -> None:
    require_single(problem)
    if problem.antennas is None:
        raise ValueError(f"{caller} needs the number of antennas: give the Problem antennas=M.")


def what_it_rules_out(problem: Problem) -> dict[Any, str]:
    return ruled_out({name: f"the problem has {a_(name)}" for name in fields_of(problem)})


def require(problem: Problem, assumption: Assumption, caller: str) -> None:
    require_single(problem)
    if cause := what_it_rules_out(problem).get(assumption):
        raise ValueError(f"{caller} needs {ASSUMPTIONS[assumption]}, but {cause}.")


def as_activity(name: str, activity: ArrayLike, problem: Problem) -> Float[AnyArray, "D"]:
    require_single(problem)
    array = as_numbers(name, activity, real=True)
    require_shape(name, array, problem.gains.shape[1:], meaning="one value for each device")
    return namespace(array).asarray(array, jnp.result_type(float))


def with_fields(problem: Problem, **changes: Any) -> Problem:
    """A copy with these fields changed, and nothing checked."""
    return _assembled({name: getattr(problem, name) for name in (*_FIELDS, "received", "_root")} | changes)


def _assembled(fields: dict[str, Any]) -> Problem:
    """A problem with exactly these fields. The constructor would take the root from the rounded covariance."""
    problem = object.__new__(Problem)
    for name, value in fields.items():
        object.__setattr__(problem, name, value)
    return problem


def _checked_fields(
    given: Given, covariance: Shaped[AnyArray, "B L L"], root: Root, sequences: int, hypotheses: int, extras: Any
) -> dict[str, Any]:
    raise_known({**checks.model_faults(given), **checks.covariance_faults(covariance, root)})
    stored = _stored(covariance, complex)
    data = {"covariance": stored, "received": None, "_root": (_constant(stored), jax.tree.map(_stored, root))}
    return _stored_fields(given, sequences, hypotheses, extras) | data


def _stored_fields(given: Given, sequences: int, hypotheses: int, extras: Any) -> dict[str, Any]:
    def stored(name: str, array: Any) -> Any:
        return None if array is None else _stored(array, complex if name in ("signatures", *FIELDS) else float)

    columns = given.signatures.shape[-1]
    sequences = checks.checked_divisor("sequences", sequences, columns, "the number of columns of signatures")
    arrays = {name: getattr(given, name) for name in ARRAYS} | dict.fromkeys(FIELDS) | given.fields
    return {name: stored(name, array) for name, array in arrays.items()} | {
        "sequences": sequences,
        "hypotheses": checks.checked_divisor("hypotheses", hypotheses, sequences, "sequences, which counts them too"),
        "extras": jax.tree.map(jnp.asarray, checks.checked_extras(extras)),
    }


def _stored(array: ArrayLike, kind: type = float) -> Inexact[AnyArray, "..."]:
    kind = complex if jnp.iscomplexobj(array) else kind
    if _keeps_float64.get() and is_eager(array):
        return np.array(array, kind)
    return jnp.asarray(array, jax.dtypes.canonicalize_dtype(kind))


def _agrees(
    covariance: Complex[AnyArray, "B L L"], copy: Complex[AnyArray, "B L L"], root: Root, eps: float
) -> Bool[AnyArray, ""]:
    """A product with one vector takes L² operations, where forming the root's covariance would take L³."""
    length = covariance.shape[-1]
    probe = np.exp(1j * np.arange(length) ** 2).astype(covariance.dtype)
    rebuilt = (root.factor @ (probe.conj() @ root.factor).conj()[..., None])[..., 0] - root.shift[..., 0] * probe
    given = (covariance @ probe + (probe.conj() @ covariance).conj()) / 2
    size = abs(covariance.diagonal(0, -2, -1)).sum(-1, keepdims=True) + root.shift[..., 0]
    return (abs(rebuilt - given) <= 64 * eps * size).all() & (covariance == copy).all()


def _constant(array: Shaped[AnyArray, "*shape"]) -> Shaped[AnyArray, "*shape"]:
    return lax.stop_gradient(array) if isinstance(array, jax.core.Tracer) else array


def _rounding(array: Shaped[AnyArray, "..."]) -> float:
    return float(jnp.finfo(array.dtype if jnp.issubdtype(array.dtype, jnp.inexact) else float).eps)
