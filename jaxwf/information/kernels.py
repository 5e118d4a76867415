"""The posterior of `x` in `y = R x + w`, summed over a block of samples.

`R` is upper triangular and `x = (a, b)` has two independent halves. `factored` is the fastest way while its
numbers stay in range, and `pruned` takes over at high SNR. Samples run along the last axis.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxwf._arrays import matmul
from jaxwf.information.alphabet import Half
from jaxwf.information.sampling import Draw


class Posterior(NamedTuple):
    """All but the evidence are weighted sums over the samples. Logarithms are natural."""

    evidence: Float[Array, " S"]  # log Σ p(x) exp(-|y - R x|² / 2)
    entropy: Float[Array, ""]
    surprisal: Float[Array, ""]  # the posterior mean of -log p(x)
    covariance: Float[Array, "D D"]


def thin(matrix: Array, rows: Array) -> Array:
    """`matrix @ rows` for a short inner axis, written out so that it fuses with what follows."""
    terms = [matrix[:, k, None] * rows[k][None] for k in range(len(rows))]
    return sum(terms[1:], terms[0]) if terms else jnp.zeros((len(matrix), rows.shape[1]), rows.dtype)


def _total(rows: Array) -> Array:
    return sum(rows[1:], rows[0]) if len(rows) else jnp.zeros(rows.shape[1:], rows.dtype)


def sent(a: Half, b: Half, samples: Draw) -> Float[Array, "D S"]:
    return jnp.vstack([a.points.T[:, samples.first], b.points.T[:, samples.second]])


def _coupling(root: Array, a: Half, b: Half) -> Array:
    split = a.points.shape[1]
    return -thin(matmul(a.points, matmul(root[:, :split].T, root[:, split:])), b.points.T)


def _exponent_range(dtype: np.dtype, a: Half, b: Half) -> float:
    return -math.log(jnp.finfo(dtype).tiny) - math.log(len(a.points) * len(b.points))


def factored_is_safe(root: Array, a: Half, b: Half) -> Array:
    """Whether `factored` loses nothing that matters to underflow, and little to cancellation.

    With |coupling| ≤ X and each half scaled to a peak of e^h, h = (range - X) / 2, the sum is at least
    e^(2h - X), and all terms that underflow add up to at most e^(h + X - range).
    """
    digits = -math.log(jnp.finfo(root.dtype).eps)
    reach = abs(_coupling(root, a, b)).max()
    power = (root**2).sum(0) * jnp.concatenate([(half.points**2).max(0) for half in (a, b)])
    fits = 2.5 * reach <= 1.5 * _exponent_range(root.dtype, a, b) - digits
    return fits & (power.sum() <= (500 if digits < 20 else 20_000))


def factored(root: Array, a: Half, b: Half, samples: Draw, received: Array) -> Posterior:
    """The likelihood is `u(a) C(a, b) v(b)` with `C` the same for all samples: three matrix products."""
    split = a.points.shape[1]
    coupling = _coupling(root, a, b)
    headroom = (_exponent_range(root.dtype, a, b) - abs(coupling).max()) / 2
    matched = thin(root.T, received)

    def side(half: Half, columns: Array, rows: Array) -> tuple[Array, Array, Array]:
        own = half.log_prior - 0.5 * (matmul(half.points, columns.T) ** 2).sum(1)
        exponent = thin(half.points, rows) + own[:, None]
        shift = exponent.max(0) - headroom
        return jnp.exp(exponent - shift[None]), shift, own

    u, shift_a, own_a = side(a, root[:, :split], matched[:split])
    v, shift_b, own_b = side(b, root[:, split:], matched[split:])
    c = jnp.exp(coupling)
    sums = matmul(jnp.vstack([jnp.ones_like(own_a), a.points.T]), u * matmul(c, v))
    inverse = 1 / sums[0]
    mean = jnp.vstack([sums[1:], matmul(b.points.T, v * matmul(c.T, u))]) * inverse[None]
    joint = c * matmul(u * inverse[None], v.T)  # the posterior, summed over the samples
    share_a, share_b = joint.sum(1), joint.sum(0)

    cross = matmul(a.points.T, matmul(joint, b.points))
    second_a, second_b = (matmul(h.points.T * s[None], h.points) for h, s in ((a, share_a), (b, share_b)))
    second = jnp.block([[second_a, cross], [cross.T, second_b]])
    log_sum = jnp.log(sums[0]) + (shift_a + shift_b)
    fixed = (joint * (coupling + own_a[:, None] + own_b[None])).sum()
    return Posterior(
        evidence=log_sum - 0.5 * _total(received**2),
        entropy=(log_sum - _total(matched * mean)).sum() - fixed,
        surprisal=-(share_a * a.log_prior).sum() - (share_b * b.log_prior).sum(),
        covariance=second - matmul(mean, mean.T),
    )


def _packed(keep: Array) -> Array:
    """`(M, S)` flags as `(M / 32, S)` words."""
    width = min(len(keep), 32)
    keep = jnp.pad(keep, ((0, -len(keep) % width), (0, 0))).reshape(-1, width, keep.shape[1])
    bits = (np.uint32(1) << np.arange(width, dtype=np.uint32))[None, :, None]
    return jnp.where(keep, bits, 0).sum(1, dtype=jnp.uint32)


def _pop(words: Array) -> tuple[Array, Array, Array]:
    """Each sample's first flag, whether it had one, and the words without it."""
    index, found, rest = jnp.zeros(words.shape[1], jnp.int32), jnp.zeros(words.shape[1], bool), []
    for position, word in enumerate(words):
        here = ~found & (word != 0)
        lowest = 31 - lax.clz(word & (~word + 1)).astype(jnp.int32)
        index, found = jnp.where(here, 32 * position + lowest, index), found | here
        rest.append(jnp.where(here, word & (word - 1), word))
    return index, found, jnp.stack(rest)


