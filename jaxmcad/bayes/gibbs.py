"""Gibbs sampling: one device at a time draws its next state from all of its 1 + Q J."""

import functools
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxmcad.bayes.method import PosteriorMethod
from jaxmcad.bayes.prior import Prior, require_power
from jaxmcad.likelihood import stopping
from jaxmcad.likelihood.model import Model
from jaxmcad.likelihood.objective import Point, evaluate
from jaxmcad.numerics import products
from jaxmcad.numerics.arrays import as_count, standard_numerics, whole
from jaxmcad.numerics.control import only_if, repeat_while, sequential_on_cpu
from jaxmcad.numerics.products import Columns, Split
from jaxmcad.numerics.shapes import Stations, Vector
from jaxmcad.prior import PowerPrior
from jaxmcad.problem import Problem, opened
from jaxmcad.solvers.coordinate_step import Diagonal, change, probe, update

_BLOCK = 32  # Columns whose conditional probabilities are computed together.
_FULL_SWEEP_EVERY = 5  # The sweeps between visit only the most uncertain quarter of the devices.


class Gibbs(PosteriorMethod):
    """A method for `posterior`, and a detector for `monte_carlo`: exact in the limit of long chains, but slow.

    Args:
        activity_rate: The prior probability of being active, or `"estimate"`. If none, a study gives its scenario's.
        sweeps: The length of each chain; the first fifth is discarded.
        chains: How many chains to run and compare.
        power: The factors that an active device's gains may have. If none, the gains are exact.
    """

    activity_rate: float | str | None = eqx.field(static=True, default=None)
    sweeps: int = eqx.field(static=True, default=150, converter=whole)
    chains: int = eqx.field(static=True, default=4, converter=whole)
    power: PowerPrior | None = None
    command_name: ClassVar = "posterior"
    cost: ClassVar[float] = 80

    def __check_init__(self) -> None:
        as_count("sweeps", self.sweeps, least=2 * _FULL_SWEEP_EVERY)
        as_count("chains", self.chains, least=2)
        require_power(self.power)


class Target(NamedTuple):
    """The distribution to sample, with the devices in the order of their visits."""

    model: Model
    diagonal: Diagonal
    antennas: Stations
    prior: Prior
    log_odds: Float[Array, "N"]  # The prior's, of each of a device's sequences against silence.


class Chain(NamedTuple):
    activity: Float[Array, "N Q"]  # A device's level in the column that it sends, and otherwise 0.
    root: Split
    total: Float[Array, "N Q 2"]  # Of the conditional probability, and mean factor, met at each visit.
    visits: Int[Array, "N"]


@functools.partial(jax.jit, static_argnames=("sweeps", "chains"))
@standard_numerics
def sample(
    problem: Problem, start: Vector, prior: Prior, key: PRNGKeyArray, sweeps: int, chains: int
) -> Float[Array, "2 chains D"]:
    """Each chain's probabilities, and its mean factors, from the likelihood estimate `start`."""
    return sequential_on_cpu(functools.partial(_sample, sweeps=sweeps, chains=chains))(problem, start, prior, key)


def _sample(
    problem: Problem, start: Vector, prior: Prior, key: PRNGKeyArray, sweeps: int, chains: int
) -> Float[Array, "2 chains D"]:
    problem, data = opened(problem)
    model = Model.of(problem, data).conditioned()
    order = jnp.argsort(_margins(prior, evaluate(model, start, 1e-3)))
    model = model.among(prior.by_device(jnp.arange(start.size))[order].ravel())
    log_odds = jnp.broadcast_to(prior.sequence_log_odds(jnp.asarray(prior.rate)), order.shape)[order]
    target = Target(model, Diagonal.of(model), model.antennas(problem), prior, log_odds)

    estimate, levels = prior.by_device(start)[order], prior.power.levels
    best = estimate.max(1, keepdims=True)
    nearest = levels[abs(levels - best).argmin(1), None] * jax.nn.one_hot(estimate.argmax(1), prior.sequences)

    def run(key: PRNGKeyArray) -> Float[Array, "N Q 2"]:
        start_key, key = jax.random.split(key)
        # Each chain rounds the estimate at its own thresholds, so that agreement between chains means something.
        threshold = jax.random.uniform(start_key, best.shape, jnp.float32, 0.25, 0.75) * nearest
        return _run_chain(target, jnp.where(best > threshold, nearest, 0), key, sweeps)

    means = lax.map(run, jax.random.split(key, chains))[:, jnp.argsort(order)]
    return jnp.moveaxis(means.reshape(chains, -1, 2), -1, 0)


def _margins(prior: Prior, point: Point) -> Float[Array, "N"]:
    """By the curvature, how much worse each device's second best state is than its best. Unheard devices come last."""
    optimum = stopping.unclipped(point.activity, point.gradient, point.scale)
    states = jnp.append(0, prior.power.levels)
    first, second = states[lax.top_k(-abs(states - optimum[:, None]), 2)[1].T]
    margins = abs((first - second) * point.scale) * abs((optimum - (first + second) / 2) * point.scale)
    return prior.by_device(jnp.where(point.scale > 0, margins, jnp.inf)).min(1)


