"""The uncertain columns, averaged over together: each has a Gaussian site, and the likelihood is a quadratic.

Each column's variable is scaled by √h here, so that the Fisher matrix F has a unit diagonal, and float32 serves.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmcad.bayes.expansion import NO_INFORMATION, Expansion
from jaxmcad.bayes.prior import Prior
from jaxmcad.likelihood import costs, curvature
from jaxmcad.likelihood.model import Model
from jaxmcad.numerics import products
from jaxmcad.numerics.control import only_if, repeat_while
from jaxmcad.numerics.inverse import invert_positive
from jaxmcad.numerics.shapes import Chosen, Count, Flag, Matrices, Subvector, Vector

_LEAST_PRECISION = 10.0  # Of a site. With less, F + diag τ can be singular.
_SATURATION = 0.25  # A neighbour that is on or off, and couples by K, counts as K² / (1 + |K| / 4) and not as K².
_SHARE_LEFT_OUT, _ALWAYS_LEFT_OUT = 0.25, 0.1  # The degrees of freedom that may lie outside the working set.
_ROUNDS, _SHORTEST = 20, 0.03


class WorkingSet(NamedTuple):
    """The first `size` of `ranked`, or all columns."""

    ranked: Chosen
    size: Count
    suffices: Flag

    @classmethod
    def blank(cls, columns: int) -> "WorkingSet":
        return cls(jnp.zeros(costs.working_size(columns), jnp.int32), jnp.array(0), jnp.array(True))

    @classmethod
    def of(cls, variance: Vector, information: Vector) -> "WorkingSet":
        """The smallest set that holds most of the degrees of freedom. Columns that no station hears come last."""
        freedom = _degrees_of_freedom(variance, information).astype(jnp.float32)
        sizes = costs.working_sizes(freedom.size)
        _, ranked = lax.top_k(jnp.where(information > 0, freedom, -1), costs.working_size(freedom.size))
        held = jnp.stack([(freedom[ranked[:size]] if size < freedom.size else freedom).sum() for size in sizes])
        enough = held >= (1 - _SHARE_LEFT_OUT) * freedom.sum() - _ALWAYS_LEFT_OUT
        return cls(ranked, jnp.where(enough, jnp.array(sizes), sizes[-1]).min(), enough[-1])

    def members(self, columns: int) -> Bool[Array, "D"]:
        leading = jnp.arange(self.ranked.size) < self.size
        return jnp.zeros(columns, bool).at[self.ranked].set(leading) | (self.size == columns)


class Cavity(NamedTuple):
    precision: Vector  # θ, as a share of each column's information.
    shift: Vector  # What the others' moves will take from each column's slope.


class Step(NamedTuple):
    """A move that is about to be made."""

    log_odds: Vector  # Before each column's own evidence.
    length: Vector  # The share of the way to its target that each column will go.


def average(
    model: Model,
    prior: Prior,
    root: Matrices,
    seen: Expansion,
    precision: Vector,
    variance: Vector,
    working: WorkingSet,
    step: Step | None = None,
) -> Cavity:
    """Each site gives its column this `variance`, if it can. With a `step`, each column foresees the others' moves."""
    result, sizes = Cavity(precision, jnp.zeros_like(precision)), costs.working_sizes(precision.size)
    for size in sizes:
        chosen = working.ranked[:size] if size < precision.size else jnp.arange(size)
        # Without the checkpoint, a derivative would keep the matrices of every size.
        among = functools.partial(jax.checkpoint(_among), chosen, model, prior, root, seen, precision, variance, step)
        result = only_if(working.size == size, among, result) if len(sizes) > 1 else among()
    return result


def adapted(length: Vector, move: Vector, last_move: Vector, longest: float) -> Vector:
    """A column that turns back halves its step, and one that goes on lengthens it."""
    return jnp.clip(length * jnp.where(move * last_move < 0, 0.5, 1.5), _SHORTEST, longest)


def _degrees_of_freedom(variance: Vector, information: Vector) -> Vector:
    """A column counts 1 if it varies by far more than 1 / h, and then takes one dimension of the data from the rest."""
    return variance * information / (1 + variance * information)


