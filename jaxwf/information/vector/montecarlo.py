"""Information and MMSE matrix of real channels with finite inputs, by randomised quasi-Monte Carlo.

The estimate is `H(x) - E[H(x | y)]`, and the MMSE matrix is the mean posterior covariance. `moments`

1. plans each channel's kernel and variance reduction;
2. averages over several independent scrambles of Sobol points;
3. takes the scrambles' mean as the estimate, and their spread as its error.

Nothing here is differentiated; `derivatives` adds the rules.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxwf.information.vector import loops
from jaxwf.information.vector.alphabet import Alphabet, Half, half_sizes, input_entropy
from jaxwf.information.vector.plan import LOW_SNR, Plan, make_plan
from jaxwf.information.vector.sampling import REPLICATES, Sampling

# Student's t with 7 degrees of freedom over the normal quantile, so that ±1.96 stderr is a 95% interval.
_STUDENT_FACTOR = 2.3646 / 1.96
_PLANNING_ARRAY_SIZE = 2**20  # a plan looks at every joint point, so this bounds its memory: 8 MiB in float64


class Moments(NamedTuple):
    nats: Float[Array, " B"]
    stderr: Float[Array, " B"]
    mmse: Float[Array, "B D D"]


def _plans(channels: Array, alphabet: Alphabet, a: Half, b: Half, count: Array) -> Plan:
    chunk_size = min(max(_PLANNING_ARRAY_SIZE // math.prod(half_sizes(alphabet)), 1), len(channels))
    plan = functools.partial(make_plan, alphabet=alphabet, a=a, b=b, count=count)
    return loops.map_in_chunks(loops.over_chunk(plan, chunk_size), channels, chunk_size)


def _sample_means(plans: Plan, alphabet: Alphabet, keys: Array, sampling: Sampling) -> loops.Means:
    """All work on samples, and the only step that depends on the device.

    Another implementation can take the place of either branch. It is never differentiated or vmapped, and
    its results for channels planned as `LOW_SNR` are not used.
    """
    cpu = functools.partial(loops.sample_means, loops.CPU_ARRAY_SIZE)
    gpu = functools.partial(loops.sample_means, loops.GPU_ARRAY_SIZE)
    return lax.platform_dependent(plans, alphabet, keys, sampling, cpu=cpu, default=gpu)


def _mean_and_variance(nats: Float[Array, "B REPLICATES"], replicates: Array) -> tuple[Array, Array]:
    """The mean of the first `replicates` scrambles, and the variance of that mean."""
    mean = nats.sum(1) / replicates
    squares = jnp.where(jnp.arange(REPLICATES)[None] < replicates, (nats - mean[:, None]) ** 2, 0).sum(1)
    return mean, squares / jnp.maximum(replicates * (replicates - 1), 1) * _STUDENT_FACTOR**2


def _moments(
    channels: Float[Array, "B rows D"], alphabet: Alphabet, keys: Array, sampling: Sampling
) -> Moments:
    """Estimate each channel. One key gives all channels the same points; `B` keys give each its own."""
    dtype = channels.dtype
    a, b = (Half.of(half, dtype) for half in alphabet)
    replicates = jnp.asarray(sampling.replicates, dtype)
    count = replicates * jnp.asarray(sampling.blocks(1)[0], dtype)
    plans = _plans(channels, alphabet, a, b, count)
    means = _sample_means(plans, alphabet, keys, sampling)
    nats, variance = _mean_and_variance(means.nats, replicates)
    low_snr = plans.kernel == LOW_SNR
    return Moments(
        nats=jnp.where(low_snr, plans.gaussian_nats, jnp.clip(nats, 0, input_entropy(a, b))),
        stderr=jnp.sqrt(jnp.where(low_snr, 0, variance) + plans.stderr_floor**2),
        mmse=jnp.where(low_snr[:, None, None], plans.gaussian_mmse, (means.mmse + means.mmse.mT) / 2),
    )


moments = jax.custom_batching.custom_vmap(jax.jit(_moments))


@moments.def_vmap
def _batching_rule(size: int, batched: list, *arguments: Any) -> tuple[Moments, Any]:
    """Make a caller's vmap lengthen the loop over channels, where it would otherwise widen every block."""
    channels, alphabet, keys, sampling = arguments
    channels_batched, alphabet_batched, keys_batched, sampling_batched = batched
    all_batched = Moments(True, True, True)  # type: ignore[arg-type]
    if any(jax.tree.leaves((alphabet_batched, sampling_batched))):  # the channels of one call share these

        def element(index: Array) -> Moments:
            return moments(*jax.tree.map(lambda x, on: x[index] if on else x, list(arguments), batched))

        return lax.map(element, jnp.arange(size)), all_batched
    channels = channels if channels_batched else jnp.broadcast_to(channels, (size, *channels.shape))
    shape = channels.shape[:2]
    if keys.ndim:
        keys = jnp.broadcast_to(keys.reshape(size if keys_batched else 1, -1), shape).ravel()
    found = moments(channels.reshape(-1, *channels.shape[2:]), alphabet, keys, sampling)
    return jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), found), all_batched
