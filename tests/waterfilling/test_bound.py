import jax
import numpy as np
import pytest

import jaxwf as wf
from jaxwf.api.closed_forms import bound_and_powers
from tests.oracles import approx, central_difference, hermite, pam_points, random_link
from tests.shared import reference

MIXED = ["bpsk", "4-pam"]
ON_OFF, SKEWED = wf.Constellation([0, 1]), wf.Constellation([-1, 0, 2], [0.1, 0.7, 0.2])
ROUNDED_UP = 1e-6  # the most that the tables' margins may add


def tight(problem):
    """Without the minimum with the plain bound, which would hide an excess."""
    return float(bound_and_powers(problem, True)[0])


def drawn(seed, inputs, field=None):
    """From -20 to 30 dB, with neither limit, either or both; infinite limits share one compilation."""
    scale = 10.0 ** (seed % 6 - 2)
    capacity, peak = (scale * (0.8 if seed // bit % 2 else np.inf) for bit in (6, 12))
    link = random_link(seed, streams=len(inputs), scale=scale)
    return wf.Problem(
        **link, inputs=inputs, field=field, slot_duration=0.5, capacity=capacity, peak_power=peak
    )


def test_reference_paper_alphabets():
    data = reference("paper_alphabets")
    for case in data["cases"]:
        energy = case["energy_scale"] * np.array(data["energy"])
        problem = wf.Problem(gains=data["gains"], energy=energy, inputs=data["inputs"])
        bound = wf.upper_bound(problem, tight=True)
        assert bound == approx(case["tight_bound_bits"], rel=3e-3)
        assert case["prototype_bits"] < bound
        assert tight(problem) <= wf.upper_bound(problem) * (1 + ROUNDED_UP)


def test_it_lies_between_the_closed_forms_and_the_plain_bound():
    for seed in range(48):
        problem = drawn(seed, MIXED)
        assert wf.mercury_water_flowing(problem).total_bits <= tight(problem) * (1 + 1e-14)
        assert tight(problem) <= wf.upper_bound(problem) * (1 + ROUNDED_UP)
        assert wf.upper_bound(problem, tight=True) == min(tight(problem), wf.upper_bound(problem))


def test_it_is_the_capacity_far_below_saturation():
    data = reference("paper_alphabets")
    for energy in (1e-3, 0.01, 0.1):  # one slot, so that a channel can get all there is
        problem = wf.Problem(gains=[[1, 0.3, 0.2, 0]], energy=[energy], inputs=data["inputs"])
        assert tight(problem) == approx(np.log2(1 + energy) / 2, rel=1e-9)


def test_it_is_the_closed_form_on_equal_gains():
    for seed in range(24):
        problem = drawn(seed, MIXED)
        problem = problem.replace(gains=np.repeat(np.asarray(problem.gains)[:, :1], 2, 1))
        bits = wf.mercury_water_flowing(problem).total_bits
        assert bits * (1 - 1e-14) <= tight(problem) <= bits * (1 + ROUNDED_UP)


def test_no_precoder_of_one_slot_passes_it_by_quadrature():
    rng, closest = np.random.default_rng(0), 0
    for energy in np.geomspace(0.1, 300, 12):
        gains = np.array([1, rng.uniform(0.2, 1)])
        bound = tight(drawn(0, MIXED).replace(gains=[gains], energy=[energy / 2]))
        for share, angle in rng.random((12, 2)) * [1, np.pi]:
            turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
            channel = np.sqrt(gains * energy * [share, 1 - share])[:, None] * turn
            closest = max(closest, hermite(channel, [pam_points(2), pam_points(4)], nodes=24)[0] / bound)
    assert 0.99 < closest <= 1 + 1e-6  # the quadrature's own error


def test_its_powers_are_feasible_and_it_is_zero_without_energy_or_gain():
    for seed in range(24):
        problem = drawn(seed, MIXED)
        powers = np.asarray(bound_and_powers(problem, True)[1])[:, 0].T
        assert powers.sum() > 0
        np.testing.assert_allclose(wf.project(problem, powers), powers, atol=1e-12 * powers.max())
    assert tight(problem.replace(energy=np.zeros(12))) == tight(problem.replace(gains=np.zeros((12, 2)))) == 0


def test_flags_must_be_booleans():
    with pytest.raises(ValueError, match="`tight` is 'yes'; pass True or False"):
        wf.upper_bound(drawn(0, MIXED), tight="yes")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("inputs", "field"), [([ON_OFF, SKEWED, "gaussian"], "real"), (["bpsk", "qpsk", ON_OFF], "complex")]
)
def test_no_schedule_passes_it_with_any_kind_of_input(inputs, field):
    rng = np.random.default_rng(0)
    for seed in range(24):
        shape = (4, 2, 2, 4) if field == "real" else (4, 2, 4, 4)  # fewer modes than streams, and more
        problem = drawn(seed, inputs, field)
        problem = problem.replace(channels=rng.normal(size=shape), energy=np.asarray(problem.energy)[1:5])
        bound, powers, _ = bound_and_powers(problem, True)
        assert bound <= wf.upper_bound(problem) * (1 + ROUNDED_UP)
        assert wf.mercury_water_flowing(problem, ordered=True).total_bits <= bound * (1 + 1e-14)
        powers = wf.project(problem, np.asarray(powers).T * rng.uniform(0.8, 1.3, (4, 2, 3)))
        matrices = rng.normal(size=(4, 2, 3, 3)) + (
            1j * rng.normal(size=(4, 2, 3, 3)) if field == "complex" else 0
        )
        assert wf.evaluate(problem, powers, np.linalg.qr(matrices)[0]).sum() <= bound * (1 + 1e-4)  # sampling


@pytest.mark.slow
def test_the_reference_optima_stay_below_it():
    data = reference("one_slot_optimum")
    for case in data["cases"][:4]:
        problem = wf.Problem([data["channel"]], energy=[case["energy"]], inputs=case["inputs"])
        assert case["best_bits"] <= tight(problem)
    for case in reference("harvesting_optimum")["cases"]:
        problem = wf.Problem(case["channels"], energy=case["energy"], inputs=case["inputs"])
        assert case["best_bits"] <= tight(problem)


@pytest.mark.slow
def test_float32_gives_the_same_bound():
    for seed in range(24):
        problem = drawn(seed, MIXED)
        for factor in (1e-9, 1, 1e6):
            scaled = problem.replace(gains=np.asarray(problem.gains) * factor)
            single = bound_and_powers(jax.tree.map(lambda leaf: np.float32(leaf), scaled), True)[0]
            assert single.dtype == np.float32 and single == approx(tight(scaled), rel=2e-5, abs=0)


@pytest.mark.slow
def test_batched_gradients_match_central_differences():
    def bound(arguments):
        gains, energy, capacity = arguments
        return bound_and_powers(
            wf.Problem(gains=gains, energy=energy, inputs=MIXED, capacity=capacity), True
        )[0]

    rng, scales = np.random.default_rng(0), np.geomspace(0.3, 100, 8)
    batch = rng.normal(size=(8, 12, 2)) ** 2, scales[:, None] * rng.random((8, 12)), 0.9 * scales
    batch[0][:, 3], batch[0][:, 4, 1] = 0, 0
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(bound)))(batch)
    assert all(np.isfinite(gradient).all() for gradient in gradients)
    for row in range(8):
        point = [part[row] for part in batch]
        assert values[row] == approx(bound(point), rel=1e-10)
        for which, part in enumerate(point):
            direction = part * rng.normal(size=part.shape)
            expected = central_difference(
                lambda x, point=point, which=which: bound([*point[:which], x, *point[which + 1 :]]),
                part,
                direction,
                1e-5,
            )
            assert (gradients[which][row] * direction).sum() == approx(expected, rel=1e-4, abs=1e-6)