def _among(
    chosen: Chosen,
    model: Model,
    prior: Prior,
    root: Matrices,
    everyone: Expansion,
    precision: Vector,
    variance: Vector,
    step: Step | None,
) -> Cavity:
    freedom = _degrees_of_freedom(variance, everyone.information)
    inside = freedom[chosen].sum()
    left_out = ((freedom.sum() - inside) / (inside + _ALWAYS_LEFT_OUT)).astype(jnp.float32)
    seen, precision, variance, step = jax.tree.map(
        lambda values: values[..., chosen].astype(jnp.float32), (everyone, precision, variance, step)
    )
    h = seen.information + NO_INFORMATION
    scale, apart = jnp.sqrt(h), ~jnp.eye(len(chosen), dtype=bool)
    fisher = jnp.where(apart, _fisher(model.among(chosen), root, seen.sensitivity / scale), 1)
    site = jnp.maximum(1 / jnp.maximum(variance * h, 1e-8) - precision, _LEAST_PRECISION / h + 1e-3)
    covariance = invert_positive(jnp.where(apart, fisher, 1 + site))
    own = jnp.diagonal(covariance)
    # 1 / V_nn − τ_n without the cancellation: the information that is left once the column's site is taken out.
    left = jnp.clip(jnp.sum(covariance * fisher, axis=1) / own, 1e-3, 1)
    left /= 1 + left_out * (1 - left)  # The columns outside the set take their share too.
    coupling = jnp.where(apart, covariance / own / own[:, None], 0)
    felt = coupling**2 / (1 + _SATURATION * abs(coupling) * scale * scale[:, None])

    def precision_at(change: Subvector) -> Subvector:
        # The floor on τ hides part of an uncertain column's variance. The others feel it all the same.
        hidden = jnp.maximum(((seen.on + change) * (seen.off - change) + seen.level_variance) * h - own, 0)
        return left / (1 + (felt @ hidden + seen.noise) / left)

    def respond(changes: Float[Array, "2 F"], length: Subvector) -> Cavity:
        moved = scale * _effect(seen, changes[0], changes[1], length)
        return Cavity(precision_at(changes[0]), scale * (fisher @ moved - left * moved))

    zeros = jnp.zeros_like(h)
    precision, shift = Cavity(precision_at(zeros), zeros) if step is None else _foresee(seen, prior, step, respond)
    # Outside the set, the leakage shows how exposed a column is to the others' variance.
    outside = 1 / (1 + everyone.noise * jnp.sum(1 / precision - 1) / (seen.noise.sum() + 1e-3))
    return Cavity(outside.at[chosen].set(precision), jnp.zeros_like(outside).at[chosen].set(shift))


def _fisher(model: Model, root: Matrices, sensitivity: Float[Array, "B F"]) -> Float[Array, "F F"]:
    powers = model.gains * sensitivity * jnp.sqrt(model.weights)[:, None]
    amplitudes = jnp.where(powers > 0, jnp.sqrt(jnp.where(powers > 0, powers, 1)), 0)  # With a derivative at 0.
    white = products.transform(root, model.columns)
    return curvature.formed(white.map(lambda part: (part * amplitudes[:, None]).astype(jnp.float32)))


def _effect(seen: Expansion, change: Subvector, growth: Subvector, length: Subvector) -> Subvector:
    """How far the others will see each column move, if it goes part of the way to a new probability and level.

    A rise is linear in Σ⁻¹ and a fall in Σ: each is the lesser of the two, which keeps a strong column's effect small.
    """
    start, strongest = seen.presence, seen.strongest
    move = length * (seen.presence_at(seen.on + change, jnp.maximum(seen.off - change, 0)) * (1 + growth) - start)
    return move * (1 + strongest) / (1 + start * strongest) / (1 + jnp.maximum(start + move, start) * strongest)


def _foresee(seen: Expansion, prior: Prior, step: Step, respond: Callable[[Array, Subvector], Cavity]) -> Cavity:
    """Let the beliefs settle in the quadratic model, where a round costs two products with a vector.

    The two rows of `changes` are the change in a column's probability, and the relative change in its level.
    """

    def advance(last: tuple[Any, ...]) -> tuple[Any, ...]:
        _, changes, last_move, length, rounds = last
        cavity = respond(changes, step.length)
        evidence, chances = seen.evidence(prior, *cavity)
        on = jax.nn.sigmoid(step.log_odds + evidence)
        moves = jnp.stack([on - seen.on, seen.growth_at(prior, chances)]) - changes
        length = adapted(length, move := moves[0] + on * moves[1], last_move, 0.5)
        return cavity, changes + length * moves, move, length, rounds + 1

    zeros = jnp.zeros_like(seen.on)
    first = (Cavity(zeros, zeros), jnp.stack([zeros, zeros]), zeros, zeros + 1, jnp.array(0))
    return repeat_while(lambda last: last[-1] < _ROUNDS, advance, first)[0]
