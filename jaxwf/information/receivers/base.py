"""What the solvers, the tables and the policies know of a receiver.

A receiver turns `y = G s + w` into bits. Its rate R depends on the channel only through the Gram matrix
`A = Gᴴ G`, and its gradient is a matrix Γ with

    dR = c tr(Γ dA),

where c is 1 / ln 2 in the complex field and half of that in the real one. For the mutual information, Γ is
the MMSE matrix. The gradient in A stays finite where a stream has no power, which the one in G does not.
"""

import abc
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Inexact

from jaxwf._runtime.arrays import with_value
from jaxwf.constellations import Constellation, Field, require_labels
from jaxwf.information.scalar.bitwise import BitwiseStreams
from jaxwf.information.scalar.streams import Streams
from jaxwf.information.vector.alphabet import MAX_JOINT_POINTS, joint_size, require_enumerable
from jaxwf.information.vector.dispatch import build_in_background, expects_native
from jaxwf.information.vector.estimators import Estimate
from jaxwf.information.vector.sampling import Sampling

_ROUNDING = 64  # epsilons for each stream: how far rounding can take a rate of zero below zero


class Receiver(abc.ABC):
    """A subclass sets the three flags and writes the two abstract methods. The rest follows from those."""

    decodes_bits: bool
    """Whether it decodes from one LLR for each bit, and not from the symbols' likelihoods. Its rate is then
    the BICM rate, or generalised mutual information, and the constellations need bit labels."""

    enumerates: bool
    """Whether it sums over the joint alphabet of the streams, on the kernels of `information.vector`. That
    limits how many streams may interfere. Otherwise its estimator is plain JAX, for any number of them."""

    is_concave: bool
    """Whether its rate is concave in the powers, for fixed rotations."""

    @staticmethod
    @abc.abstractmethod
    def estimate(
        gram: Inexact[Array, "B K K"],
        channel: Inexact[Array, "B rx K"],
        inputs: tuple[Constellation, ...],
        field: Field,
        keys: Array,
        sampling: Sampling,
        with_mmse: bool,
    ) -> Estimate:
        """The rate of each channel in bits, its standard error, and Γ if `with_mmse`.

        The derivative goes through `gram` alone; `channel` is one factor of it, for drawing samples. The rate
        is taken before `at_least_zero`, so that the rates of separate groups of streams add up.
        """

    @abc.abstractmethod
    def cost_per_sample(self, inputs: Sequence[Constellation]) -> float:
        """The time of one Monte Carlo sample, in units of about a quarter of a nanosecond."""

    def require_inputs(self, inputs: Sequence[Constellation]) -> None:
        for stream in inputs if self.decodes_bits else ():
            require_labels(stream)

    def is_estimable(self, inputs: Sequence[Constellation]) -> bool:
        """Whether the rate of these streams can be sampled when they interfere."""
        return not self.enumerates or joint_size(inputs) <= MAX_JOINT_POINTS

    def require_estimable(self, inputs: Sequence[Constellation]) -> None:
        if self.enumerates:
            require_enumerable(inputs)

    @property
    def samples_natively(self) -> bool:
        """Whether `estimate` is expected to spend its time in the native kernel, and not in JAX code."""
        return self.enumerates and expects_native()

    def prepare(self, dtype: np.dtype) -> None:
        """Begin to build the native kernel that `estimate` will need, if it needs one."""
        if self.enumerates:
            build_in_background(dtype, bitwise=self.decodes_bits)

    def parallel_streams(self, inputs: Sequence[Constellation], field: Field) -> Streams | BitwiseStreams:
        """Streams that do not interfere, with their `bits` and their Γ as `mmse`, from quadrature.

        An equaliser changes nothing there, so all receivers that decode bits have the same rate.
        """
        return (BitwiseStreams if self.decodes_bits else Streams).of(inputs, field)

    def parallel_rate(
        self, snr: Float[Array, "K F N"], inputs: Sequence[Constellation], field: Field
    ) -> Float[Array, "F N"]:
        """The bits of each channel whose K streams do not interfere."""
        return self.at_least_zero(self.parallel_streams(inputs, field).bits(snr).sum(0), inputs)

    def can_be_negative(self, inputs: Sequence[Constellation]) -> bool:
        """Whether `H(s) - Σᵢ H(bᵢ | y)` can be. That takes bits which depend on each other, and the bits of
        the built-in constellations are independent."""
        return self.decodes_bits and any(stream.name == "custom" for stream in inputs)

    def is_cut_off(self, bits: Array, inputs: Sequence[Constellation]) -> Array:
        """Whether a channel whose streams add up to `bits` carries nothing, even with a little more power."""
        return (bits < -_ROUNDING * len(inputs) * jnp.finfo(bits.dtype).eps) & self.can_be_negative(inputs)

    def at_least_zero(self, bits: Array, inputs: Sequence[Constellation]) -> Array:
        """The `[·]⁺` in a BICM rate. An estimate just below a true rate of zero keeps its derivative."""
        if not self.decodes_bits:
            return bits
        return jnp.where(self.is_cut_off(bits, inputs), 0, with_value(jnp.maximum(bits, 0), bits))

    def gradient_ceiling(self, inputs: Sequence[Constellation]) -> float:
        """The most that Γ can be, as a multiple of a Gaussian input's MMSE matrix.

        No input has a larger MMSE than a Gaussian one, and a BICM rate's Γ has one such term for each bit.
        """
        return sum(math.log2(stream.points.size) for stream in inputs) if self.decodes_bits else 1
