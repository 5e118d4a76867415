"""Fixed inputs whose tight bound also holds for every choice of an adaptive modulation.

The inputs enter the limits of `segments` and `mixtures` only through G(t), the largest sum rate of parallel
streams on a total SNR of t. So any inputs whose G is at least that of each choice will do. They are said to
*cover* the choices. G is concave, so one G lies above another if its conjugate does:

    G*(ν) = Σₖ max over t of [Iₖ(t) - ν t].

Usually one choice covers all the others. If none does, the streams of several choices are pooled. More
streams can only raise G, so that is still a bound, but a looser one.
"""

import collections
import dataclasses
import functools
import math
from typing import Any

import numpy as np

from jaxwf.constellations import Constellation, Field
from jaxwf.information.scalar.streams import CACHED_TABLES, Streams, table_of
from jaxwf.model.modulation import AdaptiveModulation, sent

# The values of -log ν at which conjugates are compared. They are 1% apart, and reach from an SNR of about
# -30 dB to saturation. At lower SNRs the inputs' variances decide, which are the slopes at zero.
_HEIGHTS: Any = np.geomspace(1e-3, 60, 1100)
# Conjugates this close count as equal. It is a tenth of the margin by which `sum_rate` rounds G* up.
_EQUAL = 1e-9


@functools.lru_cache(maxsize=CACHED_TABLES)
def _conjugate(stream: Constellation, field: Field) -> np.ndarray:
    """One stream's term of G* at the `_HEIGHTS`, in nats divided by the prelog."""
    streams = dataclasses.replace(Streams.of([stream], field), xp=np)
    snr = streams.snr(np.maximum(_HEIGHTS + np.log(streams.variance(_HEIGHTS)), 0))
    return np.asarray(streams.interpolated_bits(snr)) * math.log(2) / streams.prelog - np.exp(-_HEIGHTS) * snr


def covering_inputs(inputs: AdaptiveModulation, field: Field) -> tuple[Constellation, ...]:
    """Streams that cover every choice, pooled from the choices one by one."""

    def profile(streams: tuple[Constellation, ...]) -> np.ndarray:
        """G* at the `_HEIGHTS`, and then the slope of G at zero."""
        conjugate = sum((_conjugate(stream, field) for stream in streams), np.zeros_like(_HEIGHTS))
        variances = [table_of(stream).variance if not stream.is_gaussian else 1 for stream in streams]
        return np.append(conjugate, max(variances, default=0))

    pooled: collections.Counter[Constellation] = collections.Counter()
    # A choice with a large conjugate is likely to cover the others, so it comes first.
    for choice in sorted(map(sent, inputs.choices), key=lambda streams: -profile(streams).sum()):
        if (profile(choice) > profile(tuple(pooled.elements())) + _EQUAL).any():
            pooled |= collections.Counter(choice)
    return tuple(pooled.elements())
