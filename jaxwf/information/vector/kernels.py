"""The posterior of `x` in `y = R x + w`, summed over a block of samples.

`R` is upper triangular and `x = (a, b)` has two independent halves. `factored` is the fastest way while its
numbers stay in range, and `pruned` takes over at high SNR. Samples run along the last axis.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float
from scipy.special import chdtri

from jaxwf._arrays import matmul
from jaxwf.information.vector.alphabet import Half
from jaxwf.information.vector.sampling import Draw

DROPPED_MASS = {"float32": 1e-7, "float64": 1e-11}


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


def _exp(x: Array) -> Array:
    """`exp(x)` short of overflow; in float64 to 1e-14, in about half the time of XLA's own.

    It ends in a division because XLA never recomputes one; a polynomial would be redone for every use.
    """
    info = jnp.finfo(x.dtype)
    if info.bits < 64:
        return jnp.exp(x)
    y = x * math.log2(math.e)
    y = jnp.where(y < info.minexp - 1, info.minexp - 1, y)
    whole = jnp.round(y)
    r = y - whole
    # Padé: 2^r = (even + odd) / (even - odd).
    terms = [math.comb(5, k) / math.perm(10, k) * math.log(2) ** k for k in range(6)]
    even, odd = ((terms[k + 4] * r**2 + terms[k + 2]) * r**2 + terms[k] for k in (0, 1))
    # Adding 2^nmant leaves the biased exponent in the lowest bits, from where a shift puts it in place.
    bits = lax.bitcast_convert_type(whole + (2.0**info.nmant + info.maxexp - 1), jnp.int64)
    return lax.bitcast_convert_type(bits << info.nmant, x.dtype) * (even + r * odd) / (even - r * odd)


def _total(rows: Array) -> Array:
    return sum(rows[1:], rows[0]) if len(rows) else jnp.zeros(rows.shape[1:], rows.dtype)


def sent(a: Half, b: Half, samples: Draw) -> Float[Array, "D S"]:
    return jnp.vstack([a.points.T[:, samples.first], b.points.T[:, samples.second]])


def _coupling(root: Array, a: Half, b: Half, transposed: bool = False) -> Array:
    split = a.points.shape[1]
    pull = -matmul(a.points, matmul(root[:, :split].T, root[:, split:]))
    return thin(b.points, pull.T) if transposed else thin(pull, b.points.T)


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
        return _exp(exponent - shift[None]), shift, own

    u, shift_a, own_a = side(a, root[:, :split], matched[:split])
    v, shift_b, own_b = side(b, root[:, split:], matched[split:])
    # A product with a transposed matrix is slow on a CPU, so the transpose is computed in its own right.
    c, c_transposed = _exp(coupling), _exp(_coupling(root, a, b, transposed=True))
    sums = matmul(jnp.vstack([jnp.ones_like(own_a), a.points.T]), u * matmul(c, v))
    sums_b = matmul(jnp.vstack([jnp.ones_like(own_b), b.points.T]), v * matmul(c_transposed, u))
    inverse = 1 / sums[0]
    mean = jnp.vstack([sums[1:], sums_b[1:]]) * inverse[None]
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


def _pop(words: Array) -> tuple[Array, Array]:
    """Each sample's next flag, -1 if it has none, and the words without it."""
    lowest = 31 - lax.clz(words & (~words + 1)).astype(jnp.int32)
    places = lowest + 32 * np.arange(len(words), dtype=np.int32)[:, None]
    index = functools.reduce(jnp.maximum, jnp.where(words != 0, places, -1))
    return index, jnp.where(places == index[None], words & (words - 1), words)


def _distance(noise: Array, own: Array, images: Array) -> Array:
    """`|noise + own - image|² / 2` for every image and sample; exact for a sample's own image."""
    squares = [
        (w[None] + (x[None] - image[:, None])) ** 2 for w, x, image in zip(noise, own, images, strict=True)
    ]
    return 0.5 * sum(squares[1:], squares[0])


class _Visit(NamedTuple):
    """One `b` for each sample. As loop state these are computed once, and not again for every `a`."""

    change: Array  # rows: b - sent, then the same for log p(b)
    residual: Array  # of the rows of y that depend on a
    base: Array  # the exponent's part that does not
    skip: Array  # the `a` to leave out


