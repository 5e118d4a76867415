"""Folders that released code wrote: the sweep below in chunks of 4, interrupted after 8 items, in float64.

`v1` is from commit 52ec2a9, and `v2` to `v4` from the commits that docs/batches.md names.
Never write them again.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

import jaxwf as wf

ITEMS = np.arange(1.0, 12), np.arange(12.0, 23)


def result(item):
    gain, energy = item
    return {
        "estimate": wf.Estimate(jnp.log2(1 + gain * energy), gain / 64, jnp.eye(2) * (1j / gain)),
        "key": jax.random.key(gain.astype(int)),
        "pair": (gain.astype(jnp.bfloat16), [energy > 15, None]),
    }


def estimated(item):
    """The sweep of `estimates`, which commit 52ec2a9 wrote in the same way."""
    gain, energy = item
    return wf.estimate(jnp.array([[gain, 1, 0], [2, energy, 1], [1, 0, 5]]), "8-pam", samples=256)


def solved(item):
    """The sweep of `solutions_v1`, `solutions_v2` and `solutions_v3`: commits 52ec2a9, a259d18, d3ea742."""
    problem = wf.Problem(gains=[[1.0]] * 2, energy=jnp.stack(item[::-1]), inputs="gaussian")
    return wf.directional_water_filling(problem), problem.replace(inputs=wf.Constellation([0, 1]))


CHOICES = [("qpsk",), (wf.Constellation([1, 1j, -1, -1j], labels=[[0, 0], [0, 1], [1, 1], [1, 0]]),)]


def chosen(item):
    """The sweep of `choices_v4`, from the same commit as `v4`."""
    solution, problem = solved(item)
    solution = dataclasses.replace(solution, modulation=(jnp.stack(item) % 3 == 0).astype(np.int32))
    return solution, problem.replace(inputs=wf.AdaptiveModulation(CHOICES), field="complex")


def bits_of(solution):
    """The sweep of `of_solutions_v2`, from commit a259d18, whose items are `solutions()`."""
    return solution.bits.sum()


def solutions(**more):
    names = ["powers", "rotations", "precoders", "bits", "total_bits", "stderr", "log_level"]
    names += ["battery", "overflow", "converged"]
    return wf.Solution(**dict.fromkeys(names, np.stack(ITEMS, 1)), stats={}, field="real", **more)
