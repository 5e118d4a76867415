import jax
import numpy as np
import pytest

import jaxwf as wf
from tests.oracles import approx, assert_feasible, random_link
from tests.precoding.problems import MIXED, by_quadrature

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("inputs", [MIXED, ["bpsk", "6-pam"]], ids=["table", "gradient"])
def test_it_is_causal_feasible_and_gains(inputs):
    link = random_link(1, scale=5)
    problem = wf.Problem(**link, inputs=inputs, capacity=8.0, peak_power=4.0)
    found = wf.adaptive_online(problem, rotate=True)
    assert found.converged
    assert_feasible(problem, found)
    offline = wf.optimize_precoders(problem).total_bits
    assert 1.03 * wf.adaptive_online(problem).total_bits < found.total_bits < offline
    rescored = wf.evaluate(problem, found.powers, found.rotations, samples=2**14).sum()
    assert rescored == approx(found.total_bits, abs=4 * float(found.stderr))

    future = random_link(2, scale=50)
    changed = problem.replace(**{name: np.concatenate([link[name][:5], future[name][5:]]) for name in link})
    other = wf.adaptive_online(changed, rotate=True)
    np.testing.assert_array_equal(other.precoders[:5], found.precoders[:5])
    assert not np.allclose(other.precoders[5:], found.precoders[5:])


def test_channel_matrices_under_jit_and_grad_and_a_bad_problem():
    channels = np.random.default_rng(0).normal(size=(3, 2, 2))

    def solve(amount):
        problem = wf.Problem(channels, energy=amount * np.array([6.0, 0, 2]), inputs=MIXED)
        found = wf.adaptive_online(problem, rotate=True)
        return found.total_bits, (problem, found)

    both = jax.jit(jax.value_and_grad(solve, has_aux=True))
    (total, (problem, found)), slope = both(1.0)
    assert by_quadrature(problem, found) == approx(total, abs=4 * float(found.stderr))
    assert slope == approx((both(1.1)[0][0] - both(0.9)[0][0]) / 0.2, rel=0.05)
    assert np.isnan(both(-1.0)[0][0])
