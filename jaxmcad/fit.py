"""Does the model fit the data? A solver converges just as well on the wrong model."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxmcad.arrays import full_precision
from jaxmcad.likelihood import as_activity, evaluate
from jaxmcad.matrices import sandwich
from jaxmcad.model import build_model
from jaxmcad.problem import Problem, require_antennas, spectrum_of

_CLEAR = 5  # Standard errors from zero at which a device is clearly on.
_LOWEST_LEVEL = 0.65


class Fit(eqx.Module):
    """What `check_fit` returns. It prints as a verdict with the likely causes.

    Attributes:
        ok: Whether `misfit` is under `limit`, and `level` is not under 0.65.
        misfit: Σ_b M_b tr((Σ_b⁻¹ C_b − I)²) / (B L²), which is about 1 or a little less when the model is right.
        limit: The largest misfit that chance explains at these sizes.
        level: The median estimate of the devices that are clearly on, which should be near 1. NaN when under three
            are, or when `upper` is not 1.
    """

    ok: Bool[Array, ""]
    misfit: Float[Array, ""]
    limit: Float[Array, ""]
    level: Float[Array, ""]

    def __str__(self) -> str:
        if isinstance(self.ok, jax.core.Tracer):
            return repr(self)
        if self.ok.ndim:
            worst = jax.tree.map(lambda field: field.ravel()[self.ok.argmin()], self)
            return str(worst) if worst.ok else f"In {(~self.ok).sum()} of {self.ok.size} slots, such as this: {worst}"
        if self.ok:
            return f"The model fits (misfit {self.misfit:.2f}, limit {self.limit:.2f})."
        if self.misfit <= self.limit:
            return (
                f"The model does not fit: active devices' estimates gather at {self.level:.2g}, not 1. Likely cause: "
                f"gains (or signature energies) about {-10 * jnp.log10(self.level):.0f} dB too high."
            )
        return (
            f"The model does not fit: the misfit is {self.misfit:.3g}, and should be under {self.limit:.2f}. Likely "
            "causes: conjugated signatures (' for .' in MATLAB), gains given as amplitudes or too low, a covariance "
            "not divided by the number of antennas, swapped axes, or the wrong noise power."
        )


def check_fit(problem: Problem, activity: Float[ArrayLike, "D"]) -> Fit:
    """Test whether the data look like the model at the likelihood estimate `activity`. Needs `problem.antennas`."""
    require_antennas(problem, "check_fit")
    return _check_fit(*jax.lax.stop_gradient((problem, as_activity("activity", activity, problem))))


@jax.jit
@full_precision
def _check_fit(problem: Problem, activity: Float[Array, "D"]) -> Fit:
    model = build_model(problem, spectrum_of(problem))
    point = evaluate(model, activity, 0.0)
    typical = jnp.mean(jnp.asarray(problem.antennas))
    antennas, length = model.weights * typical, model.length

    excess = sandwich(point.root, model.covariance) - jnp.eye(length)
    misfit = jnp.mean(antennas * jnp.sum(abs(excess) ** 2, axis=(1, 2))) / length**2
    # The variance of a station's misfit under the model, to leading order in 1 / L and 1 / M.
    variance = 2 / length**2 + 4 / (length * antennas)
    limit = 1.1 + 5 * jnp.sqrt(jnp.mean(variance) / len(antennas))

    clear = (activity * point.scale * jnp.sqrt(typical) > _CLEAR) & (model.upper == 1)
    level = jnp.where(clear.sum() >= 3, jnp.nanmedian(jnp.where(clear, activity, jnp.nan)), jnp.nan)
    return Fit((misfit <= limit) & ~(level < _LOWEST_LEVEL), misfit, limit, level)
