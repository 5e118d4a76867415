"""The training of the paper's policy: the bits that each window carries on sample problems."""

from typing import NamedTuple

import jax
from jax import Array, lax
from jaxtyping import Float, Int

from jaxwf.causal.simulation import run_policy
from jaxwf.causal.window import flowing_window
from jaxwf.model.problem import Problem


class Training(NamedTuple):
    """The result of `train_window`.

    Attributes:
        window: the candidate with the most bits, in slots, as an integer scalar.
        windows: the W candidates that were tried, of shape `(W,)`.
        bits: the total bits of each candidate, averaged over the problems, of shape `(W,)`.
    """

    window: Int[Array, ""]
    windows: Int[Array, " W"]
    bits: Float[Array, " W"]


def default_windows(slots: int) -> list[int]:
    """Every window up to 20, then steps of a tenth up to `slots`."""
    windows = [1]
    while windows[-1] < slots:
        windows.append(min(windows[-1] + max(1, windows[-1] // 10), slots))
    return windows


@jax.jit
def bits_by_window(problem: Problem, windows: Array) -> Array:
    return jax.vmap(lambda window: run_policy(problem, flowing_window(window)).total_bits)(windows)


@jax.jit
def bits_of_stack(problems: Problem, windows: Array) -> Array:
    return lax.map(lambda problem: bits_by_window(problem, windows), problems)
