import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxwf import AdaptiveModulation, scenarios
from jaxwf._runtime.compat import enable_x64

KEYS = jax.random.split(jax.random.key(1), 300)


def test_the_papers_set_up():
    problem = scenarios.paper()
    assert [stream.name for stream in problem.inputs] == ["bpsk", "4-pam", "16-pam", "32-pam"]
    assert problem.gains.shape == (100, 4) and problem.field == "real"
    assert problem.energy[0] > 0 and np.count_nonzero(problem.energy) == 40
    np.testing.assert_allclose(problem.energy.sum(), 10 * 100 * 0.01, rtol=1e-14)
    np.testing.assert_array_equal(scenarios.paper().gains, problem.gains)
    assert not np.array_equal(scenarios.paper(jax.random.key(1)).gains, problem.gains)
    static = scenarios.paper(static=True)
    assert len(np.unique(static.gains, axis=0)) == 1
    np.testing.assert_array_equal(static.energy, problem.energy)


def test_distributions_and_vmap_over_keys_and_energy():
    powers = jnp.linspace(0.0, 5.0, len(KEYS))
    problems = jax.jit(jax.vmap(lambda key, power: scenarios.paper(key, mean_power=power)))(KEYS, powers)
    gains, energy = np.asarray(problems.gains), np.asarray(problems.energy)
    np.testing.assert_allclose(energy.sum(1), powers, rtol=1e-13)
    np.testing.assert_allclose(energy[7], scenarios.paper(KEYS[7], mean_power=powers[7]).energy, rtol=1e-13)
    assert stats.kstest(gains.ravel(), stats.chi2(1).cdf).pvalue > 0.01
    energy = energy[1:]
    assert ((energy > 0).sum(1) == 40).all() and (energy[:, 0] > 0).all()
    assert stats.chisquare((energy[:, 1:] > 0).sum(0)).pvalue > 0.01
    # Given their largest, the other uniform amounts are uniform below it.
    relative = energy / energy.max(1, keepdims=True)
    assert stats.kstest(relative[(relative > 0) & (relative < 1)], "uniform").pvalue > 0.01


@pytest.mark.parametrize(("profile", "share"), [("sunrise", 1 - 0.5**0.5), ("sunset", 0.5**0.5)])
def test_profiles_follow_a_quarter_sine(profile, share):
    energy = jax.jit(jax.vmap(lambda key: scenarios.harvest(key, profile=profile)))(KEYS)
    assert np.asarray(energy)[:, :50].sum() / np.sum(energy) == pytest.approx(share, abs=0.02)


@pytest.mark.parametrize("field", ["real", "complex"])
def test_rayleigh_block_fading(field):
    problem = scenarios.rayleigh(rx=8, tx=6, coherence=3, field=field)
    channels = np.asarray(problem.channels)
    assert channels.shape == (100, 8, 6) and problem.field == field and len(problem.inputs) == 6
    np.testing.assert_array_equal((channels[1:] != channels[:-1]).any((1, 2)), np.arange(1, 100) % 3 == 0)
    law = stats.chi2(1) if field == "real" else stats.expon()
    assert stats.kstest(abs(channels[::3].ravel()) ** 2, law.cdf).pvalue > 0.01


def test_a_key_gives_the_same_draw_in_both_precisions():
    with enable_x64(False):
        single = scenarios.paper()
    double = scenarios.paper()
    assert (single.gains.dtype, double.gains.dtype) == (np.float32, np.float64)
    np.testing.assert_allclose(single.gains, double.gains, rtol=1e-6)
    np.testing.assert_allclose(single.energy, double.energy, rtol=1e-6)


@pytest.mark.parametrize(
    "bad",
    [
        {"packets": 101},
        {"packets": 0},
        {"slots": 2.5},
        {"mean_power": -1.0},
        {"mean_power": [1.0, 2.0]},
        {"slot_duration": 0.0},
        {"profile": "noon"},
        {"coherence": 0},
        {"field": None},
        {"key": KEYS},
    ],
)
def test_bad_arguments_are_named(bad):
    with pytest.raises(ValueError, match=f"`{next(iter(bad))}`"):
        scenarios.rayleigh(**bad)


def test_choices_of_modulation_get_the_draws_of_fixed_inputs():
    choices = AdaptiveModulation([("bpsk", "bpsk"), ("4pam", None)])
    for scenario in scenarios.paper, scenarios.rayleigh:
        adaptive, fixed = scenario(inputs=choices), scenario(inputs=["bpsk", "bpsk"])
        assert adaptive.inputs == choices
        np.testing.assert_array_equal(adaptive.gains, fixed.gains)
