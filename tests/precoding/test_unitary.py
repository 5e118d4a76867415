import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import linalg, stats

import jaxwf as wf


def iterate(optimizer, gradient, start, steps):
    optimizer = wf.unitary_steps(optimizer)

    def step(index, carry):
        rotations, state = carry
        updates, state = optimizer.update(gradient(rotations, index), state, rotations)
        return optax.apply_updates(rotations, updates), state

    return jax.lax.fori_loop(0, steps, step, (start, optimizer.init(start)))[0]


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])
def test_ten_thousand_steps_stay_unitary_to_rounding(dtype):
    start = jnp.tile(jnp.eye(4, dtype=dtype), (3, 1, 1))

    def noise(rotations, index):
        return jax.random.normal(jax.random.fold_in(jax.random.key(0), index), rotations.shape, dtype)

    end = np.asarray(iterate(optax.sgd(0.3), noise, start, 10_000))
    assert end.dtype == dtype and abs(end - np.eye(4)).max() > 0.5
    end = end.astype(complex)
    assert abs(end.conj().mT @ end - np.eye(4)).max() < 4 * np.finfo(dtype).eps


def procrustes(group):
    """A distance to minimise, and the nearest unitary matrix from the polar decomposition."""
    target = group.rvs(3, random_state=1) @ np.diag([1.0, 2.0, 3.0]) @ group.rvs(3, random_state=2)
    return lambda v: (abs(v["turn"] - target) ** 2).sum(), linalg.polar(target)[0]


@pytest.mark.parametrize("group", [stats.special_ortho_group, stats.unitary_group], ids=["real", "complex"])
def test_it_minimises_with_gradients_as_jax_gives_them(group):
    loss, nearest = procrustes(group)
    start = {"turn": jnp.eye(3, dtype=nearest.dtype)}
    end = iterate(optax.sgd(0.05, momentum=0.5), lambda v, _: jax.grad(loss)(v), start, 500)
    np.testing.assert_allclose(end["turn"], nearest, atol=1e-10)


@pytest.mark.slow
def test_a_line_search_runs_along_the_group():
    loss, nearest = procrustes(stats.unitary_group)
    optimizer, rotations = wf.unitary_steps(optax.lbfgs()), {"turn": jnp.eye(3, dtype=complex)}

    def step(_, carry):
        rotations, state = carry
        value, gradient = jax.value_and_grad(loss)(rotations)
        updates, state = optimizer.update(
            gradient, state, rotations, value=value, grad=gradient, value_fn=loss
        )
        return optax.apply_updates(rotations, updates), state

    end = jax.lax.fori_loop(0, 30, step, (rotations, optimizer.init(rotations)))[0]
    np.testing.assert_allclose(end["turn"], nearest, atol=1e-6)


def test_mistakes():
    steps = wf.unitary_steps(optax.sgd(1.0))
    for params, message in ((np.ones(3), "square"), (np.ones((2, 2)), "not orthogonal")):
        with pytest.raises(ValueError, match=message):
            steps.init(params)
    with pytest.raises(ValueError, match="needs the rotations"):
        steps.update(np.eye(2), steps.init(np.eye(2)))
    with pytest.raises(TypeError, match="`optimizer`"):
        wf.unitary_steps(optax.adam)
