"""The groups of streams that interfere with each other and with no other stream.

Up to the order of the streams, the Gram matrix has one diagonal block for each group, so the groups' rates
add up. That lets an array be scored whose joint alphabet is far too large to enumerate.

The groups are the connected sets of a graph. Its *links* say, for each channel and each two different
streams, whether the two may interfere.
"""

import dataclasses
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Int

from jaxwf._runtime.arrays import matmul
from jaxwf._runtime.tracing import is_traced
from jaxwf.constellations import Constellation
from jaxwf.information.receivers.base import Receiver
from jaxwf.information.vector.alphabet import joint_size
from jaxwf.model.problem import Problem, gains_shape, receiver_of

# An entry of V below this is the rounding of a zero, in float32 too. It carries 10⁻¹² of a mode's power.
_NEGLIGIBLE_ENTRY = 1e-6

Links = Bool[Array | np.ndarray, "B K K"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Groups:
    """Groups of two or more streams, all of which have the same constellations."""

    kinds: tuple[int, ...] = dataclasses.field(metadata={"static": True})  # see `_kinds`
    channels: Int[Array, " G"]  # counted over slots and subcarriers
    streams: Int[Array, "G size"]
    used: Bool[Array | np.ndarray, " G"]  # false for padding


def _kinds(inputs: tuple[Constellation, ...]) -> np.ndarray:
    """For each stream, the first one that has its constellation."""
    return np.array([inputs.index(stream) for stream in inputs])


def links_of_rotations(problem: Problem, rotations: Any) -> Links:
    """The links between the streams that V puts on a common mode. Concrete rotations stay on the host."""
    xp: Any = jnp if is_traced(rotations) else np
    shape = gains_shape(problem)
    support = (abs(xp.asarray(rotations)) > _NEGLIGIBLE_ENTRY).astype(np.float32)
    shared = (np.matmul if xp is np else matmul)(support, support.swapaxes(-1, -2)) > 0
    shared = xp.broadcast_to(shared, (*shape, shape[-1])).reshape(-1, shape[-1], shape[-1])
    return shared & ~np.eye(shape[-1], dtype=bool)[None]


def concrete_groups(
    problem: Problem, inputs: tuple[Constellation, ...], links: np.ndarray, cause: str
) -> list[Groups]:
    """Each channel's groups, of any size that can be enumerated. The error for others blames `cause`."""
    kinds, joined = _kinds(inputs), links | np.eye(len(inputs), dtype=bool)
    for _ in range((len(kinds) - 1).bit_length()):  # each squaring doubles the length of the chains followed
        joined = joined @ joined
    channels, firsts = np.nonzero((joined.argmax(2) == np.arange(len(kinds))) & (joined.sum(2) > 1))
    sets, which = np.unique(joined[channels, firsts], axis=0, return_inverse=True)

    alike: dict[tuple[int, ...], list[np.ndarray]] = {}
    for number, members in enumerate(sets):
        streams, where = sorted(np.flatnonzero(members), key=kinds.item), channels[which.ravel() == number]
        if not receiver_of(problem).is_estimable(own := [inputs[k] for k in streams]):
            raise ValueError(
                f"{cause} mixes {len(streams)} streams in slot "
                f"{where[0] // math.prod(gains_shape(problem)[1:-1])}, whose joint alphabet has "
                f"2^{math.log2(joint_size(own)):.3g} points, above the limit of 2^20. Bound the bits with "
                "information_bounds(H @ B, inputs), or rotate streams in small groups with "
                "optimize_precoders(problem, group_size=2) and score them on the channels they were made for."
            )
        rows = np.column_stack([where, np.tile(streams, (len(where), 1))])
        alike.setdefault(tuple(kinds[streams].tolist()), []).append(rows)
    groups = []
    for kind, parts in sorted(alike.items()):
        table: Any = np.vstack(parts)  # a channel and its streams in each row
        groups.append(Groups(kind, table[:, 0], table[:, 1:], np.ones(len(table), bool)))
    return groups


def traced_pairs(receiver: Receiver, inputs: tuple[Constellation, ...], links: Links) -> list[Groups]:
    """The pairs that traced `links` make. Larger groups are left out, which `covers` then detects.

    Shapes cannot depend on traced values. So for each two constellations, every channel gets room for as many
    pairs as their streams could form, and the unused places are padding.
    """
    kinds, stream, partner = _kinds(inputs), np.arange(len(inputs)), jnp.argmax(links, 2)
    has_one_link = links.sum(2) == 1
    is_paired, groups = has_one_link & jnp.take_along_axis(has_one_link, partner, 1), []
    for a, b in itertools.combinations_with_replacement(np.unique(kinds).tolist(), 2):
        room = (kinds == a).sum() // 2 if a == b else min((kinds == a).sum(), (kinds == b).sum())
        if not room or not receiver.is_estimable([inputs[a], inputs[b]]):
            continue
        leads = is_paired & (kinds == a)[None] & (jnp.asarray(kinds)[partner] == b)
        leads &= (stream[None] < partner) | (a != b)
        channel, first = np.arange(len(links)).repeat(room), jnp.argsort(~leads, axis=1)[:, :room].ravel()
        pairs = jnp.stack([first, partner[channel, first]], 1)
        groups.append(Groups((a, b), jnp.asarray(channel), pairs, leads[channel, first]))
    return groups


def covers(groups: list[Groups], links: Links) -> Bool[Array, ""]:
    """Whether every link lies within one of the `groups`, so that their rates do add up."""
    links = jnp.asarray(links)
    outside = links.sum()
    for group in groups:
        within = links[group.channels[:, None, None], group.streams[:, :, None], group.streams[:, None]]
        outside -= (within & group.used[:, None, None]).sum()
    return outside == 0
