"""A function gives the same result in stages and as one program, and its stages are shared."""

import gc
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxwf as wf
from jaxwf._runtime import staging
from jaxwf._runtime.arrays import with_value
from jaxwf._runtime.compiling import Mode, mode
from jaxwf._runtime.garbage import collector_paused
from tests.hardware.nodes import random_node

NODE = wf.Hardware(0.5, 0.4, 0.1, 0.01, 0.85)


def compiled_by(caplog, function):
    """The names of the programs that `function()` compiles."""
    with jax.log_compiles():
        caplog.clear()
        jax.block_until_ready(function())
    return re.findall(r"Finished XLA compilation of jit\((.*?)\)", caplog.text)


def halving(**options):
    """A staged function that halves until the sum is at most 1, and negates if that took an odd count."""

    @staging.stage()
    def halved(values, is_odd):
        return values / 2, ~is_odd, values.sum() > 2

    @staging.stage()
    def negated(values):
        return -values

    @staging.runs_in_stages(**options)
    def whole(values):
        start = values, np.False_, np.True_
        values, is_odd, _ = staging.while_loop(
            lambda state: state[2], lambda state: halved(*state[:2]), start
        )
        return staging.cond(is_odd, lambda: negated(values), lambda: values)

    return whole


def test_a_branch_is_compiled_only_when_it_is_taken(caplog):
    function, even, odd = halving(), jnp.array([1.0, 3.0]), jnp.array([2.0, 6.0])
    assert [name for name in compiled_by(caplog, lambda: function(even)) if "lambda" not in name] == [
        "halved"
    ]
    assert compiled_by(caplog, lambda: function(odd)) == ["negated"]
    np.testing.assert_array_equal([function(even), function(odd)], [[0.25, 0.75], [-0.25, -0.75]])


def test_large_traced_and_excepted_calls_are_one_program(caplog):
    large, small = jnp.full(2**15, 2.0**-12), jnp.array([[1.0, 3.0], [2.0, 6.0]])
    assert compiled_by(caplog, lambda: halving()(large)) == ["whole"]
    assert compiled_by(caplog, lambda: halving(unless=lambda _: True)(small))[-1] == "whole"
    np.testing.assert_array_equal(jax.vmap(halving())(small), [[0.25, 0.75], [-0.25, -0.75]])
    np.testing.assert_array_equal(jax.jacfwd(halving())(small[1]), -np.eye(2) / 8)


def test_an_error_leaves_the_mode_and_the_collector_as_they_were():
    @staging.runs_in_stages()
    def failing(_):
        assert mode() is Mode.STAGED and not gc.isenabled()
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        failing(1.0)
    assert mode() is Mode.GENERAL and gc.isenabled()


def test_a_collector_that_the_user_disabled_stays_disabled():
    gc.disable()
    try:
        with collector_paused():
            pass
        assert not gc.isenabled()
    finally:
        gc.enable()


def test_a_value_computed_once_keeps_its_derivatives():
    def cube(x):
        return staging.computed_once({"square": x * x})["square"] * x

    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(jax.grad(cube))))(jnp.array([1.0, 2.0])), [6, 12])


def test_with_value_has_the_surrogates_derivatives_and_computes_it_only_for_them():
    def function(x):
        return with_value(jnp.float64(5), jnp.sin(x)) ** 2

    assert function(0.3) == 25 and jax.grad(function)(0.3) == pytest.approx(10 * np.cos(0.3))
    assert jax.grad(jax.grad(function))(0.3) == pytest.approx(2 * np.cos(0.3) ** 2 - 10 * np.sin(0.3))
    assert "sine" not in jax.jit(function).lower(0.3).compile().as_text()
    assert "sine" in jax.jit(jax.grad(function)).lower(0.3).compile().as_text()


def test_the_solvers_share_one_search_and_compile_the_overflow_only_if_it_pays(caplog):
    rng, slots = np.random.default_rng(0), 200  # a padded size that no other test has
    link = {"gains": rng.exponential(size=(slots, 2)), "inputs": "4-pam", "hardware": NODE}
    problem = wf.Problem(**link, energy=np.full(slots, 3.0), capacity=1e3)
    key = jax.random.key(0)
    first = compiled_by(caplog, lambda: wf.mercury_water_flowing(problem))
    assert first.count("_one_round") == 2 and "_one_pass" not in first  # alone, and with the battery
    for other in (
        lambda: wf.upper_bound(problem),
        lambda: wf.directional_water_filling(problem),
        lambda: wf.mercury_water_flowing(problem.replace(inputs="bpsk", capacity=None)),
        lambda: wf.optimize_precoders(problem, steps=1, method="table", key=key),
    ):
        names = compiled_by(caplog, other)
        assert "_one_round" not in names or wf.backend() != "native"
        # JAX names the program of a stray operation between two stages after that operation.
        assert not [name for name in names if hasattr(jnp, name) or hasattr(jax.lax, name)]
    overflowing = problem.replace(energy=rng.exponential(10, slots), capacity=8.0)
    assert "_one_pass" in compiled_by(caplog, lambda: wf.mercury_water_flowing(overflowing))


@pytest.mark.slow
def test_stages_and_one_program_agree_on_hardware():
    def results(problem):
        solution = wf.mercury_water_flowing(problem)
        return solution.total_bits, wf.upper_bound(problem, tight=True), solution.converged

    as_one_program = jax.jit(results)
    for seed in range(30):
        problem = random_node(seed, 12, ["4pam", "bpsk"])
        np.testing.assert_allclose(results(problem), as_one_program(problem), rtol=1e-8, err_msg=str(seed))


@pytest.mark.slow
def test_a_constellation_that_has_been_optimised_needs_no_trace():
    def bits(scale):
        points = wf.Constellation(jnp.array([-3.0, -scale, scale, 3.0]))
        problem = wf.Problem(gains=[[2.0, 0.5]], energy=[3.0], inputs=points)
        return wf.mercury_water_flowing(problem).total_bits, problem

    traced_bits, problem = jax.jit(bits)(1.0)
    assert jax.tree.leaves(problem.inputs)
    assert wf.mercury_water_flowing(problem).total_bits == pytest.approx(float(traced_bits), rel=1e-12)
    assert traced_bits == pytest.approx(float(bits(1.0)[0]), rel=1e-8)
    assert traced_bits < wf.upper_bound(problem) < np.inf


@pytest.mark.slow
def test_importing_and_solving_change_no_setting_of_jax():
    script = """
import gc, os, jax
before = dict(jax.config.values), dict(os.environ)
import jaxwf as wf
wf.optimize_precoders(wf.Problem(gains=[[4.0, 0.1]], energy=[2.0], inputs="bpsk"))
changed = {name for name, value in before[0].items() if jax.config.values[name] != value}
assert not changed and os.environ.get("XLA_FLAGS") == before[1].get("XLA_FLAGS"), changed
assert gc.isenabled()
"""
    subprocess.run([sys.executable, "-c", script], check=True)
