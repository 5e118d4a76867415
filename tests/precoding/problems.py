"""Problems that the tests of the gradient solvers share, so that they share compiled code too."""

import numpy as np

import jaxwf as wf
from tests import oracles
from tests.oracles import random_link
from tests.shared import reference

MIXED = ["bpsk", "4-pam"]
POINTS = {"bpsk": oracles.pam_points(2), "4-pam": oracles.pam_points(4), "qpsk": oracles.QPSK}
QUICK = {"starts": 3, "samples": 256}


def limited(seed, scale, capacity=np.inf, peak=np.inf):
    return wf.Problem(
        **random_link(seed, scale=scale), inputs=MIXED, capacity=capacity * scale, peak_power=peak * scale
    )


def by_quadrature(problem, solution):
    channels = (
        problem.channels if problem.channels is not None else np.sqrt(problem.gains)[..., None] * np.eye(2)
    )
    points, is_complex = [POINTS[stream.name] for stream in problem.inputs], problem.field == "complex"
    links = np.asarray(channels) @ np.asarray(solution.precoders)
    return sum(oracles.hermite(link, points, None, 22 if is_complex else 80, is_complex)[0] for link in links)


def reference_problems():
    one = reference("one_slot_optimum")
    cases = [case | {"channels": [one["channel"]], "energy": [case["energy"]]} for case in one["cases"]]
    for case in cases + reference("harvesting_optimum")["cases"]:
        yield (
            wf.Problem(
                case["channels"], energy=case["energy"], inputs=case["inputs"], field=case.get("field")
            ),
            case,
        )
