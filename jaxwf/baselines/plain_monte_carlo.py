"""The plain baseline: mutual information as a good JAX user would write it.

For M equally likely symbol vectors, it draws `s` and the noise `w` independently, and averages

    log M - log Σ exp((|w|² - |y - G s'|²) / 2),      y = G s + w,

where the sum is over all `s'`. The benchmarks and `jaxwf check-device` time the estimator against it.
"""

import itertools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwf.constellations import Constellation


def symbol_table(inputs: Sequence[Constellation]) -> np.ndarray:
    """The joint alphabet, with a row for each symbol vector and a column for each stream."""
    return np.array(list(itertools.product(*(stream.points for stream in inputs))))


def plain_bits(channel: Array, key: Array, symbols: Array, samples: int) -> Array:
    """The estimate in bits for one channel, where `symbols` is the `symbol_table` of its inputs."""
    images = jnp.matmul(symbols, channel.T, precision="highest")
    if jnp.iscomplexobj(images):  # real arithmetic is the faster way to do the complex field
        images = math.sqrt(2) * jnp.hstack([images.real, images.imag])
    pick, shake = jax.random.split(key)
    noise = jax.random.normal(shake, (samples, images.shape[1]), images.dtype)
    received = images[jax.random.randint(pick, (samples,), 0, len(symbols))] + noise
    log_likelihood = jnp.matmul(received, images.T, precision="highest") - 0.5 * (images**2).sum(1)[None]
    own = 0.5 * ((received**2).sum(1) - (noise**2).sum(1))
    return (jnp.mean(own - jax.nn.logsumexp(log_likelihood, 1)) + math.log(len(symbols))) / math.log(2)
