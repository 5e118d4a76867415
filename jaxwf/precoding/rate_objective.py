"""The rate of the problem's receiver, in bits, as an objective for the ascent.

A channel's information depends only on the Gram matrix `A = V X Vᴴ`, the paper's Z, where `X = diag(λ p)`
holds the modes' SNRs. `dI = c tr(E dA)`, with `E` the MMSE matrix. So with `Ẽ = VᴴEV`, one estimate of `E`
gives both gradients:

    ∂I/∂pₖ = c λₖ Ẽₖₖ          Ω = c (ẼX - XẼ), the steepest direction of V exp(Ω)

In bits, c is 1 / ln 2 in the complex field and half of that in the real one. The other receivers' rates also
depend only on A, and their gradient Γ in A takes the place of E (see `information.receivers`).
"""

import dataclasses
import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxwf._runtime.arrays import adjoint, matmul
from jaxwf.constellations import Constellation, Field, prelog
from jaxwf.information.receivers.base import Receiver
from jaxwf.information.vector.estimators import Estimate
from jaxwf.information.vector.sampling import REPLICATES, Sampling
from jaxwf.model.evaluation import rotated_estimate
from jaxwf.model.problem import receiver_of
from jaxwf.precoding import groups
from jaxwf.precoding.coordinates import Coordinates
from jaxwf.precoding.objective import Evaluation, Point, weighted
from jaxwf.precoding.unitary import from_tangent, to_tangent

# A step takes one Sobol scramble. Scoring takes eight, each this many times as long: 16 times the samples.
_SCORING_LENGTH = 2
_PIECE_WORK = 8e9  # in the units of `cost_per_sample`: about two seconds, the most that Ctrl-C waits
# Estimates of Ẽₖₖ are clipped at this multiple of the receiver's `gradient_ceiling` over 1 + x. Rounding can
# take an estimate beyond the true ceiling at high SNR.
_MMSE_CEILING = 2
# A factor on the modelled decay of a saturating MMSE. It errs towards a short step, which is safe.
_SATURATION_MARGIN = 1.5
_LEAST_DECAY = 1e-4  # per unit of power, so that a stream with a nearly linear rate has a bounded step
_LEAST_GRADIENT = 1e-7  # so that a stream that is saturated to rounding still has a finite step
_LEAST_GAIN = 1e-25  # below this a mode is dead: its step would overflow in float32
_TINY = 1e-12  # keeps a logarithm or a quotient finite


def prelog_in_bits(field: Field) -> float:
    """The factor c in `dI = c tr(E dA)`, for I in bits."""
    return prelog(field) / math.log(2)


