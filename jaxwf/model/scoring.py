"""The bits of each slot on given effective channels, and their variance. `evaluation` checks the arguments.

Each choice of modulation scores the channels that use it, without its silent streams, in one of two ways:

- `_sampled` is a Monte Carlo estimate of all the streams together.
- `_grouped` samples each group of interfering streams, and takes quadrature for each stream on its own. It
  serves alphabets that are too large to enumerate, and channels in which no streams interfere.

Every channel has its own key, so the errors are independent and average out over the slots. Each choice is
compiled on its own, for all channels and a mask. So a new schedule of choices reuses the compiled code.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxwf._runtime.arrays import nan_unless, with_value
from jaxwf._runtime.compiling import compiled
from jaxwf._runtime.sparse_map import sparse_map
from jaxwf._runtime.tracing import is_traced
from jaxwf.constellations import Constellation, Field
from jaxwf.information.receivers.base import Receiver
from jaxwf.information.vector.sampling import Sampling
from jaxwf.model.effective_channels import EffectiveChannels
from jaxwf.model.modulation import AdaptiveModulation, Choice, choices_of, sent
from jaxwf.model.problem import Problem, gains_shape, receiver_of
from jaxwf.model.stream_groups import Groups, Links, concrete_groups, covers, traced_pairs


class Score(NamedTuple):
    """The bits of each channel or of each slot, with the radio on throughout, and their variance."""

    bits: Array
    variance: Array


class _Estimator(NamedTuple):
    """The static arguments of an estimate."""

    receiver: Receiver
    field: Field
    sampling: Sampling


class _Use(NamedTuple):
    """One choice, and the channels that use it."""

    choice: Choice
    chosen: Bool[Any, " B"] | None  # None for fixed inputs, which all channels use

    @property
    def streams(self) -> np.ndarray:
        """The indices of the streams that are not silent."""
        return np.flatnonzero([stream is not None for stream in self.choice])

    def own_links(self, links: Links) -> Links:
        """The links between the streams that are sent, in the channels that use this choice."""
        links = links[:, self.streams][:, :, self.streams]
        return links if self.chosen is None else links & self.chosen[:, None, None]

    def finished(self, receiver: Receiver, bits: Array, variance: Array) -> Score:
        """The score for the sum of the streams' rates, with zeros in the channels of other choices."""
        score = Score(receiver.at_least_zero(bits, sent(self.choice)), variance)
        return score if self.chosen is None else Score(*(jnp.where(self.chosen, own, 0) for own in score))


def _uses(problem: Problem, modulation: Any) -> Iterator[tuple[int, _Use]]:
    """The choices with their indices, except those of which it is known that no channel uses them."""
    if not isinstance(problem.inputs, AdaptiveModulation):
        yield 0, _Use(problem.inputs, None)
        return
    index = modulation.ravel().repeat(np.prod(gains_shape(problem)[modulation.ndim : -1], dtype=int))
    for number, choice in enumerate(choices_of(problem.inputs)):
        if is_traced(index) or (index == number).any():
            yield number, _Use(choice, index == number)


def _estimated(
    estimator: _Estimator,
    inputs: tuple[Constellation, ...],
    channels: EffectiveChannels,
    key: Array,
    wanted: Bool[Array, " B"] | None,
) -> Score:
    """The estimate of each channel. If only some are `wanted`, the others get zeros and cost no sampling."""
    receiver, field, sampling = estimator

    def estimate(rows: tuple[EffectiveChannels, Array]) -> Score:
        found = rows[0].estimate(inputs, field, receiver, rows[1], sampling)
        return Score(found.bits, found.stderr**2)

    keys = jax.random.split(key, len(channels.weights))
    if wanted is None:
        return estimate((channels, keys))
    # The native kernels draw no samples for a channel that is exactly zero.
    channels = channels._replace(mixing=jnp.where(wanted[:, None, None], channels.mixing, 0))
    return sparse_map(estimate, (channels, keys), wanted)


def _stream_bits(estimator: _Estimator, inputs: tuple[Constellation, ...], snr: Array) -> Float[Array, "B K"]:
    """The rate of each stream on a scalar channel with this `snr`, by quadrature."""
    return estimator.receiver.parallel_streams(inputs, estimator.field).bits(snr.T[:, None])[:, 0].T


@compiled(static_argnums=0, unless=lambda estimator, *_: not estimator.receiver.samples_natively)
def _sampled(
    estimator: _Estimator, use: _Use, channels: EffectiveChannels, key: Array, links: Links | None
) -> Score:
    """The estimate of all streams together. With `links`, a channel that has none takes quadrature."""
    inputs, channels = sent(use.choice), channels.of_streams(use.streams)
    bits, variance = _estimated(estimator, inputs, channels, key, use.chosen)
    if links is not None:
        # The derivatives stay those of the estimator: quadrature cannot see a change that adds interference.
        interferes = links.any((1, 2))
        exact = _stream_bits(estimator, inputs, channels.stream_snr()).sum(1)
        bits = with_value(jnp.where(interferes, bits, exact), bits)
        variance = jnp.where(interferes, variance, 0)
    return use.finished(estimator.receiver, bits, variance)


