"""An upper bound on the bits of any linear precoder."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwf._arrays import nan_unless
from jaxwf.constellations import prelog
from jaxwf.link import Link
from jaxwf.problem import Problem, require_problem
from jaxwf.waterfilling.levels import Allocation, allocate
from jaxwf.waterfilling.water import gaussian_streams, water_demand

_NEVER = 1e6  # a log level that nothing reaches, and that unlike infinity keeps derivatives finite


def _capped_water_filling(link: Link) -> Allocation:
    """Gaussian water-flowing in which each channel stops taking power once its capacity reaches `H(s)`."""
    demand = water_demand(gaussian_streams(), link.gains, link.budget)
    inputs = link.problem.inputs
    if not any(stream.is_gaussian for stream in inputs):
        # A channel's capacity is c Σ (level - activation)⁺ nats. That sum is the largest of its partial sums
        # over the m lowest activation levels, so it reaches H(s) / c at the least of their levels.
        entropy = sum(stream.entropy for stream in inputs) * math.log(2) / prelog(link.problem.field)
        lowest = jnp.sort(jnp.where(demand.scale > 0, demand.activation_level, _NEVER), axis=0)
        counts = np.arange(1, len(inputs) + 1, dtype=lowest.dtype)[:, None, None]
        ceiling = ((jnp.asarray(entropy, lowest.dtype) + jnp.cumsum(lowest, 0)) / counts).min(
            0, keepdims=True
        )
        demand = demand._replace(max_height=jnp.clip(ceiling - demand.activation_level, 0, demand.max_height))
    return allocate(demand, jnp.expm1, link.budget)


@jax.jit
def bound_and_powers(problem: Problem) -> tuple[Array, Array]:
    """The bound, and the powers `(K, F, N)` at which Gaussian inputs reach it."""
    link = Link.of(problem)
    found = _capped_water_filling(link)
    bits = prelog(problem.field) / math.log(2) * jnp.log1p(link.gains * found.powers).sum()
    return nan_unless(link.valid & found.converged, bits), found.powers


def upper_bound(problem: Problem) -> Array:
    """Total bits that no linear precoder exceeds.

    A channel carries no more than its Gaussian capacity, and no more than the entropy `H(s)` of its inputs.
    This is the most that the smaller of the two can sum to under the problem's energy constraints.
    """
    require_problem(problem)
    return bound_and_powers(problem)[0]
