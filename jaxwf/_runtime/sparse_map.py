"""Apply a costly batched function to only some rows of its argument, even if which rows they are is traced.

Shapes cannot depend on traced values. So the wanted rows are moved to the front, all rows are cut into chunks
of one size, and a `lax.cond` skips each chunk that has no wanted row.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool

# At most one chunk is partly wanted, so the work wasted is at most that of this share of all rows.
_CHUNKS = 64


@jax.custom_batching.custom_vmap
def _in_any_element(condition: Array) -> Array:
    """`condition`; under `vmap`, whether it holds for any element of the batch.

    A `lax.cond` on a batched condition would run both of its branches, and so skip nothing.
    """
    return condition


@_in_any_element.def_vmap
def _over_the_batch(size: int, batched: list, condition: Array) -> tuple[Array, bool]:
    return _in_any_element(condition.any(0) if batched[0] else condition), False


def sparse_map(function: Callable[[Any], Any], rows: Any, wanted: Bool[Array, " B"]) -> Any:
    """`function(rows)` in the `wanted` rows, and zeros in the others.

    Args:
        function: takes and returns pytrees of arrays with one row for each item, and treats rows separately.
        rows: its argument, with B rows. The function may also be given rows that are not wanted.
        wanted: which rows to compute.
    """
    count = len(wanted)
    size = -(-count // _CHUNKS)
    order = jnp.argsort(~wanted, stable=True)
    chunks = jnp.pad(order, (0, -count % size), mode="edge").reshape(-1, size)
    chunked = jax.tree.map(lambda leaf: leaf[chunks], rows)
    function = jax.jit(function)  # so that it is traced once, for its shapes and for the loop
    shapes = jax.eval_shape(function, jax.tree.map(lambda leaf: leaf[0], chunked))

    def zeros(_: Any) -> Any:
        return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)

    def one_chunk(chunk: tuple[Array, Any]) -> Any:
        is_needed, own = chunk
        return lax.cond(_in_any_element(is_needed), function, zeros, own)

    def in_place(leaf: Array) -> Array:
        leaf = leaf.reshape(-1, *leaf.shape[2:])[jnp.argsort(order)]
        return jnp.where(wanted.reshape(-1, *(1,) * (leaf.ndim - 1)), leaf, 0)

    return jax.tree.map(in_place, lax.map(one_chunk, (wanted[chunks[:, 0]], chunked)))
