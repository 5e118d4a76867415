"""The problem that every solver takes:

    maximise Σₙ I(s; Hₙ Bₙ s + w) over the precoders Bₙ,

subject to the energy model of `battery`. In the paper's case that is energy causality alone: the energy
`T Σ tr(Bₙ Bₙᴴ)` spent up to each slot is at most what has arrived by then.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxwf._runtime.arrays import adjoint, on_device
from jaxwf._runtime.checks import FINITE, NONNEGATIVE, as_numbers, cast, float_dtype, require_rules
from jaxwf._runtime.compiling import is_concrete_on_cpu, is_small
from jaxwf._runtime.tracing import is_traced
from jaxwf.constellations import Constellation, Field, Inputs, resolve_field
from jaxwf.information.receivers import DEFAULT_RECEIVER, receiver_named
from jaxwf.information.receivers.base import Receiver
from jaxwf.model.declared_fields import DURATION, LIMIT, ArrayField, Axes, array_field
from jaxwf.model.hardware import Hardware, checked_hardware, is_valid
from jaxwf.model.modulation import (
    AdaptiveModulation,
    ProblemInputs,
    as_problem_inputs,
    constellations_of,
    is_per_subcarrier,
    stream_count,
)

_STATIC = ("field", "receiver")  # the fields that are no leaves of the pytree


@jax.tree_util.register_pytree_with_keys_class
class Problem:
    """Maximise `Σ_n I(s; H_n B_n s + w)` without spending energy before it arrives.

    An immutable pytree, which can be built inside `jit`, `vmap` and `grad`.

    Args:
        channels: `(N, rx, tx)`, or `(N, F, rx, tx)` with F subcarriers, scaled to unit noise. Stream k
            rides the k-th strongest mode when `V = I`.
        gains: instead of `channels`, squared singular values, `(N, K)` or `(N, F, K)`, in stream order.
        energy: `(N,)`, joules that arrive at the start of each slot.
        inputs: a constellation or name for all streams, or a sequence with one a stream; or an
            `AdaptiveModulation`, from whose choices the solvers then pick.
        slot_duration: seconds. A slot spends `slot_duration × Σ p` joules.
        capacity: joules that the battery holds; what an arrival adds beyond that is lost.
        peak_power: the most that `Σ p` may be in a slot; one number, or `(N,)`.
        field: "real" or "complex"; by default complex if the channels or any constellation are.
        receiver: whose bits count: "joint", "bitwise" or "linear"; see `achievable_rate`.
        hardware: what the node draws and loses besides `Σ p`; None for an ideal one.

    >>> Problem(gains=[[2.0, 1.0]], energy=[1.0], inputs="qpsk").field
    'complex'
    """

    # To add an array, declare it here and name it in the constructor's signature. The order of the fields is
    # that of the pytree's leaves, and the defaults also serve problems that were pickled without them.
    channels: Array | None = array_field(Axes.CHANNELS, rules=FINITE)
    _gains: Array | None = array_field(Axes.CHANNELS, rules=NONNEGATIVE)
    energy: Array = array_field(Axes.SLOTS, rules=NONNEGATIVE, is_required=True)
    inputs: ProblemInputs
    slot_duration: Array = array_field(Axes.NONE, rules=DURATION, is_required=True, harmless=1)
    capacity: Array | None = array_field(Axes.NONE, rules=LIMIT)
    peak_power: Array | None = array_field(Axes.NONE, Axes.SLOTS, rules=LIMIT)
    hardware: Hardware | None = None
    field: Field
    receiver: str = DEFAULT_RECEIVER

    def __init__(
        self,
        channels: ArrayLike | list | None = None,
        *,
        gains: ArrayLike | list | None = None,
        energy: ArrayLike | list,
        inputs: Inputs | AdaptiveModulation,
        slot_duration: ArrayLike = 1.0,
        capacity: ArrayLike | None = None,
        peak_power: ArrayLike | None = None,
        field: Field | None = None,
        receiver: str = "joint",
        hardware: Hardware | None = None,
    ):
        given = dict(locals())
        if (channels is None) == (gains is None):
            raise ValueError("Give exactly one of `channels` and `gains`.")
        dtype = float_dtype(channels, gains, energy)
        arrays = {
            name: cast(as_numbers(name, given[name], real=name != "channels"), dtype)
            for name, declared in ARRAYS.items()
            if given[name] is not None or declared.is_required
        }
        streams = _checked_streams(arrays, inputs)
        for name, value in arrays.items():
            require_rules(name, value, ARRAYS[name].rules)
        receiver_named(receiver).require_inputs(constellations_of(streams))
        stored = {name: on_device(arrays[name]) if name in arrays else None for name in ARRAYS}
        stored["_gains"] = stored.pop("gains")
        vars(self).update(
            stored,
            inputs=streams,
            field=resolve_field(field, constellations_of(streams), arrays.get("channels", 0)),
            receiver=receiver,
            hardware=checked_hardware(hardware, dtype),
        )

    @property
    def gains(self) -> Array:
        """`(N, K)` or `(N, F, K)`: as given, or the channels' largest squared singular values."""
        if self.channels is None:
            assert self._gains is not None
            return self._gains
        if not _suits_numpy(self.channels):
            return _gains_of(jnp, self.channels, stream_count(self.inputs))
        with np.errstate(over="ignore"):  # as in JAX, a gain that overflows is infinite
            return on_device(_gains_of(np, np.asarray(self.channels), stream_count(self.inputs)))

    def replace(self, **changes: Any) -> "Problem":
        """A new problem with some of the constructor's arguments changed."""
        arguments = arguments_of(self)
        if "channels" in changes or "gains" in changes:
            arguments |= {"channels": None, "gains": None}
        return Problem(**(arguments | changes))

    def __setattr__(self, name: str, value: Any) -> None:
        raise dataclasses.FrozenInstanceError(f"A Problem is immutable; use problem.replace({name}=...).")

    def __repr__(self) -> str:
        link = "gains" if self.channels is None else "channels"
        shape = np.shape(self._gains if self.channels is None else self.channels)  # type: ignore[arg-type]
        extras = f", receiver={self.receiver!r}" + ("" if self.hardware is None else ", with hardware")
        names = [stream.name for stream in self.inputs] if isinstance(self.inputs, tuple) else self.inputs
        return f"Problem({link} of shape {shape}, inputs={names}, field={self.field!r}{extras})"

    # JAX rebuilds pytrees around placeholders and batched leaves, which the constructor would refuse.
    def tree_flatten_with_keys(self) -> tuple[list, tuple]:
        leaves, static = self.tree_flatten()
        return list(zip(_KEYS, leaves, strict=True)), static

    def tree_flatten(self) -> tuple[list, tuple]:
        return [getattr(self, name) for name in LEAVES], tuple(getattr(self, name) for name in _STATIC)

    @classmethod
    def tree_unflatten(cls, static: tuple, leaves: Any) -> "Problem":
        problem = object.__new__(cls)
        vars(problem).update(zip((*LEAVES, *_STATIC), (*leaves, *static), strict=True))
        return problem


