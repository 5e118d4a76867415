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
    """A link that runs on harvested energy: its channels, arrivals, inputs, battery and receiver.

    In slot n the receiver gets `y = Hₙ Bₙ s + w`. The K streams of `s` are independent and have unit power,
    and the noise `w` has unit variance. The precoder is `B = U diag(√p) Vᴴ`, where U holds the channel's
    right singular vectors, its *modes*. The solvers choose the powers p and the rotation V of every slot to

        maximise    Σₙ I(s; Hₙ Bₙ s + w)
        subject to  battery[n] = min(battery[n - 1] + energy[n], capacity) - slot_duration × Σ pₙ ≥ 0
                    Σ pₙ ≤ peak_power[n]

    The battery starts empty. The `≥ 0` is energy causality, the `min` is the battery-overflow constraint, and
    `Σ pₙ` runs over the streams and subcarriers of slot n. The paper's problem has no capacity and no peak
    power.

    A problem is an immutable pytree, and it can be built inside `jit`, `vmap` and `grad`. Every argument
    becomes an attribute of the same name. The attribute `inputs` is a tuple of K constellations or the
    `AdaptiveModulation`, and the attribute `field` is never None.

    Args:
        channels: the matrices H, of shape `(N, rx, tx)` for N slots, or `(N, F, rx, tx)` with F subcarriers.
            Divide them by the noise's amplitude, so that a squared singular value is the SNR per watt. With
            `V = I`, stream k uses the k-th strongest mode.
        gains: in place of `channels`, the squared singular values λ as linear SNRs per watt, of shape
            `(N, K)` or `(N, F, K)`. Their order is kept, so with `V = I` stream k has the gain
            `gains[..., k]`.
        energy: the joules that arrive at the start of each slot, of shape `(N,)`. Put any initial charge into
            `energy[0]`.
        inputs: one `Constellation` or name for all streams, a sequence with one per stream, or an
            `AdaptiveModulation` from whose choices the solvers pick. A single constellation gives
            `K = min(rx, tx)` streams, or one for each gain.
        slot_duration: the length of a slot in seconds.
        capacity: the joules that the battery can hold, or None for no limit. What an arrival adds beyond the
            capacity is lost, even if the same slot could have spent it.
        peak_power: the limit in watts on a slot's `Σ p`, as one number or of shape `(N,)`, or None for no
            limit.
        field: `"real"` or `"complex"`. By default the field is complex if the channels or any constellation
            are.
        receiver: the receiver whose bits count. `"joint"` gets the mutual information, `"bitwise"` gets the
            BICM rate, and `"linear"` is the LMMSE receiver. `achievable_rate` defines all three.
        hardware: a `Hardware` with the node's circuit power and losses, or None for an ideal node, which
            spends energy on nothing but the radiated power.

    Raises:
        ValueError: if both or neither of `channels` and `gains` are given, if a shape is wrong, if a value is
            impossible, or if the receiver needs bit labels that a constellation lacks. Under `jit` or `vmap`
            the values cannot be inspected. A solver then returns NaN and `converged=False` for the invalid
            problem, and the rest of its batch is unaffected.

    Example:
        >>> import jaxwf as wf
        >>> problem = wf.Problem([[[2.0, 0.0], [0.0, 1.0]]] * 3, energy=[4.0, 0.0, 2.0], inputs="qpsk")
        >>> problem.gains.tolist(), problem.field
        ([[4.0, 1.0], [4.0, 1.0], [4.0, 1.0]], 'complex')

    Real and complex:
        The noise is `N(0, I)` in the real field, where the capacity of a stream is `½ log₂(1 + snr)`. It is
        `CN(0, I)` in the complex field, where the capacity is `log₂(1 + snr)`. A real constellation such as
        BPSK then sees only half of the noise, so it gains 3 dB when a real channel is merely cast to a
        complex dtype. Pass `field` to be explicit.

    The receiver:
        `evaluate`, all solvers and all policies count the bits of the problem's receiver. Only
        `optimize_powers` and `optimize_precoders` also optimise the powers and rotations for it. The closed
        forms and the built-in policies set their powers for the mutual information.

    Precision:
        Results have the widest precision among `channels`, `gains` and `energy`. JAX makes every array
        float32 unless you call `jax.config.update("jax_enable_x64", True)`, and jaxwf changes none of JAX's
        settings.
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
        """The gains λ as linear SNRs per watt, of shape `(N, K)`, or `(N, F, K)` with subcarriers.

        They are the gains that were given, or else each channel's K largest squared singular values in
        descending order. Streams beyond the channel's rank have zero gain. A singular value counts as zero
        below `max(rx, tx)` rounding errors of the largest.
        """
        if self.channels is None:
            assert self._gains is not None
            return self._gains
        if not _suits_numpy(self.channels):
            return _gains_of(jnp, self.channels, stream_count(self.inputs))
        with np.errstate(over="ignore"):  # as in JAX, a gain that overflows is infinite
            return on_device(_gains_of(np, np.asarray(self.channels), stream_count(self.inputs)))

    def replace(self, **changes: Any) -> "Problem":
        """Make a new problem in which some of the constructor's arguments are changed.

        New `channels` or `gains` take the place of whichever of the two this problem has. The field and the
        number of streams are kept. To have them inferred again, pass `field=None` or new `inputs`.

        Args:
            **changes: any arguments of `Problem`, by name. They are checked as in the constructor.

        Returns:
            The new `Problem`. This one is unchanged.

        Example:
            >>> import jaxwf as wf
            >>> problem = wf.Problem(gains=[[2.0, 1.0]], energy=[1.0], inputs="bpsk")
            >>> problem.replace(energy=2 * problem.energy).energy.tolist()
            [2.0]
        """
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
