import copy
import pickle
import subprocess
import sys

import numpy as np
import pytest

import jaxwf as wf
from jaxwf.constellations import as_constellation


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("bpsk", wf.pam(2)),
        ("4-pam", wf.pam(4)),
        ("QPSK", wf.qam(4)),
        ("16qam", wf.qam(16)),
        ("8-PSK", wf.psk(8)),
        ("QAM_64", wf.qam(64)),
        ("Gaussian", wf.gaussian()),
    ],
)
def test_names(name, expected):
    assert as_constellation(name) == expected


@pytest.mark.parametrize(
    ("constellation", "size", "least_squared_distance"),
    [(wf.pam(4), 4, 4 / 5), (wf.qam(16), 16, 4 / 10), (wf.qam(32), 32, 4 / 20), (wf.qam(128), 128, 4 / 82)],
)
def test_textbook_geometry(constellation, size, least_squared_distance):
    points = constellation.points
    assert len(points) == size and np.mean(abs(points) ** 2) == pytest.approx(1)
    assert np.sort(abs(points[:, None] - points).ravel())[size] ** 2 == pytest.approx(least_squared_distance)


def test_custom_points_get_unit_power_and_keep_their_mean():
    keyed = wf.Constellation([0, 5], [3, 1])
    assert keyed.points.tolist() == [0, 2] and keyed.probabilities.tolist() == [0.75, 0.25]
    assert keyed.entropy == pytest.approx(0.811278)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: as_constellation("17foo"), "Unknown constellation '17foo'"),
        (lambda: as_constellation(np.ones(2)), "wrap your points"),
        (lambda: wf.qam(10), "no 10-QAM"),
        (lambda: wf.pam(1), "at least 2"),
        (lambda: wf.pam(10**9), "at most 4096"),
        (lambda: wf.Constellation([1, 1]), "repeats a point"),
        (lambda: wf.Constellation([1, np.nan]), "NaN"),
        (lambda: wf.Constellation([1, 2], [1, -1]), "negative"),
        (lambda: wf.Constellation([1, 2], [1]), "one for each"),
        (lambda: wf.Constellation([1, 2], [1, 0]), "nothing to send"),
    ],
)
def test_errors(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_writing_to_the_points_never_leaves_old_tables_behind():
    own, wider = wf.Constellation([-1, 0, 1]), wf.Constellation([-3, 1, 2])
    problem = wf.Problem(gains=[[1.0]], energy=[1.0], inputs=own)
    assert own == problem.inputs[0] != wider
    own.points[:] = wider.points
    assert own == wider != problem.inputs[0] and hash(own) == hash(wider)
    for held in (problem, copy.deepcopy(problem), pickle.loads(pickle.dumps(problem))):
        assert held.inputs[0] == wf.Constellation([-1, 0, 1])
        for array in (held.inputs[0].points, held.inputs[0].probabilities):
            with pytest.raises(ValueError, match="read-only"):
                array[0] = 0


def test_importing_changes_nothing_and_loads_nothing_heavy():
    code = """
import sys, jax
before = dict(jax.config.values)
from jaxwf import *
assert all(jax.config.values[name] == value for name, value in before.items())
assert not jax.live_arrays()
assert not {"cvxpy", "pandas", "matplotlib", "jaxwf.io", "jaxwf.cli", "jaxwf.plots"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)