def pruned(root: Array, a: Half, b: Half, samples: Draw, weights: Array) -> Posterior:
    """Sum over every `a`, but only over those `b` within a sphere around the last rows of `y`.

    The posterior mass dropped averages at most `DROPPED_MASS`: it is the chance that the noise leaves that
    sphere. Everything is measured from the symbol sent, so that nothing cancels however high the SNR.
    """
    split, noise, dtype = a.points.shape[1], samples.noise, root.dtype
    size, rest = len(root), len(root) - split
    image_a = matmul(root[:split, :split], a.points.T)
    table_b = jnp.vstack([matmul(root[:, split:], b.points.T), b.points.T, b.log_prior])
    sent_a, sent_b = image_a[:, samples.first], table_b[:, samples.second]
    # Exponents leave out log p(b) of the symbol sent, and are centred in the floating-point range.
    offset = 0.25 * _total(noise**2)
    exact = a.log_prior[samples.first] - offset
    upper, lower = np.triu_indices(split)
    # Column by column: jaxlib 0.7.2 scrambles a product of gathered columns when it folds constants.
    products = [a.points[:, i] * a.points[:, j] for i, j in zip(upper, lower, strict=True)]
    features = jnp.vstack([jnp.ones_like(a.log_prior), a.points.T, a.log_prior, *products])

    def prepared(index: Array) -> _Visit:
        change = table_b[:, jnp.maximum(index, 0)] - sent_b
        residual = noise - change[:size]
        base = jnp.where(index < 0, -1e30, offset + change[-1] - 0.5 * _total(residual[split:] ** 2))
        return _Visit(change[size:], residual[:split], base, jnp.full_like(index, -1))

    def add(visit: _Visit, totals: tuple[Array, ...]) -> tuple[Array, ...]:
        exponent = (visit.base[None] + a.log_prior[:, None]) - _distance(visit.residual, sent_a, image_a)
        mass = _exp(jnp.where(jnp.arange(len(a.points))[:, None] == visit.skip[None], -1e30, exponent))
        moments, change = matmul(features, mass), visit.change
        return (
            totals[0] + moments,
            totals[1] + change[:, None] * moments[None, : 1 + split],
            totals[2] + change[:rest, None] * change[None, :rest] * moments[None, :1],
            totals[3] + mass * (exponent - exact[None]),
        )

    count = noise.shape[1]
    shapes = (len(features),), (rest + 1, 1 + split), (rest, rest), (len(a.points),)
    totals = tuple(jnp.zeros((*shape, count), dtype) for shape in shapes)
    base = offset - 0.5 * _total(noise[split:] ** 2)
    first = _Visit(jnp.zeros((rest + 1, count), dtype), noise[:split], base, samples.first)
    if rest:
        radius = float(chdtri(rest, DROPPED_MASS[dtype.name])) / 2
        keep = _distance(noise[split:], sent_b[split:size], table_b[split:size]) < radius
        keep &= jnp.arange(len(b.points))[:, None] != samples.second[None]

        def step(state: tuple) -> tuple:
            _, words, visit, totals = state
            index, words = _pop(words)
            return index.max() >= 0, words, prepared(index), add(visit, totals)

        totals = lax.while_loop(
            lambda state: state[0], step, (jnp.array(True), _packed(keep), first, totals)
        )[3]
    else:
        totals = add(first, totals)

    # So far the moments are those of all but the symbol sent, with `a` not yet measured from it.
    moments, mixed, second_b, excess = totals
    own, others, s = jnp.exp(exact), moments[0], a.points.T[:, samples.first]
    inverse = 1 / (own + others)
    scale = weights * inverse
    first_a, first_b = moments[1 : 1 + split] - s * others[None], mixed[:rest, 0]
    unpack = np.zeros((split, split), int)
    unpack[upper, lower] = unpack[lower, upper] = 2 + split + np.arange(len(upper))
    mean_a, mean_b = first_a * inverse[None], first_b * inverse[None]
    aa = moments[unpack] - s[:, None] * moments[None, 1 : 1 + split] - first_a[:, None] * (s + mean_a)[None]
    ba = mixed[:rest, 1:] - first_b[:, None] * (s + mean_a)[None]
    aa, ba, bb = (matmul(x, scale) for x in (aa, ba, second_b - first_b[:, None] * mean_b[None]))
    log_ratio = jnp.log(own + others) - jnp.log(own)
    log_priors = moments[1 + split] + mixed[rest, 0] + own * (exact + offset)
    return Posterior(
        evidence=log_ratio + exact - offset + sent_b[-1],
        entropy=matmul(log_ratio, weights) - matmul(excess, scale).sum(),
        surprisal=-matmul(log_priors * inverse + sent_b[-1], weights),
        covariance=jnp.block([[aa, ba.T], [ba, bb]]),
    )
