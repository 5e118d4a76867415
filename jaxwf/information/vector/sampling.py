"""Symbols and noise from Owen-scrambled Sobol points."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxwf.information.vector.alphabet import Alphabet
from jaxwf.information.vector.sobol import BITS, directions_of

REPLICATES = 8


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sampling:
    """`REPLICATES` independent scrambles of `each` points, a power of two.

    `extent`, if given, holds a number of scrambles and a multiple of `each` to use instead. It may be traced,
    so that one compilation serves both the cheap steps of a search and its careful scoring.
    """

    each: int = dataclasses.field(metadata={"static": True})
    extent: tuple[Any, Any] | None = None

    @property
    def replicates(self) -> Any:
        return REPLICATES if self.extent is None else self.extent[0]

    def blocks(self, largest: int) -> tuple[Any, int]:
        """How many blocks a scramble has, and their size."""
        size = min(self.each, 1 << max(largest.bit_length() - 1, 0))
        return self.each // size * (1 if self.extent is None else self.extent[1]), size


class Draw(NamedTuple):
    """One block of samples: each half's index into its `Half`, and standard normal noise."""

    first: Int[Array, " S"]
    second: Int[Array, " S"]
    noise: Float[Array, "D S"]


def _reversed_bits(x: Array) -> Array:
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        x = ((x >> shift) & mask) | ((x & mask) << shift)
    return (x >> 16) | (x << 16)


def _mixed(x: Array) -> Array:
    """A bijection in which every output bit depends on every input bit (MurmurHash3's constants)."""
    x = (x ^ (x >> 16)) * np.uint32(0x85EBCA6B)
    x = (x ^ (x >> 13)) * np.uint32(0xC2B2AE35)
    return x ^ (x >> 16)


def scramble_seeds(key: Array, replicate: Array, dimensions: int) -> Array:
    """Three words for each dimension of one scramble. A hash, which compiles far faster than a PRNG."""
    seeds: Any = np.arange(1, 3 * dimensions + 1, dtype=np.uint32) * np.uint32(0x9E3779B9)
    for word in (*jax.random.key_data(key), replicate.astype(jnp.uint32)):
        seeds = _mixed(seeds + word) + seeds
    return jnp.reshape(seeds, (3, dimensions))


def sobol_block(seeds: Array, block: Array, size: int) -> Array:
    """Points `block × size` onwards of one scramble, as `(dimensions, size)` uint32; `size` is 2^k."""
    directions = directions_of(seeds.shape[-1])
    low = size.bit_length() - 1
    base = np.zeros((len(directions), 1), np.uint32)
    for column in directions.T[:low]:
        base = np.hstack([base, base ^ column[:, None]])
    chosen = (block.astype(jnp.uint32) >> np.arange(BITS - low, dtype=np.uint32)) & 1
    start = lax.reduce(directions[:, low:] * chosen[None], np.uint32(0), lax.bitwise_xor, (1,))
    x = base ^ start[:, None]
    # Each step lets a bit depend only on lower ones, which is a nested scramble of the reversed digits; the
    # random sums make every point uniform.
    add, factor, again = seeds[..., None]
    x = (x + add) * (factor | 1)
    x ^= x * np.uint32(0x9E3779BA)
    x = (x + again) * ((add >> 15) | 1)
    x ^= x * np.uint32(0x85EBCA6E)
    x ^= x * (factor & np.uint32(0xFFFFFFFC))
    return _reversed_bits(x)


def draw(alphabet: Alphabet, seeds: Array, block: Array, size: int, dtype: np.dtype) -> Draw:
    """One block. The last columns of `seeds` serve the factors, and the rest the noise."""
    bits = sobol_block(seeds, block, size)
    spare = max(32 - jnp.finfo(dtype).nmant, 0)  # digits that would round a point onto 0 or 1
    uniform = ((bits >> spare).astype(dtype) + 0.5) * 2.0 ** (spare - 32)
    rows = len(uniform) - sum(map(len, alphabet))
    coordinates = iter(uniform[rows:])
    indices = []
    for half in alphabet:
        index = jnp.zeros(size, jnp.int32)
        for factor in half:
            edges = jnp.cumsum(lax.stop_gradient(factor.probabilities))[:-1]
            coordinate = next(coordinates)
            if len(edges) < 32:  # written out, since that vectorises
                own = sum((coordinate >= edge).astype(jnp.int32) for edge in edges)
            else:
                own = jnp.searchsorted(edges, coordinate, side="right").astype(jnp.int32)
            index = index * len(factor.points) + own
        indices.append(index)
    return Draw(indices[0], indices[1], math.sqrt(2) * lax.erf_inv(2 * uniform[:rows] - 1))
