"""Which streams are rotated together, and on which modes.

Rotation searches work in *rank order*: position r holds the r-th largest alphabet and the r-th strongest
mode, so that the identity is already the permutation that pairs them. The positions are divided into
*groups*, and V is block diagonal with one block per group. Groups do not interfere, so their rates add
exactly, and the estimator enumerates only the joint alphabet of one group at a time.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwf.constellations import Constellation

Bundle = tuple[tuple[int, ...], ...]
"""Groups with the same constellations, each as a tuple of positions. They share one call to the estimator."""

_BUNDLE_SHIFT = 24  # in a key's last word, the low 24 bits count a slot's groups, and the rest the bundles


def alphabet_size(stream: Constellation) -> float:
    """The number of points. Gaussian inputs count as largest."""
    return math.inf if stream.is_gaussian else stream.points.size


def ranked_streams(inputs: Sequence[Constellation]) -> list[int]:
    """The streams' indices from the largest alphabet to the smallest."""
    return sorted(range(len(inputs)), key=lambda k: -alphabet_size(inputs[k]))


def bundles(ranked: Sequence[Constellation], group_size: int) -> tuple[Bundle, ...]:
    """Divide the positions into groups of at most `group_size`, and bundle the groups that are alike.

    Positions are dealt out back and forth, which puts the strongest modes with the weakest: four positions
    give the pairs (0, 3) and (1, 2).
    """
    count = math.ceil(len(ranked) / group_size)
    groups: list[list[int]] = [[] for _ in range(count)]
    for position in range(len(ranked)):
        turn, place = divmod(position, count)
        groups[count - 1 - place if turn % 2 else place].append(position)
    alike: dict[tuple, list[tuple[int, ...]]] = {}
    for group in groups:
        alike.setdefault(tuple(ranked[position] for position in group), []).append(tuple(group))
    return tuple(tuple(bundle) for bundle in alike.values())


def slots_left(values: Array) -> Array:
    """For each slot of `(K, F, N)` values, the number of slots after it.

    Random keys are derived from this number because padding, which adds slots in front, does not change it.
    """
    return jnp.arange(values.shape[2], dtype=jnp.uint32)[::-1]


def keys(key: Array, slots_left: Array, subcarriers: int, bundle: Bundle, number: int) -> Array:
    """A random key for each row that `gather` gives for `bundle`, which is bundle `number` of the layout.

    A row's key depends on its slot, subcarrier and group, and not on the size of the problem. Those indices
    are simply added to the words of `key`. That is enough, since every consumer of a key hashes it first.
    """
    words = jax.random.key_data(key)
    within_slot = np.arange(subcarriers * len(bundle), dtype=np.uint32) + np.uint32(number << _BUNDLE_SHIFT)
    words = jnp.broadcast_to(words, (len(slots_left), len(within_slot), len(words)))
    words = words.at[..., 0].add(slots_left[:, None]).at[..., -1].add(within_slot[None])
    return jax.random.wrap_key_data(words.reshape(-1, words.shape[-1]), impl=jax.random.key_impl(key))


def gather(values: Array, bundle: Bundle) -> Array:
    """One row per group and channel: `(K, F, N)` values become `(N × F × groups, group size)`."""
    return values.T[..., np.array(bundle)].reshape(-1, len(bundle[0]))


def scatter(parts: Sequence[Array], layout: Sequence[Bundle], shape: tuple[int, ...]) -> Array:
    """The inverse of `gather` over all bundles; `shape` is `(K, F, N)`."""
    joined = jnp.concatenate([part.reshape(shape[2], shape[1], -1) for part in parts], -1)
    return joined[..., np.argsort(np.concatenate([np.ravel(bundle) for bundle in layout]))].T


def block_diagonal(blocks: Sequence[Array], layout: Sequence[Bundle], size: int) -> Array:
    """The groups' rotations as `(N × F, K, K)` matrices in rank order."""
    channels = len(blocks[0]) // len(layout[0])
    full = jnp.zeros((channels, size, size), blocks[0].dtype)
    for block, bundle in zip(blocks, layout, strict=True):
        index = np.array(bundle)
        full = full.at[:, index[:, :, None], index[:, None]].set(
            block.reshape(channels, -1, *block.shape[1:])
        )
    return full


def diagonal_blocks(full: Array, layout: Sequence[Bundle]) -> tuple[Array, ...]:
    """The inverse of `block_diagonal`."""
    indices = map(np.array, layout)
    return tuple(full[:, i[:, :, None], i[:, None]].reshape(-1, i.shape[1], i.shape[1]) for i in indices)