def _run_chain(target: Target, activity: Float[Array, "N Q"], key: PRNGKeyArray, sweeps: int) -> Float[Array, "N Q 2"]:
    """The means of the conditional distributions, which vary far less than the samples do."""
    model, diagonal, devices = target.model, target.diagonal, len(activity)

    def sweep(carry: tuple[Array, Chain]) -> tuple[Array, Chain]:
        index, chain = carry
        full = index % _FULL_SWEEP_EVERY == 0
        root = only_if(full, lambda: diagonal.root(evaluate(model, chain.activity.ravel(), 1e-6).root), chain.root)
        keep = index > sweeps // 5
        chain = Chain(chain.activity, root, chain.total * keep, chain.visits * keep)
        dice = jax.random.uniform(jax.random.fold_in(key, index), (devices,), jnp.float32)
        end = jnp.where(full, devices, min(devices, max(devices // 4, _BLOCK)))
        advance = functools.partial(_advance, target, dice, end)
        return index + 1, repeat_while(lambda at: at[0] < end, lambda at: advance(*at), (jnp.array(0), chain))[1]

    first = Chain(activity, Split.of(diagonal.back), jnp.zeros((*activity.shape, 2)), jnp.zeros(devices, int))
    _, last = repeat_while(lambda carry: carry[0] < sweeps, sweep, (jnp.array(0), first))
    return last.total / last.visits[:, None, None]


def _advance(target: Target, dice: Float[Array, "N"], end: Array, position: Array, chain: Chain) -> tuple[Array, Chain]:
    """Visit devices from `position` up to the first that changes. Most do not, so a block is tried at once."""
    (devices, sequences), levels = chain.activity.shape, target.prior.power.levels
    width = min(max(_BLOCK // sequences, 1), devices)
    first = jnp.minimum(position, devices - width)
    index = first + jnp.arange(width)

    def block(array: Array) -> Array:
        return lax.dynamic_slice_in_dim(array, first, width)

    def store(array: Array, values: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(array, values, first, axis=0)

    activity = block(chain.activity)
    columns = target.diagonal.columns.map(
        lambda part: lax.dynamic_slice_in_dim(part, first * sequences, activity.size, -1)
    )
    sending, silent = _costs(target, chain.root, columns, activity)
    log_odds = block(target.log_odds)[:, None, None] + target.prior.log_weights - sending
    # The states in order: each level of each sequence, and then silence.
    chances = jax.nn.softmax(jnp.column_stack([log_odds.reshape(width, -1), -silent]))[:, :-1]
    state = jnp.sum(block(dice)[:, None] >= jnp.cumsum(chances, axis=1), axis=1, keepdims=True)
    drawn = jnp.where(state // levels.size == jnp.arange(sequences), levels[state % levels.size], 0)

    due = (index >= position) & (index < end)
    changes = due & (drawn != activity).any(1)
    last = jnp.where(changes.any(), changes.argmax(), width - 1)
    visited = due & (index <= index[last])
    root, moves = chain.root, (drawn - activity)[last] * changes[last]
    # At most two columns move: the one that is sent next, and the one that was sent before.
    for sequence in (drawn[last].argmax(), activity[last].argmax())[:sequences]:
        column = Split(*(part[..., last * sequences + sequence] for part in columns))
        root = update(root, probe(root, target.diagonal.covariance, column), moves[sequence])
        moves = moves.at[sequence].set(0)

    chances = chances.reshape(log_odds.shape)
    means = jnp.stack([chances.sum(2), jnp.sum(chances * levels, axis=2)], axis=2)
    return index[last] + 1, Chain(
        store(chain.activity, jnp.where(visited[:, None], drawn, activity)),
        root,
        store(chain.total, block(chain.total) + jnp.where(visited[:, None, None], means, 0)),
        store(chain.visits, block(chain.visits) + visited),
    )


def _costs(
    target: Target, root: Split, columns: Columns, activity: Float[Array, "F Q"]
) -> tuple[Float[Array, "F Q J"], Float[Array, "F"]]:
    """The log-likelihood that each device loses if it changes to each sequence and level, and if it falls silent."""
    covariance, levels = target.diagonal.covariance[..., None, None], target.prior.power.levels
    v = products.product(jnp.matmul, root, columns)
    u = products.product(jnp.matmul, Split(root.real.mT, -root.imag.mT), v)
    v, u = v.map(target.prior.by_device), u.map(target.prior.by_device)
    x, y = jnp.sum(v.real**2 + v.imag**2, axis=1), jnp.sum(covariance * (u.real**2 + u.imag**2), axis=1)

    def cost(move: Array, x: Array, y: Array) -> Array:
        return jnp.tensordot(target.antennas, change(move, x, y), 1)

    def of_sent(array: Array) -> Array:
        return jnp.sum(jnp.where(activity > 0, array, 0), axis=-1, keepdims=True)

    level, x_sent, y_sent = of_sent(activity), of_sent(x), of_sent(y)
    silent = cost(-level, x_sent, y_sent)
    if activity.shape[1] > 1:
        # The other sequences are seen with the one that is sent taken out of Σ, by Sherman and Morrison's formula.
        v_sent, u_sent = v.map(of_sent).complex().conj(), u.map(of_sent).complex().conj()
        x_cross, y_cross = jnp.sum(v_sent * v.complex(), axis=1), jnp.sum(covariance * u_sent * u.complex(), axis=1)
        pull = jnp.where(activity > 0, 0, level * x_cross / jnp.maximum(1 - level * x_sent, jnp.finfo(x.dtype).eps))
        x, y = x + (pull.conj() * x_cross).real, y + (pull.conj() * (2 * y_cross + pull * y_sent)).real
    sending = cost(levels - activity[..., None], x[..., None], y[..., None])
    return sending + jnp.where(activity > 0, 0, silent)[..., None], silent[:, 0]
