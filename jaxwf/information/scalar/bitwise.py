"""The BICM rate of the scalar channel and its derivative in the SNR, as interpolants.

A receiver that computes one LLR for each of a symbol's m bits gets the BICM rate, or generalised mutual
information, which the public functions call the bit-wise rate:

    R = H(s) - Σᵢ H(bᵢ | y) = Σᵢ I(bᵢ; y) - redundancy.

The *redundancy* of the labels, `Σᵢ H(bᵢ) - H(s)`, is zero if the bits are independent.

By the chain rule, `I(bᵢ; y) = I(s; y) - I(s; y | bᵢ)`. Given the value of a bit, s is drawn from the *subset*
of the points whose labels have that value. Apply the I-MMSE relation to each term: the derivative of R in
nats is the prelog times

    Γ = m × mmse - Σ P(subset) × mmse(subset),

where the sum is over both values of every bit. So the quadrature of the MMSE gives the BICM rate too.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxwf._runtime.tracing import is_traced
from jaxwf.constellations import Constellation, Factor, Field, factor_labels, real_factor
from jaxwf.information.scalar import quadrature
from jaxwf.information.scalar.piecewise import Piecewise, choose, fit, merge
from jaxwf.information.scalar.streams import CACHED_TABLES, Streams, table_of
from jaxwf.information.scalar.tables import ScalarTable, fit_nats_ratio

_ROUNDING = 1e-13  # a redundancy below this many nats is float64 rounding, and counts as zero


class _BicmTable(NamedTuple):
    """The BICM rate of one factor, and its derivative."""

    # The factor's table, but with `Σᵢ I(bᵢ; y)` as its information and `Σᵢ H(bᵢ)` as its entropy.
    table: ScalarTable
    slope_ratio: Piecewise  # Γ / mmse, as a function of snr; it lies between 0 and m
    redundancy: Any  # in nats


def _centred(points: Any, probabilities: Any) -> Factor:
    """A subset of points as a factor of its own, with probabilities that sum to one and a mean of zero."""
    probabilities = probabilities / probabilities.sum()
    return Factor(points - (probabilities @ points)[None], probabilities)


def _subset_mmse_ratio(factor: Factor, subsets: Sequence[np.ndarray]) -> Callable[[Any, Any], Any]:
    """The function `(snr, log mmse) -> Σ P(subset) × mmse(subset) / mmse`, with `mmse` the whole factor's.

    The ratio is formed from logarithms, because both MMSEs underflow at high SNR.
    """
    xp = jnp if is_traced(factor) else np

    def term(members: Any) -> Callable[[Any, Any], Any]:
        points, probabilities = factor.points[members], factor.probabilities[members]
        subset = _centred(points, probabilities)
        weight = probabilities.sum() * quadrature.variance(subset)
        neg_log_mmse = quadrature.neg_log_mmse_function(subset)
        return lambda snr, log_mmse: weight * xp.exp(-neg_log_mmse(snr) - log_mmse)

    subsets = [members for members in subsets if len(members) > 1]  # a single point is known without error
    # A traced factor keeps its unused points, so all subsets have one size and can share compiled code.
    if subsets and is_traced(factor):
        return lambda *at: lax.map(lambda members: term(members)(*at), np.stack(subsets)).sum(0)
    terms = [term(members) for members in subsets]
    return lambda snr, log_mmse: sum((own(snr, log_mmse) for own in terms), 0 * snr)


def _build(constellation: Constellation) -> _BicmTable:
    factor, labels = real_factor(constellation)[0], factor_labels(constellation)
    table, xp = table_of(constellation), jnp if is_traced(factor) else np
    subsets = [np.flatnonzero(column == bit) for column in labels.T for bit in np.unique(column)]

    def log_mmse(snr: Any) -> Any:
        return xp.log(table.variance) - snr * table.mmse_ratio(snr, xp)

    def ratio(snr: Any) -> Any:
        """Γ / mmse, held constant beyond saturation, where a difference of logarithms is mostly rounding."""
        snr = xp.minimum(snr, table.saturation_snr)
        positions: Any = slice(None)
        if xp is np:  # run the quadrature only once for all the SNRs that were clipped
            snr, positions = np.unique(snr, return_inverse=True)
        return (labels.shape[1] - subset_ratio(snr, log_mmse(snr)))[positions]

    with jax.default_matmul_precision("highest"):
        subset_ratio = _subset_mmse_ratio(factor, subsets)
        slope_ratio, knots = fit(ratio, table.mmse_ratio.unit, xp)
        nats_ratio = fit_nats_ratio(
            lambda snr: slope_ratio(snr, xp) * xp.exp(log_mmse(snr)), knots, table.mmse_ratio.unit, xp
        )
    bit_probabilities = xp.stack([factor.probabilities[members].sum() for members in subsets])
    entropy = -(bit_probabilities * xp.log(bit_probabilities)).sum()
    redundancy = entropy - table.entropy
    if xp is np and redundancy < _ROUNDING:
        redundancy = 0 * redundancy
    return _BicmTable(table._replace(nats_ratio=nats_ratio, entropy=entropy), slope_ratio, redundancy)


_cached = functools.lru_cache(maxsize=CACHED_TABLES)(_build)


@dataclasses.dataclass(frozen=True, eq=False)
class BitwiseStreams:
    """The BICM rates of K parallel streams, with the `bits` and `mmse` methods of `Streams`.

    If the streams' constellations differ, the methods take arrays of shape `(K, F, N)`.
    """

    streams: Streams  # built on `_BicmTable.table`, so its information is `Σᵢ I(bᵢ; y)`
    slope_ratio: Piecewise
    redundancy: Any  # of each stream, in bits

    @classmethod
    def of(cls, inputs: Sequence[Constellation], field: Field) -> "BitwiseStreams":
        distinct = list(dict.fromkeys(inputs))
        tables = {stream: _build(stream) if is_traced(stream) else _cached(stream) for stream in distinct}
        streams = Streams.tabulated(inputs, field, lambda stream: tables[stream].table)
        ratios = [tables[stream].slope_ratio for stream in distinct]
        # A stream's redundancy is that of its factor, times the number of copies of the factor.
        redundancies = [real_factor(s)[1] * tables[s].redundancy / math.log(2) for s in distinct]
        if len(distinct) == 1:
            return cls(streams, ratios[0], redundancies[0])
        choice = np.array([distinct.index(stream) for stream in inputs])[:, None, None]
        xp = jnp if is_traced(distinct) else np
        return cls(streams, merge(ratios, choice, xp), choose(redundancies, choice, xp))

    def mmse(self, snr: Array) -> Array:
        """Γ, which takes the place of the MMSE as the derivative of the rate."""
        ratio = self.slope_ratio(jnp.asarray(self.streams.snr_scale, snr.dtype) * snr)
        return jnp.where(ratio > 0, ratio, 0) * self.streams.mmse(snr)

    def bits(self, snr: Array) -> Array:
        """Each stream's BICM rate in bits, which is negative at low SNR if the labels have redundancy.

        The caller adds up the streams of a channel, and clips only that sum at zero.
        """
        return self.streams.bits_with_slope(self.mmse, snr) - jnp.asarray(self.redundancy, snr.dtype)
