"""The interface between the ascent and the function f(p, V) that it maximises.

An `Objective` gives a noisy estimate of f and of its gradients at a `Point`, and a model of its curvature.
`rate_objective` and `user_objective` hold the two implementations.
"""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxwf._runtime.compiling import compiled
from jaxwf._runtime.driver import in_pieces


class Point(NamedTuple):
    """Powers and rotations, in the units and the order of a `coordinates.Coordinates`."""

    powers: Float[Array, "K F N"]
    rotations: tuple[Array, ...]  # for each bundle of groups, (N × F × groups, k, k); none for V = I


class Evaluation(NamedTuple):
    """A noisy estimate of an objective at a point."""

    # Their sum is the value. A separable objective has one array per bundle, with a term for each group of
    # each channel, or a single array by channel if V = I. Any other objective has one term.
    terms: tuple[Array, ...]
    variances: tuple[Array, ...]  # of the terms
    power_gradient: Float[Array, "K F N"]
    rotation_gradient: tuple[Array, ...]  # as `jax.grad` gives it
    curvature_sample: Float[Array, "K F N"]  # its running mean over the steps goes to `inverse_curvature`

    @property
    def value(self) -> Array:
        return sum(terms.sum() for terms in self.terms)  # type: ignore[return-value]

    @property
    def stderr(self) -> Array:
        return sum(variances.sum() for variances in self.variances) ** 0.5

    def by_slot(self) -> Float[Array, " N"]:
        """The value of each slot, for a separable objective."""
        slots = self.power_gradient.shape[-1]
        return jnp.stack([terms.reshape(slots, -1).sum(1) for terms in self.terms]).sum(0)

    def with_duty(self, duty: Array | None) -> "Evaluation":
        """Weight a separable objective's terms by each slot's duty cycle. The gradients stay unscaled."""
        if duty is None:
            return self
        return self._replace(terms=weighted(self.terms, duty), variances=weighted(self.variances, duty**2))


def weighted(arrays: tuple[Array, ...], weights: Float[Array, " N"]) -> tuple[Array, ...]:
    """Multiply each array by one weight per slot. Its rows must be sorted by slot, equally many for each."""
    return tuple((x.reshape(len(weights), -1) * weights[:, None]).reshape(x.shape) for x in arrays)


class Objective(Protocol):
    """A function to maximise. It is a pytree, so compiled code serves all objectives of a kind and shape."""

    @property
    def is_separable(self) -> bool:
        """Whether it is a sum over groups and channels, each of which can then keep its own best start."""

    @property
    def is_slow_unoptimised(self) -> bool:
        """Whether its sampling runs in JAX code and not in the native kernel, so that compiling well pays."""

    def __call__(self, point: Point, key: Array) -> Evaluation:
        """Estimate the value and the gradients, on the samples that `key` selects."""

    def for_scoring(self) -> "Objective":
        """The same objective with many more samples. Both share their compiled code."""

    def pieces(self, point: Point) -> list[tuple[Any, Point]]:
        """Split an evaluation into ranges of slots, each quick enough for Ctrl-C to wait for.

        An objective that cannot or need not be split returns `[(self, point)]`.
        """

    def inverse_curvature(self, powers: Array, mean_sample: Array, least_gradient: Array) -> Array:
        """A positive model of `-1 / (∂²f/∂p²)`, which makes a gradient step a diagonal Newton step.

        `mean_sample` is the running mean of the evaluations' `curvature_sample`. The model assumes a gradient
        of at least `least_gradient`, so that the step stays bounded where the true gradient vanishes.
        """

    def rotation_gain(self, point: Point, evaluation: Evaluation, key: Array) -> Array:
        """What a Newton step in the rotations would add. `key` is the one that gave `evaluation`."""

    def scale(self, point: Point, evaluation: Evaluation, key: Array) -> Array:
        """The size of the objective, by which a gain is divided to give a residual."""

    def value(self, point: Point, key: Array, duty: Array | None = None) -> Array:
        """The value alone, on many samples, differentiable in the point and in the objective's own arrays."""


@compiled(unless=lambda objective, *_: objective.is_slow_unoptimised)
def _evaluated(objective: Objective, point: Point, key: Array) -> Evaluation:
    """This is compiled apart from the ascent's step, since it is the costly part and scoring needs it too."""
    return objective(point, key)


_SLOT_AXES = 0, 0, -1, 0, -1  # the axis that runs over the slots, in each field of an `Evaluation`


def evaluated(objective: Objective, point: Point, key: Array) -> Evaluation:
    """`objective(point, key)`, compiled, and computed in pieces if it would take long."""

    def pieces() -> list[tuple]:
        return [(*piece, key) for piece in objective.pieces(point)]

    return in_pieces(_evaluated, (objective, point, key), pieces, axes=_SLOT_AXES)
