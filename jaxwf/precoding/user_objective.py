"""A user's function as an objective for the ascent.

    f(p, V) = 𝔼[function(problem, p, V, key)],   the mean over random keys.

One call with one key is a *draw*. The gradients come from `jax.grad`. The curvature comes from a secant, a
finite difference of two gradients on the same key. Powers are in units of the mean power (see `coordinates`).
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxwf._runtime.arrays import nan_unless, with_value
from jaxwf._runtime.checks import require
from jaxwf._runtime.reuse import Snapshot, snapshot
from jaxwf.model.precoders import matrix_dtype
from jaxwf.model.problem import Problem, gains_shape, receiver_of
from jaxwf.precoding.coordinates import Coordinates
from jaxwf.precoding.objective import Evaluation, Point, evaluated
from jaxwf.precoding.unitary import to_tangent, turned

UserFunction = Callable[[Problem, Array, Array, Array], Array]

_SCORING_DRAWS = 32  # keys averaged to score a point: enough for a standard error that is good to 13%
_LEAST_POWER = 1e-6  # smaller powers are raised to this, since √p and log p have no gradient at zero
# The secant has the length `_PROBE × (p + _PROBE)`: short enough to be local, yet far above rounding.
_PROBE = 0.01
# The gradient is assumed to fall by at least this share over p + 1, which bounds the step on a linear
# objective.
_LEAST_DECAY = 0.01
_LEAST_CURVATURE = 1e-9  # times the largest, so that a power which f ignores has a finite step
_PROBE_TURN = 0.02  # radians: the length of the secant along the rotations
_LONGEST_TURN = 0.5  # radians: how far a gradient is trusted where the secant finds no curvature
_LEAST_SCALE = 1e-3  # of the larger of |f| and |f - f(0)|, since the smaller can vanish at an optimum


def traced(function: Any, problem: Problem) -> Snapshot:
    """Trace `function` for this problem's shapes, and check that it returns one real number."""
    if not callable(function):
        raise TypeError(
            f"`objective` is a {type(function).__name__}; pass f(problem, powers, rotations, key)."
        )
    if problem.hardware is not None:
        remedy = "an `objective` sees no duty, so set it to 0, or optimise the bits"
        require("circuit_power", problem.hardware.circuit_power, lambda watts: watts == 0, remedy)
    shape, dtype = gains_shape(problem), problem.energy.dtype

    def checked(*arguments: Any) -> Array:
        value = function(*arguments)
        if not isinstance(value, jax.Array) or value.shape or not jnp.issubdtype(value.dtype, jnp.floating):
            found = (
                f"{value.dtype} of shape {value.shape}"
                if isinstance(value, jax.Array)
                else f"a {type(value).__name__}"
            )
            raise ValueError(f"`objective` returned {found}; return one real number, computed with JAX.")
        value = value.astype(dtype)
        # A traced circuit power passes the check above unseen, so here a positive one gives NaN.
        hardware = arguments[0].hardware
        return value if hardware is None else nan_unless(hardware.circuit_power == 0, value)

    powers = jax.ShapeDtypeStruct(shape, dtype)
    rotations = jax.ShapeDtypeStruct((*shape, shape[-1]), matrix_dtype(problem))
    return snapshot(checked, problem, powers, rotations, jax.eval_shape(jax.random.key, 0))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class UserObjective:
    """The mean of `function(problem, powers, rotations, key)` over the keys."""

    function: Snapshot
    coordinates: Coordinates
    # The number of keys per evaluation. It is a leaf of the pytree, so changing it compiles nothing.
    draws: Any = dataclasses.field(default=np.int32(1))

    is_separable = False

    @property
    def is_slow_unoptimised(self) -> bool:
        return not receiver_of(self.coordinates.prepared.problem).samples_natively

    def with_draws(self, draws: Any) -> "UserObjective":
        return dataclasses.replace(self, draws=draws)

    def for_scoring(self) -> "UserObjective":
        return self.with_draws(np.int32(_SCORING_DRAWS))

    def pieces(self, point: Point) -> list[tuple["UserObjective", Point]]:
        return [(self, point)]

    def _at(self, point: Point, key: Array) -> Array:
        """One draw of the function, which sees the point in watts and in the problem's own order."""
        powers = with_value(jnp.maximum(point.powers, _LEAST_POWER), point.powers)
        schedule = self.coordinates.schedule(Point(powers, point.rotations))
        return self.function(self.coordinates.prepared.problem, *schedule, key)

    def value(self, point: Point, key: Array, duty: Array | None = None) -> Array:
        return lax.map(lambda own: self._at(point, own), jax.random.split(key, _SCORING_DRAWS)).mean()

    def _one_draw(self, point: Point, key: Array) -> tuple[Array, Point, Array]:
        """The value, the gradient, and the squared secant `((∇f(p + d) - ∇f(p)) / d)²` on the same samples.

        The secant is a row sum of the Hessian, weighted by `d`. Half of the draws take all of `d` positive,
        which bounds the curvature safely where f depends on a sum of powers. The other half take random
        signs, which reveal curvature that cancels in a plain row sum, as in a penalty on differences.
        """
        sample_key, sign_key, choice_key = jax.random.split(key, 3)
        down = jax.random.bernoulli(choice_key) & jax.random.bernoulli(sign_key, shape=point.powers.shape)
        length = _PROBE * (point.powers + _PROBE)
        d = jnp.where(down & (point.powers > length), -length, length)
        values, gradients = lax.map(
            lambda powers: jax.value_and_grad(self._at)(Point(powers, point.rotations), sample_key),
            jnp.stack([point.powers, point.powers + d]),
        )
        secant = (gradients.powers[1] - gradients.powers[0]) / d
        return values[0], jax.tree.map(lambda both: both[0], gradients), secant**2

    def __call__(self, point: Point, key: Array) -> Evaluation:
        """Average `draws` draws. The `curvature_sample` is the mean of the squared secants."""

        def add_draw(index: Array, totals: tuple) -> tuple:
            means, squares = totals
            draw = self._one_draw(point, jax.random.fold_in(key, index))
            new = jax.tree.map(
                lambda mean, x: mean + (x - mean) / (index + 1).astype(squares.dtype), means, draw
            )
            return new, squares + (draw[0] - means[0]) * (draw[0] - new[0])  # Welford's sum of squares

        zero = jnp.zeros((), point.powers.dtype)
        zeros = jax.tree.map(jnp.zeros_like, (zero, point, point.powers))
        (value, gradient, secant), squares = lax.fori_loop(jnp.int32(0), self.draws, add_draw, (zeros, zero))
        variance = squares / jnp.maximum(self.draws * (self.draws - 1), 1).astype(zero.dtype)
        return Evaluation((value[None],), (variance[None],), gradient.powers, gradient.rotations, secant)

    def inverse_curvature(self, powers: Array, mean_sample: Array, least_gradient: Array) -> Array:
        # Where the secant is flat, this still bounds a step to a few times (p + 1) / _LEAST_DECAY.
        curvature = jnp.maximum(jnp.sqrt(mean_sample), _LEAST_DECAY * least_gradient / (powers + 1))
        largest = jnp.where(curvature.max() > 0, curvature.max(), 1)
        return 1 / jnp.maximum(curvature, _LEAST_CURVATURE * largest)

    def rotation_gain(self, point: Point, evaluation: Evaluation, key: Array) -> Array:
        """`Σ |Ω|² / (2 curvature)` over the matrices, each with a secant along its own gradient `Ω`."""
        tangents = tuple(map(to_tangent, point.rotations, evaluation.rotation_gradient))
        slopes = [jnp.linalg.norm(tangent, axis=(1, 2), keepdims=True) for tangent in tangents]
        directions = [t / jnp.where(s > 0, s, 1) for t, s in zip(tangents, slopes, strict=True)]
        probe = tuple(turned(v, _PROBE_TURN * d) for v, d in zip(point.rotations, directions, strict=True))
        gradients = evaluated(self, Point(point.powers, probe), key).rotation_gradient
        gain = jnp.zeros((), point.powers.dtype)
        for slope, direction, there in zip(
            slopes, directions, map(to_tangent, probe, gradients), strict=True
        ):
            fall = slope - (jnp.conj(direction) * there).real.sum((1, 2), keepdims=True)
            curvature = jnp.maximum(fall / _PROBE_TURN, slope / _LONGEST_TURN)
            gain += (slope**2 / jnp.where(curvature > 0, 2 * curvature, 1)).sum()
        return gain

    def scale(self, point: Point, evaluation: Evaluation, key: Array) -> Array:
        """The smaller of `|f|` and `|f - f(0)|`, so that a constant term cannot loosen the tolerance.

        If the objective is the bits, both are the bits.
        """
        silent = self._at(point._replace(powers=jnp.zeros_like(point.powers)), key)
        size, earned = abs(evaluation.value), abs(evaluation.value - silent)
        earned = jnp.where(jnp.isfinite(earned), earned, size)
        return jnp.maximum(jnp.minimum(size, earned), _LEAST_SCALE * jnp.maximum(size, earned))


@jax.jit
def score(
    function: Snapshot, problem: Problem, powers: Array, rotations: Array, key: Array
) -> tuple[Array, Array]:
    """The mean of `function` at this schedule, with no floor on the powers, and its standard error."""
    values = lax.map(
        lambda own: function(problem, powers, rotations, own), jax.random.split(key, _SCORING_DRAWS)
    )
    # Subtracting one value makes the error exactly zero for a function that ignores its key.
    return values.mean(), (values - values[0]).std(ddof=1) / _SCORING_DRAWS**0.5
