"""The native estimator against its JAX twin, on the very same points.

`.ci/native` runs these tests on other builds too.
"""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.polynomial import polynomial
from scipy import special, stats

import jaxwf as wf
from jaxwf.information.vector import dispatch, loops, montecarlo
from jaxwf.information.vector.alphabet import real_model
from jaxwf.information.vector.kernels.pruned import DROPPED_MASS
from jaxwf.information.vector.native import constants
from jaxwf.information.vector.sampling import Sampling
from tests.information.receivers import inputs as labelled

pytestmark = pytest.mark.skipif(os.environ.get("JAXWF_BACKEND") == "jax", reason="the native kernel is off")

SKEWED = wf.Constellation([0, 1, 3], [0.7, 0.25, 0.05])
SHAPED = wf.Constellation(np.arange(-7, 8, 2), np.exp(-0.05 * np.arange(-7, 8, 2) ** 2))
ALPHABETS = {
    "paper": tuple(map(wf.pam, (2, 4, 16, 32))),
    "mixed": (wf.psk(8), SKEWED, SHAPED),
    "16-QAM": (wf.qam(16),) * 2,
    "one factor": (wf.psk(16),),
    "falling and odd": (wf.Constellation([2, 1, 0, -1, -2]), wf.Constellation([1j, -1]), SKEWED),
    "many streams": (wf.pam(2),) * 9,
}
LABELLED = {
    "16-QAM": (wf.qam(16),) * 2,
    "mixed": (wf.psk(8), labelled.SHAPED, labelled.TWISTED),
    "plane": (labelled.IRREGULAR, wf.pam(8)),
    "one factor": (wf.psk(16),),
    "64-QAM and BPSK": (wf.qam(64), wf.pam(2)),
}
# The kernels' worst rounding, which kernels/factored.py states.
ROUNDING = {"float32": 6e-5, "float64": 4e-12}
native = jax.jit(dispatch.moments)


def alphabet_of(name, dtype):
    alphabet, embedding, _ = real_model(ALPHABETS[name], "complex", np.dtype(dtype))
    return alphabet, embedding.shape[1]


def random_channels(rng, count, rows, size):
    """From -60 to 100 dB, most of them where the kernels take turns; with modes up to 60 dB apart."""
    strongest = np.concatenate([np.linspace(-60, 100, count // 2), rng.uniform(5, 40, count - count // 2)])
    rank = min(rows, size)
    decibels = strongest[:, None] - rng.choice([0, 10, 30, 60], (count, 1)) * rng.random((count, rank))
    left, right = (stats.ortho_group.rvs(n, count, random_state=rng) for n in (rows, size))
    return left[:, :, :rank] * 10 ** (decibels[:, None] / 20) @ right[:, :rank]


def assert_twins(channels, alphabet, keys, sampling):
    dtype = channels.dtype.name
    ours = native(channels, alphabet, keys, sampling)
    twin = montecarlo.moments(channels, alphabet, keys, sampling, loops.CPU_ARRAY_SIZE)
    # A dropped mass of δ changes the entropy by about δ log(1 / δ), and few samples may drop a few times δ.
    pruning = -8 * DROPPED_MASS[dtype] * np.log(DROPPED_MASS[dtype])
    for mine, theirs in zip(ours, twin, strict=True):
        assert mine.dtype == dtype
        np.testing.assert_allclose(mine, theirs, rtol=0, atol=ROUNDING[dtype] + pruning, equal_nan=False)
    return ours


def test_it_is_in_use():
    alphabet, size = alphabet_of("paper", "f8")
    text = native.lower(np.ones((1, size, size)), alphabet, jax.random.key(0), Sampling(8)).as_text()
    assert wf.backend() == "native"
    assert "custom_call @jaxwf_moments_float64" in text and "stablehlo.while" not in text


QUICK = [("mixed", "float32")]


@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        pytest.param(name, dtype, marks=[] if (name, dtype) in QUICK else pytest.mark.slow)
        for name in ALPHABETS
        for dtype in ROUNDING
    ],
)
def test_it_agrees_with_its_twin_from_minus_60_to_100_db(name, dtype):
    alphabet, size = alphabet_of(name, dtype)
    for seed in range(2):
        channels = random_channels(np.random.default_rng(seed), 40, size + 1, size).astype(dtype)
        assert_twins(channels, alphabet, jax.random.key(seed), Sampling(64))


@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        pytest.param(name, dtype, marks=[] if (name, dtype) == ("mixed", "float64") else pytest.mark.slow)
        for name in LABELLED
        for dtype in ROUNDING
    ],
)
def test_the_bitwise_rate_agrees_with_its_twin(name, dtype):
    alphabet, embedding, _ = real_model(LABELLED[name], "complex", np.dtype(dtype), labelled=True)
    size = embedding.shape[1]
    channels = random_channels(np.random.default_rng(1), 60, size + 1, size).astype(dtype)
    channels[0] = 0
    assert "_bitwise" in native.lower(channels, alphabet, jax.random.key(0), Sampling(64)).as_text()
    assert_twins(channels, alphabet, jax.random.key(0), Sampling(64))


@pytest.mark.parametrize(
    ("labels", "dtype"),
    [
        (False, "float64"),
        (True, "float32"),
        pytest.param(False, "float32", marks=pytest.mark.slow),
        pytest.param(True, "float64", marks=pytest.mark.slow),
    ],
)
def test_two_qam_streams_agree_with_the_twin_across_the_range_of_the_nested_sum(labels, dtype):
    """Complex channels, whose quadratures are orthogonal, and real ones; with a key for each channel."""
    alphabet, embedding, _ = real_model(ALPHABETS["16-QAM"], "complex", np.dtype(dtype), labels)
    real, imaginary = np.random.default_rng(2).normal(size=(2, 80, 2, 2))
    streams = (real + 1j * imaginary) @ embedding * np.geomspace(0.1, 40, 80)[:, None, None]
    channels = np.concatenate([streams.real, streams.imag], 1)
    channels[::2, 0, 0] *= 1.5
    keys = jax.random.split(jax.random.key(0), len(channels))
    assert_twins(channels.astype(dtype), alphabet, keys, Sampling(64))