LEAVES = tuple(name for name in Problem.__annotations__ if name not in _STATIC)
_KEYS = [jax.tree_util.GetAttrKey(name) for name in LEAVES]
ARRAYS = {name.lstrip("_"): own for name, own in vars(Problem).items() if isinstance(own, ArrayField)}
"""The declarations of the arrays, by their names in the constructor."""


def arguments_of(problem: Problem) -> dict[str, Any]:
    """The arguments with which the constructor would build `problem`."""
    return {name.lstrip("_"): getattr(problem, name) for name in (*LEAVES, *_STATIC)}


def with_leaves(problem: Problem, **changes: Any) -> Problem:
    """`problem.replace` without any check or conversion, for values that a solver has derived."""
    leaves = [changes.get(name.lstrip("_"), getattr(problem, name)) for name in LEAVES]
    return Problem.tree_unflatten(problem.tree_flatten()[1], leaves)


def map_arrays(function: Callable[[Any, Axes], Any], problem: Problem) -> Problem:
    """The problem with `function(leaf, its leading axes)` in place of each leaf. Nothing is checked."""

    def mapped(path: tuple, leaf: Any) -> Any:
        declared = ARRAYS.get(path[0].name.lstrip("_"))
        return function(leaf, declared.axes_of(leaf) if declared else Axes.NONE)

    return jax.tree.map_with_path(mapped, problem)