@functools.partial(jax.jit, static_argnums=0)
def _grouped(
    estimator: _Estimator,
    use: _Use,
    channels: EffectiveChannels,
    key: Array,
    groups: list[Groups] | None,
    links: Links | None,
) -> Score:
    """The sum over the groups and the streams on their own; NaN if any of the `links` lies outside a group.

    With None for `groups`, they are the pairs of the links. The MMSE matrix is block diagonal like the Gram
    matrix, so the first derivative also holds in directions that mix groups.
    """
    inputs, channels = sent(use.choice), channels.of_streams(use.streams)
    if groups is None:
        assert links is not None
        groups = traced_pairs(estimator.receiver, inputs, links)
    snr = channels.stream_snr()
    bits, variance, alone = jnp.zeros_like(snr[:, 0]), jnp.zeros_like(snr[:, 0]), jnp.ones_like(snr, bool)
    for number, group in enumerate(groups):
        members = group.channels[:, None], group.streams
        mixing = jnp.where(group.used[:, None, None], channels.mixing[members], 0)
        own = EffectiveChannels(channels.weights[group.channels], mixing, channels.mode_snr[group.channels])
        found = _estimated(
            estimator,
            tuple(inputs[k] for k in group.kinds),
            own,
            jax.random.fold_in(key, number),
            None if use.chosen is None else jnp.asarray(group.used),
        )
        bits = bits.at[group.channels].add(jnp.where(group.used, found.bits, 0))
        variance = variance.at[group.channels].add(jnp.where(group.used, found.variance, 0))
        alone = alone.at[members].min(~group.used[:, None])
    # A stream in a group is left out, since at zero SNR its bit-wise rate may be negative.
    bits += jnp.where(alone, _stream_bits(estimator, inputs, jnp.where(alone, snr, 0)), 0).sum(1)
    score = use.finished(estimator.receiver, channels.within_capacity(bits, estimator.field), variance)
    return score if links is None else score._replace(bits=nan_unless(covers(groups, links), score.bits))


@compiled(static_argnums=0)
def _by_slot(slots: int, parts: list[Score], valid: Array) -> Score:
    """Add up the choices' scores of each channel, and then the channels of each slot."""
    bits, variance = jax.tree.map(lambda first, *rest: sum(rest, first).reshape(slots, -1).sum(1), *parts)
    return Score(nan_unless(valid, bits), variance)


def _key_of_groups(problem: Problem, key: Array, number: int) -> Array:
    """The key for the groups of choice `number`. Those of all choices are counted from zero."""
    return jax.random.fold_in(key, number) if isinstance(problem.inputs, AdaptiveModulation) else key


def needs_groups(problem: Problem) -> bool:
    """Whether the joint alphabet of some choice is too large to enumerate."""
    return not all(receiver_of(problem).is_estimable(sent(choice)) for choice in choices_of(problem.inputs))


def rotated_score(
    problem: Problem,
    channels: EffectiveChannels,
    valid: Array,
    modulation: Any,
    links: Links | None,
    key: Array,
    sampling: Sampling,
    *,
    is_parallel: bool = False,
) -> Score:
    """Each slot's score for rotations V, which are sampled wherever the alphabet can be enumerated.

    Args:
        valid: whether the values of the arguments are valid. The bits are NaN otherwise.
        modulation: from `checked_modulation`.
        links: between the streams that share a mode. They are read only if the problem `needs_groups`.
        is_parallel: whether V is known to mix no streams, so that quadrature serves throughout.
    """
    estimator, parts = _Estimator(receiver_of(problem), problem.field, sampling), []
    for number, use in _uses(problem, modulation):
        inputs = sent(use.choice)
        if is_parallel or len(inputs) == 1 < len(use.choice):
            parts.append(_grouped(estimator, use, channels, key, [], None))
        elif estimator.receiver.is_estimable(inputs):
            parts.append(_sampled(estimator, use, channels, key, None))
        else:
            assert links is not None
            own: Any = use.own_links(links)
            groups = None if is_traced(own) else concrete_groups(problem, inputs, own, "`rotations`")
            parts.append(
                _grouped(estimator, use, channels, _key_of_groups(problem, key, number), groups, own)
            )
    return _by_slot(len(problem.energy), parts, valid)


def precoded_score(
    problem: Problem,
    channels: EffectiveChannels,
    valid: Array,
    modulation: Any,
    designed: Links | None,
    key: Array,
    sampling: Sampling,
) -> Score:
    """Each slot's score for any precoders. A channel whose streams do not interfere is scored by quadrature.

    The arguments are those of `rotated_score`. `designed` are the links that the precoders were made for.
    Traced channels hide their own groups, so groups larger than pairs are taken from these, and then checked.
    """
    estimator, parts = _Estimator(receiver_of(problem), problem.field, sampling), []
    links: Any = _interference(channels)
    # Under `grad` the links are concrete though the channels are not, and quadrature would miss derivatives.
    is_concrete = not is_traced((links, channels, problem.inputs))
    links = links if is_traced(links) else np.asarray(links)
    for number, use in _uses(problem, modulation):
        inputs, groups = sent(use.choice), None
        own: Any = use.own_links(links)
        if len(inputs) == 1 or (is_concrete and not is_traced(own) and not own.any()):
            parts.append(_grouped(estimator, use, channels, key, [], None))
        elif estimator.receiver.is_estimable(inputs):
            parts.append(_sampled(estimator, use, channels, key, own))
        else:
            known: Any = use.own_links(designed) if is_traced(own) and designed is not None else own
            if not is_traced(known) and (known is own or known.sum(2).max() > 1):
                groups = concrete_groups(problem, inputs, known, "On these channels, `solution`")
            parts.append(
                _grouped(estimator, use, channels, _key_of_groups(problem, key, number), groups, own)
            )
    return _by_slot(len(problem.energy), parts, valid)


_interference = compiled()(EffectiveChannels.interference)
