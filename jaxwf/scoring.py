"""The bits that given powers and rotations carry."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Inexact

from jaxwf._arrays import (
    adjoint,
    as_key,
    as_numbers,
    cast,
    is_traced,
    matmul,
    nan_unless,
    require_finite,
    require_nonnegative,
    safe_sqrt,
    with_value,
)
from jaxwf.constellations import Constellation, Field, prelog
from jaxwf.information.vector.alphabet import require_enumerable
from jaxwf.information.vector.estimators import DEFAULT_SAMPLES, Estimate, as_sampling, estimate_from_gram
from jaxwf.information.vector.sampling import Sampling
from jaxwf.link import Link, matrix_dtype, time_last
from jaxwf.problem import Problem, gains_shape, require_problem
from jaxwf.solution import Solution

_UNITARY = 1e-3  # loose enough for a matrix typed to four digits


def rotated_estimate(
    snr: Float[Array, "B K"],
    rotations: Inexact[Array, "B K K"],
    inputs: tuple[Constellation, ...],
    field: Field,
    keys: Array,
    sampling: Sampling,
    with_mmse: bool,
) -> Estimate:
    """Estimate the channels `diag(sqrt(snr)) Vᴴ`."""
    gram = matmul(rotations * snr[:, None], adjoint(rotations))
    channel = safe_sqrt(snr)[..., None] * adjoint(rotations)
    found = estimate_from_gram(gram, channel, inputs, field, keys, sampling, with_mmse)
    # At low SNR, sampling error alone could otherwise lift a schedule above `upper_bound`.
    capacity = prelog(field) / math.log(2) * jnp.log1p(snr).sum(1)
    return found._replace(bits=with_value(jnp.minimum(found.bits, capacity), found.bits))


def _unitarity_error(rotations: Any, xp: Any) -> Any:
    gram = (xp.conj(rotations)[..., None] * rotations[..., None, :]).sum(-3)
    return abs(gram - xp.broadcast_to(xp.eye(gram.shape[-1]), gram.shape)).max()


def checked_rotations(problem: Problem, rotations: Any) -> Array:
    """`rotations` as `(K, K)`, or with the problem's slots (and subcarriers) in front."""
    require_enumerable(problem.inputs)
    shape = gains_shape(problem)
    matrices = cast(as_numbers("rotations", rotations, real=False), problem.energy.dtype)
    if matrices.shape not in ((*shape, shape[-1]), (shape[-1],) * 2):
        raise ValueError(
            f"`rotations` has shape {matrices.shape}; pass {(*shape, shape[-1])}, or one {shape[-1]} by "
            f"{shape[-1]} matrix for all slots."
        )
    if jnp.iscomplexobj(matrices) and problem.field == "real":
        raise ValueError("`rotations` is complex but the problem is real; build it with field='complex'.")
    require_finite("rotations", matrices)
    if not is_traced(matrices) and (error := _unitarity_error(np.asarray(matrices), np)) > _UNITARY:
        raise ValueError(
            f"`rotations` is not orthogonal or unitary: VᴴV is off by {error:.2g}, which changes the "
            "power spent. Orthonormalise it, or score any precoder with mutual_information(H @ B, inputs)."
        )
    return matrices


def with_rotations(link: Link, rotations: Array) -> tuple[Link, Array]:
    """The link, invalid if traced rotations are; and the rotations as `(N × F, K, K)`."""
    size = len(link.gains)
    valid = _unitarity_error(rotations, jnp) <= _UNITARY
    rotations = jnp.where(valid, rotations, 0).astype(matrix_dtype(link.problem))
    rotations = jnp.broadcast_to(rotations.reshape(-1, size, size), (link.gains[0].size, size, size))
    return link._replace(valid=link.valid & valid), rotations


@jax.jit
def _evaluate(
    problem: Problem, powers: Array, rotations: Array | None, key: Array, sampling: Sampling
) -> Array:
    link = Link.of(problem)
    usable = (jnp.isfinite(powers) & (powers >= 0)).all()
    powers = time_last(jnp.where(usable, powers, 0))
    if rotations is None:
        return nan_unless(link.valid & usable, link.parallel_bits(powers))
    link, rotations = with_rotations(link, rotations)
    snr = (link.gains * powers).T.reshape(len(rotations), -1)
    keys = jax.random.split(key, len(snr))  # independent errors, which average out over the slots
    bits = rotated_estimate(snr, rotations, problem.inputs, problem.field, keys, sampling, False).bits
    return nan_unless(link.valid & usable, bits.reshape(len(link.energy), -1).sum(1))


def evaluate(
    problem: Problem,
    powers: ArrayLike,
    rotations: ArrayLike | None = None,
    *,
    key: Array | None = None,
    samples: int = DEFAULT_SAMPLES,
) -> Float[Array, " N"]:
    """Bits in each slot with precoders `U diag(sqrt(powers)) Vᴴ`. Whether the energy suffices is not checked.

    `rotations=None` is `V = I`, by quadrature. Given rotations, identities too, go through the Monte Carlo
    estimator with `samples` points a channel. Differentiable in everything, also where a power is zero.

    >>> problem = Problem(gains=[[1.0, 3.0]], energy=[2.0], inputs="gaussian")
    >>> evaluate(problem, [[1.0, 1.0]]).round(3).tolist()
    [1.5]
    """
    require_problem(problem)
    if isinstance(powers, Solution):
        raise TypeError("`powers` is a Solution; pass solution.powers and solution.rotations.")
    values = cast(as_numbers("powers", powers), problem.energy.dtype)
    if values.shape != gains_shape(problem):
        raise ValueError(
            f"`powers` has shape {values.shape}; pass the shape of the gains, {gains_shape(problem)}."
        )
    require_nonnegative("powers", values)
    matrices = None if rotations is None else checked_rotations(problem, rotations)
    return _evaluate(problem, values, matrices, as_key(key), as_sampling(samples))
