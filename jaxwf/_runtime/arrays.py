"""Small operations on arrays that JAX lacks, most of them for keeping derivatives finite or exact."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

# GPUs round float32 products to TF32 unless told otherwise, which is too coarse for likelihoods.
matmul = functools.partial(jnp.matmul, precision="highest")
einsum = functools.partial(jnp.einsum, precision="highest")


def on_device(values: Any) -> Array:
    """`jnp.asarray`, without the small program that it compiles for each shape of NumPy array.

    The values are copied first, because a CPU would otherwise share the memory of the caller's array.
    """
    return values if isinstance(values, Array) else jax.device_put(np.array(values))


def adjoint(matrix: Array) -> Array:
    """The conjugate transpose of the last two axes."""
    return jnp.conj(jnp.swapaxes(matrix, -1, -2))


def row_sum(rows: Array, few: int = 8) -> Array:
    """`rows.sum(0)`. Up to `few` rows are added explicitly, which XLA vectorises far better."""
    return sum(rows[1:], rows[0]) if len(rows) <= few else rows.sum(0)


def safe_sqrt(x: Array) -> Array:
    """A square root whose derivative at zero is zero and not infinite."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


def is_zero(tangents: Any) -> bool:
    """Whether all of `tangents` are symbolic zeros, so that a custom derivative rule can skip them."""
    return all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangents))


def instantiated(tangents: Any, primals: Any) -> Any:
    """`tangents` with arrays in place of symbolic zeros, as `jax.jvp` needs them."""
    return jax.tree.map(lambda t, x: jnp.zeros_like(x) if is_zero(t) else t, tangents, primals)


def with_value(value: Array, surrogate: Array) -> Array:
    """An array that equals `value` but has the derivatives of `surrogate`.

    If nothing is differentiated, the surrogate is not computed.
    """
    dtype = jnp.result_type(value, surrogate)
    return _with_value(*jnp.broadcast_arrays(jnp.asarray(value, dtype), jnp.asarray(surrogate, dtype)))


@jax.custom_jvp
def _with_value(value: Array, surrogate: Array) -> Array:
    return value


_with_value.defjvp(lambda primals, tangents: (_with_value(*primals), tangents[1]))


def nan_unless(valid: Array, value: Array) -> Array:
    """`value` where `valid`, and NaN elsewhere. It multiplies, so that the derivatives are NaN too."""
    return value * jnp.where(valid, 1, jnp.nan).astype(value.dtype)
