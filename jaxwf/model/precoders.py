"""The precoders `B = U diag(√p) Vᴴ`, and the checks of a user's powers p, rotations V, duty and modulation.

U holds the channel's right singular vectors, which the paper shows to be the best left factor of B.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Inexact

from jaxwf._runtime.arrays import adjoint, matmul, nan_unless, safe_sqrt
from jaxwf._runtime.checks import as_numbers, cast, require, require_finite, require_nonnegative
from jaxwf._runtime.tracing import is_traced
from jaxwf.model.modulation import AdaptiveModulation, choices_of
from jaxwf.model.problem import (
    Problem,
    gains_shape,
    input_modes,
    modulation_shape,
    require_problem,
    sanitised,
)
from jaxwf.model.solution import Solution

UNITARY_TOLERANCE = 1e-3  # on the entries of VᴴV - I; loose enough for a matrix typed to four digits


def matrix_dtype(problem: Problem) -> Any:
    return jnp.result_type(problem.energy.dtype, 1j if problem.field == "complex" else 1.0)


def unitarity_error(rotations: Any) -> Any:
    """The largest entry of `VᴴV - I`. Concrete matrices stay on the host, which compiles nothing."""
    xp: Any = jnp if is_traced(rotations) else np
    rotations = xp.asarray(rotations)
    gram = (xp.conj(rotations)[..., None] * rotations[..., None, :]).sum(-3)
    return abs(gram - xp.broadcast_to(xp.eye(gram.shape[-1]), gram.shape)).max()


def require_unitary(name: str, rotations: Any, remedy: str = "Orthonormalise it") -> None:
    require_finite(name, rotations)
    if not is_traced(rotations) and (error := unitarity_error(rotations)) > UNITARY_TOLERANCE:
        raise ValueError(
            f"`{name}` is not orthogonal or unitary: VᴴV is off by {error:.2g}, which changes the power "
            f"spent. {remedy}."
        )


def checked_powers(problem: Problem, powers: Any, name: str = "powers") -> Array:
    """Finite `powers` of either sign, shaped like the problem's gains."""
    if isinstance(powers, Solution):
        raise TypeError(
            f"`{name}` is a Solution; pass solution.powers, and solution.rotations if they apply."
        )
    values = cast(as_numbers(name, powers), problem.energy.dtype)
    if values.shape != gains_shape(problem):
        raise ValueError(
            f"`{name}` has shape {values.shape}; pass the shape of the gains, {gains_shape(problem)}."
        )
    require_finite(name, values)
    return values


def is_share(duty: Any) -> Any:
    return (duty >= 0) & (duty <= 1)


def checked_duty(problem: Problem, duty: Any, name: str = "duty") -> Array:
    shares = as_numbers(name, duty)
    if shares.shape != problem.energy.shape:
        raise ValueError(f"`{name}` has shape {shares.shape}; pass one share a slot, {problem.energy.shape}.")
    require(name, shares, is_share, "pass shares of a slot, from 0 to 1")
    return jnp.asarray(shares, problem.energy.dtype)


def is_choice(problem: Problem, modulation: Any) -> Any:
    """Whether each entry is the index of one of the problem's choices. Fixed inputs are choice 0."""
    index = modulation.astype(float)
    return (index >= 0) & (index < len(choices_of(problem.inputs))) & (index == index.round())


def checked_modulation(problem: Problem, modulation: Any, name: str = "modulation") -> Any:
    """The index of each choice, in NumPy unless it is traced. For fixed inputs, None is passed through."""
    shape, is_adaptive = modulation_shape(problem), isinstance(problem.inputs, AdaptiveModulation)
    wanted = f"the index of a choice for each {'slot and subcarrier' if len(shape) > 1 else 'slot'}, {shape}"
    if modulation is None:
        if is_adaptive:
            raise ValueError(
                f"`{name}` is None, but the problem's inputs are an AdaptiveModulation; pass {wanted}, such "
                "as the `modulation` of a solver's solution."
            )
        return None
    indices = as_numbers(name, modulation)
    if indices.shape != shape:
        raise ValueError(
            f"`{name}` has shape {indices.shape}; pass {wanted}. Each subcarrier has its own choice only "
            "with AdaptiveModulation(..., per='subcarrier')."
        )
    last = len(choices_of(problem.inputs)) - 1
    remedy = (
        f"pass whole numbers from 0 to {last}, the indices of the problem's choices"
        if is_adaptive
        else "the problem's inputs are fixed, so pass zeros, or give the problem an AdaptiveModulation"
    )
    require(name, indices, lambda values: is_choice(problem, values), remedy)
    return indices if is_traced(indices) else np.asarray(indices)