@pytest.mark.slow
@pytest.mark.parametrize(
    "sampling", [Sampling(1), Sampling(4, (3, 5)), Sampling(2**10, (2, 9)), Sampling(2**17, (1, 1))], ids=str
)
def test_own_keys_and_any_number_of_samples(sampling):
    alphabet, size = real_model([wf.pam(2), wf.pam(4)], "real", np.dtype(float))[0], 2
    channels = (
        np.random.default_rng(0).normal(size=(5, size, size)) * np.array([0, 0.3, 1, 3, 6])[:, None, None]
    )
    assert_twins(channels, alphabet, jax.random.split(jax.random.key(3), 5), sampling)


@pytest.mark.slow
def test_fewer_antennas_than_streams():
    alphabet, size = alphabet_of("16-QAM", "f8")
    assert_twins(
        random_channels(np.random.default_rng(0), 20, 2, size), alphabet, jax.random.key(0), Sampling(64)
    )


@pytest.mark.parametrize("dtype", ROUNDING)
def test_degenerate_channels(dtype):
    alphabet, size = alphabet_of("16-QAM", dtype)
    eye, huge = np.eye(size), np.finfo(dtype).max
    spoilt = [np.where(eye[::-1], value, eye) for value in (np.nan, np.inf, -np.inf)]
    plain = [
        0 * eye,
        np.finfo(dtype).tiny * eye,
        np.diag([1e5, 0, 1e5, 0]),
        np.full_like(eye, 1e5),
        1e15 * eye,
    ]
    channels = np.array([*spoilt, *plain, huge**0.75 * eye, np.full_like(eye, huge)], dtype)
    found = jax.device_get(native(channels, alphabet, jax.random.key(0), Sampling(512)))
    assert all(np.isnan(part[:3]).all() and np.isfinite(part[3:8]).all() for part in found)
    sums = np.polynomial.polynomial.polypow([0.25] * 4, 4)  # what a channel of equal entries receives
    expected = np.array([0, 0, np.log(16), stats.entropy(sums), np.log(256)])
    assert (abs(found.nats[3:8] - expected) <= 4 * found.stderr[3:8] + 1e-6).all()
    assert (found.stderr[3:8] < 0.01).all()
    for nats, exact in zip(found.nats[8:], expected[[4, 3]], strict=True):  # squares overflow: right, or NaN
        assert np.isnan(nats) or nats == pytest.approx(exact, abs=0.05)


@pytest.mark.parametrize(("labels", "dtype"), [(False, "float64"), (True, "float32")])
def test_a_channel_does_not_depend_on_its_batch(labels, dtype):
    """The scrambles are shorter than a block, whose other vectors keep what earlier channels left there."""
    alphabet = real_model(ALPHABETS["16-QAM"], "complex", np.dtype(dtype), labels)[0]
    channels = random_channels(np.random.default_rng(0), 2100, 4, 4).astype(dtype)  # more than one wave
    channels[5::10] *= np.finfo(dtype).max ** 0.6  # their squares overflow
    whole = native(channels, alphabet, jax.random.key(0), Sampling(8))
    part = native(channels[::-97], alphabet, jax.random.key(0), Sampling(8))
    for of_whole, of_part in zip(whole, part, strict=True):
        np.testing.assert_array_equal(of_whole[::-97], of_part)


def test_an_empty_batch():
    found = jax.vmap(lambda channel: wf.mutual_information(channel, "bpsk"))(jnp.ones((0, 2, 2)))
    assert found.shape == (0,)


DIGEST = """
import hashlib, os, jax, numpy as np, jaxwf as wf
channels = np.random.default_rng(0).normal(size=(40, 3, 3)) * np.geomspace(0.1, 100, 40)[:, None, None]
found = wf.estimate(channels, "8-pam"), wf.estimate(channels[20], "8-pam", samples=2**18)
digits = b"".join(np.asarray(x).tobytes() for x in jax.tree.leaves(found))
print(wf.backend(), hashlib.sha256(digits).hexdigest())
print(len(os.listdir("/proc/self/task")) if os.path.isdir("/proc/self/task") else os.environ["NPROC"])
"""


@pytest.mark.slow
def test_the_number_of_threads_changes_no_digit():
    def run(threads):
        size = dict.fromkeys(("NPROC", "PJRT_NPROC"), str(threads))  # of XLA's pool
        command = [sys.executable, "-c", DIGEST]
        return subprocess.check_output(command, env=os.environ | size, text=True).splitlines()

    digests, threads = zip(*map(run, (1, 2, 7)), strict=True)
    assert len(set(digests)) == 1 and digests[0].startswith("native")
    assert int(threads[0]) < int(threads[-1])


@pytest.mark.parametrize(("bits", "error"), [(32, 1e-7), (64, 1e-13)])
def test_the_normal_quantile(bits, error):
    u = np.concatenate([np.geomspace(2.0**-33, 0.1, 500), np.linspace(0.1, 0.499, 500)])
    t = 1 / (constants._QUANTILE_POLE - np.log(4 * u * (1 - u)))
    low, high = constants._DOMAIN
    coefficients = constants._quantile_polynomial(constants._QUANTILE_DEGREE[bits])
    found = (2 * u - 1) * polynomial.polyval((2 * t - high - low) / (high - low), coefficients)
    np.testing.assert_allclose(found, special.ndtri(u), rtol=error)