def mode_gradients(snr: Array, rotations: Array, mmse: Array, field: Field) -> tuple[Array, Array]:
    """Each mode's MMSE, `Ẽₖₖ`, and the gradient of the bits in V."""
    mode_mmse = matmul(matmul(adjoint(rotations), mmse), rotations)  # Ẽ
    turn = prelog_in_bits(field) * mode_mmse * (snr[:, None] - snr[..., None])  # Ω
    return jnp.diagonal(mode_mmse, axis1=1, axis2=2).real, from_tangent(rotations, turn)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class RateObjective:
    """The total bits. Each channel has its own samples, so that the channels' errors average out."""

    gains: Float[Array, "K F N"]
    inputs: tuple[Constellation, ...]
    sampling: Sampling
    slots_left: Array  # selects each slot's samples, which thus stay the same when the slots are split up
    field: Field = dataclasses.field(metadata={"static": True})
    receiver: Receiver = dataclasses.field(metadata={"static": True})
    # An empty layout means V = I. The streams are then parallel, and their rate comes from quadrature.
    layout: tuple[groups.Bundle, ...] = dataclasses.field(metadata={"static": True})
    scoring_blocks: Any = np.int32(_SCORING_LENGTH)  # the blocks per scramble that `for_scoring` takes

    is_separable = True

    @property
    def is_slow_unoptimised(self) -> bool:
        return not self.receiver.samples_natively and bool(self.layout)

    @classmethod
    def of(cls, coordinates: Coordinates, samples: int) -> "RateObjective":
        """The rate, estimated from one Sobol scramble of `samples` points, a power of two."""
        problem, gains = coordinates.prepared.problem, coordinates.gains
        sampling = Sampling(samples, (np.int32(1), np.int32(1)))
        return cls(
            gains,
            coordinates.inputs,
            sampling,
            groups.slots_left(gains),
            problem.field,
            receiver_of(problem),
            coordinates.layout,
        )

    def with_samples(self, samples: int, block: int) -> "RateObjective":
        """Take `samples` points in blocks of at most `block`. Compiled code depends only on their size."""
        blocks = max(samples // block, 1)
        sampling = Sampling(min(samples, block), (np.int32(1), np.int32(blocks)))
        return dataclasses.replace(self, sampling=sampling, scoring_blocks=np.int32(_SCORING_LENGTH * blocks))

    def for_scoring(self) -> "RateObjective":
        sampling = Sampling(self.sampling.each, (np.int32(REPLICATES), self.scoring_blocks))
        return dataclasses.replace(self, sampling=sampling)

    def cost_per_channel(self) -> float:
        """The cost of one sample in every group of a channel."""
        return sum(
            len(bundle) * self.receiver.cost_per_sample([self.inputs[k] for k in bundle[0]])
            for bundle in self.layout
        )

    def in_slots(self, own: slice) -> Self:
        """The objective of a range of slots. It is cut on the host, which compiles nothing."""
        gains, slots_left = jax.device_get((self.gains, self.slots_left))
        return dataclasses.replace(self, gains=gains[..., own], slots_left=slots_left[own])

    def pieces(self, point: Point) -> list[tuple["RateObjective", Point]]:
        if not self.layout:
            return [(self, point)]
        _, subcarriers, slots = self.gains.shape
        samples = self.sampling.each * math.prod(map(int, self.sampling.extent or ()))
        length = max(int(_PIECE_WORK / (subcarriers * samples * self.cost_per_channel())), 1)
        if length >= slots:
            return [(self, point)]
        length = 1 << (length.bit_length() - 1)  # so that few shapes are compiled
        powers, rotations = jax.device_get(point)

        def piece(own: slice) -> tuple["RateObjective", Point]:
            blocks = [v.reshape(slots, -1, *v.shape[1:])[own].reshape(-1, *v.shape[1:]) for v in rotations]
            return self.in_slots(own), Point(powers[..., own], tuple(blocks))

        return [piece(slice(first, first + length)) for first in range(0, slots, length)]

    def _estimates(self, point: Point, key: Array, with_mmse: bool) -> list[Estimate]:
        """One Monte Carlo estimate per bundle, with a row for each of its groups in each channel."""
        estimates = []
        for number, (bundle, rotations) in enumerate(zip(self.layout, point.rotations, strict=True)):
            snr = groups.gather(self.gains * point.powers, bundle)
            keys = groups.keys(key, self.slots_left, self.gains.shape[1], bundle, number)
            inputs = tuple(self.inputs[position] for position in bundle[0])
            estimates.append(
                rotated_estimate(
                    snr, rotations, inputs, self.field, self.receiver, keys, self.sampling, with_mmse
                )
            )
        return self._cut_off(estimates) if self.receiver.can_be_negative(self.inputs) else estimates

    def _cut_off(self, estimates: list[Estimate]) -> list[Estimate]:
        """The `[·]⁺` of a BICM rate: a channel whose groups sum to below zero has no bits or gradient."""
        channels = math.prod(self.gains.shape[1:])
        totals = sum(estimate.bits.reshape(channels, -1).sum(1) for estimate in estimates)
        kept = ~self.receiver.is_cut_off(jnp.asarray(totals), self.inputs)

        def masked(values: Array) -> Array:
            return jnp.where(kept[:, None], values.reshape(channels, -1), 0).reshape(values.shape)

        return jax.tree.map(masked, estimates)

    def _parallel(self, snr: Array) -> tuple[Float[Array, "F N"], Array]:
        """Each channel's bits by quadrature, and each stream's MMSE."""
        streams = self.receiver.parallel_streams(self.inputs, self.field)
        bits = streams.bits(snr).sum(0)
        mmse = jnp.where(self.receiver.is_cut_off(bits, self.inputs)[None], 0, streams.mmse(snr))
        return self.receiver.at_least_zero(bits, self.inputs), mmse

    def value(self, point: Point, key: Array, duty: Array | None = None) -> Array:
        if self.layout:
            # This takes as many samples as `for_scoring`, but their number is static, which a derivative in a
            # constellation needs.
            static = dataclasses.replace(self, sampling=Sampling(_SCORING_LENGTH * self.sampling.each))
            terms = tuple(estimate.bits for estimate in static._estimates(point, key, False))
        else:
            terms = (self._parallel(self.gains * point.powers)[0].T,)
        return jnp.stack([bits.sum() for bits in (terms if duty is None else weighted(terms, duty))]).sum()

    def __call__(self, point: Point, key: Array) -> Evaluation:
        """The bits and both gradients. The `curvature_sample` is each mode's MMSE, `Ẽₖₖ`."""
        snr, c = self.gains * point.powers, prelog_in_bits(self.field)
        if not self.layout:
            bits, mmse = self._parallel(snr)
            return Evaluation((bits.T,), (jnp.zeros_like(bits).T,), c * self.gains * mmse, (), mmse)

        estimates = self._estimates(point, key, True)
        diagonals, rotation_gradient = [], []
        for bundle, rotations, estimate in zip(self.layout, point.rotations, estimates, strict=True):
            diagonal, gradient = mode_gradients(
                groups.gather(snr, bundle), rotations, estimate.mmse, self.field
            )
            diagonals.append(diagonal)
            rotation_gradient.append(gradient)
        ceiling = _MMSE_CEILING * self.receiver.gradient_ceiling(self.inputs) / (1 + snr)
        mmse = jnp.clip(groups.scatter(diagonals, self.layout, snr.shape), 0, ceiling)
        return Evaluation(
            terms=tuple(estimate.bits for estimate in estimates),
            variances=tuple(estimate.stderr**2 for estimate in estimates),
            power_gradient=c * self.gains * mmse,
            rotation_gradient=tuple(rotation_gradient),
            curvature_sample=mmse,
        )

    def inverse_curvature(self, powers: Array, mean_sample: Array, least_gradient: Array) -> Array:
        """The curvature is the gradient times its rate of decay, `-d log mmse / dp`.

        A Gaussian input has `mmse = 1 / (1 + x)`, which decays at the rate `λ mmse`. A finite input
        saturates, which is modelled as `mmse = exp(-a x) / (1 + x)`. The `a` that fits the estimated MMSE
        adds `λ a` to the rate of decay. The sum is capped at λ, its value at zero power, because near zero
        power the sampling noise makes the fit of `a` arbitrary.
        """
        mmse, snr, c = mean_sample, self.gains * powers, prelog_in_bits(self.field)
        a = -jnp.log(jnp.clip(mmse * (1 + snr), _TINY, 1)) / jnp.maximum(snr, _TINY)
        decay = self.gains * jnp.minimum(mmse + _SATURATION_MARGIN * a, 1)
        gradient = jnp.maximum(c * self.gains * mmse, least_gradient)
        gradient = jnp.maximum(gradient, c * _LEAST_GRADIENT * jnp.minimum(self.gains, 1))
        return jnp.where(self.gains > _LEAST_GAIN, 1 / (gradient * jnp.maximum(decay, _LEAST_DECAY)), 0)

    def rotation_gain(self, point: Point, evaluation: Evaluation, key: Array) -> Array:
        """`slope² / (2 curvature)` for each pair of modes, where the slope in the angle is `2 |Ωⱼₖ|`.

        With d the difference of their SNRs, turning modes j and k has a curvature of about
        `2 c d (d Ẽⱼⱼ Ẽₖₖ + |Ẽⱼⱼ - Ẽₖₖ|)`: that of a constant posterior covariance, with both terms adding.
        In truth they partly cancel near an optimum, so the gain can be a few times too small.
        """
        gain, c = jnp.zeros((), point.powers.dtype), prelog_in_bits(self.field)
        for bundle, rotations, gradient in zip(
            self.layout, point.rotations, evaluation.rotation_gradient, strict=True
        ):
            snr = groups.gather(self.gains * point.powers, bundle)
            mmse = groups.gather(evaluation.curvature_sample, bundle)
            d = abs(snr[:, None] - snr[..., None])
            curvature = (
                2 * c * d * (d * mmse[:, None] * mmse[..., None] + abs(mmse[:, None] - mmse[..., None]))
            )
            # Ω holds each pair twice, which supplies the factor 2 of `(2 |Ωⱼₖ|)² / 2`.
            gain += (abs(to_tangent(rotations, gradient)) ** 2 / (curvature + c * _TINY)).sum()
        return gain

    def scale(self, point: Point, evaluation: Evaluation, key: Array) -> Array:
        return evaluation.value