def checked_rotations(problem: Problem, rotations: Any, name: str = "rotations") -> Array:
    """`rotations` as `(K, K)`, or with the problem's slots (and subcarriers) in front."""
    shape = gains_shape(problem)
    matrices = cast(as_numbers(name, rotations, real=False), problem.energy.dtype)
    if matrices.shape not in ((*shape, shape[-1]), (shape[-1],) * 2):
        raise ValueError(
            f"`{name}` has shape {matrices.shape}; pass {(*shape, shape[-1])}, or one {shape[-1]} by "
            f"{shape[-1]} matrix for all slots."
        )
    if jnp.iscomplexobj(matrices) and problem.field == "real":
        raise ValueError(f"`{name}` is complex but the problem is real; build it with field='complex'.")
    remedy = "Orthonormalise it, or score any precoder with mutual_information(H @ B, inputs)"
    require_unitary(name, matrices, remedy)
    return matrices


def checked_schedule(problem: Problem, powers: Any, rotations: Any) -> tuple[Array, Array | None]:
    require_problem(problem)
    values = checked_powers(problem, powers)
    require_nonnegative("powers", values)
    return values, None if rotations is None else checked_rotations(problem, rotations)


def sanitised_powers(powers: Array) -> tuple[Array, Array]:
    """As `problem.sanitised`: traced powers, or zeros if they are invalid; and whether they are valid."""
    valid = (jnp.isfinite(powers) & (powers >= 0)).all()
    return jnp.where(valid, powers, 0), valid


def sanitised_rotations(problem: Problem, rotations: Array) -> tuple[Array, Array]:
    """The same for rotations, which come back with one matrix for each slot and subcarrier."""
    shape, valid = gains_shape(problem), unitarity_error(rotations) <= UNITARY_TOLERANCE
    rotations = jnp.where(valid, rotations, 0).astype(matrix_dtype(problem))
    return jnp.broadcast_to(rotations, (*shape, shape[-1])), valid


def identities(problem: Problem) -> Array:
    """`V = I` for each slot and subcarrier."""
    shape = gains_shape(problem)
    return jnp.broadcast_to(jnp.eye(shape[-1], dtype=matrix_dtype(problem)), (*shape, shape[-1]))


def precoder_matrices(problem: Problem, powers: Array, rotations: Array | None) -> Array:
    """`precoders` without its checks."""
    modes = identities(problem) if problem.channels is None else input_modes(problem)
    matrices = modes.astype(matrix_dtype(problem)) * safe_sqrt(powers)[..., None, :]
    return matrices if rotations is None else matmul(matrices, adjoint(rotations))


@jax.jit
def _precoders(problem: Problem, powers: Array, rotations: Array | None) -> Array:
    (problem, valid), (powers, usable) = sanitised(problem), sanitised_powers(powers)
    if rotations is not None:
        rotations, unitary = sanitised_rotations(problem, rotations)
        usable &= unitary
    return nan_unless(valid & usable, precoder_matrices(problem, powers, rotations))


def precoders(
    problem: Problem, powers: ArrayLike, rotations: ArrayLike | None = None
) -> Inexact[Array, "... tx K"]:
    """Build the precoding matrices `B = U diag(√p) Vᴴ` from powers and rotations.

    U holds the right singular vectors of the problem's channels, and is the identity for a problem given by
    gains. Use the matrices in a channel model of your own. This function does not depend on the
    constellations, and does not check that the energy suffices.

    Args:
        problem: the `Problem` whose channels give U.
        powers: the watts p of each mode, at least 0, of shape `(N, K)` or `(N, F, K)` like the problem's
            gains.
        rotations: the orthogonal or unitary matrices V, of shape `(N, K, K)` or `(N, F, K, K)`, or one
            `(K, K)` matrix for all channels. None stands for `V = I`.

    Returns:
        B, of shape `(N, tx, K)` or `(N, F, tx, K)`, with `tx = K` for a problem given by gains. The square
        root has no derivative at a power of exactly zero, so the derivative in that power is given as zero.
        `evaluate` has the true derivative of the bits there.

    Raises:
        ValueError: if a shape is wrong, a power is negative, or an entry of `VᴴV - I` exceeds 10⁻³.

    Example:
        >>> import jaxwf as wf
        >>> problem = wf.Problem(gains=[[2.0, 1.0]], energy=[5.0], inputs="bpsk")
        >>> wf.precoders(problem, [[4.0, 1.0]], [[0.0, 1.0], [1.0, 0.0]]).tolist()
        [[[0.0, 2.0], [1.0, 0.0]]]
    """
    return _precoders(problem, *checked_schedule(problem, powers, rotations))
