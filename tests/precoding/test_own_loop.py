"""The loop that the notebook builds from the public blocks finds the reference optima."""

import json
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import optax
import pytest
from scipy import stats

import jaxwf as wf
from tests.precoding.problems import by_quadrature, reference_problems

NOTEBOOK = Path(__file__).parents[2] / "notebooks" / "6_your_own_experiment.ipynb"


def notebook_loop():
    cells = ("".join(cell["source"]) for cell in json.loads(NOTEBOOK.read_text(encoding="utf-8"))["cells"])
    names = {"jax": jax, "optax": optax, "wf": wf}
    exec(next(cell for cell in cells if cell.startswith("def maximise")), names)
    return names["maximise"]


def bits(problem, powers, rotations, key):
    return wf.evaluate(problem, powers, rotations, key=key, samples=512).sum()


@jax.jit
def from_a_good_start(problem, shares, rotations):
    """The loop, from the best of some random points."""
    powers = problem.energy[None, :, None] * shares
    best = jax.vmap(bits, (None, 0, 0, None))(problem, powers, rotations, jax.random.key(1)).argmax()
    return notebook_loop()(bits, problem, powers[best], rotations[best])[:2]


@pytest.mark.slow
@pytest.mark.parametrize("number", range(6))
def test_one_slot_optima(number):
    problem, case = list(reference_problems())[number]
    rng, group = (
        np.random.default_rng(0),
        stats.ortho_group if case["field"] == "real" else stats.unitary_group,
    )
    shares, rotations = np.sort(rng.dirichlet([1, 1], (200, 1)))[..., ::-1], group.rvs(2, 200, rng)[:, None]
    powers, rotations = from_a_good_start(problem, shares, rotations)
    assert powers.min() >= 0 and powers.sum() <= case["energy"][0] * (1 + 1e-12)
    reached = by_quadrature(problem, SimpleNamespace(precoders=wf.precoders(problem, powers, rotations)))
    assert abs(reached - case["best_bits"]) < 0.01
