import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxwf as wf
from jaxwf.model.problem import numpy_gains

GOOD = {"gains": np.ones((3, 2)), "energy": np.ones(3), "inputs": "bpsk"}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"energy": [1, np.nan, 1]}, r"`energy`\[1\] is NaN"),
        ({"energy": [1, -1, 1]}, "`energy`.*negative"),
        ({"energy": [1, 1]}, r"`energy` has shape \(2,\) but `gains` has 3 slots"),
        ({"energy": [[1], [1, 2]]}, "`energy` is not a rectangular array"),
        ({"gains": -np.ones((3, 2))}, "`gains`.*negative"),
        ({"gains": np.ones((3, 2), complex)}, "`gains` is complex"),
        ({"gains": np.ones(3)}, r"`gains` has shape \(3,\)"),
        ({"gains": None}, "exactly one"),
        ({"channels": np.ones((3, 2, 2))}, "exactly one"),
        ({"gains": None, "channels": np.full((3, 2, 2), np.inf)}, "`channels`.*inf"),
        ({"inputs": ["bpsk"] * 3}, "3 constellations but `gains` has 2"),
        ({"inputs": "morse"}, "Unknown constellation"),
        ({"inputs": "qpsk", "field": "real"}, "`field` is 'real'"),
        ({"field": "quaternion"}, "`field`"),
        ({"slot_duration": 0}, "`slot_duration`"),
        ({"capacity": -1}, "`capacity`"),
        ({"peak_power": np.ones(2)}, "`peak_power` has shape"),
    ],
)
def test_errors_name_the_argument(changes, message):
    with pytest.raises(ValueError, match=message):
        wf.Problem(**GOOD | changes)


def test_field_and_precision_follow_the_inputs():
    assert wf.Problem(**GOOD).field == "real"
    assert wf.Problem(np.ones((3, 2, 2), complex), energy=[1, 1, 1], inputs="bpsk").field == "complex"
    assert (
        wf.Problem(gains=np.ones((3, 2), np.float32), energy=[1.0, 1, 1], inputs="bpsk").energy.dtype
        == np.float32
    )
    assert wf.Problem(gains=np.ones((3, 2), int), energy=[1, 1, 1], inputs="bpsk").energy.dtype == np.float64


def test_gains_are_the_strongest_modes():
    channels = np.random.default_rng(0).normal(size=(2, 3, 2))
    expected = np.linalg.eigvalsh(channels.mT @ channels)[:, ::-1]
    problem = wf.Problem(channels, energy=[1, 1], inputs="bpsk")
    np.testing.assert_allclose(problem.gains, expected)
    np.testing.assert_allclose(problem.replace(inputs=["bpsk"]).gains, expected[:, :1])
    np.testing.assert_allclose(problem.replace(inputs=["bpsk"] * 3).gains, np.pad(expected, ((0, 0), (0, 1))))


def test_it_is_an_immutable_pytree():
    problem = wf.Problem(**GOOD)
    with pytest.raises(AttributeError, match="replace"):
        problem.energy = 0
    stack = jax.tree.map(lambda *leaves: jnp.stack(leaves), problem, problem.replace(energy=[2.0, 2, 2]))
    assert jax.vmap(lambda one: one.energy.sum())(stack).tolist() == [3, 6]
    with pytest.raises(ValueError, match="stack of problems"):
        wf.mercury_water_flowing(stack)


@pytest.mark.parametrize(
    "shape, streams", [((3, 2, 2), 2), ((3, 2, 1, 3), 2), ((3, 4, 3), 2), ((3, 2, 2), 3)]
)
def test_numpy_and_jax_find_the_same_gains(shape, streams):
    real, imaginary = np.random.default_rng(0).normal(size=(2, *shape))
    problem = wf.Problem(real + 1j * imaginary, energy=np.ones(3), inputs=["qpsk"] * streams)
    assert jax.jit(numpy_gains)(problem) is None
    np.testing.assert_allclose(
        numpy_gains(problem), jax.jit(lambda own: own.gains)(problem), atol=1e-13, strict=True
    )


def test_plain_and_traced_calls_choose_the_same_singular_vectors_where_gains_tie():
    fourier = np.fft.fft(np.eye(4))[None].astype(np.complex64)
    problem = wf.Problem(fourier, energy=np.ones(1, np.float32), inputs="qpsk")
    found = wf.mercury_water_flowing(problem)
    np.testing.assert_allclose(found.precoders, jax.jit(wf.precoders)(problem, found.powers), atol=1e-6)


def test_a_problem_keeps_its_values_when_the_callers_array_changes():
    energy = np.ones(4096)
    problem = wf.Problem(gains=np.ones((4096, 1)), energy=energy, inputs="bpsk")
    energy[:] = 7
    assert (np.asarray(problem.energy) == 1).all()


def test_channels_that_an_update_has_made_nan_give_nan():
    problem = wf.Problem(np.ones((3, 2, 2)), energy=np.ones(3), inputs="bpsk")
    broken = jax.tree.map(lambda leaf: leaf * np.nan if leaf.ndim == 3 else leaf, problem)
    found = wf.mercury_water_flowing(broken)
    assert np.isnan(found.total_bits) and not found.converged
