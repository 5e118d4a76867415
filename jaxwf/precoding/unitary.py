"""Steps along the orthogonal or unitary group.

Near `V`, the group is `V exp(Ω)` with `Ω` skew-Hermitian. Those matrices form a flat space, in which any
optimiser can work. So a step is: express the gradient as an `Ω`, let the optimiser choose a turn, apply it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxwf._runtime.arrays import adjoint, matmul
from jaxwf.model.precoders import require_unitary


def skew(matrix: Array) -> Array:
    """The skew-Hermitian part of `matrix`."""
    return (matrix - adjoint(matrix)) / 2


def to_tangent(rotations: Array, gradient: Array) -> Array:
    """The `Ω` along which `f(V exp(Ω))` rises fastest.

    `gradient` is `jax.grad(f)(V)`, which for a complex V is the conjugate of the direction of steepest
    ascent.
    """
    return skew(matmul(adjoint(rotations), jnp.conj(gradient)))


def from_tangent(rotations: Array, tangent: Array) -> Array:
    """A gradient, as `jax.grad` would give it, for which `to_tangent` returns `tangent`."""
    return jnp.conj(matmul(rotations, tangent))


def turned(rotations: Array, turn: Array) -> Array:
    """`V (I - Ω/2)⁻¹ (I + Ω/2)`: the Cayley map, which is unitary and equals `V exp(Ω)` to second order."""
    eye = jnp.broadcast_to(jnp.eye(turn.shape[-1], dtype=turn.dtype), turn.shape)
    moved = matmul(rotations, jnp.linalg.solve(eye - turn / 2, eye + turn / 2))
    # One Newton step towards the nearest unitary matrix squares the error, so rounding never builds up.
    return matmul(moved, 1.5 * eye - 0.5 * matmul(adjoint(moved), moved))


class UnitaryState(NamedTuple):
    total_turn: Any  # the sum of all turns, which the wrapped optimiser sees as its parameters
    inner: optax.OptState


class _UnitarySteps(optax.GradientTransformationExtraArgs):
    """The result of `unitary_steps`. It keeps the inner optimiser, so that wrapping twice wraps once."""

    inner: optax.GradientTransformation


def unwrapped(optimizer: Any) -> optax.GradientTransformation:
    """An optax optimiser, without `unitary_steps` if that is around it."""
    if not (callable(getattr(optimizer, "init", None)) and callable(getattr(optimizer, "update", None))):
        raise TypeError(f"`optimizer` is a {type(optimizer).__name__}; pass one from optax: optax.adam(0.1).")
    return optimizer.inner if isinstance(optimizer, _UnitarySteps) else optimizer


def _require_rotations(params: Any) -> None:
    for leaf in jax.tree.leaves(params):
        shape = jnp.shape(leaf)
        if len(shape) < 2 or shape[-1] != shape[-2] or not jnp.issubdtype(jnp.result_type(leaf), jnp.inexact):
            raise ValueError(
                f"`params` holds {jnp.result_type(leaf)} of shape {shape}; unitary_steps takes only square "
                "floating-point matrices. Give other parameters their own optimiser, as with optax.partition."
            )
        require_unitary("params", leaf)


def unitary_steps(optimizer: optax.GradientTransformation) -> optax.GradientTransformationExtraArgs:
    """Make an optax optimiser move along the unitary group, so that its updates keep rotations unitary.

    The gradient is expressed as a skew-Hermitian matrix, and the wrapped optimiser turns that matrix into a
    step Ω. The update then takes V to `V (I - Ω/2)⁻¹ (I + Ω/2)`, which is the Cayley map. Real matrices stay
    orthogonal. Like every optax optimiser, the result minimises, so give it the gradient of the negative
    bits.

    Args:
        optimizer: any optax optimiser. Its steps are in radians. It sees the sum of all steps Ω as its
            parameters, so weight decay pulls towards the start.

    Returns:
        An optax optimiser for any pytree of orthogonal or unitary matrices of shape `(..., K, K)`. Its
        `update` needs the current matrices as its third argument. It takes complex gradients as `jax.grad`
        returns them, so do not conjugate them. It also passes on `value`, `grad` and `value_fn`, so that
        `optax.lbfgs` can search along the group.

    Raises:
        TypeError: if `optimizer` is not an optax optimiser.

    Example:
        >>> import jax
        >>> import optax
        >>> import jaxwf as wf
        >>> steps, rotation = wf.unitary_steps(optax.sgd(0.5)), jax.numpy.eye(2)
        >>> gradient = jax.grad(lambda v: -v[0, 1])(rotation)
        >>> updates, state = steps.update(gradient, steps.init(rotation), rotation)
        >>> optax.apply_updates(rotation, updates).round(2).tolist()
        [[0.97, 0.25], [-0.25, 0.97]]
    """
    inner = optax.with_extra_args_support(unwrapped(optimizer))

    def init(params: Any) -> UnitaryState:
        _require_rotations(params)
        origin = jax.tree.map(jnp.zeros_like, params)
        return UnitaryState(origin, inner.init(origin))

    def update(updates: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Any, UnitaryState]:
        if params is None:
            raise ValueError("unitary_steps needs the rotations: call update(gradients, state, rotations).")

        def tangents(gradients: Any) -> Any:
            return jax.tree.map(to_tangent, params, gradients)

        def moved(turns: Any) -> Any:
            return jax.tree.map(lambda v, turn: turned(v, skew(turn).astype(v.dtype)), params, turns)

        # A line search must see the gradient and the function in the optimiser's own coordinates.
        if "grad" in extra:
            extra["grad"] = tangents(extra["grad"])
        if value_fn := extra.get("value_fn"):
            extra["value_fn"] = lambda total: value_fn(moved(optax.tree.sub(total, state.total_turn)))
        turns, inner_state = inner.update(tangents(updates), state.inner, state.total_turn, **extra)
        total_turn = optax.apply_updates(state.total_turn, turns)
        return optax.tree.sub(moved(turns), params), UnitaryState(total_turn, inner_state)

    steps = _UnitarySteps(init, update)
    steps.inner = inner
    return steps
