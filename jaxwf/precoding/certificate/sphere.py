"""The rotations of two streams, as points of a sphere.

If the first column of V is `(cos(θ/2), exp(iφ) sin(θ/2))`, the Gram matrix is

    A = V diag(x) Vᴴ = (x₁ + x₂) / 2 + (x₁ - x₂) / 2 × n·σ,      n = (sin θ cos φ, sin θ sin φ, cos θ),

where σ holds the three Pauli matrices. So only the point n matters. In the real field φ is zero, and θ runs
around a whole circle. An array of *angles* has θ and φ along its last axis.
"""

import math

import numpy as np
from jaxtyping import Float, Inexact

from jaxwf.constellations import Constellation, Field
from jaxwf.precoding.tables.table import TableSpec

_SAME = 1e-12  # points and probabilities this close differ only by rounding in float64
_MOST_TURNS = 64  # larger orders of rotational symmetry are not looked for, which costs only time


def rotations_at(angles: Float[np.ndarray, "*batch 2"], field: Field) -> Inexact[np.ndarray, "*batch 2 2"]:
    polar, azimuth = np.moveaxis(angles, -1, 0)
    cos, sin = np.cos(polar / 2), np.sin(polar / 2) * (np.exp(1j * azimuth) if field == "complex" else 1)
    return np.stack([np.stack([cos, -sin.conj()], -1), np.stack([sin, cos], -1)], -2)


def point_at(angles: Float[np.ndarray, "*batch 2"]) -> Float[np.ndarray, "*batch 3"]:
    polar, azimuth = np.moveaxis(angles, -1, 0)
    return np.stack([np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)], -1)


def pauli_parts(matrices: Inexact[np.ndarray, "*batch 2 2"]) -> Float[np.ndarray, "*batch 4"]:
    """`(e₀, e)` of a Hermitian `E = e₀ + e·σ`. With them, `tr(E A) = (x₁ + x₂) e₀ + (x₁ - x₂) e·n`."""
    first, second, mixed = matrices[..., 0, 0].real, matrices[..., 1, 1].real, matrices[..., 1, 0]
    return np.stack([(first + second) / 2, mixed.real, mixed.imag, (first - second) / 2], -1)


def enclosing_vertices(
    low: Float[np.ndarray, "cells 2"], high: Float[np.ndarray, "cells 2"]
) -> Float[np.ndarray, "cells 9 3"]:
    """Points whose convex hull holds every n with angles from `low` to `high`, which differ by less than π.

    An arc of a circle lies in the triangle of its two ends and the point where their tangents meet. The point
    n is linear in `(cos θ, sin θ)` and in `(cos φ, sin φ)`, so it lies in the hull of the nine products.
    """
    apex = np.exp(1j * (low + high) / 2) / np.cos((high - low) / 2)
    triangles = np.stack([np.exp(1j * low), apex, np.exp(1j * high)], -1)
    polar, azimuth = triangles[:, 0, :, None], triangles[:, 1, None, :]
    parts = np.broadcast_arrays(polar.imag * azimuth.real, polar.imag * azimuth.imag, polar.real)
    return np.stack(parts, -1).reshape(len(low), 9, 3)


def _centred(stream: Constellation) -> tuple[np.ndarray, np.ndarray]:
    """The points that are sent and their probabilities. The mean is removed, since it carries nothing."""
    points, probabilities = np.asarray(stream.points, complex), np.asarray(stream.probabilities, float)
    return (points - probabilities @ points)[probabilities > 0], probabilities[probabilities > 0]


def _is_same(first: tuple[np.ndarray, np.ndarray], second: tuple[np.ndarray, np.ndarray]) -> bool:
    """Whether two lists of points and probabilities are one distribution."""
    if len(first[0]) != len(second[0]) or abs(first[0][0] - second[0]).min() > _SAME:
        return False
    match = abs(first[0][:, None] - second[0]).argmin(1)
    errors = [abs(own - other[match]).max() for own, other in zip(first, second, strict=True)]
    return len(set(match)) == len(match) and max(errors) <= _SAME


def _turns(points: np.ndarray, probabilities: np.ndarray) -> int:
    """The largest k for which a turn by `2π / k` leaves the distribution as it is."""
    return max(
        k
        for k in range(1, _MOST_TURNS + 1)
        if _is_same((points * np.exp(2j * np.pi / k), probabilities), (points, probabilities))
    )


def distinct_angles(spec: TableSpec) -> tuple[Float[np.ndarray, " 2"], Float[np.ndarray, " 2"]]:
    """The least and the largest angles of a patch on which the information takes all of its values.

    - If the streams have one distribution, exchanging them takes θ to π - θ.
    - If a turn by `2π / k` leaves either stream as it is, it adds that to φ. In the real field only k = 2 is
      possible, and it takes θ to -θ.
    - If both streams equal their complex conjugates, conjugation takes φ to -φ.

    Two equal square QAMs thus need a sixteenth of the sphere.
    """
    streams = [_centred(stream) for stream in spec.inputs]
    polar = np.pi / 2 if _is_same(*streams) else np.pi
    turns = math.lcm(*(_turns(*stream) for stream in streams))
    if spec.field == "real":
        return np.array([0 if turns == 2 else -polar, 0.0]), np.array([polar, 0.0])
    mirrors = all(_is_same((points.conj(), weights), (points, weights)) for points, weights in streams)
    return np.zeros(2), np.array([polar, (1 if mirrors else 2) * np.pi / turns])
