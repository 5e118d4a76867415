import jax
import numpy as np
import optax
import pytest
from scipy import stats

import jaxwf as wf
from jaxwf._runtime.compat import enable_x64
from tests import oracles
from tests.oracles import approx, assert_feasible, random_link
from tests.precoding.problems import (
    MIXED,
    POINTS,
    QUICK,
    assert_truly_scored_and_between_the_limits,
    by_quadrature,
    limited,
    reference_problems,
    unguarded,
)
from tests.shared import reference


@pytest.mark.parametrize("method", ["table", "gradient"])
@pytest.mark.parametrize("number", [0, 1, *(pytest.param(n, marks=pytest.mark.slow) for n in range(2, 8))])
def test_reference_optima_with_default_settings(number, method):
    problem, case = list(reference_problems())[number]
    found = wf.optimize_precoders(problem, method=method)
    exact = by_quadrature(problem, found)
    assert found.converged and abs(exact - case["best_bits"]) <= 0.002 * len(problem.energy)
    assert abs(found.total_bits - exact) <= 4 * found.stderr + 2e-4
    assert found.stats["closed_form_bits"] == approx(case["identity_bits"], rel=1e-5)
    assert_feasible(problem, found)


@pytest.mark.slow
@pytest.mark.parametrize("number", range(4))
def test_reference_paper_alphabets_with_default_settings(number):
    data = reference("paper_alphabets")
    case = data["cases"][number]
    problem = wf.Problem(
        gains=data["gains"], energy=case["energy_scale"] * np.array(data["energy"]), inputs=data["inputs"]
    )
    found = unguarded(problem)
    assert found.converged
    assert 0.998 * case["prototype_bits"] <= found.total_bits <= case["tight_bound_bits"] + 4 * found.stderr


@pytest.mark.parametrize(
    "rotations", [None, pytest.param(np.eye(2), marks=pytest.mark.slow)], ids=["quadrature", "monte carlo"]
)
def test_identity_rotations_reach_the_closed_form(rotations):
    for seed, scale in enumerate([1e-6, 1e-2, 0.3, 1, 3, 10, 30, 100, 1e3, 1e10]):
        problem = limited(seed, scale, *[(np.inf, np.inf), (0.8, 0.3)][seed % 2])
        found, best = wf.optimize_powers(problem, rotations), wf.mercury_water_flowing(problem).total_bits
        assert found.converged
        assert_feasible(problem, found)
        assert wf.evaluate(problem, found.powers).sum() == approx(best, rel=2e-4)
        assert found.total_bits == approx(best, rel=1e-3)


def test_the_power_gradient_is_lemma_2_and_finite_at_zero_power():
    gains, powers = np.array([[2.0, 0.7]] * 2), np.array([[1.0, 0.6], [1.5, 0.0]])
    turn = stats.special_ortho_group.rvs(2, random_state=1)
    problem = wf.Problem(gains=gains, energy=[1, 1], inputs=MIXED)
    gradient = jax.grad(lambda p: wf.evaluate(problem, p, turn, samples=2**16).sum())(powers)

    def exact(p):
        return oracles.hermite(
            np.sqrt(gains[0] * p)[:, None] * turn.T, [POINTS[name] for name in MIXED], nodes=100
        )

    for slot in (0, 1):
        lemma = gains[0] * np.diag(turn.T @ exact(powers[slot])[1] @ turn) / (2 * np.log(2))
        steps = [(exact(powers[slot] + 1e-6 * axis)[0] - exact(powers[slot])[0]) / 1e-6 for axis in np.eye(2)]
        np.testing.assert_allclose(gradient[slot], lemma, rtol=1e-3)
        np.testing.assert_allclose(gradient[slot], steps, rtol=1e-3)


@pytest.mark.parametrize("scale", [0, 1e-6, 5, 1e10])
def test_precoders_are_feasible_truly_scored_and_between_their_limits(scale):
    problem = limited(1, scale or 1, 0.8, 0.3)
    assert_truly_scored_and_between_the_limits(problem.replace(energy=problem.energy * (scale > 0)), **QUICK)


def test_the_search_itself_beats_the_closed_form():
    """The ordered one, which is the fallback: ordering alone already gains on the plain closed form."""
    problem = limited(1, 30, 0.8, 0.3)
    found, ordered = unguarded(problem, **QUICK), wf.mercury_water_flowing(problem, ordered=True)
    assert by_quadrature(problem, found) > 1.025 * by_quadrature(problem, ordered)


def test_a_search_that_ends_below_the_closed_form_says_so_and_is_replaced():
    problem, options = limited(1, 30), {"starts": 1, "steps": 1, "samples": 256}
    options["init"] = np.zeros((12, 2)), None
    ordered = wf.mercury_water_flowing(problem, ordered=True)
    assert by_quadrature(problem, unguarded(problem, **options)) < 0.99 * ordered.total_bits
    found = wf.optimize_precoders(problem, **options)
    assert not found.converged and found.stderr == 0 and found.total_bits == approx(ordered.total_bits)
    np.testing.assert_allclose(found.precoders, ordered.precoders, atol=1e-12)


@pytest.mark.slow
def test_float32_under_jit_and_vmap_with_a_bad_element():
    link = random_link(1, scale=5)

    def solve(gain, amount):
        problem = wf.Problem(gains=gain * link["gains"], energy=amount * link["energy"], inputs=MIXED)
        return problem, wf.optimize_precoders(problem, **QUICK)

    with enable_x64(False):
        problems, found = jax.device_get(
            jax.jit(jax.vmap(solve))(np.array([1, 1e12, 1]), np.array([1, 1e-12, -1]))
        )
    assert found.converged.tolist() == [True, True, False] and np.isnan(found.total_bits[2])
    expected = wf.optimize_precoders(limited(1, 5), **QUICK).total_bits
    np.testing.assert_allclose(found.total_bits[:2], float(expected), rtol=2e-3)
    for index in (0, 1):
        assert_feasible(*jax.tree.map(lambda leaf, index=index: leaf[index], (problems, found)))


