"""Branches and loops that cost no more under `vmap` than outside it, and that can be sharded."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import PartitionSpec

from jaxmcad.numerics.arrays import namespace, standard_numerics
from jaxmcad.numerics.shapes import Flag

T = TypeVar("T")


def choose(condition: Flag, if_true: T, if_false: T) -> T:
    """`jnp.where` on whole pytrees."""
    return jax.tree.map(functools.partial(jnp.where, condition), if_true, if_false)


def masked(wanted: Flag, tangents: T) -> T:
    """Zero unless they are wanted. The tangent of a whole number has no values to mask."""
    return jax.tree.map(lambda each: each if each.dtype == jax.dtypes.float0 else jnp.where(wanted, each, 0), tangents)


def only_if(needed: Flag, compute: Callable[[], T], otherwise: T) -> T:
    """Like `lax.cond`, but under `vmap` it still skips `compute` when no instance needs it.

    A loop of zero or one turns would not do: XLA lifts work that is the same in every turn out of a loop, and runs it.
    """
    otherwise = varying_like(otherwise, lambda: (needed, compute(), otherwise))
    return lax.cond(in_any_instance(needed), lambda: choose(needed, compute(), otherwise), lambda: otherwise)


def either(flag: Flag, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`lax.cond`. Under `vmap` each instance gets its own branch, and one that no instance takes is skipped."""
    traced_once = jax.jit(if_true)
    blank = jax.tree.map(jnp.zeros_like, traced_once.eval_shape())
    return only_if(flag, traced_once, only_if(~flag, if_false, blank))


@jax.custom_batching.custom_vmap
def in_any_instance(flag: Flag) -> Flag:
    """`flag`; under `vmap`, one value for the whole batch."""
    return flag


in_any_instance.def_vmap(lambda size, batched, flags: (in_any_instance(flags.any()), False))


def is_eager(*arguments: Any) -> bool:
    """Whether a computation on these arguments runs now, so that Python can look at its result.

    Inside `jit`, even an array that is made from nothing is traced.
    """
    return namespace(arguments) is np and namespace(lax.iota(jnp.int32, 1)) is np


def repeat_while(unfinished: Callable[[T], Flag], advance: Callable[[T], T], first: T) -> T:
    """`lax.while_loop`, whose first value need not say along which axes of a `shard_map` the later ones vary."""
    first = varying_like(first, lambda: (first, unfinished(first), advance(first)))
    return lax.while_loop(unfinished, lambda last: varying_like(advance(last), lambda: first), first)


def varying_like(tree: T, like: Callable[[], Any]) -> T:
    """Inside `shard_map`, mark `tree` as varying along every mesh axis along which some result of `like` does."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree

    def axes_of(leaf: Any) -> frozenset:
        return jax.typeof(leaf).manual_axis_type.varying

    axes = frozenset().union(*map(axes_of, jax.tree.leaves(like())))
    return jax.tree.map(lambda leaf: lax.pcast(leaf, tuple(axes - axes_of(leaf)), to="varying"), tree)


def sequential_on_cpu(
    function: Callable[..., T], prepare: Callable[[Any], Any] = lambda first: first
) -> Callable[..., T]:
    """`function(prepare(first), *others)`. Under `vmap` a CPU takes the instances one at a time.

    Side by side they would all wait for the slowest, and crowd each other out of the cache. Accelerators do batch
    them. If they share `first`, it is prepared once. The arguments must not be differentiated.
    """

    @standard_numerics
    def whole(first: Any, *others: Any) -> T:
        return function(prepare(first), *others)

    single = jax.custom_batching.custom_vmap(whole)

    @single.def_vmap
    @standard_numerics  # JAX traces this rule later, when the caller's settings have ended.
    def batch(size: int, batched: list[Any], first: Any, *others: Any) -> tuple[T, Any]:
        if any(jax.tree.leaves(batched[0])):
            result = _map(single, whole, batched, first, *others)
        else:
            prepared = prepare(first)
            flags = [jax.tree.map(lambda _: False, prepared), *batched[1:]]
            result = _map(sequential_on_cpu(function), function, flags, prepared, *others)
        return result, jax.tree.map(lambda _: True, result)

    return single


def for_each(function: Callable[[Any], T], rows: Any) -> T:
    """`lax.map` on a CPU, and `vmap` on an accelerator."""
    traced_once = jax.jit(function)
    return lax.platform_dependent(rows, cpu=functools.partial(lax.map, traced_once), default=jax.vmap(traced_once))


def by_instance(function: Callable[..., T]) -> Callable[..., T]:
    """`sequential_on_cpu`, but differentiable. Keyword arguments are static."""

    @functools.wraps(function)
    def wrapped(*arguments: Any, **static: Any) -> T:
        plain = functools.partial(function, **static)
        mapped = eqx.filter_custom_jvp(lambda given: sequential_on_cpu(plain)(*given))
        mapped.def_jvp(lambda primals, tangents: eqx.filter_jvp(lambda given: plain(*given), primals, tangents))
        return mapped(arguments)

    return wrapped


def _map(on_cpu: Callable[..., T], elsewhere: Callable[..., T], batched: list[Any], *arguments: Any) -> T:
    (leaves, structure), flags = jax.tree.flatten(arguments), jax.tree.leaves(batched)

    def over(*leaves: Any) -> T:
        def call(function: Callable[..., T], rows: list[Any]) -> T:
            merged = (leaf if row is None else row for leaf, row in zip(leaves, rows, strict=True))
            return function(*jax.tree.unflatten(structure, merged))

        return lax.platform_dependent(
            [leaf if flag else None for leaf, flag in zip(leaves, flags, strict=True)],
            cpu=functools.partial(lax.map, functools.partial(call, on_cpu)),
            default=jax.vmap(functools.partial(call, elsewhere)),
        )

    # A batch that is split over a mesh stays split: each device maps over its own part.
    shardings = [jax.typeof(leaf).sharding for leaf, flag in zip(leaves, flags, strict=True) if flag]
    split = next((sharding for sharding in shardings if sharding.spec[0] is not None), None)
    if split is None:
        # Under a mesh, an outer `vmap` may be the one that is split, so it must come here too.
        return (sequential_on_cpu(over) if jax.sharding.get_abstract_mesh().explicit_axes else over)(*leaves)
    part = PartitionSpec(split.spec[0])
    parts = tuple(part if flag else PartitionSpec() for flag in flags)
    leaves = [jax.reshard(leaf, split.update(spec=spec)) for leaf, spec in zip(leaves, parts, strict=True)]
    return jax.shard_map(over, mesh=split.mesh, in_specs=parts, out_specs=part, check_vma=False)(*leaves)
