"""How a computation ended, as an array that survives `jit` and `vmap` and prints as advice."""

import enum
import functools
import operator
import warnings
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxmcad.numerics.arrays import namespace


class Outcome(enum.Enum):
    """Every status and its sentence. Files store the names, so a name never changes."""

    converged = "Converged."
    baseline = "The baseline met its own stopping rule; its estimate need not maximise the likelihood."
    max_iterations = (
        "Not converged within max_iterations: raise it, or loosen tol if it is near the rounding error "
        "(about 1e-4 in float32)."
    )
    breakdown = (
        "Not converged: a step gave NaN or infinity, so this is the best estimate before it. Use float64 "
        "(jax_enable_x64), another start, or a smaller learning rate."
    )
    chains_disagree = "The chains disagree on some devices (see disagreement): raise sweeps or chains."
    imprecise = (
        "Not reliable: rounding has hidden the weak devices under the strong ones. Use float64 (jax_enable_x64) with "
        "double-precision data, or build the problem with Problem.from_received, or from a complex128 NumPy "
        "covariance outside jit."
    )
    signatures_not_finite = "signatures holds NaN or infinity."
    gains_not_finite = "gains holds NaN or infinity."
    gains_negative = "gains holds negative values; they are powers, so convert dB with 10 ** (x / 10)."
    noise_power_invalid = "noise_power must be finite and above 0; convert dB with 10 ** (x / 10)."
    antennas_invalid = (
        "antennas must be a whole number of at least 1. Under jit, give Problem.from_received a list of (L, M_b) "
        "arrays if the stations' counts differ, not one array that is padded with zeros."
    )
    upper_invalid = "upper must be above 0 (infinity is allowed)."
    covariance_not_finite = "covariance (or the received signal) holds NaN or infinity."
    covariance_not_hermitian = (
        "covariance is not Hermitian; it should be Y Yᴴ / M, with the conjugate transpose. If the cause is rounding "
        "(a lower precision, or quantisation), give the received signal instead, or replace C by (C + Cᴴ) / 2."
    )
    covariance_indefinite = (
        "covariance is not positive semi-definite; it should be Y Yᴴ / M, with nothing subtracted. If the cause is "
        "rounding (a lower precision, or quantisation), give the received signal instead. Without it, cast a "
        "covariance that was computed in single precision back to complex64, or set its negative eigenvalues to 0."
    )
    initial_invalid = "initial must be finite and lie between 0 and upper."
    tol_invalid = "tol must be above 0."
    activity_rate_invalid = "activity_rate must lie strictly between 0 and 1."
    upper_not_one = (
        "upper must be 1 for message passing, and for a posterior without a PowerPrior. They take each device to be on "
        "or off."
    )
    diverged = "Message passing diverged, as it can with correlated signatures: raise damping, or use another detector."
    unsettled = (
        "Message passing had not settled within max_iterations, so this is its mean over the later half of them. "
        "It seldom does with more active devices than symbols."
    )
    active_count_invalid = "active_count must be a whole number from 0 to the number of devices."
    beliefs_unsettled = (
        "Expectation propagation had not settled (see disagreement), so these are its last probabilities: raise "
        "max_iterations, or use Gibbs."
    )
    ambiguous = (
        "Two devices explain the data about equally well (are their signatures the same?), and expectation "
        "propagation may favour one: see disagreement."
    )
    too_much_doubt = (
        "More devices are uncertain than expectation propagation can average over, so its probabilities are rough: "
        "use Gibbs, more antennas or longer signatures."
    )
    levels_invalid = "levels must be finite and above 0; they are powers, so convert dB with 10 ** (x / 10)."
    weights_invalid = "weights must be finite and at least 0, and not all 0."
    returned = "The function returned its scores."
    not_converged = "The function said that it had not converged."
    nan_scores = "The function returned NaN among its scores."
    nan_channels = "The function returned NaN or infinity among its channel estimates."
    activity_invalid = "activity must be finite and at least 0."
    activity_over_upper = (
        "activity must not be over upper, since the estimate cannot tend to a truth outside its box. A power error "
        "puts it there: use unknown gains, or raise upper."
    )
    not_identifiable = (
        "The activity is not identifiable, or too nearly so for its errors to be predicted: other activities give the "
        "same covariances. Check it with is_identifiable, and use longer signatures."
    )
    quadratic_unconverged = (
        "The quadratic program of the limiting law did not converge, as it may near the limit of identifiability. Use "
        "float64 (jax_enable_x64) or longer signatures; in a study, raise max_iterations."
    )
    no_derivative = (
        "Converged, but at a singular point (are two signatures the same?), so the estimate has no derivative. A "
        "solver's is given as zero, and a posterior's ignores how the devices interact."
    )
    penalty_not_finite = (
        "Not converged: the penalty is infinite at this estimate, or it or its gradient was NaN at the next. It must "
        "be differentiable on the bounds too. For the norm of a group, write sqrt(sum(a ** 2) + 1e-6)."
    )
    prior_not_finite = (
        "Expectation propagation broke down, most likely because the prior gave NaN. Evidence can be far beyond ±1000, "
        "so write the prior with logaddexp and log_sigmoid, and not with exp."
    )
    # All from here on are faults of the arrays in `fields.py`.
    channel_basis_not_finite = "channel_basis holds NaN or infinity."
    channel_mean_not_finite = "channel_mean holds NaN or infinity."
    channel_mean_without_gains = (
        "channel_mean needs known gains, so upper must be 1. A mean grows as the root of the power, and the model "
        "takes it to grow as the activity does."
    )
    noise_covariance_invalid = (
        "noise_covariance must be finite, Hermitian and positive semi-definite. If it is far above the white noise, it "
        "needs double precision (and jax_enable_x64) to stay so."
    )
    antenna_correlation_invalid = "antenna_correlation must be finite, Hermitian and positive semi-definite."