def pruned(root: Array, a: Half, b: Half, samples: Draw, weights: Array) -> Posterior:
    """Sum over every `a`, but only over those `b` that the last rows of `y` have not ruled out.

    Each `b` dropped holds less than `eps^0.75` of the posterior. Everything is measured from the symbol
    sent, so that nothing cancels however high the SNR.
    """
    split, noise, dtype = a.points.shape[1], samples.noise, root.dtype
    symbol = sent(a, b, samples)
    image_a, image_b = matmul(root[:split, :split], a.points.T), matmul(root[split:, split:], b.points.T)
    sent_a, sent_b = image_a[:, samples.first], image_b[:, samples.second]
    offset = 0.25 * _total(noise**2)  # centres the exponents in the floating-point range
    upper, lower = np.triu_indices(split)
    features = jnp.vstack(
        [jnp.ones_like(a.log_prior), a.log_prior, a.points.T, (a.points[:, upper] * a.points[:, lower]).T]
    )

    def distance(noise: Array, own: Array, images: Array) -> Array:
        squares = [
            (w[None] + (mine[None] - image[:, None])) ** 2
            for w, mine, image in zip(noise, own, images, strict=True)
        ]
        return 0.5 * sum(squares[1:], squares[0])

    def visit(index: Array, included: Array) -> tuple[Array, ...]:
        """Moments over all `a` for one `b` a sample."""
        error = b.points.T[:, index] - symbol[split:]
        residual = noise - thin(root[:, split:], error)
        log_prior = b.log_prior[index]
        base = offset + log_prior - 0.5 * _total(residual[split:] ** 2)
        exponent = (base[None] + a.log_prior[:, None]) - distance(residual[:split], sent_a, image_a)
        mass = jnp.where(included, jnp.exp(exponent), 0)
        moments = matmul(features, mass)
        outer = error[:, None] * jnp.vstack([moments[:1], moments[2 : 2 + split], error * moments[:1]])[None]
        return (
            moments,
            outer,
            moments[0] * log_prior,
            matmul(features[:1], mass * (exponent - exact[None]))[0],
        )

    exact = a.log_prior[samples.first] + b.log_prior[samples.second] - offset  # the sent symbol's exponent
    totals = visit(samples.second, jnp.arange(len(a.points))[:, None] != samples.first[None])
    if len(b.points) > 1:
        # The priors of `a` sum to one, so this bounds all that a given `b` can hold.
        bound = b.log_prior[:, None] - distance(noise[split:], sent_b, image_b)
        threshold = jnp.log(totals[0][0] + jnp.exp(exact)) - offset + 0.75 * math.log(jnp.finfo(dtype).eps)
        keep = (bound > threshold[None]) & (jnp.arange(len(b.points))[:, None] != samples.second[None])

        def next_survivor(state: tuple) -> tuple:
            index, found, words = _pop(state[0])
            return words, tuple(x + y for x, y in zip(state[1], visit(index, found[None]), strict=True))

        totals = lax.while_loop(lambda state: (state[0] != 0).any(), next_survivor, (_packed(keep), totals))[
            1
        ]

    moments, outer, log_prior_b, excess = totals
    own, others, first_a, s = jnp.exp(exact), moments[0], moments[2 : 2 + split], symbol[:split]
    inverse = 1 / (own + others)
    scaled = (weights * inverse)[None]
    error_a = first_a - s * others[None]
    packed_index = np.zeros((split, split), int)
    packed_index[upper, lower] = packed_index[lower, upper] = np.arange(len(upper))
    second_a = (moments[2 + split :] * scaled).sum(1)[packed_index]
    second_a = second_a - matmul(s * scaled, first_a.T) - matmul(error_a * scaled, s.T)
    cross = (outer[:, 1 : 1 + split] * scaled[None]).sum(2) - matmul(outer[:, 0] * scaled, s.T)
    second = jnp.block([[second_a, cross.T], [cross, (outer[:, 1 + split :] * scaled[None]).sum(2)]])
    mean = jnp.vstack([error_a, outer[:, 0]]) * inverse[None]
    log_ratio = jnp.where(others < own, jnp.log1p(others / own), jnp.log(own + others) - exact)
    return Posterior(
        evidence=log_ratio + exact - offset,
        entropy=(weights * (log_ratio - excess * inverse)).sum(),
        surprisal=-(scaled[0] * (moments[1] + log_prior_b + own * (exact + offset))).sum(),
        covariance=second - matmul(mean * weights[None], mean.T),
    )
