"""Division for quantities that may be zero, or as small as the joules of a real link."""

import jax
import jax.numpy as jnp
from jax import Array


def ratio(top: Array, bottom: Array) -> Array:
    """`top / bottom`, and zero where `bottom` is. Rescaled, because the derivative squares `bottom`."""
    some = bottom > 0
    unit = jax.lax.stop_gradient(jnp.where(some, bottom, 1))
    return jnp.where(some, (top / unit) / jnp.where(some, bottom / unit, 1), 0)