def _checked_streams(arrays: dict[str, Any], inputs: Inputs | AdaptiveModulation) -> ProblemInputs:
    name = "channels" if "channels" in arrays else "gains"
    shape, energy = arrays[name].shape, arrays["energy"]
    ranks, forms = (
        ((3, 4), "(N, rx, tx) or (N, F, rx, tx)") if name == "channels" else ((2, 3), "(N, K) or (N, F, K)")
    )
    if len(shape) not in ranks or 0 in shape:
        raise ValueError(f"`{name}` has shape {shape}; pass {forms}, slots first. Repeat a static channel.")
    if energy.shape != shape[:1]:
        raise ValueError(
            f"`energy` has shape {energy.shape} but `{name}` has {shape[0]} slots; pass one value a slot, "
            "with 0 where no packet comes."
        )
    shapes = {Axes.NONE: (), Axes.SLOTS: shape[:1]}
    for other, value in arrays.items():
        allowed = ARRAYS[other].axes
        if Axes.CHANNELS not in allowed and value.shape not in [shapes[axes] for axes in allowed]:
            raise ValueError(
                f"`{other}` has shape {value.shape}; pass {', or '.join(a.value for a in allowed)}."
            )
    streams = as_problem_inputs(inputs, min(shape[-2:]) if name == "channels" else shape[-1])
    if name == "gains" and stream_count(streams) != shape[-1]:
        raise ValueError(
            f"`inputs` has {stream_count(streams)} constellations but `gains` has {shape[-1]} streams; "
            "give one each."
        )
    return streams


def _suits_numpy(channels: Array | None) -> bool:
    """Whether NumPy is to find the gains: for a few channels, JAX would first spend 0.3 s on setting up.

    The singular vectors always come from JAX. They are not unique, and every result must use the same ones.
    """
    if channels is None or not is_small(channels) or not is_concrete_on_cpu(channels):
        return False
    return not getattr(channels, "committed", False) and bool(np.isfinite(np.asarray(channels)).all())


def _gains_of(xp: Any, channels: Any, streams: int) -> Any:
    values = xp.linalg.svd(channels, compute_uv=False)
    # What is left of a missing mode after rounding would otherwise attract the power of saturated ones.
    noise = max(channels.shape[-2:]) * jnp.finfo(values.dtype).eps * values[..., :1]
    return _resized(xp, xp.where(values <= noise, 0, values) ** 2, -1, streams)


def _resized(xp: Any, array: Array, axis: int, size: int) -> Array:
    """Cut `axis` to `size`, or pad it with zeros."""
    padding, place = [(0, 0)] * array.ndim, [slice(None)] * array.ndim
    padding[axis], place[axis] = (0, max(size - array.shape[axis], 0)), slice(size)
    return array if array.shape[axis] == size else xp.pad(array[tuple(place)], padding)


def gains_shape(problem: Problem) -> tuple[int, ...]:
    """The shape of `problem.gains`, without computing them."""
    return (
        problem.gains.shape
        if problem.channels is None
        else (*problem.channels.shape[:-2], stream_count(problem.inputs))
    )


