import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxwf as wf
from jaxwf.causal.adaptive import adaptive_with
from jaxwf.causal.simulation import run_policy
from jaxwf.causal.tuning import Tuning


@pytest.mark.slow
def test_traced_constants_give_the_shipped_policy_and_the_slopes_that_a_fit_needs():
    rng = np.random.default_rng(0)
    problem = wf.Problem(  # shaped like those of test_online.py, to share their compiled code
        gains=rng.exponential(size=(30, 2, 2)),
        energy=rng.exponential(size=30),
        inputs="gaussian",
        slot_duration=0.5,
        capacity=5.0,
        peak_power=np.inf,
    )

    @jax.jit
    @jax.value_and_grad
    def bits(constants):
        return run_policy(problem, adaptive_with(Tuning(*constants))).total_bits

    shipped = jnp.array(Tuning())
    value, slopes = bits(shipped)
    np.testing.assert_allclose(value, wf.adaptive_online(problem).total_bits, rtol=1e-12)
    differences = [(bits(shipped + h)[0] - bits(shipped - h)[0]) / 2e-6 for h in 1e-6 * np.eye(len(shipped))]
    np.testing.assert_allclose(slopes, differences, rtol=1e-4, atol=1e-6)
    assert (abs(slopes) > 1e-4).all()
