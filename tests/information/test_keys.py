"""One key for each channel of a batch."""

import functools

import jax
import numpy as np
import pytest

import jaxwf as wf

CHANNELS = np.random.default_rng(0).normal(size=(2, 3, 2, 2))
KEYS = jax.random.split(jax.random.key(0), (2, 3))
SLOW = pytest.mark.slow
FUNCTIONS = [
    pytest.param(wf.mutual_information, id="mutual_information"),
    pytest.param(wf.mmse_matrix, id="mmse_matrix", marks=SLOW),
    pytest.param(functools.partial(wf.achievable_rate, receiver="bitwise"), id="bitwise", marks=SLOW),
    pytest.param(functools.partial(wf.achievable_rate, receiver="linear"), id="linear", marks=SLOW),
    pytest.param(
        lambda *given, **options: wf.information_bounds(*given, **options).lower, id="bounds", marks=SLOW
    ),
]


@pytest.mark.parametrize("function", FUNCTIONS)
def test_each_channel_gets_what_its_key_alone_would_give(function):
    def of(key):
        return np.asarray(function(CHANNELS, "bpsk", key=key, samples=64))

    found = of(KEYS)
    for where in np.ndindex(KEYS.shape):
        np.testing.assert_allclose(found[where], of(KEYS[where])[where], rtol=1e-9)
    assert not np.allclose(found, of(KEYS[0, 0]), rtol=1e-6)
    np.testing.assert_array_equal(of(jax.random.key_data(KEYS)), found)


def test_the_error_of_a_mean_over_channels_falls_only_with_their_own_keys():
    channels = np.tile([[2.0, 1.0], [1.0, 1.0]], (64, 1, 1))
    keys = jax.random.split(jax.random.key(1), (40, 64))
    shared, own = (
        np.std([np.mean(wf.estimate(channels, "bpsk", key=key, samples=64).bits) for key in given], ddof=1)
        for given in (keys[:, 0], keys)
    )
    assert 5 < shared / own < 13  # √64, to within the scatter of 40 draws


@SLOW
def test_keys_and_channels_under_vmap_and_grad():
    def slope(channels, keys):
        return jax.grad(lambda own: wf.mutual_information(own, "bpsk", key=keys, samples=64).sum())(channels)

    np.testing.assert_allclose(jax.jit(jax.vmap(slope))(CHANNELS, KEYS), slope(CHANNELS, KEYS), rtol=1e-9)
    np.testing.assert_allclose(
        jax.vmap(slope, (0, None))(CHANNELS, KEYS[0]), slope(CHANNELS, KEYS[np.array([0, 0])]), rtol=1e-9
    )


@pytest.mark.parametrize("key", [KEYS[0], KEYS.ravel(), jax.random.key_data(KEYS[0]), np.zeros((2, 3), int)])
@pytest.mark.parametrize("function", [wf.estimate, wf.achievable_rate, wf.information_bounds])
def test_keys_that_do_not_fit_the_batch_are_refused(function, key):
    with pytest.raises(ValueError, match=r"`key` has shape.*jax.random.split\(key, \(2, 3\)\)"):
        function(CHANNELS, "bpsk", key=key)