OUTCOMES = list(Outcome)
_NAMES = np.array([outcome.name for outcome in OUTCOMES])
SETTLED = ("converged", "baseline", "returned", "no_derivative")  # It met its own stopping rule.

# The problem itself is at fault, so no detector could have solved it.
_FIRST_INVALID, _AFTER_INVALID = map(OUTCOMES.index, (Outcome.signatures_not_finite, Outcome.initial_invalid))
INVALID = (
    *(each.name for each in OUTCOMES[_FIRST_INVALID:_AFTER_INVALID]),
    *(each.name for each in OUTCOMES[OUTCOMES.index(Outcome.channel_basis_not_finite) :]),
)

# Whether each outcome applies. Where several do, the first one is reported.
Findings = Mapping[Outcome, Any]


class Status(eqx.Module):
    """How a solve ended. `print(status)` says what to do; `status.name` is for programs."""

    code: Int[Array, "..."]

    @property
    def name(self) -> Any:
        """A short name such as `"converged"`, or a NumPy array of them for a batch. Not available under `jit`."""
        names = _NAMES[np.asarray(self.code)]
        return names if names.ndim else str(names)

    def __getitem__(self, index: Any) -> "Status":
        return Status(self.code[index])

    def __eq__(self, other: object) -> Any:
        return self.name == other if isinstance(other, str) else super().__eq__(other)

    def __ne__(self, other: object) -> Any:
        return np.logical_not(self == other)

    def __bool__(self) -> bool:
        raise TypeError("A status is neither true nor false: test `converged`, or compare it with a name.")

    def __str__(self) -> str:
        if isinstance(self.code, jax.core.Tracer):
            return "Not known until the compiled function returns."
        if np.ndim(self.code) == 0:
            return OUTCOMES[int(self.code)].value
        codes, counts = np.unique(self.code, return_counts=True)
        return "\n".join(f"{n} of {counts.sum()}: {OUTCOMES[c].value}" for c, n in zip(codes, counts, strict=True))

    def __repr__(self) -> str:
        return f"Status({str(self)!r})"


def first_of(findings: Findings, otherwise: Outcome | Status) -> Status:
    """The first outcome that applies."""
    code: Any = otherwise.code if isinstance(otherwise, Status) else np.int32(OUTCOMES.index(otherwise))
    for outcome, applies in reversed(list(findings.items())):
        code = namespace(applies, code).where(applies, np.int32(OUTCOMES.index(outcome)), code)
    return Status(code)


def is_(status: Status, outcome: Outcome) -> Array:
    return status.code == OUTCOMES.index(outcome)


def is_settled(status: Status) -> Array:
    return functools.reduce(operator.or_, (is_(status, Outcome[name]) for name in SETTLED))


def warn_without_derivative(answer: Array, status: Status) -> None:
    """Under `grad` alone, an answer is traced and its status is known. Under `jit` or `vmap`, the status must do."""
    if isinstance(answer, jax.core.Tracer) and namespace(status) is np and not is_(status, Outcome.converged):
        cause = status if is_settled(status) else f"It did not converge, so its derivative is given as zero. {status}"
        warnings.warn(f"An answer was differentiated. {cause}", RuntimeWarning, stacklevel=3)


def needs_fallback(status: Status) -> Array:
    """For a solver without its fallbacks. It breaks down where it needs one, and `imprecise` can hide that."""
    return is_(status, Outcome.breakdown) | is_(status, Outcome.imprecise)


def any_of(findings: Findings) -> Array:
    return jnp.any(jnp.array(list(findings.values())))


def raise_known(findings: Findings) -> None:
    """Raise the first fault that is known now. A traced one cannot raise, and reaches the status instead."""
    for outcome, applies in findings.items():
        if not isinstance(applies, jax.core.Tracer) and applies:
            raise ValueError(outcome.value)
