"""Information and MMSE matrix of real channels with finite inputs: variance reduction and blocking.

The estimate is `H(x) - E[H(x | y)]` over scrambled Sobol points. Two control variates take out most of what
variance is left at low and middle SNR, and wider noise with importance weights does so near saturation.
Nothing here is differentiated; `estimators` supplies the derivatives.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import block_diag
from jaxtyping import Float

from jaxwf._arrays import matmul
from jaxwf.information.scalar.quadrature import least_squared_distance
from jaxwf.information.vector import kernels
from jaxwf.information.vector.alphabet import Alphabet, Half, half_sizes
from jaxwf.information.vector.sampling import REPLICATES, Draw, Sampling, draw, scramble_seeds

# Student's t with 7 degrees of freedom over the normal quantile, so that ±1.96 stderr is a 95% interval.
_WIDENING = 2.3646 / 1.96
_FAINT, _FACTORED, _PRUNED = range(3)


class Moments(NamedTuple):
    nats: Float[Array, " B"]
    stderr: Float[Array, " B"]
    mmse: Float[Array, "B D D"]


class _Plan(NamedTuple):
    """How one channel is sampled."""

    root: Array  # R of G = Q R
    kernel: Array
    spread: Array  # the deviation of the noise drawn
    blend: Array  # the share of the estimate that comes from the output's entropy
    prior_share: Array  # how far the posterior's surprisal stands in for H(x)
    whitener: Array  # rows that take y to uncorrelated components of unit variance
    control: Array  # the coefficient of each one's square
    floor: Array  # the error that the replicates may all have missed
    capacity: Array  # of Gaussian inputs with the same covariance, and their MMSE matrix
    gaussian_mmse: Array


def _plan(channel: Array, alphabet: Alphabet, a: Half, b: Half, count: Array) -> _Plan:
    size, eps = channel.shape[1], jnp.finfo(channel.dtype).eps
    root = jnp.linalg.qr(jnp.pad(channel, ((0, max(size - len(channel), 0)), (0, 0))), mode="r")
    root = root * jnp.where(jnp.diag(root) < 0, -1, 1)[:, None]  # continuous in the channel
    factors = alphabet[0] + alphabet[1]
    colour = block_diag(*(_covariance_root(f.points, f.probabilities) for f in factors))
    left, values, right = jnp.linalg.svd(matmul(root, colour))
    clear = 1 / (1 + values**2)  # the Gaussian MMSE of each mode
    modes = matmul(colour, right.T)

    # Squared received distances of an error in each dimension: with the earlier dimensions free to hide it,
    # which bounds every error from below, and alone.
    spacing = jnp.concatenate(
        [jnp.full(f.points.shape[1], least_squared_distance(f.points)) for f in factors]
    )
    power = (root**2).sum(0)
    hidden, alone = spacing * jnp.diag(root) ** 2, spacing * power
    nearest = hidden.min()

    # Past a distance of 4 errors are rare, and wider noise finds them; before it, control variates help.
    variance = jnp.clip(1 + (nearest / 4 - 4) / size, 1, 4)
    busy = jnp.clip((16 - nearest) / 10, 0, 1)
    # As the SNR falls, the fourth-order errors of the two estimates cancel at a blend of 2/3.
    blend = busy * (0.25 + 5 / 12 * clear.mean())
    # The other control is the squared Gaussian estimate of x. The input's divergence equals it at low SNR,
    # and follows it less and less; the exponent is empirical, and affects only the variance.
    control = blend + busy * (1 - blend) * (1 - clear) * (clear * clear.mean()) ** (1 / 6)

    seen = variance ** (size / 2) * jnp.exp(-nearest / 8 * (1 - 1 / variance)) / count
    unseen = jnp.where(alone > 9, jnp.minimum(jnp.exp(-hidden / 8), seen), 0)
    peak = (power * jnp.concatenate([(half.points**2).max(0) for half in (a, b)])).sum()
    # Below this the Gaussian formulas are off by peak³ / 12 at most, less than rounding in the sums.
    faint = peak < eps ** (1 / 3)
    safe = kernels.factored_is_safe(root, a, b) & (variance == 1)
    return _Plan(
        root=root,
        kernel=jnp.where(faint, _FAINT, jnp.where(safe, _FACTORED, _PRUNED)),
        spread=jnp.sqrt(variance),
        blend=blend,
        prior_share=busy,
        whitener=left.T * jnp.sqrt(clear)[:, None],
        control=control,
        floor=jnp.sqrt((unseen**2).sum()) / 2 + jnp.where(faint, peak**3 / 12, 16 * eps),
        capacity=jnp.log1p(values**2).sum() / 2,
        gaussian_mmse=matmul(modes * clear[None], modes.T),
    )


def _covariance_root(points: Array, probabilities: Array) -> Array:
    """The symmetric square root of a 1 by 1 or 2 by 2 covariance."""
    covariance = matmul(points.T * probabilities[None], points)
    if len(covariance) == 1:
        return jnp.sqrt(covariance)
    s = jnp.sqrt(jnp.maximum(covariance[0, 0] * covariance[1, 1] - covariance[0, 1] ** 2, 0))
    return (covariance + s * jnp.eye(2, dtype=s.dtype)) / jnp.sqrt(jnp.trace(covariance) + 2 * s)


def _entropy(a: Half, b: Half) -> Array:
    log_prior = jnp.concatenate([a.log_prior, b.log_prior])
    return -(jnp.exp(log_prior) * log_prior).sum()


def _block(kernel: int, a: Half, b: Half, plan: _Plan, samples: Draw) -> tuple[Array, Array]:
    """The means over one block of the information, in nats, and of the posterior covariance."""
    size, count = samples.noise.shape
    if kernel == _FAINT:
        return jnp.zeros_like(plan.capacity), plan.gaussian_mmse
    if kernel == _PRUNED:
        weights = plan.spread**size * jnp.exp((1 - plan.spread**2) / 2 * (samples.noise**2).sum(0))
        samples = samples._replace(noise=plan.spread * samples.noise)
    received = kernels.thin(plan.root, kernels.sent(a, b, samples)) + samples.noise
    if kernel == _PRUNED:
        posterior = kernels.pruned(plan.root, a, b, samples, weights)
    else:
        posterior = kernels.factored(plan.root, a, b, samples, received)
    entropy = _entropy(a, b)
    by_input = (
        entropy + plan.prior_share * (posterior.surprisal / count - entropy) - posterior.entropy / count
    )
    by_output = -posterior.evidence.mean() - size / 2
    control = (plan.control * ((kernels.thin(plan.whitener, received) ** 2).mean(1) - 1)).sum() / 2
    return by_input + plan.blend * (by_output - by_input) - control, posterior.covariance / count


def _sample(
    budget: int, plans: _Plan, alphabet: Alphabet, keys: Array, sampling: Sampling
) -> tuple[Array, Array]:
    """Each channel's estimate from each scramble, and its MMSE matrix. Arrays hold about `budget` numbers."""
    channels, size = plans.root.shape[:2]
    dtype, shared = plans.root.dtype, keys.ndim == 0
    a, b = (Half.of(half, dtype) for half in alphabet)
    width = max(*half_sizes(alphabet), 2 * size)
    blocks, block_size = sampling.blocks(max(budget // width, 64))
    lanes = min(budget // (width * block_size), channels)
    lanes = lanes if lanes >= 4 else 1  # a few lanes cost more in bookkeeping than they save
    across: Callable = jax.vmap if lanes > 1 else lambda function, *_: function

    def chunk(plan: _Plan, samples: Draw) -> tuple[Array, Array]:
        # Every lane gets its own copy of the alphabet, which spares the matrix products a transposition.
        halves = (
            (a, b) if lanes == 1 else jax.tree.map(lambda x: jnp.broadcast_to(x, (lanes, *x.shape)), (a, b))
        )
        branches = [
            across(functools.partial(_block, kernel), (0, 0, 0, None if shared else 0)) for kernel in range(3)
        ]
        return lax.switch(plan.kernel.max(), branches, *halves, plan, samples)

    def one_block(step: Array, totals: tuple[Array, Array]) -> tuple[Array, Array]:
        replicate, block = jnp.divmod(step, blocks)

        def points(key: Array) -> Draw:
            seeds = scramble_seeds(key, replicate, size + sum(map(len, alphabet)))
            return draw(alphabet, seeds, block, block_size, dtype)

        if shared:
            nats, mmse = _in_chunks(functools.partial(chunk, samples=points(keys)), plans, lanes)
        else:
            nats, mmse = _in_chunks(
                lambda item: chunk(item[0], across(points)(item[1])), (plans, keys), lanes
            )
        # Running means, since a sum of many blocks would lose digits in float32.
        share = jnp.where(jnp.arange(REPLICATES) == replicate, 1 / (block + 1).astype(dtype), 0)[None]
        return totals[0] + share * (nats[:, None] - totals[0]), totals[1] + (mmse - totals[1]) / (
            step + 1
        ).astype(dtype)

    zeros = jnp.zeros((channels, REPLICATES), dtype), jnp.zeros_like(plans.root)
    return lax.fori_loop(jnp.int32(0), jnp.int32(blocks * sampling.replicates), one_block, zeros)


def _in_chunks(function: Callable, items: Any, lanes: int) -> Any:
    """Map over the first axis, `lanes` items at a time; single items come without the axis."""
    if lanes == 1:
        return lax.map(function, items)
    count = len(jax.tree.leaves(items)[0])
    index = jnp.minimum(jnp.arange(count + -count % lanes), count - 1).reshape(-1, lanes)
    results = lax.map(function, jax.tree.map(lambda leaf: leaf[index], items))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], results)


def _moments(
    channels: Float[Array, "B rows D"], alphabet: Alphabet, keys: Array, sampling: Sampling
) -> Moments:
    """Estimate each channel. One key gives all channels the same points; `B` keys give each its own."""
    dtype = channels.dtype
    a, b = (Half.of(half, dtype) for half in alphabet)
    replicates = jnp.asarray(sampling.replicates, dtype)
    count = replicates * jnp.asarray(sampling.blocks(1)[0], dtype)
    lanes = min(max(2**20 // math.prod(half_sizes(alphabet)), 1), len(channels))
    plan = functools.partial(_plan, alphabet=alphabet, a=a, b=b, count=count)
    plans = _in_chunks(jax.vmap(plan) if lanes > 1 else plan, channels, lanes)
    # A CPU wants blocks that stay in its cache, and a GPU wants few, wide ones.
    cpu, gpu = (functools.partial(_sample, budget) for budget in (2**14, 2**24))
    nats, mmse = lax.platform_dependent(plans, alphabet, keys, sampling, cpu=cpu, default=gpu)
    mean = nats.sum(1) / replicates
    scatter = jnp.where(jnp.arange(REPLICATES)[None] < replicates, (nats - mean[:, None]) ** 2, 0).sum(1)
    variance = scatter / jnp.maximum(replicates * (replicates - 1), 1) * _WIDENING**2
    faint = plans.kernel == _FAINT
    return Moments(
        nats=jnp.where(faint, plans.capacity, jnp.clip(mean, 0, _entropy(a, b))),
        stderr=jnp.sqrt(jnp.where(faint, 0, variance) + plans.floor**2),
        mmse=jnp.where(faint[:, None, None], plans.gaussian_mmse, (mmse + mmse.mT) / 2),
    )


moments = jax.custom_batching.custom_vmap(jax.jit(_moments))


@moments.def_vmap
def _lengthen(size: int, batched: list, *arguments: Any) -> tuple[Moments, Any]:
    """Make a caller's vmap lengthen the loop over channels, where it would otherwise widen every block."""
    mapped = Moments(True, True, True)  # type: ignore[arg-type]
    if any(jax.tree.leaves((batched[1], batched[3]))):

        def element(index: Array) -> Moments:
            return moments(*jax.tree.map(lambda x, on: x[index] if on else x, list(arguments), batched))

        return lax.map(element, jnp.arange(size)), mapped
    channels, alphabet, keys, sampling = arguments
    channels = channels if batched[0] else jnp.broadcast_to(channels, (size, *channels.shape))
    shape = channels.shape[:2]
    if keys.ndim:
        keys = jnp.broadcast_to(keys.reshape(size if batched[2] else 1, -1), shape).ravel()
    found = moments(channels.reshape(-1, *channels.shape[2:]), alphabet, keys, sampling)
    return jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), found), mapped