def modulation_shape(problem: Problem) -> tuple[int, ...]:
    """The shape of `Solution.modulation`: `(N,)`, or `(N, F)` if each subcarrier has its own choice."""
    return gains_shape(problem)[: -1 if is_per_subcarrier(problem.inputs) else 1]


def fixed_inputs(problem: Problem) -> tuple[Constellation, ...]:
    """The constellations, for code that is never reached with a choice of modulation."""
    assert not isinstance(problem.inputs, AdaptiveModulation)
    return problem.inputs


def require_fixed_inputs(problem: Problem, function: str, remedy: str) -> None:
    """Raise for a `function` to which a choice of modulation makes no sense."""
    if isinstance(problem.inputs, AdaptiveModulation):
        raise ValueError(
            f"{function} needs fixed `inputs`, and this problem has an AdaptiveModulation. {remedy}, or hold "
            "one choice with problem.replace(inputs=...)."
        )


def has_free_inputs(problem: Problem, *_: Any) -> bool:
    """Whether the points of some constellation are leaves of the pytree, as those being optimised are.

    Their tables are computed inside the compiled code, so such a problem cannot be solved in stages.
    """
    return bool(jax.tree.leaves(problem.inputs))


def receiver_of(problem: Problem) -> Receiver:
    return receiver_named(problem.receiver)


def input_modes(problem: Problem) -> Array:
    """`U`, `(..., tx, K)`: the transmit directions of the modes, for a problem with channels."""
    assert problem.channels is not None
    rx, tx = problem.channels.shape[-2:]
    count = stream_count(problem.inputs)
    tall = _resized(jnp, problem.channels, -2, max(rx, min(count, tx)))
    return _resized(jnp, adjoint(jnp.linalg.svd(tall, full_matrices=False)[2]), -1, count)


def numpy_gains(problem: Problem) -> Array | None:
    """The gains if NumPy finds them, to be passed to compiled code. None leaves them to that code."""
    return problem.gains if _suits_numpy(problem.channels) else None


def by_gains(problem: Problem) -> Problem:
    """The problem for compiled code that needs only its gains: with `numpy_gains` in place of channels."""
    gains = numpy_gains(problem)
    return problem if gains is None else with_leaves(problem, channels=None, gains=gains)


def require_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(f"`problem` is a {type(problem).__name__}; build one with jaxwf.Problem(...).")
    if problem.energy.ndim != 1:
        raise ValueError("`problem` is a stack of problems; map over it with jax.vmap or jaxwf.batch.map.")


def require_concrete(problem: Problem, solver: str) -> None:
    require_problem(problem)
    if is_traced((problem, jnp.zeros(()))):
        raise TypeError(
            f"{solver} runs on the host and cannot be traced by jit, vmap or grad; call it outside them, "
            "or use mercury_water_flowing(problem)."
        )


def sanitised(problem: Problem) -> tuple[Problem, Array]:
    """The problem with zeros in place of its values if any is invalid, and whether all are valid.

    A trace hides the values from the constructor's checks, so they are repeated here.
    Zeros keep a bad element of a batch from holding up the loops that it shares with the others.
    """
    given = arguments_of(problem)
    present = [name for name in ARRAYS if given[name] is not None]
    checks = [rule.test(given[name]).all() for name in present for rule in ARRAYS[name].rules]
    checks += [jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(problem.inputs)]
    checks += [] if problem.hardware is None else [is_valid(problem.hardware)]
    valid = jnp.stack(checks).all()

    def cleaned(name: str) -> Any:
        if given[name] is None or name == "inputs":
            return given[name]
        harmless = Hardware() if name == "hardware" else ARRAYS[name].harmless
        return jax.tree.map(lambda own, other: jnp.where(valid, own, other), given[name], harmless)

    leaves = [cleaned(name.lstrip("_")) for name in LEAVES]
    return Problem.tree_unflatten(problem.tree_flatten()[1], leaves), valid
