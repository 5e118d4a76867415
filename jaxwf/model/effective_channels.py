"""The effective channels `G = H B`, from the streams' symbols to the receiver, in the form that is scored.

A rate depends only on the Gram matrix `A = Gᴴ G`, which is held as `A = M diag(w) Mᴴ`:

    precoder                          weights w        mixing matrix M
    U diag(√p) Vᴴ, with H's own U     λ p              V
    any B                             1                (H B)ᴴ

A is linear in the weights, so the derivative in a power or a gain stays finite where that is zero. Row k of M
belongs to stream k. Leaving the row out removes the stream, both as a signal and as interference.

In array shapes, B counts the channels of all slots and subcarriers, K the streams, and R the weights.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Inexact

from jaxwf._runtime.arrays import adjoint, matmul, safe_sqrt, with_value
from jaxwf.constellations import Constellation, Field, prelog
from jaxwf.information.receivers.base import Receiver
from jaxwf.information.vector.estimators import Estimate
from jaxwf.information.vector.sampling import Sampling

# Two columns of G count as orthogonal if the cosine of their angle is below this. Ignoring their interference
# changes a rate by about the square of the cosine in nats, which is one rounding error of float32. The margin
# is needed because rounding leaves a cosine of epsilon times the condition number of H.
_NEGLIGIBLE_COSINE = float(np.finfo(np.float32).eps) ** 0.5


class EffectiveChannels(NamedTuple):
    """The channels `G = diag(√weights) mixingᴴ`."""

    weights: Float[Array, "B R"]
    mixing: Inexact[Array, "B K R"]
    mode_snr: Float[Array, "B modes"]  # the squared singular values of G, before any stream was left out

    @classmethod
    def rotated(cls, snr: Float[Array, "... R"], rotations: Inexact[Array, "... K R"]) -> "EffectiveChannels":
        """The channels `diag(√snr) Vᴴ`."""
        snr = snr.reshape(-1, snr.shape[-1])
        return cls(snr, rotations.reshape(-1, *rotations.shape[-2:]), snr)

    @classmethod
    def scaled(cls, weights: Array | float, matrices: Inexact[Array, "... R K"]) -> "EffectiveChannels":
        """The channels `diag(√weights) matrices`, with `weights` that broadcast to `(..., R)`."""
        weights = jnp.broadcast_to(weights, matrices.shape[:-1]).astype(matrices.real.dtype)
        channels = cls.rotated(weights, adjoint(matrices))
        values = jnp.linalg.svd(lax.stop_gradient(channels.matrices()), compute_uv=False)
        return channels._replace(mode_snr=values**2)

    def of_streams(self, streams: np.ndarray) -> "EffectiveChannels":
        """The same channels with only these streams."""
        return self._replace(mixing=self.mixing[:, streams])

    def matrices(self) -> Inexact[Array, "B R K"]:
        return safe_sqrt(self.weights)[..., None] * adjoint(self.mixing)

    def gram(self) -> Inexact[Array, "B K K"]:
        return matmul(self.mixing * self.weights[:, None], adjoint(self.mixing))

    def stream_snr(self) -> Float[Array, "B K"]:
        """`Aₖₖ`, which is the SNR of stream k if no other stream interferes with it."""
        return ((self.mixing * self.mixing.conj()).real * self.weights[:, None]).sum(2)

    def interference(self) -> Bool[Array, "B K K"]:
        """For each two different streams, whether their columns of G are not orthogonal."""
        length = jnp.sqrt(self.stream_snr())
        overlap = abs(self.gram()) > _NEGLIGIBLE_COSINE * length[:, :, None] * length[:, None]
        return (overlap | overlap.mT) & ~np.eye(length.shape[1], dtype=bool)[None]

    def within_capacity(self, bits: Float[Array, " B"], field: Field) -> Array:
        """`bits`, cut to the Gaussian capacity, over which sampling error could lift them at low SNR."""
        capacity = prelog(field) / math.log(2) * jnp.log1p(self.mode_snr).sum(1)
        return with_value(jnp.minimum(bits, capacity), bits)

    def estimate(
        self,
        inputs: tuple[Constellation, ...],
        field: Field,
        receiver: Receiver,
        keys: Array,
        sampling: Sampling,
        with_mmse: bool = False,
    ) -> Estimate:
        """The receiver's Monte Carlo estimate.

        So that the rates of groups of streams add up, the bits have not gone through `at_least_zero`.
        """
        found = receiver.estimate(self.gram(), self.matrices(), inputs, field, keys, sampling, with_mmse)
        return found._replace(bits=self.within_capacity(found.bits, field))
