"""The plain baseline: mutual information as a good JAX user would write it."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxwf as wf


def symbol_table(inputs: list[wf.Constellation]) -> np.ndarray:
    return np.array(list(itertools.product(*(stream.points for stream in inputs))))


def plain_bits(channel: Array, key: Array, symbols: Array, samples: int) -> Array:
    images = jnp.matmul(symbols, channel.T, precision="highest")
    if jnp.iscomplexobj(images):  # real arithmetic is the faster way to do the complex field
        images = math.sqrt(2) * jnp.hstack([images.real, images.imag])
    pick, shake = jax.random.split(key)
    noise = jax.random.normal(shake, (samples, images.shape[1]), images.dtype)
    received = images[jax.random.randint(pick, (samples,), 0, len(symbols))] + noise
    log_likelihood = jnp.matmul(received, images.T, precision="highest") - 0.5 * (images**2).sum(1)
    own = 0.5 * ((received**2).sum(1) - (noise**2).sum(1))
    return (jnp.mean(own - jax.nn.logsumexp(log_likelihood, 1)) + math.log(len(symbols))) / math.log(2)
