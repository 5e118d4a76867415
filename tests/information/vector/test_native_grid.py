"""The native kernel for four PAMs against a direct sum in NumPy, on the twin's very points.

The kernel has a loop for each size of PAM, and a limited range of exponents. These tests run every loop, and
cross the end of the range in small steps. They compile no JAX kernel, which keeps them quick, and so check
the estimate of the MMSE matrix. test_native.py holds the same kernel's information to the twin's.
"""

import functools
import itertools
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxwf as wf
from jaxwf.information.vector import dispatch, plan, sampling
from jaxwf.information.vector.alphabet import real_model
from jaxwf.information.vector.sampling import Sampling
from tests.information.receivers.inputs import TWISTED

pytestmark = pytest.mark.skipif(os.environ.get("JAXWF_BACKEND") == "jax", reason="the native kernel is off")

# Each alphabet is there for the innermost loops that it takes.
ALPHABETS = {
    "QPSK": (wf.qam(4),) * 2,
    "16-QAM": (wf.qam(16),) * 2,
    "64-QAM and QPSK": (wf.qam(64), wf.qam(4)),
    "256-QAM and QPSK": (wf.qam(256), wf.qam(4)),
    "4-PAM, one not Gray": (wf.pam(4), TWISTED, wf.pam(4), wf.pam(4)),
    "8-PAM": (wf.pam(8),) * 4,
    "32-PAM outside": (wf.pam(32), wf.pam(2), wf.pam(8), wf.pam(4)),
    "odd sizes outside": tuple(wf.Constellation(np.arange(size)) for size in (5, 3, 2, 2)),
    "odd sizes inside, which it leaves to others": (wf.Constellation([0, 1, 2]),) * 4,
}
# Those of test_native.py: the kernels' worst rounding, and what the tree search may drop.
TOLERANCE = {"float32": 7e-5, "float64": 2e-9}
# Not a whole number of vectors, so that the last block has unused lanes and, at any width, unused vectors.
COUNT = 20
KEY = jax.random.key(4)
native = jax.jit(dispatch.moments)


@functools.cache
def uniform_points(dtype):
    """The first points of the first scramble: four coordinates of noise, and then four of symbols."""
    seeds = sampling.scramble_seeds(KEY, jnp.int32(0), 8)
    return np.asarray(sampling.uniform_block(seeds, jnp.int32(0), 32, np.dtype(dtype)), float)[:, :COUNT].T


def direct_sum(channel, factors, uniform):
    """The mean posterior covariance, or Γ if the factors have labels, with the plan's importance sampling."""
    root = np.linalg.qr(channel.astype(float), mode="r")
    root *= np.where(np.diag(root) < 0, -1, 1)[:, None]
    axes = [np.asarray(factor.points, float)[:, 0] for factor in factors]
    least = min(np.diff(axis)[0] * gain for axis, gain in zip(axes, np.diag(root), strict=True)) ** 2
    variance = np.clip(1 + (least - plan.RARE_ERRORS) / 16, 1, plan.MAX_NOISE_VARIANCE)
    normal = special.ndtri(uniform[:, :4])
    weights = variance**2 * np.exp((1 - variance) / 2 * (normal**2).sum(1)) / len(uniform)
    sent = np.stack(
        [axis[(u * len(axis)).astype(int)] for axis, u in zip(axes, uniform.T[4:], strict=True)], 1
    )
    indices = np.indices([len(axis) for axis in axes]).reshape(4, -1)
    points = np.stack([axis[index] for axis, index in zip(axes, indices, strict=True)], 1)
    residual = (sent @ root.T + variance**0.5 * normal)[:, None] - points @ root.T
    posterior = special.softmax(-0.5 * (residual**2).sum(-1), axis=1)
    error = points - (posterior @ points)[:, None]
    first = posterior[..., None] * error
    if not hasattr(factors[0], "labels"):
        return np.tensordot(weights, first.mT @ error, 1)
    ones = np.hstack([np.asarray(f.labels)[index] for f, index in zip(factors, indices, strict=True)])
    p0, p1 = posterior @ (1 - ones), posterior @ ones
    c = p0[..., None] * (ones.T @ first) - p1[..., None] * ((1 - ones).T @ first)
    return np.einsum("sb,sbi,sbj->ij", weights[:, None] / np.maximum(p0 * p1, 1e-200), c, c)


def assert_direct_sum(name, dtype, labelled, shapes, decibels):
    inputs = ALPHABETS[name]
    alphabet, embedding, _ = real_model(inputs, "complex", np.dtype(dtype), labelled)
    streams = [shape @ embedding * 10 ** (db / 20) for shape, db in itertools.product(shapes, decibels)]
    channels = np.concatenate([np.real(streams), np.imag(streams)], 1).astype(dtype)
    found = native(channels, alphabet, KEY, Sampling(4, (1, COUNT // 4)))
    expected = [direct_sum(channel, alphabet[0] + alphabet[1], uniform_points(dtype)) for channel in channels]
    assert np.isfinite(found.nats).all()
    np.testing.assert_allclose(found.mmse, expected, rtol=0, atol=TOLERANCE[dtype])


def random_shapes(name, count):
    size = len(ALPHABETS[name])
    real, imaginary = np.random.default_rng(0).normal(size=(2, count, size, size)) / size**0.5
    return real + 1j * imaginary


def has_labels(name):
    return all(stream.labels is not None for stream in ALPHABETS[name])


@pytest.mark.parametrize("dtype", TOLERANCE)
@pytest.mark.parametrize(
    ("name", "labelled"),
    [
        (name, labelled)
        for name in ALPHABETS
        for labelled in (False, True)
        if has_labels(name) or not labelled
    ],
)
def test_every_loop(name, labelled, dtype):
    assert_direct_sum(name, dtype, labelled, random_shapes(name, 2), [-10, 5, 15, 22, 30])


@pytest.mark.parametrize("dtype", TOLERANCE)
@pytest.mark.parametrize("labelled", [False, True])
@pytest.mark.parametrize("name", ["QPSK", "16-QAM", "4-PAM, one not Gray"])
def test_the_end_of_the_range(name, labelled, dtype):
    """Parallel columns have the largest coupling for their SNR, and leave the tree search little to prune.

    The range of float32 ends between 5 and 20 dB, and that of float64 about 10 dB higher.
    """
    size = len(ALPHABETS[name])
    parallel = np.ones((size, size)) / size**0.5 + 0.05 * random_shapes(name, 1)[0]
    one_strong = parallel * np.where(np.arange(size) == 0, 2, 0.4)
    assert_direct_sum(name, dtype, labelled, [parallel, one_strong], np.arange(5, 32, 0.25))


@pytest.mark.parametrize("skew", [1e-15, 1e-7, 1e-2])
def test_quadratures_that_are_not_quite_at_a_right_angle(skew):
    alphabet, embedding, _ = real_model(ALPHABETS["16-QAM"], "complex", np.dtype(float))
    streams = 3 * random_shapes("16-QAM", 2) @ embedding
    channels = np.concatenate([streams.real, streams.imag], 1)
    channels[0, :, 2] += skew * channels[0, :, 0]  # of the first stream
    channels[1, :, 3] += skew * channels[1, :, 1]  # of the second
    found = native(channels, alphabet, KEY, Sampling(4, (1, COUNT // 4)))
    expected = [
        direct_sum(channel, alphabet[0] + alphabet[1], uniform_points("float64")) for channel in channels
    ]
    np.testing.assert_allclose(found.mmse, expected, rtol=0, atol=1e-12)