@pytest.mark.slow
def test_groups_add_exactly_and_handle_an_alphabet_that_is_too_large():
    rng = np.random.default_rng(0)
    inputs = ["4-pam"] * 11 + ["bpsk"]
    problem = wf.Problem(rng.normal(size=(2, 12, 12)), energy=[20, 5], inputs=inputs)
    with pytest.raises(ValueError, match="group_size"):
        wf.optimize_precoders(problem, method="gradient")
    with pytest.warns(UserWarning, match="rotated in groups of 2"):
        found = wf.optimize_precoders(problem)
    assert_feasible(problem, found)
    assert found.total_bits > found.stats["ordered_bits"] + 10 * found.stderr
    total = 0
    for link in np.asarray(problem.channels @ found.precoders):
        gram = link.T @ link
        pairs = {tuple(np.flatnonzero(abs(row) > 1e-9)) for row in np.asarray(gram) if row.max() > 1e-9}
        for pair in pairs:
            values, vectors = np.linalg.eigh(gram[np.ix_(pair, pair)])
            total += oracles.hermite(
                np.sqrt(abs(values))[:, None] * vectors.T, [POINTS[inputs[k]] for k in pair], nodes=80
            )[0]
    assert total == approx(found.total_bits, abs=4 * float(found.stderr))


@pytest.mark.slow
def test_envelope_derivatives_match_the_closed_form():
    problem = limited(4, 3, 0.8, 0.3)
    theirs = jax.grad(lambda p: wf.mercury_water_flowing(p).total_bits)(problem)
    ours = jax.grad(lambda p: wf.optimize_powers(p).total_bits)(problem)
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        np.testing.assert_allclose(a, b, rtol=2e-3, atol=2e-4)


@pytest.mark.slow
def test_envelope_derivative_of_the_precoders_and_refusals():
    problem = limited(1, 5)

    def solve(amount):
        return wf.optimize_precoders(problem.replace(energy=amount * problem.energy), **QUICK)

    expected = oracles.central_difference(lambda amount: solve(amount).total_bits, 1.0, 1, 0.05)
    assert jax.grad(lambda amount: solve(amount).total_bits)(1.0) == approx(expected, rel=0.02)
    assert np.isfinite(jax.grad(lambda amount: solve(amount).total_bits)(0.0))
    with pytest.raises(NotImplementedError, match="total_bits"):
        jax.grad(lambda amount: solve(amount).powers.sum())(1.0)
    with pytest.raises(NotImplementedError, match="first derivative"):
        jax.hessian(lambda amount: solve(amount).total_bits)(1.0)
    assert np.isnan(jax.jvp(lambda amount: solve(amount).powers, (1.0,), (1.0,))[1]).all()


@pytest.mark.slow
def test_the_optimum_is_differentiable_in_a_constellation():
    def total(inner, solver):
        points = jax.numpy.array([-1, -inner, inner, 1])
        problem = wf.Problem(gains=[[8.0]], energy=[1.0], inputs=wf.Constellation(points))
        return solver(problem).total_bits

    found = jax.grad(total)(
        0.15, lambda problem: wf.optimize_powers(problem, np.eye(1), steps=2, samples=2**12)
    )
    points = [np.array([-1, -x, x, 1]) / np.sqrt((1 + x**2) / 2) for x in (0.1499, 0.1501)]
    low, high = (oracles.hermite([[8**0.5]], [p], nodes=100)[0] for p in points)
    assert found == approx((high - low) / 2e-4, rel=0.01)


@pytest.mark.slow
def test_the_rotation_residual_shows_what_a_small_turn_has_lost():
    """The residual rests on a modelled curvature, so it is right only to within a factor of five."""
    problem, _ = next(reference_problems())
    best = wf.optimize_precoders(problem)
    off = best.rotations @ oracles.turn(0.1)[None]
    held = wf.optimize_precoders(problem, init=(best.powers, off), optimizer=optax.set_to_zero())
    lost = by_quadrature(problem, best) / by_quadrature(problem, held) - 1
    assert not held.converged and lost / 5 < held.stats["rotation_residual"] < lost


def test_the_stats_of_52ec2a9_are_kept():
    powers, both = (
        wf.optimize_powers(limited(1, 5)).stats,
        wf.optimize_precoders(limited(1, 5), **QUICK).stats,
    )
    assert powers.keys() >= {"residual", "history"} and powers["history"].shape == (149,)
    assert both.keys() >= {"residual", "rotation_residual", "closed_form_bits", "upper_bound_bits", "gap"}
    assert both["history"].shape == (150,)


def test_progress_counts_every_step():
    calls = []
    wf.optimize_precoders(limited(1, 5), **QUICK, progress=lambda *counts: calls.append(counts))
    assert calls == [(done, 250) for done in range(1, 251)]


@pytest.mark.parametrize(
    ("rotations", "message"),
    [
        (np.eye(3), "has shape"),
        (2 * np.eye(2), "not orthogonal"),
        (1j * np.eye(2), "is complex"),
        (np.nan * np.eye(2), "NaN"),
    ],
)
def test_bad_rotations(rotations, message):
    with pytest.raises(ValueError, match=message):
        wf.optimize_powers(limited(1, 1), rotations)
